"""A 64-bit hash of ids. Cluster weights and shuffles depend on it, so it must never change."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.data.columns import Column
from bbdask.data.convert import as_column, compacted, field_of, values_and_missing, whole
from bbdask.errors import InputError

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MISSING = np.uint64(0x6A09E667F3BCC908)
# Fractional bits of square roots, which keep ids of different types apart.
_FRACTION = np.uint64(0xBB67AE8584CAA73B)
_TEXT = np.uint64(0x3C6EF372FE94F82B)
_TIME = np.uint64(0xA54FF53A5F1D36F1)


def mix(words: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, a bijection of uint64, in place."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def hash_ids(column: Column) -> np.ndarray:
    """A uint64 per row that depends on the row's value alone, and not on its dtype.

    Distinct integers of one column never collide. Missing values all give `MISSING`.
    """
    if isinstance(column, pd.Categorical):
        column = compacted(column)
        return np.append(_hash_levels(column.categories), MISSING)[column.codes]
    if column.dtype.kind in "OUST":
        kind = field_of(column).kind
        if kind == "other" or (column.dtype.kind == "O" and any(map(_is_long, column))):
            return _hash_objects(column)
        return hash_ids(as_column(column, kind))
    values, missing = values_and_missing(column)
    if values.dtype.kind == "f":
        hashes = _hash_floats(values.astype(np.float64))
    elif values.dtype.kind in "Mm":
        hashes = _hash_times(values)
    else:
        hashes = _hash_integers(values)
    hashes[missing] = MISSING
    return hashes


def _hash_integers(values: np.ndarray) -> np.ndarray:
    words = values.astype(np.uint64)
    words += GOLDEN
    return mix(words)


def _hash_floats(values: np.ndarray) -> np.ndarray:
    integral = (values == np.floor(values)) & (values >= -(2.0**63)) & (values < 2.0**64)
    words = np.where(integral, np.abs(values), 0).astype(np.uint64)
    hashes = _hash_integers(np.where(values < 0, -words, words))
    hashes[~integral] = mix(mix(values[~integral].view(np.uint64)) ^ _FRACTION)
    return hashes


def _hash_times(values: np.ndarray) -> np.ndarray:
    seconds = values.astype(f"{values.dtype.kind}8[s]")
    nanoseconds = (values - seconds).astype("m8[ns]")
    return mix(mix(seconds.view(np.uint64) ^ _TIME) + nanoseconds.view(np.uint64))


def _hash_levels(levels: pd.Index) -> np.ndarray:
    if levels.dtype.kind in "iufb":
        return hash_ids(as_column(levels, "number"))
    if not isinstance(levels.dtype, pd.StringDtype):
        return hash_ids(levels.to_numpy(object))
    return _hash_bytes(whole(pa.array(levels)).cast(pa.large_binary()))


def _is_long(value: Any) -> bool:
    return isinstance(value, int) and not -(2**63) <= value < 2**64


def _hash_objects(values: np.ndarray) -> np.ndarray:
    hashes = np.array([_hash_object(value) for value in values], dtype=np.uint64)
    first: dict[int, Any] = {}
    for hashed, value in zip(hashes.tolist(), values, strict=True):
        other = first.setdefault(hashed, value)
        if isinstance(other, str) != isinstance(value, str):
            raise InputError(
                f"the ids {other!r} and {value!r} differ but read the same, and would be merged; "
                "give the column's values one type"
            )
    return hashes


def _hash_object(value: Any) -> np.uint64:
    if value is None or value is pd.NA or value is pd.NaT:
        return MISSING
    if isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in "iufb":
        return hash_ids(np.array([value]))[0]
    data = value if isinstance(value, bytes) else str(value).encode()
    return _hash_bytes(pa.array([data], pa.large_binary()))[0]


def _hash_bytes(strings: pa.Array) -> np.ndarray:
    """Mix in each string's length, and then its bytes, eight at a time for all strings at once."""
    _, offsets, data = strings.buffers()
    if not len(strings):
        return np.empty(0, np.uint64)
    edges = np.frombuffer(offsets, np.int64)[strings.offset :][: len(strings) + 1]
    padded = np.concatenate([np.frombuffer(data, np.uint8), np.zeros(8, np.uint8)])
    words: np.ndarray = np.ndarray((len(padded) - 7,), "<u8", padded, strides=(1,))
    left = np.diff(edges)
    hashes = mix(left.astype(np.uint64) ^ _TEXT)
    rows = np.flatnonzero(left)
    at, left = edges[rows], left[rows]
    while len(rows):
        spare = (8 * np.maximum(8 - left, 0)).astype(np.uint64)
        hashes[rows] = mix(mix(hashes[rows] + GOLDEN) ^ (words[at] << spare >> spare))
        more = left > 8
        rows, at, left = rows[more], at[more] + 8, left[more] - 8
    return hashes
