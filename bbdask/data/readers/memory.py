"""Columns that live in this process."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbdask.data.chunking import (
    MEMORY_CHUNK_ROWS,
    Span,
    edges_of,
    even_lengths,
    positions_of,
    size_of,
)
from bbdask.data.columns import Columns, Field, Schema, concatenate, row_count, take
from bbdask.data.convert import arrow_field, as_column, compacted, field_of
from bbdask.data.readers.names import positions, require_equal_lengths
from bbdask.data.table import Reader, Source
from bbdask.runtime.jobs import Job

# Spans shorter than this on average are quicker to gather than to slice and join.
SHORT_SPAN = 32


@dataclass(frozen=True, eq=False)
class RowsInMemory:
    """Some rows of columns in memory. A pickle holds those rows alone."""

    columns: Columns
    spans: Sequence[Span]

    def __call__(self) -> Columns:
        if len(self.spans) > 1 and size_of(self.spans) < SHORT_SPAN * len(self.spans):
            return take(self.columns, positions_of(self.spans).astype(np.intp))
        return concatenate([take(self.columns, slice(*span)) for span in self.spans])

    def __reduce__(self) -> tuple[Any, ...]:
        own = {name: compacted(column) for name, column in self().items()}
        return RowsInMemory, (own, [(0, row_count(own))])


def memory_reader(columns: Columns, lengths: Sequence[int]) -> Reader:
    """A reader of converted columns, in chunks of these lengths."""
    return Reader(
        blank={name: compacted(column[:0]) for name, column in columns.items()},
        cut=lambda spans: Job(RowsInMemory(columns, spans)),
        edges=edges_of(lengths),
        seeks=True,
    )


class MemorySource(Source):
    """Gets a column from `fetch(name)`, and converts it, when it is first asked for."""

    in_memory = True
    lengths: tuple[int, ...]

    def __init__(self, schema: Schema, rows: int, fetch: Callable[[str], Any]) -> None:
        self.schema, self.lengths = schema, even_lengths(rows, MEMORY_CHUNK_ROWS)
        self._fetch = fetch
        self.converted: Columns = {}

    def reader(self, columns: list[str]) -> Reader:
        for name in columns:
            if name not in self.converted:
                self.converted[name] = as_column(self._fetch(name), self.schema[name].kind)
        return memory_reader({name: self.converted[name] for name in columns}, self.lengths)


def from_columns(columns: Mapping[str, Any]) -> MemorySource:
    """A source of one-dimensional NumPy, pandas or Arrow arrays."""
    require_equal_lengths({name: len(values) for name, values in columns.items()})
    schema = {name: field_of(values) for name, values in columns.items()}
    return MemorySource(schema, len(next(iter(columns.values()), ())), columns.__getitem__)


def from_polars(frame: Any, wanted: Sequence[str] | None) -> MemorySource:
    import polars as pl

    schema, frame = polars_schema(frame.schema, wanted), frame.clone()

    def fetch(name: str) -> Any:
        series = frame[name]
        if series.dtype in (pl.Object, pl.Int128):
            return np.fromiter(series.to_list(), object, len(series))
        return series.to_arrow()

    return MemorySource(schema, frame.height, fetch)


def polars_schema(dtypes: Any, wanted: Sequence[str] | None) -> Schema:
    """Only an Enum declares an order; that of a Polars Categorical is an accident."""
    import polars as pl

    schema = {}
    for name in positions(dtypes, wanted):
        dtype = dtypes[name]
        if isinstance(dtype, pl.Enum):
            schema[name] = Field("text", tuple(dtype.categories))
        elif dtype in (pl.Object, pl.Int128):
            schema[name] = Field("other")
        else:
            schema[name] = arrow_field(pl.Series([], dtype=dtype).to_arrow().type)
    return schema
