"""xarray objects, and the NetCDF files and plain Zarr stores that open as such."""

import base64
import gc
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from bbdask.data.chunking import FILE_CHUNK_ROWS, even_lengths, regrouped
from bbdask.data.columns import Column
from bbdask.data.convert import arrow_field, as_column, declared, field_of
from bbdask.data.locations import Location
from bbdask.data.readers.formats import FileSet
from bbdask.data.readers.lazy import ArrayColumn, ArraySource, array_column
from bbdask.data.readers.memory import MemorySource
from bbdask.data.readers.names import array_columns, name_of, positions, require_equal_lengths
from bbdask.data.retries import RetryingFile
from bbdask.data.table import Source
from bbdask.errors import InputError, StorageError, listing, option, require

Variables = dict[str, xr.Variable]

# What the NetCDF library puts in floats that were never written, and masks when it reads them.
_NETCDF_FILL = 9.969209968386869e36
_CF_KEYS = {
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "units",
    "dtype",
    "_Unsigned",
}


def from_xarray(data: xr.Dataset | xr.DataArray, names: Sequence[str] | None) -> Source:
    variables, sizes = _variables(data, names)
    in_memory = all(v._in_memory and not _is_coded(v) for v in variables.values())
    source = (
        _in_memory(variables, sizes) if in_memory else ArraySource(_lazy_columns(variables, sizes))
    )
    origins = {part.encoding.get("source") for part in (data, *variables.values())}
    source.locations = [Location.of(o) for o in origins if isinstance(o, str) and "://" not in o]
    return source


def from_netcdf(files: FileSet) -> Source:
    return StackedSource({str(at): _netcdf_columns(at, files.columns) for at in files.locations})


def from_zarr(files: FileSet) -> Source:
    return StackedSource({str(at): _zarr_columns(at, files.columns) for at in files.locations})


def from_zarr_array(array: Any, names: Sequence[str] | None) -> Source:
    return ArraySource(_array_columns(array, names))


def _variables(
    data: xr.Dataset | xr.DataArray, names: Sequence[str] | None
) -> tuple[Variables, dict[Any, int]]:
    """The columns, and the dimensions whose every combination is a row."""
    if isinstance(data, xr.DataArray):
        data = _as_dataset(data, names)
    found = {name_of(n): data.variables[n] for n in (*data.data_vars, *data.coords)}
    chosen = {name: found[name] for name in positions(found, names)}
    measured = {name_of(label) for label in data.data_vars if data.variables[label].ndim}
    leading = {name: v for name, v in chosen.items() if name in measured}
    leading = leading or {name: v for name, v in found.items() if name in measured} or chosen
    shapes = {frozenset(variable.dims): name for name, variable in leading.items()}
    if len(shapes) > 1:
        raise InputError(
            f"the variables {listing(shapes.values())} have different dimensions, so they are "
            "not columns of one table; choose variables of the same dimensions with "
            + option("columns=")
        )
    sizes = dict(next(iter(leading.values())).sizes) if leading else {}
    fitting = {n: v for n, v in chosen.items() if v.dims and set(v.dims) <= set(sizes)}
    if names is not None and (others := [name for name in names if name not in fitting]):
        raise InputError(f"{listing(others)} does not vary along the rows; leave it out")
    return fitting, sizes


def _as_dataset(array: xr.DataArray, names: Sequence[str] | None) -> xr.Dataset:
    """A DataArray is an array: one column, or rows × columns with the labels it has."""
    default = list(array_columns(array.shape, None))
    if array.ndim == 1:
        labels = default if array.name is None else [name_of(array.name)]
    else:
        across = array.dims[1]
        labels = list(map(name_of, array[across].values)) if across in array.coords else default
    if names is not None and not set(names) <= {*labels, *map(name_of, array.coords)}:
        labels = list(array_columns(array.shape, names))
    positions(labels, None)
    where = array_columns(array.shape, labels)
    columns = {n: array.variable if i is None else array.variable[:, i] for n, i in where.items()}
    along = {n: c.variable for n, c in array.coords.items() if c.dims == array.dims[:1]}
    named = {n: c for n, c in along.items() if names and n in names and n not in columns}
    return xr.Dataset(columns, coords=named)


def _in_memory(variables: Variables, sizes: dict[Any, int]) -> Source:
    def fetch(name: str) -> Any:
        if len(sizes) == 1:
            return variables[name].data
        return variables[name].to_base_variable().set_dims(sizes).values.reshape(-1)

    flat = {n: v.data.ravel() if v.dtype == object else v.data for n, v in variables.items()}
    return MemorySource({n: field_of(v) for n, v in flat.items()}, math.prod(sizes.values()), fetch)


def _lazy_columns(variables: Variables, sizes: dict[Any, int]) -> dict[str, ArrayColumn]:
    first, *rest = sizes or [None]
    step = max(1, FILE_CHUNK_ROWS // max(1, math.prod(sizes[dim] for dim in rest)))
    columns = {}
    for name, variable in variables.items():
        if variable._in_memory and not rest and not _is_coded(variable):
            columns[name] = array_column(variable.data, FILE_CHUNK_ROWS)
            continue
        plain, field = variable.to_base_variable(), None
        if isinstance(variable.dtype, pd.DatetimeTZDtype):  # which Dask arrays cannot hold
            field = field_of(variable.data)
            plain = xr.Variable(plain.dims, as_column(variable.data, "time"))
        if plain.chunks is None:
            along = even_lengths(sizes[first], step)
            plain = plain.chunk({dim: along if dim == first else -1 for dim in plain.dims})
        array = plain.set_dims(sizes).data
        if rest:
            array = array.rechunk((step, *[-1] * len(rest))).reshape(-1)
        columns[name] = _decoded(ArrayColumn(array, field=field), variable)
    return columns


def _is_coded(variable: xr.Variable) -> bool:
    """Whether this is text, or a time with a zone, as one of our stores holds it."""
    attrs = set(variable.attrs)
    if variable.dtype.kind == "M":
        return "bbdask_zone" in attrs
    return "missing_label" in attrs or {"levels", "missing_code"} <= attrs


def _decoded(column: ArrayColumn, variable: xr.Variable) -> ArrayColumn:
    if not _is_coded(variable):
        return column
    if variable.dtype.kind == "M":
        return replace(column, field=arrow_field(pa.timestamp("s", variable.attrs["bbdask_zone"])))
    if "missing_label" in variable.attrs:
        return replace(column, decode=partial(_text_without, variable.attrs["missing_label"]))
    if variable.dtype.kind not in "if":
        return column
    levels = pd.Index(variable.attrs["levels"])
    return replace(column, field=declared(levels), decode=partial(_from_codes, levels))


def _text_without(label: str, values: np.ndarray) -> Column:
    return as_column(np.ma.MaskedArray(values, values == label), "text")


def _from_codes(levels: pd.Index, codes: np.ndarray) -> Column:
    whole = np.nan_to_num(codes, nan=-1).astype(np.int32)
    return as_column(pd.Categorical.from_codes(whole, levels), "text")


def _netcdf_columns(file: Location, names: Sequence[str] | None) -> dict[str, ArrayColumn]:
    variables, sizes = _variables(_open_netcdf(file), names)
    columns = _lazy_columns(variables, sizes)
    for name, variable in variables.items():
        if variable.dtype.kind == "f" and "_FillValue" not in variable.encoding:
            array = columns[name].array.map_blocks(_without_default_fill, dtype=variable.dtype)
            columns[name] = replace(columns[name], array=array)
    return columns


def _without_default_fill(values: np.ndarray) -> np.ndarray:
    return np.where(values == values.dtype.type(_NETCDF_FILL), np.nan, values)


class _RemoteNetCDF(RetryingFile):
    """h5py holds its lock while fsspec's thread fetches. If that thread were to collect another
    HDF5 file as garbage, each would wait for the other for ever."""

    def read(self, size: int | None = -1) -> bytes:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return self._file.read(-1 if size is None else size)
        finally:
            if collecting:
                gc.collect(0)  # or else one is due at once, in whichever thread runs next
                gc.enable()


def _open_netcdf(file: Location) -> xr.Dataset:
    with file.guard("read the NetCDF file"):
        with file.fs.open(file.path) as stream:
            classic = stream.read(4) in (b"CDF\1", b"CDF\2")
        engine = "netcdf4" if file.local and find_spec("netCDF4") else None
        if engine is None and not classic:
            require("h5netcdf", "files", "reading NetCDF-4 files")
            require("h5py", "files", "reading NetCDF-4 files")
        source: Any = file.path if file.local else _RemoteNetCDF(file.fs.open(file.path))
        try:
            return xr.open_dataset(
                source,
                engine=engine or ("scipy" if classic else "h5netcdf"),
                cache=False,
                create_default_indexes=False,
            )
        except (ValueError, TypeError, IndexError) as error:
            raise StorageError(f"could not read the NetCDF file {str(file)!r}: {error}") from error


def _zarr_columns(folder: Location, names: Sequence[str] | None) -> dict[str, ArrayColumn]:
    import zarr

    from bbdask.data.readers.zarr_retries import zarr_store

    with folder.guard("read the Zarr store"):
        store = zarr_store(folder)
        node = zarr.open(store, mode="r")
        if isinstance(node, zarr.Array):
            return _array_columns(node, names)
        arrays = dict(sorted(node.arrays()))
        if all(map(_has_dimensions, arrays.values())):
            opened = xr.open_zarr(
                store, consolidated=False, chunks=None, create_default_indexes=False
            )
            return _lazy_columns(*_variables(opened[sorted(opened.data_vars, key=str)], names))
    chosen = {name: arrays[name] for name in positions(arrays, names)}
    if wide := [name for name, array in chosen.items() if array.ndim != 1]:
        raise InputError(
            f"in {str(folder)!r}, {listing(wide)} is not one-dimensional; "
            f"choose others with {option('columns=')}, or give the path of that one array"
        )
    require_equal_lengths({name: array.shape[0] for name, array in chosen.items()})
    return {name: _zarr_column(array) for name, array in chosen.items()}


def _has_dimensions(array: Any) -> bool:
    names = getattr(array.metadata, "dimension_names", None)
    return bool(names) or not array.ndim or "_ARRAY_DIMENSIONS" in array.attrs


def _array_columns(array: Any, names: Sequence[str] | None) -> dict[str, ArrayColumn]:
    where, column = array_columns(array.shape, names), _zarr_column(array)
    return {name: replace(column, index=index) for name, index in where.items()}


def _zarr_column(array: Any) -> ArrayColumn:
    """A Zarr array, with packed values, fill values and times decoded as xarray does in a group."""
    whole, rest = divmod(array.shape[0], array.chunks[0])
    along = regrouped([array.chunks[0]] * whole + [rest], FILE_CHUNK_ROWS)
    values = da.from_array(array, (along, *array.chunks[1:]), name=False, inline_array=True)
    attrs = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attrs and array.metadata.zarr_format == 2:
        if array.fill_value is not None:
            attrs["_FillValue"] = array.fill_value
    elif isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = _zarr_float(attrs["_FillValue"])
    variable = xr.Variable(("row", "column")[: array.ndim], values, attrs)
    if array.dtype.kind in "iuf" and _CF_KEYS.intersection(attrs):
        try:
            variable = xr.decode_cf(xr.Dataset({"x": variable}), decode_coords=False).variables["x"]
        except (ValueError, TypeError) as error:
            raise InputError(f"the Zarr array {array.name!r} cannot be decoded: {error}") from error
    return _decoded(ArrayColumn(variable.data), variable)


def _zarr_float(text: str) -> float:
    """A float in an attribute: xarray writes its bytes in Base64, and others "NaN" or the like."""
    return np.frombuffer(base64.b64decode(text), "<f8")[0] if text.endswith("=") else float(text)


class StackedSource(ArraySource):
    """The rows of all files, one after the other."""

    may_change = False

    def __init__(self, files: Mapping[str, dict[str, ArrayColumn]]) -> None:
        def types(columns: dict[str, ArrayColumn]) -> dict[str, Any]:
            return {
                name: (column.index, column.field, column.array.dtype.kind.replace("i", "f"))
                for name, column in columns.items()
            }

        (first_name, first), *_ = files.items()
        for name, columns in files.items():
            usual, own = types(first), types(columns)
            if differing := [n for n in usual | own if usual.get(n) != own.get(n)]:
                raise InputError(
                    f"{name!r} and {first_name!r} differ in {listing(differing)}; "
                    f"choose columns that all files share, with {option('columns=')}"
                )
        self._files = list(files.values())
        joined = {name: da.concatenate([f[name].array for f in self._files]) for name in first}
        super().__init__({name: replace(first[name], array=joined[name]) for name in first})

    def file_rows(self) -> list[int]:
        return [len(next(iter(columns.values())).array) for columns in self._files]
