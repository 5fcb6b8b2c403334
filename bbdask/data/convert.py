"""From NumPy, pandas and Arrow to the form of `bbdask.data.columns`, and back to Arrow."""

from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.columns import Column, Field, Kind
from bbdask.data.labels import distinct_labels, uuid_labels
from bbdask.data.zones import zone_name, zone_of_objects
from bbdask.errors import InputError, warn

MAX_DECLARED_LEVELS = 100_000
MASKED = (pd.arrays.IntegerArray, pd.arrays.BooleanArray)

_NUMPY_KINDS: dict[str, Kind] = {
    **dict.fromkeys("iuf", "number"),
    **dict.fromkeys("UST", "text"),
    **dict.fromkeys("Mm", "time"),
    "b": "boolean",
}
_PRECISIONS = {2: "float16", 4: "float32"}
_PANDAS_LABELS = ("pandas.period", "pandas.interval")
_OBJECT_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("integer", "floating", "mixed-integer-float", "decimal"), "number"),
    **dict.fromkeys(("datetime", "datetime64", "date", "timedelta", "timedelta64"), "time"),
    "integer-na": "number",
    "boolean": "boolean",
    "string": "text",
    "empty": "text",
}


def field_of(values: Any) -> Field:
    """Describe a NumPy, pandas or Arrow column without converting it."""
    if isinstance(values, pa.ChunkedArray | pa.Array):
        if pa.types.is_dictionary(values.type):
            return declared(_dictionary_of(values), values.type.ordered)
        return arrow_field(values.type)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return declared(dtype.categories, dtype.ordered)
    if isinstance(dtype, pd.ArrowDtype):
        return field_of(pa.array(values))
    if isinstance(dtype, pd.StringDtype | pd.IntervalDtype | pd.PeriodDtype):
        return Field("text")
    if isinstance(dtype, pd.DatetimeTZDtype):
        return Field("time", zone=zone_name(dtype.tz))
    if dtype.kind == "O":
        return _object_field(_objects(values))
    if dtype.kind == "f":
        return Field("number", precision=_PRECISIONS.get(np.dtype(dtype.type).itemsize))
    return Field(_NUMPY_KINDS.get(dtype.kind, "other"))


def _object_field(values: np.ndarray) -> Field:
    kind = _OBJECT_KINDS.get(pd.api.types.infer_dtype(values), "other")
    if kind == "time":
        return Field(kind, zone=zone_of_objects(values))
    if kind == "other" and all(isinstance(value, UUID) for value in values[~pd.isna(values)]):
        return Field("text")
    if kind == "number" and all(isinstance(value, np.float32 | None) for value in values):
        return Field(kind, precision="float32")
    # Ids too long for any type of number stay apart as text.
    return Field("text" if kind == "number" and _are_long_ids(values) else kind)


def _are_long_ids(numbers: np.ndarray) -> bool:
    """Whether some of these Python numbers would be equal once converted."""
    present = numbers[~pd.isna(numbers)]
    long = present[np.abs(present.astype(np.float64)) >= 2.0**53]
    if not len(long):
        return False
    converted = _from_objects(present, "number")
    return converted.dtype.kind == "f" and len(set(long)) > len(set(long.astype(np.float64)))


def declared(levels: pd.Index, ordered: bool = True) -> Field:
    """A text field whose levels come in this order."""
    if not 0 < len(levels) <= MAX_DECLARED_LEVELS:
        return Field("text")
    plain = _plain_levels(levels).unique()
    unordered = not (ordered or plain.is_monotonic_increasing)
    return Field("text", tuple(plain.tolist()), unordered=unordered)


def arrow_field(of: pa.DataType) -> Field:
    """Describe a column by its Arrow type alone, which declares no levels."""
    if pa.types.is_floating(of):
        return Field("number", precision=_PRECISIONS.get(of.byte_width))
    return Field(arrow_kind(of), zone=of.tz if pa.types.is_timestamp(of) else None)


def arrow_kind(of: pa.DataType) -> Kind:
    types = pa.types
    if isinstance(of, pa.BaseExtensionType):
        if of.extension_name in ("arrow.uuid", *_PANDAS_LABELS) or is_arrow_string(of.storage_type):
            return "text"
        return "boolean" if of == pa.bool8() else "other"
    if types.is_boolean(of):
        return "boolean"
    if types.is_integer(of) or types.is_floating(of) or types.is_decimal(of) or types.is_null(of):
        return "number"
    if is_arrow_string(of) or types.is_dictionary(of):
        return "text"
    return "time" if types.is_temporal(of) and not types.is_interval(of) else "other"


def is_arrow_string(of: pa.DataType) -> bool:
    return of in (pa.string(), pa.large_string(), pa.string_view())


def as_column(values: Any, kind: Kind) -> Column:
    """Convert a column of this kind, with no copy where it is in form already."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.arrays.ArrowExtensionArray):
        values = pa.array(values)
    if isinstance(values, pa.ChunkedArray | pa.Array):
        return from_arrow(values)
    if isinstance(values, pd.arrays.SparseArray):
        values = values.to_dense()
    if kind == "text":
        return _text(values)
    if kind == "other":
        return _objects(values)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind != "O":
        return with_missing(_native(values.data), np.ma.getmaskarray(values))
    if values.dtype.kind == "O":
        return _from_objects(_objects(values), kind)
    if isinstance(values, np.ndarray):
        return _native(values)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.tz_convert(None).to_numpy()
    if isinstance(values, MASKED):
        return with_missing(*values_and_missing(values))
    return _native(np.asarray(values))


def from_arrow(values: pa.ChunkedArray | pa.Array) -> Column:
    """An Arrow column in the form that its type calls for."""
    of, types = values.type, pa.types
    kind = arrow_kind(of)
    if kind != "other" and isinstance(of, pa.BaseExtensionType):
        return _from_extension(whole(values))
    if kind == "text":
        return _arrow_text(values)
    if kind == "other":
        return np.fromiter(values.to_pylist(), object, len(values))
    if types.is_null(of):
        return np.full(len(values), np.nan)
    if types.is_decimal(of):
        return from_arrow(_from_decimals(values))
    if types.is_time(of):
        values = values.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    if values.null_count and (kind == "boolean" or types.is_integer(of)):
        filled = values.fill_null(False if kind == "boolean" else 0)
        return with_missing(_arrow_values(filled), _arrow_values(values.is_null()))
    return _native(_arrow_values(values))


def to_arrow(column: Column) -> pa.Array:
    """The inverse of `from_arrow`. NaN stays a value, so floats are not copied."""
    if isinstance(column, pd.Categorical):
        codes = pa.array(column.codes.astype(np.int32), mask=column.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, whole(pa.array(column.categories)))
    return pa.array(column)


def to_numpy(column: Column) -> np.ndarray:
    """Text as objects with None where missing, and a masked array where NumPy has no NaN."""
    if isinstance(column, pd.Categorical):
        return np.append(column.categories.to_numpy(object), np.array(None))[column.codes]
    return np.ma.MaskedArray(*values_and_missing(column)) if isinstance(column, MASKED) else column


def whole(values: pa.ChunkedArray | pa.Array) -> pa.Array:
    """An Arrow column in one piece."""
    if isinstance(values, pa.Array):
        return values
    if not values.num_chunks:  # older releases of Arrow cannot combine these for every type
        return pa.nulls(0, values.type)
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def with_missing(values: np.ndarray, missing: np.ndarray) -> Column:
    """The column of these values, but missing where the mask is set."""
    if not missing.any():
        return values
    if values.dtype.kind == "b":
        return pd.arrays.BooleanArray(values, missing)
    if values.dtype.kind in "iu":
        return pd.arrays.IntegerArray(values, missing)
    blank = np.array("nan" if values.dtype.kind == "f" else "NaT").astype(values.dtype)
    return np.where(missing, blank, values)


def values_and_missing(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `with_missing`, for all but text."""
    if isinstance(column, MASKED):
        return column.to_numpy(column.dtype.numpy_dtype, na_value=False), column.isna()
    return column, pd.isna(column)


def numpy_dtype(column: Column) -> np.dtype:
    """The dtype of a column's values; for text, that of its levels, with strings as objects."""
    dtype = column.categories.dtype if isinstance(column, pd.Categorical) else column.dtype
    return dtype if isinstance(dtype, np.dtype) else getattr(dtype, "numpy_dtype", np.dtype("O"))


def compacted(column: Column) -> Column:
    """The column, rid of unused categories if it has more of them than rows."""
    if not isinstance(column, pd.Categorical) or len(column.categories) <= len(column):
        return column
    used, codes = np.unique(column.codes, return_inverse=True)
    missing = int((used[:1] < 0).sum())
    return pd.Categorical.from_codes(
        codes - missing, column.categories[used[missing:]], validate=False
    )


def _native(values: np.ndarray) -> np.ndarray:
    """Keep to the dtypes that pandas, Arrow, Numba and Zarr all have."""
    dtype = values.dtype.newbyteorder("=")
    if dtype.kind == "f":
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    elif dtype.kind in "Mm":
        unit = np.datetime_data(dtype)[0]
        unit = unit if unit in ("ms", "us", "ns") else "ns" if unit in ("ps", "fs", "as") else "s"
        dtype = np.dtype(f"{dtype.kind}8[{unit}]")
    return np.asarray(values, dtype)


def _arrow_values(values: pa.ChunkedArray | pa.Array) -> np.ndarray:
    return values.to_numpy(zero_copy_only=False)


def _objects(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    return np.asarray(values, dtype=object)


def _from_objects(values: np.ndarray, kind: Kind) -> Column:
    missing = pd.isna(values)
    if kind == "time":
        if pd.api.types.infer_dtype(values).startswith("timedelta"):
            return pd.to_timedelta(values).to_numpy()
        return pd.to_datetime(values, utc=True).tz_convert(None).to_numpy()
    filled = np.where(missing, 0, values)
    if kind == "boolean":
        return with_missing(filled.astype(bool), missing)
    if pd.api.types.infer_dtype(filled) == "integer":
        low, high = int(filled.min()), int(filled.max())
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
                return with_missing(filled.astype(dtype), missing)
    return with_missing(filled.astype(np.float64), missing)


def _from_extension(values: pa.ExtensionArray) -> Column:
    of = values.type
    if of.extension_name in _PANDAS_LABELS:
        return _text(values.to_pandas().array)
    if of == pa.uuid():
        coded = pc.dictionary_encode(values.storage)
        labels = uuid_labels(coded.dictionary)
        return _arrow_text(pa.DictionaryArray.from_arrays(coded.indices, labels))
    return from_arrow(values.storage.cast(pa.bool_()) if of == pa.bool8() else values.storage)


def _from_decimals(values: pa.ChunkedArray | pa.Array) -> pa.ChunkedArray | pa.Array:
    """Databases export ids as decimals with no fraction; those keep all their bits."""
    if values.type.scale == 0:
        try:
            return values.cast(pa.int64())
        except pa.ArrowInvalid:
            floats = values.cast(pa.float64())
            if len(floats.unique()) < len(values.unique()):
                warn(
                    f"a column of type {values.type} has whole numbers beyond 64 bits, and some "
                    "that differ were merged as floats; if they are ids, cast them to strings"
                )
            return floats
    return values.cast(pa.float64())


def _plain_levels(levels: pd.Index) -> pd.Index:
    """Levels as strings, unless all are numbers or booleans."""
    if levels.dtype == "str" and levels.dtype.na_value is not pd.NA:
        return levels
    if len(levels) and pd.api.types.infer_dtype(levels) in ("integer", "floating", "boolean"):
        plain = pd.Index(levels.tolist()) if levels.dtype.kind == "O" else levels
        if plain.dtype.kind != "O":
            values = plain.to_numpy()
            narrow = values.dtype.kind != "b" and values.dtype.itemsize < 8
            wide = np.float64 if values.dtype.kind == "f" else np.int64
            return pd.Index(values.astype(wide) if narrow else values)
    if isinstance(levels.dtype, pd.StringDtype):
        return levels.astype("str")
    return pd.Index(distinct_labels(levels.tolist()), dtype="str")


def _categorical(codes: np.ndarray, levels: pd.Index) -> pd.Categorical:
    plain = _plain_levels(levels)
    if plain.hasnans or not plain.is_unique:
        merged, plain = pd.factorize(plain)
        codes = np.append(merged, -1)[codes]
    return pd.Categorical.from_codes(codes, plain, validate=False)


def _text(values: Any) -> pd.Categorical:
    if isinstance(values, pd.Categorical):
        return _categorical(values.codes, values.categories)
    codes, levels = pd.factorize(_objects(values) if isinstance(values, np.ndarray) else values)
    # Another chunk may hold "1" where this one has 1, and neither could see that they clash.
    if pd.api.types.infer_dtype(levels).startswith("mixed"):
        odd = [level for level in levels if not isinstance(level, str)]
        if 0 < len(odd) < len(levels):
            raise InputError(
                f"a column mixes text with other values, such as {odd[0]!r}, which could be "
                "merged with text that reads the same; convert it with astype(str)"
            )
    return _categorical(codes, pd.Index(levels, tupleize_cols=False))


def _arrow_text(values: pa.ChunkedArray | pa.Array) -> pd.Categorical:
    if not pa.types.is_dictionary(values.type):
        values = pc.dictionary_encode(values.cast(pa.large_string()))
    coded = whole(_widened(values))
    codes = _arrow_values(coded.indices.fill_null(-1))
    return _categorical(codes, _index(coded.dictionary))


def _widened(values: pa.ChunkedArray | pa.Array) -> pa.ChunkedArray | pa.Array:
    """Dictionary columns in a type whose pieces Arrow can always unify."""
    of = values.type.value_type
    of = pa.large_string() if is_arrow_string(of) else of
    return values.cast(pa.dictionary(pa.int32(), of))


def _dictionary_of(values: pa.ChunkedArray | pa.Array) -> pd.Index:
    pieces = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
    levels = pa.chunked_array([piece.dictionary for piece in pieces], values.type.value_type)
    return _index(whole(levels)).dropna().unique()


def _index(levels: pa.Array) -> pd.Index:
    if is_arrow_string(levels.type):
        return pd.Index(pd.array(levels.cast(pa.large_string()), dtype="str"))
    return pd.Index(levels.to_pandas())
