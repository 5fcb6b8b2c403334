"""The labels under which a column's values are shown, as levels and as groups."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.data.columns import Field
from bbdask.data.precision import as_decimals
from bbdask.data.zones import in_zone

_HYPHENS = [8, 12, 16, 20]


def labels_of(values: Sequence[Any], field: Field) -> list[Any]:
    """A column's values as their owner knows them: times in their zone, and float32 0.2 as 0.2."""
    if field.zone is not None:
        return list(in_zone(pd.DatetimeIndex(values), field.zone))
    if field.precision is not None:
        return as_decimals(np.array(values), field.precision).tolist()
    return list(values)


def distinct_labels(levels: Sequence[Any]) -> list[str]:
    """Text for each level. Those that would read the same, as 1 and "1" do, get their `repr`."""
    labels = [
        level.decode(errors="backslashreplace") if isinstance(level, bytes) else str(level)
        for level in levels
    ]
    if len(set(labels)) == len(labels):
        return labels
    meanings = Counter(label for label, _ in set(zip(labels, map(repr, levels), strict=True)))
    return [
        label if meanings[label] == 1 else repr(level)
        for label, level in zip(labels, levels, strict=True)
    ]


def uuid_labels(ids: pa.FixedSizeBinaryArray) -> pa.Array:
    """16-byte values, none of them null, as `str(uuid.UUID)` writes them."""
    if not len(ids):
        return pa.array([], pa.large_string())
    digits = np.frombuffer(
        ids.buffers()[1].slice(16 * ids.offset, 16 * len(ids)).hex().lower(), np.uint8
    )
    text = np.insert(digits.reshape(-1, 32), _HYPHENS, ord("-"), axis=1)
    labels = pa.FixedSizeBinaryArray.from_buffers(
        pa.binary(36), len(ids), [None, pa.py_buffer(text.tobytes())]
    )
    return labels.cast(pa.large_string())
