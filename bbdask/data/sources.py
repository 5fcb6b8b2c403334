"""From whatever the user has to a `Table`."""

import operator
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.data.chunking import MEMORY_CHUNK_ROWS
from bbdask.data.readers.memory import from_columns, from_polars
from bbdask.data.readers.names import array_columns, name_of, positions
from bbdask.data.readers.written import arrow_column, is_unnamed_index
from bbdask.data.table import Source, Table
from bbdask.errors import InputError, InputTypeError, listing, option


def table(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    chunk_rows: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **text_options: Any,
) -> Table:
    """Open data as a lazy table. Only the columns that a fit needs are ever read.

    Parameters
    ----------
    source
        A NumPy or Dask array (one-dimensional, or rows × columns), a dict of arrays, a pandas,
        Dask, Polars or Arrow table or column, an xarray Dataset or DataArray, or a `Table`.
        A DuckDB relation, or any Arrow stream; a stream is read now, as it can be only once.
        Or a path, list of paths, glob, folder or fsspec URL of Parquet, Zarr, .npy, NetCDF,
        CSV, TSV, Stata, SAS, SPSS or Excel files, or of a Delta table.
    columns : list of str, optional
        The columns to keep. For an array, the names of all its columns, in place of
        ``x0``, ``x1``, and so on.
    chunk_rows : int, optional
        The rows in one task. The default suits the source.
    storage_options : dict, optional
        Passed to fsspec: an endpoint or credentials, say.
    **text_options
        How to read CSV, TSV, Stata, SAS, SPSS and Excel files.

    Returns
    -------
    Table

    Examples
    --------
    >>> table(np.zeros((1000, 2)), columns=["wage", "age"])
    <Table: 1,000 rows; columns 'wage', 'age'>
    """
    names = column_names(columns)
    if chunk_rows is not None:
        chunk_rows = whole_number("chunk_rows", chunk_rows, least=1)
    if paths := paths_in(source):
        from bbdask.data.readers.files import open_files

        return Table(open_files(paths, names, storage_options, text_options), names, chunk_rows)
    if unused := [*text_options, *(["storage_options"] if storage_options else [])]:
        raise InputError(
            f"{listing(unused)} cannot be used with a {type(source).__name__}; "
            f"only {option('columns=')} and {option('chunk_rows=')} apply to data that is not "
            "a path"
        )
    if isinstance(source, Table):
        return source if names is None and not chunk_rows else source.narrowed(names, chunk_rows)
    return Table(_source_of(source, names), names, chunk_rows)


def column_names(columns: Any) -> list[str] | None:
    """Check a `columns` option."""
    if columns is None:
        return None
    if not isinstance(columns, Iterable):
        raise InputTypeError(f"{option('columns')} must be a list of names, not {columns!r}")
    names = [columns] if isinstance(columns, str) else [name_of(label) for label in columns]
    if not names:
        raise InputError(
            f"{option('columns=')} is empty; name at least one column, or leave it out"
        )
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{option('columns=')} names {listing(sorted(repeated))} more than once")
    return names


def whole_number(name: str, value: Any, *, least: int) -> int:
    """Check an option that counts something. A float such as 1e6 will do."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise InputTypeError(f"{option(name)} must be a whole number, not {value!r}")
    if value < least:
        raise InputError(f"{option(name)} must be at least {least}, not {value}")
    return operator.index(value)


def paths_in(source: Any) -> list[Any]:
    """The paths, if the source is one or a list of them; else none."""
    paths = list(source) if isinstance(source, list | tuple) else [source]
    return paths if all(isinstance(path, str | os.PathLike) for path in paths) else []


def _is(value: Any, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the user has not."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def _source_of(data: Any, names: list[str] | None) -> Source:
    if isinstance(data, pd.Series) or _is(data, "dask.dataframe", "Series"):
        data = data.to_frame(_only_name(data.name, names))
    elif _is(data, "polars", "Series"):
        data = data.to_frame(_only_name(data.name or None, names))
    elif isinstance(data, pa.Array | pa.ChunkedArray | pd.Index | pd.api.extensions.ExtensionArray):
        data = {_only_name(None, names): data}

    if isinstance(data, pd.DataFrame):
        where = positions(data.columns, names)
        return from_columns({name: data.iloc[:, index] for name, index in where.items()})
    if isinstance(data, pa.Table | pa.RecordBatch):
        where = positions(data.column_names, names)
        kept = {n: i for n, i in where.items() if names or not is_unnamed_index(n)}
        return from_columns({name: arrow_column(data, index) for name, index in kept.items()})
    if _is(data, "dask.dataframe", "DataFrame"):
        from bbdask.data.readers.lazy import FrameSource

        return FrameSource(data, names)
    if _is(data, "polars", "DataFrame"):
        return from_polars(data, names)
    if _is(data, "polars", "LazyFrame"):
        from bbdask.data.readers.spool import PolarsQuerySource

        return PolarsQuerySource(data, names)
    if _is(data, "xarray", "Dataset", "DataArray"):
        from bbdask.data.readers.xarrays import from_xarray

        return from_xarray(data, names)
    if isinstance(data, Mapping):
        values = list(data.values())
        return _from_mapping({name: values[i] for name, i in positions(data, names).items()})
    if _is(data, "zarr", "Array"):
        import dask.array as da

        from bbdask.data.readers.xarrays import from_zarr_array

        if not data.dtype.names:
            return from_zarr_array(data, names)
        data = da.from_zarr(data)
    if isinstance(data, np.ndarray | list | tuple | range) or _is(data, "dask.array", "Array"):
        return _from_array(_array(data), names)
    if hasattr(data, "__arrow_c_stream__"):
        from bbdask.data.readers.arrow_streams import ArrowStreamSource, DuckDBSource

        is_query = _is(data, "duckdb", "DuckDBPyRelation")
        return DuckDBSource(data, names) if is_query else ArrowStreamSource(data, names)
    raise InputTypeError(
        f"data of type {type(data).__name__} cannot be read; give a DataFrame, an array, "
        "a dict of arrays, an Arrow stream, or the path of a file"
    )


def _only_name(label: Any, names: list[str] | None) -> str:
    """A single column is an array, so `columns` names it."""
    if names is None and label is not None:
        return name_of(label)
    return next(iter(array_columns((0,), names)))


def _array(values: Any) -> Any:
    if isinstance(values, np.matrix):
        return np.asarray(values)
    if _is(values, "polars", "Series"):
        return values.to_arrow()
    if _is(values, "xarray", "DataArray"):
        return values.data
    if hasattr(values, "dtype") or isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    # Objects, so that neither None nor a string changes the type of the other values.
    return np.array(values, dtype=object)


def _from_array(array: Any, names: list[str] | None) -> Source:
    if array.dtype.names:
        return _from_mapping({name: array[name] for name in positions(array.dtype.names, names)})
    where = array_columns(array.shape, names)
    if isinstance(array, np.ndarray):
        return from_columns({n: array if i is None else array[:, i] for n, i in where.items()})
    from bbdask.data.readers.lazy import ArrayColumn, ArraySource

    return ArraySource({name: ArrayColumn(array, index) for name, index in where.items()})


def _from_mapping(given: dict[str, Any]) -> Source:
    indexes = [values.index for values in given.values() if isinstance(values, pd.Series)]
    if any(len(i) == len(indexes[0]) and not i.equals(indexes[0]) for i in indexes):
        raise InputError(
            "the Series have different indexes, so their rows may not match; "
            "align them with pd.DataFrame(...), or pass their values"
        )
    arrays = {name: _array(values) for name, values in given.items()}
    for name, array in arrays.items():
        if getattr(array, "ndim", 1) != 1:
            raise InputError(f"column {name!r} has shape {array.shape}; it must be one-dimensional")
    if not any(
        _is(array, "dask.array", "Array") or _is(array, "dask.dataframe", "Series")
        for array in arrays.values()
    ):
        return from_columns(arrays)
    from bbdask.data.readers.lazy import ArraySource, array_column

    return ArraySource({n: array_column(array, MEMORY_CHUNK_ROWS) for n, array in arrays.items()})
