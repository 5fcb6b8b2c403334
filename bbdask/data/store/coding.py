"""How each column is laid out in a store, and the way there and back."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.columns import Column, Field, Kind
from bbdask.data.convert import (
    as_column,
    from_arrow,
    numpy_dtype,
    to_arrow,
    values_and_missing,
    whole,
    with_missing,
)
from bbdask.data.profile import MAX_LEVELS
from bbdask.errors import InputError

# A missing integer or string is stored as a spare value that the column does not use.
# Integer spares lie near the top, and are distinct as floats too, which is how xarray sees them.
_SPARE_RANGE, _SPARE_STEP = 2**22, 2**11
_SPARE_STRINGS = ("", "<NA>", *(f"<NA {index}>" for index in range(30)))
_LENGTH_BYTES = 4


@dataclass(frozen=True)
class Extent:
    """The dtypes, spare values and bytes that a column takes up. Those of two chunks add up."""

    dtypes: frozenset[np.dtype] = frozenset()
    spares_used: frozenset[Any] = frozenset()
    text_bytes: int = 0

    @classmethod
    def of(cls, column: Column) -> "Extent":
        dtype, text_bytes = numpy_dtype(column), 0
        if isinstance(column, pd.Categorical):
            counts = np.bincount(column.codes[column.codes >= 0])
            values = column.categories[np.flatnonzero(counts)]
            if not len(values):
                return cls()
            if dtype.kind == "O":
                sizes = np.asarray(pc.binary_length(pa.array(values)))
                text_bytes = int(sizes @ counts[counts > 0])
        else:
            values = values_and_missing(column)[0] if dtype.kind in "iu" else None
        used = []
        if dtype.kind == "O":
            used = values[values.isin(_SPARE_STRINGS)].tolist()
        elif dtype.kind in "iu" and dtype.itemsize == 8:
            high = values[values > np.iinfo(dtype).max - _SPARE_RANGE]
            used = [int(value) for value in np.unique(high.astype(np.float64))]
        return cls(frozenset([dtype]), frozenset(used), text_bytes)

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(
            self.dtypes | other.dtypes,
            self.spares_used | other.spares_used,
            self.text_bytes + other.text_bytes,
        )

    def dtype(self, name: str) -> np.dtype:
        """The dtype that holds the values of every chunk."""
        families = {"n" if dtype.kind in "iufb" else dtype.kind for dtype in self.dtypes}
        if len(families) > 1:
            raise InputError(f"column {name!r} changes type from chunk to chunk; give it one type")
        return np.result_type(*self.dtypes) if self.dtypes else np.dtype(object)


@dataclass(frozen=True)
class StoredColumn:
    """A column's entry in a store's manifest.

    With the layout "values", the Zarr array holds the values; with "codes", positions in
    `levels`; with "strings", UTF-8. `missing` stands for a missing value where NaN cannot.
    """

    name: str
    array: str
    kind: Kind
    layout: Literal["values", "codes", "strings"]
    dtype: str
    stored_dtype: str
    missing: Any = None
    levels: list[Any] | None = None
    declared: list[Any] | None = None
    zone: str | None = None
    #: That of the source's floats, if `dtype` is wider.
    precision: str | None = None
    unordered: bool = False
    #: If its most extreme value is far out: how many sds from the mean, and in which row.
    outlier: list[int] | None = None

    @property
    def field(self) -> Field:
        levels = None if self.declared is None else tuple(self.declared)
        is_narrow = self.kind == "number" and self.dtype == "float32"
        precision = self.precision or (self.dtype if is_narrow else None)
        return Field(self.kind, levels, self.zone, precision, self.unordered)

    @cached_property
    def stored(self) -> np.dtype:
        """The dtype in the chunk files. For strings, that of the byte offsets kept beside them."""
        return np.dtype(self.stored_dtype).newbyteorder("<")

    @cached_property
    def _categories(self) -> pd.CategoricalDtype:
        dtype = "str" if self.dtype == "object" else self.dtype
        return pd.CategoricalDtype(pd.Index(self.levels, dtype=dtype))

    def encode(self, column: Column) -> np.ndarray | pa.Array:
        """The values for the chunk files; for strings, an Arrow array."""
        if self.layout == "codes":
            codes = self._categories.categories.get_indexer(column.categories)
            return np.append(codes, -1).astype(self.stored)[column.codes]
        if self.layout == "strings":
            strings = to_arrow(column).dictionary_decode().cast(pa.large_string())
            return strings.fill_null(self.missing or "").cast(pa.large_binary())
        if self.kind == "text":
            column = from_arrow(to_arrow(column).dictionary_decode())
        if self.missing is None:
            return np.asarray(column, self.stored)
        values, missing = values_and_missing(column)
        return np.where(missing, self.stored.type(self.missing), values.astype(self.stored))

    def decode(self, values: Any) -> Column:
        if self.layout == "codes":
            return pd.Categorical.from_codes(values, dtype=self._categories, validate=False)
        if self.layout == "strings":
            if self.missing is not None:
                values = pc.if_else(pc.equal(values, self.missing), None, values)
            return from_arrow(values)
        if self.missing is not None:
            values = with_missing(values.astype(self.dtype, copy=False), values == self.missing)
        return as_column(values, "text") if self.kind == "text" else values

    def blank(self) -> Column:
        strings = self.layout == "strings"
        return self.decode(pa.array([], pa.large_string()) if strings else np.empty(0, self.stored))


def choose_layout(
    name: str,
    array: str,
    field: Field,
    extent: Extent,
    missing: int,
    counts: Mapping[Any, int] | None,
) -> StoredColumn:
    """How to store a column with so many missing values and, if they are few, these levels."""
    dtype = extent.dtype(name)
    declared = None if field.levels is None else list(field.levels)
    layout: Literal["values", "codes", "strings"] = "values"
    stored, spare, levels = dtype, None, None
    if field.kind == "text" and counts is not None:
        levels = declared or []
        if len(levels) > MAX_LEVELS:
            levels = [level for level in levels if level in counts]
        levels = [*levels, *sorted(counts.keys() - set(levels))]
        layout, stored = "codes", np.dtype(np.int8 if len(levels) < 127 else np.int16)
        dtype = dtype if counts else numpy_dtype(pd.Categorical([], levels))
    elif dtype.kind == "O":
        layout, stored = "strings", np.dtype(np.int64)
        spare = _spare_value(name, _SPARE_STRINGS, extent) if missing else None
    elif missing and dtype.kind == "b":
        stored, spare = np.dtype(np.int8), -1
    elif missing and dtype.kind in "iu":
        stored = np.dtype(f"{dtype.kind}{min(8, 2 * dtype.itemsize)}")
        top = np.iinfo(stored).max
        spares = range(top + 1 - _SPARE_STEP, top + 1 - _SPARE_RANGE, -_SPARE_STEP)
        spare = _spare_value(name, spares if stored.itemsize == 8 else [top], extent)
    return StoredColumn(
        name,
        array,
        field.kind,
        layout,
        dtype.name,
        stored.name,
        spare,
        levels,
        declared,
        zone=field.zone,
        precision=None if field.precision == dtype.name else field.precision,
        unordered=field.unordered,
    )


def _spare_value(name: str, candidates: Iterable[Any], extent: Extent) -> Any:
    for candidate in candidates:
        if candidate not in extent.spares_used:
            return candidate
    raise InputError(
        f"column {name!r} uses every value that could stand for its missing ones; "
        "fill those in, or leave the column out"
    )


_WINDOWS_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|con(in|out)\$|(com|lpt)[0-9¹²³]) *(\..*)?")


def array_names(names: Iterable[str]) -> dict[str, str]:
    """A Zarr name for each column: its own, unless some file system could not hold that."""
    plain = {}
    for name in names:
        safe = (
            re.sub(r'[/\\*?\[\]<>:"|\x00-\x1f]', "_", name).encode()[:200].decode(errors="ignore")
        )
        safe = re.sub(r"[. ]\Z", "_", safe)  # Windows would drop it
        reserved = not safe or safe.startswith((".", "__")) or safe in ("zarr.json", "_bbdask")
        reserved = reserved or bool(_WINDOWS_DEVICE.fullmatch(safe))
        plain[name] = f"column{safe}" if reserved else safe
    arrays, taken = {}, set()
    for name in sorted(plain, key=lambda name: plain[name] != name):
        array, copy = plain[name], 1
        while (folded := unicodedata.normalize("NFC", array).casefold()) in taken:
            copy += 1
            array = f"{plain[name]}_{copy}"
        arrays[name] = array
        taken.add(folded)
    return arrays


def pack_strings(strings: pa.Array, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A chunk in Zarr's vlen-utf8, and the offset at which each string ends.

    That is the count, and then each string after its length. Empty strings fill it to `rows`.
    """
    empty = pa.scalar(b"", pa.large_binary())
    strings = pa.concat_arrays([strings, pa.repeat(empty, rows - len(strings))])
    sizes = np.asarray(pc.binary_length(strings))
    lengths = pa.FixedSizeBinaryArray.from_buffers(
        pa.binary(_LENGTH_BYTES), rows, [None, pa.py_buffer(sizes.astype("<u4"))]
    )
    joined = whole(pc.binary_join_element_wise(lengths.cast(pa.large_binary()), strings, empty))
    ends = _LENGTH_BYTES + np.cumsum(sizes + _LENGTH_BYTES)
    body = np.frombuffer(joined.buffers()[2], np.uint8, ends[-1] - _LENGTH_BYTES)
    return np.concatenate([np.array([rows], "<u4").view(np.uint8), body]), ends


def string_edges(rows: int) -> np.ndarray:
    """Room for the offsets of so many strings, starting with that of a chunk's first."""
    return np.full(rows + 1, _LENGTH_BYTES, "<i8")


def unpack_strings(data: np.ndarray, edges: np.ndarray) -> pa.Array:
    """The strings in the bytes that lie between the first and last of these offsets."""
    buffers = [None, pa.py_buffer(edges - edges[0]), pa.py_buffer(data)]
    packed = pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, buffers)
    return pc.binary_replace_slice(packed, 0, _LENGTH_BYTES, b"").cast(pa.large_string())
