"""Delta tables. The `deltalake` package reads the log, and we read the files it names."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from bbdask.data.convert import whole
from bbdask.data.locations import Location
from bbdask.data.readers.discovery import natural_key
from bbdask.data.readers.parquet import ParquetSource
from bbdask.data.readers.partitions import PartitionedSource
from bbdask.data.table import Source
from bbdask.errors import InputError, StorageError, listing, require, warn

LOG = "_delta_log"
MAX_READER_VERSION = 3
# These leave the rows of a data file as they are.
_HONOURED = {
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}


def from_delta(top: Location, parts: Sequence[Location], listed: set[Location]) -> Source:
    """The current rows in `parts` of the table in `top`. The user named those in `listed`."""
    schema, actions = _snapshot(top)
    paths = [unquote(path) for path in actions["path"].to_pylist()]
    if any(re.match(r"/|\w+:/", path) for path in paths):
        raise _refusal(top, ["files outside its folder, as a shallow clone does"])
    wanted = {_within(top, part) for part in parts}
    kept = [at for at, path in enumerate(paths) if not wanted.isdisjoint(_folders_and_file(path))]
    kept.sort(key=lambda at: natural_key(paths[at]))
    if not kept and "" not in wanted:
        raise InputError(
            f"{str(parts[0])!r} lies in the Delta table {str(top)!r}, but is no part of its "
            "current version; give the table's own folder, or move other data out of it"
        )
    current = {"", *(step for path in paths for step in _folders_and_file(path))}
    if stale := [part for part in parts if part in listed and _within(top, part) not in current]:
        warn(f"left out {listing(stale)}: no part of the Delta table {str(top)!r} as it is now")
    partitions = {}
    if "partition" in actions.column_names:
        values = whole(actions["partition"]).take(pa.array(kept, pa.int64()))
        partitions = dict(zip(values.type.names, values.flatten(), strict=True))
    types = {field.name: field.type for field in schema if field.name not in partitions}
    files = ParquetSource([top / paths[at] for at in kept], None, fixed=types)
    source = PartitionedSource(files, partitions, {})
    source.schema = {name: source.schema[name] for name in schema.names if name in source.schema}
    return source


def _within(top: Location, part: Location) -> str:
    """A path from the table's folder. A data file may be a link to somewhere else."""
    place = part.resolved() if top.holds(part) else part.parent.resolved() / part.name
    return place.path.removeprefix(top.path).strip("/")


def _folders_and_file(path: str) -> list[str]:
    names = path.split("/")
    return ["/".join(names[:depth]) for depth in range(len(names) + 1)]


def _snapshot(top: Location) -> tuple[pa.Schema, pa.Table]:
    """The current schema, and a row for each current file."""
    deltalake = require("deltalake", "delta", f"reading the Delta table {str(top)!r}")
    # From a copy, so that fsspec alone opens URLs, with the one set of options and credentials.
    with tempfile.TemporaryDirectory(prefix="bbdask-delta-") as folder:
        with top.guard("read the log of the Delta table"):
            _copy_log(top / LOG, os.path.join(folder, LOG))
        try:
            table = deltalake.DeltaTable(folder)
            _require_honoured(top, table)
            return pa.schema(table.schema().to_arrow()), pa.table(table.get_add_actions())
        except deltalake.exceptions.DeltaError as error:
            cause = str(error).replace(folder, str(top))
            raise StorageError(
                f"could not read the log of the Delta table {str(top)!r}: {cause}"
            ) from error


def _copy_log(log: Location, folder: str) -> None:
    """Copy the last checkpoint and the commits since."""
    first = 0
    with suppress(FileNotFoundError, ValueError, KeyError):
        first = json.loads(log.fs.cat_file((log / "_last_checkpoint").path))["version"]
    entries = log.entries()
    if not any(name.startswith(f"{first:020}.checkpoint") for name in entries):
        first = 0
    names = [n for n in entries if re.fullmatch(r"\d{20}\..*(json|parquet)", n)]
    names = [name for name in names if int(name[:20]) >= first]
    if "_sidecars" in entries:
        names += [f"_sidecars/{name}" for name in (log / "_sidecars").entries()]
    os.makedirs(os.path.join(folder, "_sidecars"))

    def copy(name: str) -> None:
        with log.fs.open((log / name).path) as file, open(os.path.join(folder, name), "wb") as to:
            shutil.copyfileobj(file, to)

    log.for_each(copy, names)


def _require_honoured(top: Location, table: Any) -> None:
    protocol = table.protocol()
    features = set(protocol.reader_features or ()) - _HONOURED
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    named = [re.sub("(?=[A-Z])", " ", name).lower() + f" ({name})" for name in sorted(features)]
    if protocol.min_reader_version > MAX_READER_VERSION:
        named.append(f"reader version {protocol.min_reader_version}")
    if named:
        raise _refusal(top, named)


def _refusal(top: Location, features: list[str]) -> InputError:
    return InputError(
        f"the Delta table {str(top)!r} uses {' and '.join(features)}, which bbdask cannot "
        "honour; export it to plain Parquet, or pass a data frame from a library that reads it"
    )
