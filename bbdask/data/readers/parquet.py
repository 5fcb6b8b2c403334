"""Parquet files, read by row group."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress, groupby
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bbdask.data.chunking import FILE_CHUNK_ROWS, Span, edges_of, pieces_of, regrouped
from bbdask.data.columns import Columns, Field
from bbdask.data.convert import (
    MAX_DECLARED_LEVELS,
    arrow_field,
    declared,
    from_arrow,
    is_arrow_string,
)
from bbdask.data.locations import Location
from bbdask.data.readers import written
from bbdask.data.readers.formats import FileSet
from bbdask.data.readers.names import positions
from bbdask.data.table import Bounds, Reader, Source
from bbdask.errors import InputError, StorageError
from bbdask.runtime.jobs import Job

_BUFFER_BYTES = 2**20
_BATCH_ROWS = 2**16
_STRINGS = pa.dictionary(pa.int32(), pa.large_string())
_PLAIN_STRINGS = (pa.string(), pa.large_string())


@dataclass(frozen=True, eq=False)
class _Footer:
    location: Location
    #: The rows and the footer's size, by which a changed file is noticed.
    stamp: tuple[int, int]
    int96_unit: str
    #: The columns that the file has under another name or, if that is None, was written without.
    renamed: dict[str, str | None]
    #: Its text columns, which are much quicker to read as codes.
    strings: list[str]


def from_parquet(files: FileSet) -> Source:
    return ParquetSource(files.locations, files.columns, files.partition_columns)


class ParquetSource(Source):
    """Only footers and the levels of categories are read up front.

    Columns in `optional` are left out unless all files have them. `fixed` is a schema that
    overrules the files' own, and whose columns are missing in files that lack them.
    """

    lengths: tuple[int, ...]

    def __init__(
        self,
        files: Sequence[Location],
        wanted: Sequence[str] | None,
        optional: Collection[str] = (),
        fixed: Mapping[str, pa.DataType] | None = None,
    ) -> None:
        self._row_groups: list[tuple[_Footer, int]] = []
        #: By column, each type it has, and the first file with that type.
        self._types: dict[str, dict[pa.DataType | None, Location | None]] = {}
        #: By column, the levels of all files in the order met, as pandas joins them.
        self._levels: dict[str, dict[Any, None]] = {}
        self._rows: list[int] = []
        sizes: list[int] = []
        types_by_file: dict[Location, Mapping[str, pa.DataType]] = {}
        for location in files:
            with _opened(location) as parquet:
                footer, stored = parquet.metadata, parquet.schema_arrow.names
                unit = written.int96_unit(parquet)
                strings = [f.name for f in parquet.schema_arrow if f.type in _PLAIN_STRINGS]
                if fixed is None:
                    positions(stored, wanted and [name for name in wanted if name in stored])
                    types_by_file[location] = written.parquet_types(parquet, unit)
                    self._add_levels(parquet, wanted)
                    if location is files[0]:
                        self.partition_zones = written.pandas_zones(parquet.schema_arrow)
            stamp = footer.num_rows, footer.serialized_size
            file = _Footer(location, stamp, unit, _renamed(fixed or (), stored), strings)
            self._row_groups += [(file, index) for index in range(footer.num_row_groups)]
            sizes += [footer.row_group(index).num_rows for index in range(footer.num_row_groups)]
            self._rows.append(footer.num_rows)
        # A file with no rows may have any types.
        filled = list(compress(types_by_file.items(), self._rows)) or list(types_by_file.items())
        layouts = filled if fixed is None else [(None, fixed)]
        names = dict.fromkeys([*(name for _, types in layouts for name in types), *optional])
        for name in positions(names, wanted):
            found: dict[pa.DataType | None, Location | None] = {}
            for place, types in layouts:
                found.setdefault(types.get(name), place)
            is_index = wanted is None and written.is_unnamed_index(name)
            if not (is_index or (name in optional and None in found)):
                self._types[name] = found
        self.schema = {name: self._field(name) for name in self._types}
        self._edges, self.lengths = edges_of(sizes), regrouped(sizes, FILE_CHUNK_ROWS)

    def file_rows(self) -> list[int]:
        return self._rows

    def reader(self, columns: list[str]) -> Reader:
        types = {name: self._common_type(name) for name in columns}

        def cut(spans: list[Span]) -> Job:
            pieces = pieces_of(spans, self._edges)
            return Job(partial(_read, types, [(*self._row_groups[g], a, b) for g, a, b in pieces]))

        blank = {name: from_arrow(pa.nulls(0, of)) for name, of in types.items()}
        return Reader(blank=blank, cut=cut, edges=edges_of(self.lengths))

    def bounds(self, name: str) -> Bounds | None:
        of, ends = self._common_type(name), []
        for file, own in groupby(self._row_groups, key=lambda group: group[0]):
            with _opened(file.location) as parquet:
                ends += _ends(parquet.metadata, file.renamed.get(name, name), len(list(own)))
        plain = of.value_type if pa.types.is_dictionary(of) else of
        with suppress(pa.ArrowException, OverflowError):  # a type whose statistics are raw bytes
            sides = (pa.chunked_array([pa.array([e[k] for e in ends], plain)]) for k in (0, 1))
            typed = (pa.chunked_array(_typed(side, of), of) for side in sides)
            return Bounds(self._edges, *map(from_arrow, typed))
        return None

    def _add_levels(self, parquet: pq.ParquetFile, wanted: Sequence[str] | None) -> None:
        """A categorical's order is kept only in its pages."""
        names = [
            field.name
            for field in parquet.schema_arrow
            if written.declares_order(field)
            and (wanted is None or field.name in wanted)
            and len(self._levels.get(field.name, ())) <= MAX_DECLARED_LEVELS
        ]
        if names and (first := next(parquet.iter_batches(1, None, names, False), None)):
            for name in names:
                levels = first[name].dictionary[: MAX_DECLARED_LEVELS + 1].drop_null().to_pylist()
                self._levels.setdefault(name, {}).update(dict.fromkeys(levels))

    def _field(self, name: str) -> Field:
        types = [of for of in self._types[name] if of is not None and of != pa.null()]
        levels = pd.Index(list(self._levels.get(name, ())))
        # Sorted levels are the default.
        if not levels.is_monotonic_increasing:
            return declared(levels, any(getattr(of, "ordered", False) for of in types))
        with suppress(InputError):  # which is raised again if the column is read
            return arrow_field(self._common_type(name))
        return arrow_field(types[0] if types else pa.null())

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
        # Numbers that some file has as categories are categories in all.
        if any(map(pa.types.is_dictionary, known)) and common != _STRINGS:
            return pa.dictionary(pa.int32(), common)
        return common


@contextmanager
def _opened(
    location: Location, int96_unit: str = "ns", as_codes: Sequence[str] = ()
) -> Iterator[pq.ParquetFile]:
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
                read_dictionary=as_codes,
                coerce_int96_timestamp_unit=int96_unit,
                page_checksum_verification=True,
            )


def _ends(footer: Any, name: str | None, groups: int) -> list[tuple[Any, Any]]:
    """Each row group's least and greatest value in a column; None if it may have a gap."""
    paths = [footer.schema.column(j).path for j in range(footer.num_columns)]
    ends: list[tuple[Any, Any]] = [(None, None)] * groups
    for group in range(groups if paths.count(name) == 1 else 0):
        known = footer.row_group(group).column(paths.index(name)).statistics
        if known is not None and known.has_min_max and known.null_count == 0:
            with suppress(ValueError, OverflowError):  # text cut within a letter, or a far date
                ends[group] = known.min, known.max
    return ends


def _renamed(names: Collection[str], stored: list[str]) -> dict[str, str | None]:
    """Delta matches columns by name, whatever its case."""
    by_case = {name.lower(): name for name in stored}
    return {name: by_case.get(name.lower()) for name in set(names).difference(stored)}


def _read(types: dict[str, pa.DataType], pieces: list[tuple[_Footer, int, int, int]]) -> Columns:
    """The columns, in these types, of some (file, row group, start, stop)."""
    parts: dict[str, list[pa.Array]] = {name: [] for name in types}
    for file, own in groupby(pieces, key=lambda piece: piece[0]):
        labels = {name: file.renamed.get(name, name) for name in types}
        stored = [label for label in labels.values() if label is not None]
        texts = {labels[name] for name, of in types.items() if of == _STRINGS}
        as_codes = [label for label in file.strings if label in texts]
        with _opened(file.location, file.int96_unit, as_codes) as parquet:
            if (parquet.metadata.num_rows, parquet.metadata.serialized_size) != file.stamp:
                raise StorageError(f"{str(file.location)!r} changed while in use; open it again")
            for _, group, start, stop in own:
                rows: Any = _rows(parquet, stored, group, start, stop) if stored else {}
                for name, of in types.items():
                    if labels[name] is None or rows[labels[name]].type == pa.null():
                        parts[name].append(pa.nulls(stop - start, of))
                    else:
                        parts[name] += _typed(rows[labels[name]], of)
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


def _typed(values: pa.ChunkedArray, of: pa.DataType) -> list[pa.Array]:
    if pa.types.is_duration(of) and pa.types.is_fixed_size_binary(values.type):
        values = written.durations(values)
    if pa.types.is_dictionary(of) and not pa.types.is_dictionary(values.type):
        values = values.cast(of.value_type).dictionary_encode()
    # An integer may round on its way to a float, as it does in pandas.
    return values.cast(of, safe=not pa.types.is_floating(of)).chunks
