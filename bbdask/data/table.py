"""A lazy table of rows, and the readers that turn it into jobs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING
from uuid import uuid4

import numpy as np
from dask.task_spec import Task, TaskRef

from bbdask.data.chunking import Span, cut_at, edges_of, fixed_lengths
from bbdask.data.columns import Column, Columns, Schema
from bbdask.data.compute import then
from bbdask.data.convert import to_numpy
from bbdask.data.profile import Profile
from bbdask.errors import InputError, listing, unknown_column, warn
from bbdask.runtime.jobs import Graph, Job

if TYPE_CHECKING:
    import dask.array as da

    from bbdask.data.locations import Location


@dataclass(frozen=True, kw_only=True)
class Reader:
    """Makes the jobs that read some columns. `graph` holds the keys that the jobs need.

    A job's result may share memory with the source, and must not be written to.
    """

    #: The columns with no rows, which shows their types.
    blank: Columns
    #: The job for some spans, none of them empty or out of range.
    cut: Callable[[list[Span]], Job]
    #: Where the chunks start and stop; None while their lengths are unknown.
    edges: Sequence[int] | None
    #: While `edges` is None, the job of each chunk.
    unmeasured: Sequence[Job] = ()
    graph: Graph = field(default_factory=dict)
    #: Whether a job holds only its own rows in memory, and not the whole chunks that they lie in.
    seeks: bool = False

    @property
    def count(self) -> int:
        """The number of chunks."""
        return len(self.unmeasured) if self.edges is None else len(self.edges) - 1

    def chunk(self, index: int) -> Job:
        """The job that gives one chunk's `Columns`."""
        if not 0 <= index < self.count:
            raise IndexError(f"no chunk {index} among {self.count}")
        if self.edges is None:
            return self.unmeasured[index]
        return self.spans([(self.edges[index], self.edges[index + 1])])

    def spans(self, spans: Sequence[Span]) -> Job:
        """The job that gives these (start, stop) row ranges, one after the other."""
        if self.edges is None:
            raise RuntimeError("spans need known lengths; call Table.with_lengths first")
        rows, filled = self.edges[-1], []
        for start, stop in spans:
            if not 0 <= start <= stop <= rows:
                raise IndexError(f"no rows {start} to {stop} among {rows}")
            if start < stop:
                filled.append((int(start), int(stop)))
        return self.cut(filled) if filled else Job(partial(dict, self.blank))


@dataclass(frozen=True)
class Bounds:
    """A column's least and greatest value in runs of rows; missing if unknown, or if any is."""

    edges: Sequence[int]
    least: Column
    most: Column


class Source(ABC):
    """Where a table's rows come from. A subclass sets `schema` and `lengths`, and has `reader`."""

    schema: Schema
    #: The rows of each chunk; None if it takes `measure` to find them.
    lengths: tuple[int, ...] | None = None
    #: Whether the rows live in this process, so that jobs carry them.
    in_memory: bool = False
    shuffled: bool = False
    subset_size: int | None = None
    #: The column whose equal values are adjacent. If set, it is clusters that are shuffled.
    cluster: str | None = None
    #: Rows and clusters before every g-th cluster boundary, and before the end.
    #: A row with no cluster id counts as a cluster of its own.
    grains: tuple[np.ndarray, np.ndarray] | None = None
    #: A digest of a store's contents.
    identity: str | None = None
    #: The files and folders that the rows are read from, as far as they are known.
    locations: Sequence["Location"] = ()
    #: The time zones that the files' writer noted for columns in the names of folders.
    partition_zones: Mapping[str, str] = {}

    @abstractmethod
    def reader(self, columns: list[str]) -> Reader:
        """A reader of these columns, which exist and are distinct."""

    def measure(self, columns: list[str]) -> None:
        """Find `lengths`, touching no column but these. Only called while it is None."""
        raise NotImplementedError

    def file_rows(self) -> list[int]:
        """The rows of each file, for the columns that folders named key=value add."""
        raise NotImplementedError

    def profile(self, columns: list[str]) -> Profile | None:
        return None

    def bounds(self, name: str) -> Bounds | None:
        """What is known of a column's values without reading them."""
        return None

    def outliers(self, columns: list[str]) -> list[int]:
        return []

    def merged_labels(self, name: str, *, thorough: bool = True) -> str | None:
        """A warning for a column that is used as labels, if reading it makes two of them one.

        A `thorough` search may take a pass over the column, and hold its distinct values in
        memory. Any other looks at the first thousand or so that were read.
        """
        return None


class Table:
    """Rows that are read lazily, chunk by chunk. `bbdask.table` and `bbdask.shuffle` make one.

    `len(table)` is the number of rows, which may take a pass over the data to find.
    `table[name]` is a column as a Dask array: text as objects, times with a zone in UTC, and
    integers or booleans with missing values as masked arrays.

    Attributes
    ----------
    columns : list of str
        The names of the columns.
    shuffled : bool
        Whether the rows, or whole clusters of them, are known to be in random order.
    subset_size : int or None
        For a store, the rows (or clusters) in one BLBB subset.

    Examples
    --------
    >>> from bbdask.data.sources import table
    >>> rows = table({"x": [1.0, 2.0, 6.0], "arm": ["a", "b", "a"]})
    >>> rows.columns, len(rows), float(rows["x"].mean())
    (['x', 'arm'], 3, 3.0)
    """

    def __init__(
        self, source: Source, columns: Sequence[str] | None = None, chunk_rows: int | None = None
    ) -> None:
        self._source, self._chunk_rows, self._schema = source, chunk_rows, source.schema
        if columns is not None:
            self._schema = {name: source.schema[name] for name in self._known(columns)}
        if not self.schema:
            raise InputError("the data has no columns")

    @property
    def schema(self) -> Schema:
        return self._schema

    @property
    def cluster(self) -> str | None:
        return self._source.cluster

    @property
    def grains(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._source.grains

    @property
    def identity(self) -> str | None:
        return self._source.identity

    @property
    def locations(self) -> Sequence["Location"]:
        return self._source.locations

    @property
    def columns(self) -> list[str]:
        return list(self.schema)

    @property
    def lengths(self) -> tuple[int, ...] | None:
        """Rows per chunk, or None while finding them would take a pass over the data."""
        lengths = self._source.lengths
        if lengths is None or self._chunk_rows is None:
            return lengths
        lengths, grains = fixed_lengths(sum(lengths), self._chunk_rows), self.grains
        return lengths if grains is None else cut_at(grains[0], lengths)

    @property
    def shuffled(self) -> bool:
        return self._source.shuffled

    @property
    def subset_size(self) -> int | None:
        return self._source.subset_size

    @property
    def in_memory(self) -> bool:
        return self._source.in_memory

    def reader(self, columns: Sequence[str]) -> Reader:
        """A reader of these columns. For a stream such as a CSV file, this reads the stream."""
        names = self._known(columns)
        if not names:
            raise InputError("no columns were asked for; name at least one")
        reader = self._source.reader(names)
        lengths = None if self._chunk_rows is None else self.lengths
        return reader if lengths is None else replace(reader, edges=edges_of(lengths))

    def profile(self, columns: Sequence[str]) -> Profile | None:
        """The counts of rows and levels, if they are known without reading the rows."""
        return self._source.profile(self._known(columns))

    def outliers(self, columns: Sequence[str]) -> list[int]:
        """Rows known to hold a column's most extreme value, where that is far out; worst first."""
        return self._source.outliers(self._known(columns))

    def warn_of_merged_labels(self, columns: Iterable[str], *, thorough: bool = True) -> None:
        """Warn where a text file's labels, such as 1.1 and 1.10, were read as one value."""
        for name in columns:
            if message := self._source.merged_labels(name, thorough=thorough):
                warn(message)

    def with_lengths(self) -> "Table":
        """This table, which from now on knows its lengths."""
        if self._source.lengths is None:
            self._source.measure(self.columns)
        return self

    def narrowed(self, columns: Sequence[str] | None, chunk_rows: int | None = None) -> "Table":
        """The same rows with fewer columns or other chunks."""
        names = self.columns if columns is None else self._known(columns)
        return Table(self._source, names, chunk_rows or self._chunk_rows)

    def __len__(self) -> int:
        return sum(self.with_lengths().lengths or ())

    def __bool__(self) -> bool:
        return True  # Otherwise `if table:` would count the rows.

    def __contains__(self, name: object) -> bool:
        return name in self.schema

    __iter__ = None

    def __getitem__(self, name: str) -> "da.Array":
        import dask.array as da

        reader, label = self.reader([name]), f"column-{uuid4().hex}"
        graph, as_numpy = dict(reader.graph), partial(_as_numpy, name)
        for index in range(reader.count):
            job = then(reader.chunk(index), as_numpy)
            graph[label, index] = Task((label, index), job.call, *map(TaskRef, job.needs))
        chunks = self.lengths or (np.nan,) * reader.count
        return da.Array(graph, label, (chunks,), meta=as_numpy(reader.blank))

    def __repr__(self) -> str:
        lengths = self._source.lengths
        facts = ["rows not yet counted" if lengths is None else f"{sum(lengths):,} rows"]
        if self.shuffled:
            facts.append("shuffled" if self.cluster is None else f"shuffled by {self.cluster!r}")
        if self.subset_size is not None:
            facts.append(f"subsets of {self.subset_size:,}")
        return f"<Table: {', '.join(facts)}; columns {listing(self.schema, 12)}>"

    def _known(self, columns: Sequence[str]) -> list[str]:
        for name in columns:
            if not isinstance(name, str) or name not in self.schema:
                raise unknown_column(name, self.schema)
        return list(dict.fromkeys(columns))


def _as_numpy(name: str, columns: Columns) -> np.ndarray:
    return to_numpy(columns[name])
