"""The one form in which rows are held in memory, whatever their source."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from bbdask.errors import InputError

Kind: TypeAlias = Literal["number", "boolean", "text", "time", "other"]

# By kind: a NumPy number array, or a pandas masked integer array where values may be missing;
# a NumPy or masked boolean array; a `pd.Categorical`, whose categories may differ from chunk
# to chunk and include unused ones; a NumPy datetime64 or timedelta64 array; an object array.
Column: TypeAlias = Any
Columns: TypeAlias = dict[str, Column]


@dataclass(frozen=True)
class Field:
    """What is known of a column before it is read."""

    kind: Kind
    #: A declared order, if any.
    levels: tuple[Any, ...] | None = None
    #: For times with a zone, which are held as UTC instants: an IANA name, an offset such as
    #: "+02:00", or `zones.UNKNOWN_ZONE`.
    zone: str | None = None
    #: "float32" or "float16" for numbers that the source keeps so, even if they are held wider.
    precision: str | None = None
    #: True if `levels` are neither sorted nor meant as ranks, which leaves `<` without a meaning.
    unordered: bool = False


Schema: TypeAlias = dict[str, Field]


def row_count(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def take(columns: Columns, rows: slice | np.ndarray) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def concatenate(parts: Sequence[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    return {name: _joined([part[name] for part in parts]) for name in parts[0]}


def _joined(parts: list[Column]) -> Column:
    parts = list(filter(len, parts)) or parts[:1]
    if set(map(type, parts)) == {np.ndarray}:
        return np.concatenate(parts)
    if isinstance(parts[0], pd.Categorical):
        return _joined_text(parts)
    joined = pd.concat([pd.Series(part, copy=False) for part in parts], ignore_index=True).array
    return joined.to_numpy(np.float64, na_value=np.nan) if joined.dtype.kind == "f" else joined


def _joined_text(parts: list[pd.Categorical]) -> pd.Categorical:
    # A part with no categories has none of any type, so it can take on the others'.
    dtype = next((part.dtype for part in parts if len(part.categories)), parts[0].dtype)
    parts = [p if len(p.categories) else p.set_categories(dtype.categories) for p in parts]
    if all(part.categories is parts[0].categories for part in parts):
        codes = np.concatenate([part.codes for part in parts])
        return pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
    if len({part.categories.dtype for part in parts}) > 1:
        raise InputError(
            "a text column has levels of one type in some chunks and of another in others; "
            "convert it with astype(str)"
        )
    return pd.api.types.union_categoricals(parts, ignore_order=True)
