"""Sources that can only be read from the top. The columns in use are copied to read by chunk."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa

from bbdask.data.chunking import MEMORY_CHUNK_ROWS, Segment, edges_of, even_lengths, pieces_of
from bbdask.data.columns import Columns
from bbdask.data.convert import from_arrow
from bbdask.data.readers.memory import memory_reader, polars_schema
from bbdask.data.scratch import Scratch
from bbdask.data.table import Reader, Source
from bbdask.errors import InputError
from bbdask.runtime.jobs import Job

MAX_HELD_BYTES = 128 * 2**20
FILE_BYTES = 32 * 2**20


class SpooledSource(Source):
    """Keeps a copy of its `batches`: in memory if it is small, else in scratch space."""

    def __init__(self) -> None:
        self._copy: Columns | _ScratchCopy = {}

    @abstractmethod
    def batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        """These columns of all rows, in order. Every batch has the same types."""

    def reader(self, columns: list[str]) -> Reader:
        copy = self._copy
        held = copy.blank if isinstance(copy, _ScratchCopy) else copy
        if not held.keys() >= set(columns):
            # All in one pass, as a query need not give its rows in the same order twice.
            copy = self._copy = self._spool(list(dict.fromkeys([*held, *columns])))
            self.in_memory = not isinstance(copy, _ScratchCopy)
        assert self.lengths is not None
        if isinstance(copy, _ScratchCopy):
            return copy.reader(columns, self.lengths)
        return memory_reader({name: copy[name] for name in columns}, self.lengths)

    def measure(self, columns: list[str]) -> None:
        # Any column will do, and one that fails to parse may never be asked for.
        candidates = sorted(columns, key=lambda name: self.schema[name].kind != "text")[:3]
        for name in candidates:
            try:
                return self._set_rows(sum(map(len, self.batches([name]))))
            except InputError:
                if name == candidates[-1]:
                    raise

    def _spool(self, columns: list[str]) -> "Columns | _ScratchCopy":
        parts, held = _joined_batches(self.batches(columns)), []
        for part in parts:
            held.append(part)
            if sum(part.nbytes for part in held) > MAX_HELD_BYTES:
                files = _ScratchCopy(chain((held.pop(0) for _ in range(len(held))), parts))
                self._set_rows(files.edges[-1])
                return files
        rows = pa.concat_tables(held) if held else self._no_rows(columns)
        self._set_rows(len(rows))
        return _converted(rows)

    def _no_rows(self, columns: list[str]) -> pa.Table:
        types = {"text": pa.string(), "boolean": pa.bool_(), "time": pa.timestamp("us")}
        fields = [(name, types.get(self.schema[name].kind, pa.float64())) for name in columns]
        return pa.schema(fields).empty_table()

    def _set_rows(self, rows: int) -> None:
        if self.lengths is not None and sum(self.lengths) != rows:
            raise InputError(
                f"the data had {sum(self.lengths):,} rows and now has {rows:,}; "
                "it changed while in use, so open it again"
            )
        self.lengths = even_lengths(rows, MEMORY_CHUNK_ROWS)


class _ScratchCopy:
    """Tables written to scratch space, one to a file."""

    def __init__(self, parts: Iterable[pa.Table]) -> None:
        self.scratch, lengths = Scratch("spool"), []
        try:
            for index, part in enumerate(parts):
                self.scratch.write(str(index), part)
                lengths.append(len(part))
        except BaseException:
            self.scratch.remove()
            raise
        self.blank, self.edges = _converted(part.schema.empty_table()), edges_of(lengths)

    def reader(self, columns: list[str], lengths: Sequence[int]) -> Reader:
        read = partial(_read, self.scratch, columns)
        return Reader(
            blank={name: self.blank[name] for name in columns},
            cut=lambda spans: Job(partial(read, pieces_of(spans, self.edges))),
            edges=edges_of(lengths),
        )


def _joined_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Tables of about `FILE_BYTES`, each in one piece."""
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        if size >= FILE_BYTES:
            yield pa.Table.from_batches(held).combine_chunks()
            held, size = [], 0
    if held:
        yield pa.Table.from_batches(held).combine_chunks()


def _converted(rows: pa.Table) -> Columns:
    return {name: from_arrow(rows[name]) for name in rows.column_names}


def _read(scratch: Scratch, columns: list[str], pieces: list[Segment]) -> Columns:
    parts = [scratch.read(str(part)).select(columns)[start:stop] for part, start, stop in pieces]
    return _converted(pa.concat_tables(parts))


class PolarsQuerySource(SpooledSource):
    """A Polars LazyFrame."""

    def __init__(self, frame: Any, wanted: Sequence[str] | None) -> None:
        super().__init__()
        self._frame, self.schema = frame, polars_schema(frame.collect_schema(), wanted)

    def batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        import polars as pl

        # By position, as Polars reads a name such as "^a$" as a pattern.
        names = self._frame.collect_schema().names()
        query = self._frame.select(pl.nth([names.index(name) for name in columns]))
        for batch in query.cast({pl.Categorical: pl.String, pl.Enum: pl.String}).collect_batches():
            yield from batch.to_arrow().to_batches()
