"""A store's metadata. The top folder's zarr.json holds all that is needed to open it."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from itertools import product
from typing import Any

import numpy as np

from bbdask.data.locations import Location
from bbdask.data.owners import is_abandoned, owner_mark
from bbdask.data.store.coding import StoredColumn
from bbdask.errors import StorageError, option

FORMAT = 2
# What format 2 adds to a column's entry. A store that needs none of it is written as format 1,
# so that the same rows keep their identity and earlier releases can read them.
_SINCE_FORMAT_2 = ("zone", "precision", "unordered", "outlier")
ZARR_JSON = "zarr.json"
# The group that holds checksums, counts, cluster boundaries and the offsets of strings.
INDEX = "_bbdask"
RESHUFFLE = f"run {option('bb.shuffle')} again with {option('overwrite', True)}"


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """What a store records of itself. The names of the fields are keys of its format."""

    rows: int
    chunk_rows: int
    subset_size: int
    seed: int
    cluster: str | None
    clusters: int | None
    #: Every how many clusters a boundary is recorded.
    grain_size: int | None
    columns: Sequence[StoredColumn]
    #: The checksum of each one-chunk array in the index.
    index: Mapping[str, int]
    #: A digest of all chunks' checksums.
    contents: str

    def attributes(self) -> dict[str, Any]:
        """The manifest as it is saved, with its format's version and its digest."""
        body, version = asdict(self), 1
        for column, key in product(body["columns"], _SINCE_FORMAT_2):
            if column[key]:
                version = 2
            else:
                del column[key]
        body = {"format": version, "complete": True, "shuffled": True, **body}
        return body | {"identity": _digest(body)}


def arrays_of(columns: Sequence[StoredColumn]) -> list[str]:
    """The arrays with a value per row, in the order of the checksums' second axis."""
    strings = [column for column in columns if column.layout == "strings"]
    return [column.array for column in columns] + list(map(ends_array, strings))


def ends_array(column: StoredColumn) -> str:
    return f"{INDEX}/ends-{column.array}"


def is_store(folder: Location) -> bool:
    """Whether this is a store of ours, in whatever state."""
    if (folder / INDEX).kind() == "directory":
        return True
    try:
        return _saved(folder) is not None
    except StorageError:
        return False


def read_manifest(folder: Location) -> tuple[Manifest, str]:
    """A finished store's manifest and identity."""
    saved, name = _saved(folder), repr(str(folder))
    if not isinstance(saved, dict) or not isinstance(saved.get("format"), int):
        raise StorageError(f"the store {name} has lost its metadata; {RESHUFFLE}")
    if saved["format"] > FORMAT:
        raise StorageError(
            f"the store {name} has format version {saved['format']}, and this release reads "
            f"up to version {FORMAT}; upgrade bbdask"
        )
    if saved.get("complete") is not True:
        raise StorageError(
            f"the store {name} is unfinished; wait for the shuffle that writes it, or {RESHUFFLE}"
        )
    identity = saved.pop("identity", None)
    if identity != _digest(saved):
        raise StorageError(f"the metadata of the store {name} was changed or damaged; {RESHUFFLE}")
    saved["columns"] = [StoredColumn(**column) for column in saved["columns"]]
    return Manifest(**{field.name: saved[field.name] for field in fields(Manifest)}), identity


def write_node(node: Location, metadata: Mapping[str, Any]) -> None:
    """Write the zarr.json of an array or a Zarr group."""
    node.fs.pipe_file((node / ZARR_JSON).path, json.dumps(metadata).encode())


def mark_unfinished(folder: Location) -> None:
    state = {"format": 1, "complete": False, "writer": owner_mark()}
    write_node(folder, _group_metadata({"bbdask": state}))


def was_abandoned(folder: Location) -> bool:
    """Whether this is an unfinished store whose writer is certainly dead."""
    saved = _saved(folder)
    return isinstance(saved, dict) and is_abandoned(str(saved.get("writer")), "")


def write_metadata(folder: Location, manifest: Manifest) -> None:
    """Describe every array and, last of all, the store, which marks it complete."""
    arrays = {column.array: _column_metadata(column, manifest) for column in manifest.columns}
    for column in manifest.columns:
        write_node(folder / column.array, arrays[column.array])
        if column.layout == "strings":
            ends = array_metadata(column.stored, [manifest.rows], [manifest.chunk_rows])
            write_node(folder / ends_array(column), ends)
    write_node(folder / INDEX, _group_metadata({}))
    # Without a copy of the columns' metadata, xarray warns.
    copy = {"kind": "inline", "must_understand": False, "metadata": arrays}
    top = _group_metadata({"bbdask": manifest.attributes()})
    write_node(folder, top | {"consolidated_metadata": copy})


def _group_metadata(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _column_metadata(column: StoredColumn, manifest: Manifest) -> dict[str, Any]:
    dimension = "row"
    while any(other.array == dimension for other in manifest.columns):
        dimension += "_"
    attributes: dict[str, Any] = {"long_name": column.name}
    if column.zone is not None:
        attributes["bbdask_zone"] = column.zone
    if column.layout == "codes":
        attributes |= {"levels": column.levels, "missing_code": -1}
    elif column.missing is not None:
        attributes["missing_label" if column.layout == "strings" else "_FillValue"] = column.missing
    dtype = None if column.layout == "strings" else column.stored
    metadata = array_metadata(dtype, [manifest.rows], [manifest.chunk_rows])
    return metadata | {"attributes": attributes, "dimension_names": [dimension]}


def array_metadata(
    dtype: np.dtype | None, shape: Sequence[int], chunk: Sequence[int]
) -> dict[str, Any]:
    """Zarr 3 metadata for uncompressed chunks with a checksum. No dtype means strings."""
    codec: dict[str, Any] = {"name": "bytes", "configuration": {"endian": "little"}}
    data_type: Any
    fill: Any
    if dtype is None:
        data_type, fill, codec = "string", "", {"name": "vlen-utf8", "configuration": {}}
    elif dtype.kind in "Mm":
        unit = {"unit": np.datetime_data(dtype)[0], "scale_factor": 1}
        data_type = {"name": f"numpy.{dtype.type.__name__}", "configuration": unit}
        fill = int(np.iinfo(np.int64).min)
    else:
        data_type, fill = dtype.name, {"f": "NaN", "b": False}.get(dtype.kind, 0)
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill,
        "codecs": [codec, {"name": "crc32c"}],
        "attributes": {},
    }


def _saved(folder: Location) -> Any:
    """Our part of the top folder's attributes, or None."""
    with folder.guard("read the store"):
        try:
            return json.loads(folder.fs.cat_file((folder / ZARR_JSON).path))["attributes"]["bbdask"]
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None


def _digest(body: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()[:32]
