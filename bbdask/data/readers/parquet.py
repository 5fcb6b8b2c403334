"""Parquet files, read by row group. Folders named key=value add a column."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from bbdask.data.chunking import FILE_CHUNK_ROWS, Span, edges_of, pieces_of, regrouped
from bbdask.data.columns import Columns, Field
from bbdask.data.convert import arrow_field, field_of, from_arrow, is_arrow_string
from bbdask.data.locations import Location
from bbdask.data.readers.names import positions
from bbdask.data.table import Reader, Source
from bbdask.errors import InputError, StorageError
from bbdask.runtime.jobs import Job

_BUFFER_BYTES = 2**20
_BATCH_ROWS = 2**16
_STRINGS = pa.dictionary(pa.int32(), pa.large_string())
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_FOLDER_TYPES: dict[str, Callable[[str], Any]] = {
    r"0|-?[1-9]\d{0,17}": int,
    r"-?(0|[1-9]\d{0,14})(\.\d+)?": float,
    "(?i)true|false": lambda text: text.lower() == "true",
}


@dataclass(frozen=True, eq=False)
class _File:
    location: Location
    #: The values that the file's folders give to all its rows.
    constants: dict[str, Any]
    #: The rows and the footer's size, by which a changed file is noticed.
    stamp: tuple[int, int]


class ParquetSource(Source):
    """Only footers are read up front."""

    lengths: tuple[int, ...]

    def __init__(self, files: Sequence[Location], root: str, wanted: Sequence[str] | None) -> None:
        self._groups: list[tuple[_File, int]] = []
        #: By column, each type it has, and the first file with that type.
        self._types: dict[str, dict[pa.DataType | None, Location]] = {}
        sizes, layouts = [], []
        for location, constants in zip(files, _folder_values(files, root), strict=True):
            with _opened(location) as parquet:
                footer, stored = parquet.metadata, parquet.schema_arrow
            extra = {name: value for name, value in constants.items() if name not in stored.names}
            file = _File(location, extra, (footer.num_rows, footer.serialized_size))
            self._groups += [(file, group) for group in range(footer.num_row_groups)]
            sizes += [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
            names = [name for name in stored.names if not name.startswith("__index_level_")]
            positions(names, wanted and [name for name in wanted if name in names])
            types = dict(zip(stored.names, stored.types, strict=True))
            types = {n: types[n] for n in names} | {n: pa.scalar(v).type for n, v in extra.items()}
            layouts.append((location, types, footer.num_rows))
        layouts = [layout for layout in layouts if layout[2]] or layouts
        for name in positions(dict.fromkeys(n for _, types, _ in layouts for n in types), wanted):
            self._types[name] = {}
            for location, types, _ in layouts:
                self._types[name].setdefault(types.get(name), location)
        self.schema = {name: self._field(name) for name in self._types}
        self._edges, self.lengths = edges_of(sizes), regrouped(sizes, FILE_CHUNK_ROWS)

    def reader(self, columns: list[str]) -> Reader:
        types = {name: self._common_type(name) for name in columns}

        def cut(spans: list[Span]) -> Job:
            pieces = pieces_of(spans, self._edges)
            return Job(partial(_read, types, [(*self._groups[g], a, b) for g, a, b in pieces]))

        blank = {name: from_arrow(pa.nulls(0, of)) for name, of in types.items()}
        return Reader(blank=blank, cut=cut, edges=edges_of(self.lengths))

    def _field(self, name: str) -> Field:
        types = self._types[name]
        of = next((of for of in types if of is not None and of != pa.null()), pa.null())
        if not pa.types.is_dictionary(of):
            return arrow_field(of)
        # A categorical's order is kept only in its pages.
        with _opened(types[of]) as parquet:
            first = next(parquet.iter_batches(1, columns=[name], use_threads=False), None)
        levels = None if first is None else field_of(first[name]).levels
        # Sorted levels are the default, and may be just those that this file happens to have.
        return Field("text", None if levels is None or list(levels) == sorted(levels) else levels)

    def _common_type(self, name: str) -> pa.DataType:
        types = {of: str(file) for of, file in self._types[name].items()}
        if None in types:
            raise InputError(
                f"column {name!r} is not in {types[None]!r} though other files have it; "
                "leave out that file or that column"
            )
        known = [of for of in types if of is not None]
        plain = [of.value_type if pa.types.is_dictionary(of) else of for of in known]
        schemas = [pa.schema([(name, _STRINGS if is_arrow_string(of) else of)]) for of in plain]
        try:
            common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            found = " and ".join(f"{of} in {file!r}" for of, file in list(types.items())[:3])
            raise InputError(f"column {name!r} is {found}; give it one type in all files") from None
        if self.schema[name].kind == "text" and common != _STRINGS:
            return pa.dictionary(pa.int32(), common)
        return common


@contextmanager
def _opened(location: Location) -> Iterator[pq.ParquetFile]:
    with location.guard("read the Parquet file"):
        if location.local:
            file = pa.OSFile(location.path)
        else:
            file = location.fs.open(location.path, cache_type="none")
        with file:
            yield pq.ParquetFile(
                file,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
            )


def _read(types: dict[str, pa.DataType], pieces: list[tuple[_File, int, int, int]]) -> Columns:
    parts: dict[str, list[pa.Array]] = {name: [] for name in types}
    for file, own in groupby(pieces, key=lambda piece: piece[0]):
        stored = [name for name in types if name not in file.constants]
        with _opened(file.location) as parquet:
            if (parquet.metadata.num_rows, parquet.metadata.serialized_size) != file.stamp:
                raise StorageError(f"{str(file.location)!r} changed while in use; open it again")
            for _, group, start, stop in own:
                rows = _rows(parquet, stored, group, start, stop) if stored else {}
                for name, of in types.items():
                    if name in stored:
                        parts[name] += _typed(rows[name], of)
                    else:
                        parts[name] += _typed(pa.repeat(file.constants[name], stop - start), of)
    return {name: from_arrow(pa.chunked_array(parts.pop(name), of)) for name, of in types.items()}


def _rows(parquet: Any, columns: list[str], group: int, start: int, stop: int) -> pa.Table:
    if stop - start == parquet.metadata.row_group(group).num_rows:
        return parquet.read_row_group(group, columns, use_threads=False)
    # Arrow cannot seek within a row group, but it can stream one in bounded memory.
    kept, at = [], 0
    for batch in parquet.iter_batches(_BATCH_ROWS, [group], columns, use_threads=False):
        if at + len(batch) > start:
            kept.append(batch[max(start - at, 0) : stop - at])
        at += len(batch)
        if at >= stop:
            break
    return pa.Table.from_batches(kept)


def _typed(values: pa.ChunkedArray | pa.Array, of: pa.DataType) -> list[pa.Array]:
    values = pa.chunked_array([values]) if isinstance(values, pa.Array) else values
    if values.type == pa.null():
        return [pa.nulls(len(values), of)]
    if pa.types.is_dictionary(of) and not pa.types.is_dictionary(values.type):
        values = values.cast(of.value_type).dictionary_encode()
    # An integer may round on its way to a float, as it does in pandas.
    return values.cast(of, safe=not pa.types.is_floating(of)).chunks


def _folder_values(files: Sequence[Location], root: str) -> list[dict[str, Any]]:
    """Each file's key=value folders below the root, as numbers or booleans if all are such."""
    found: list[dict[str, Any]] = []
    for file in files:
        pairs = [part.partition("=") for part in file.path.removeprefix(root).split("/")[:-1]]
        found.append(
            {unquote(k): None if v == _NO_VALUE else unquote(v) for k, is_, v in pairs if is_ and k}
        )
    for name in {name for values in found for name in values}:
        given = [values for values in found if values.get(name) is not None]
        for pattern, parse in _FOLDER_TYPES.items():
            if all(re.fullmatch(pattern, values[name]) for values in given):
                for values in given:
                    values[name] = parse(values[name])
                break
    return found
