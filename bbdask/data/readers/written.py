"""What the writers of Parquet and Arrow tables add or encode, and how they read it back."""

import base64
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.data.convert import whole

_MS_PER_DAY = 86_400_000

# pandas makes its types known to Arrow only when it first converts one.
pa.array(pd.array([], "period[D]"))


def is_unnamed_index(name: str) -> bool:
    """Whether pandas or Dask made up this column to hold a frame's index."""
    return name.startswith("__index_level_") or name == "__null_dask_index__"


def declares_order(field: pa.Field) -> bool:
    """Whether a column has levels in a chosen order. That of a Polars Categorical is chance."""
    by_chance = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    return pa.types.is_dictionary(field.type) and not by_chance


def meant_type(field: pa.Field) -> pa.DataType:
    """A column's type. Older releases of Polars do not mark an Enum as ordered."""
    of = field.type
    if pa.types.is_dictionary(of) and any(k.startswith(b"_PL_ENUM") for k in field.metadata or ()):
        return pa.dictionary(of.index_type, of.value_type, ordered=True)
    return of


def arrow_column(table: pa.Table | pa.RecordBatch, index: int) -> pa.ChunkedArray | pa.Array:
    """A column of a table in memory, rid of an order of levels that nobody chose."""
    field, values = table.field(index), table.column(index)
    by_chance = pa.types.is_dictionary(field.type) and not declares_order(field)
    of = pa.large_string() if by_chance else meant_type(field)
    return values if of == field.type else values.cast(of)


def int96_unit(parquet: Any) -> str:
    """The unit in which to read INT96 times. In nanoseconds, those after 2262 would wrap around."""
    given = _given_types(parquet)
    paths = [column.path for column in parquet.schema if column.physical_type == "INT96"]
    units = {getattr(given.get(path), "unit", None) for path in paths}
    return "ns" if units <= {"ns"} else "us"


def parquet_types(parquet: Any, unit: str) -> dict[str, pa.DataType]:
    """The type of each column as its writer reads it back, with INT96 times in this unit."""
    schema = parquet.schema_arrow
    types = {field.name: meant_type(field) for field in schema}
    for column in parquet.schema:
        if column.path not in types:
            continue
        if column.physical_type == "INT96":
            zone = getattr(_given_types(parquet).get(column.path), "tz", None)
            types[column.path] = pa.timestamp(unit, zone)
        elif column.converted_type == "INTERVAL":
            types[column.path] = pa.duration("ms")
        elif column.converted_type == "ENUM":
            types[column.path] = pa.string()
    # Parquet itself knows no zone but UTC, and fastparquet notes the real one only for pandas.
    in_utc = [name for name, of in types.items() if getattr(of, "tz", None) == "UTC"]
    if in_utc and not _given_types(parquet):
        zones = pandas_zones(schema)
        types |= {name: pa.timestamp(types[name].unit, zones.get(name, "UTC")) for name in in_utc}
    return types


def pandas_zones(schema: pa.Schema) -> dict[str, str]:
    """The zones that pandas noted, those of columns that went into folder names among them."""
    columns = (schema.pandas_metadata or {}).get("columns", ())
    zones = {c.get("field_name"): (c.get("metadata") or {}).get("timezone") for c in columns}
    return {name: zone for name, zone in zones.items() if zone}


def durations(intervals: pa.ChunkedArray) -> pa.ChunkedArray:
    """Parquet's months, days and milliseconds as one length. As in DuckDB, a month is 30 days."""
    values = whole(intervals)
    parts = np.frombuffer(values.buffers()[1], "<u4", 3 * len(values), 12 * values.offset)
    lengths = parts.reshape(-1, 3) @ np.array([30 * _MS_PER_DAY, _MS_PER_DAY, 1], np.int64)
    missing = values.is_null().to_numpy(zero_copy_only=False)
    return pa.chunked_array([pa.array(lengths, pa.duration("ms"), mask=missing)])


def _given_types(parquet: Any) -> dict[str, pa.DataType]:
    """The types that the columns had before they were written, if the writer was Arrow."""
    saved = (parquet.metadata.metadata or {}).get(b"ARROW:schema")
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved))) if saved else ()
    return {field.name: field.type for field in schema}
