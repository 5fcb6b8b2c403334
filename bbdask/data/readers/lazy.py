"""Dask arrays and DataFrames. Jobs need the keys of the collection's own graph."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph, cull
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from bbdask.data.chunking import Span, edges_of, pieces_of
from bbdask.data.columns import Column, Columns, Field, Schema, concatenate, row_count, take
from bbdask.data.compute import run_all, then
from bbdask.data.convert import as_column, field_of, to_numpy
from bbdask.data.readers.held import HeldPartitions, shuffles_in
from bbdask.data.readers.ledger import Ledger, not_repeatable
from bbdask.data.readers.names import positions, require_equal_lengths
from bbdask.data.table import Reader, Source
from bbdask.errors import InputError
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Graph, Job

Convert: TypeAlias = Callable[..., Columns]
_UNKNOWN_CATEGORIES = ("__UNKNOWN_CATEGORIES__",)


@dataclass(frozen=True)
class _Partitions:
    """Some columns of a collection: with no rows, and as a job for each partition."""

    blank: Columns
    jobs: list[Job]
    graph: Graph

    @classmethod
    def of(
        cls, graph: Any, keys: Sequence[tuple[Key, ...]], convert: Convert, blanks: list[Any]
    ) -> Self:
        """`convert(*values of keys[i])` is partition i, and `convert(*blanks)` has no rows."""
        tasks = convert_legacy_graph(dict(graph))
        # A persisted collection's keys are futures, which the scheduler holds already.
        needed = cull(tasks, [key for row in keys for key in row if key in tasks])
        return cls(convert(*blanks), [Job(convert, row) for row in keys], needed)


class DaskSource(Source):
    """Rows whose chunks are computed by a Dask graph, and must be the same in every pass."""

    #: False where bbdask made the graph itself, of files.
    may_change = True

    def __init__(self) -> None:
        self._ledger = Ledger()
        self._held: HeldPartitions | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": None}

    @abstractmethod
    def _partitions(self, columns: list[str]) -> _Partitions: ...

    def reader(self, columns: list[str]) -> Reader:
        lengths, parts = self.lengths, self._partitions(columns)
        if lengths is not None and len(lengths) != len(parts.jobs):
            raise not_repeatable(f"{len(parts.jobs)} partitions where it had {len(lengths)}")
        if shuffles_in(parts.graph):
            parts = self._computed_once(parts)
        elif self.may_change:
            parts = self._checked(parts)
        edges, jobs = edges_of(lengths or ()), parts.jobs

        def cut(spans: list[Span]) -> Job:
            pieces = pieces_of(spans, edges)
            used = {part: slot for slot, part in enumerate(dict.fromkeys(p for p, _, _ in pieces))}
            sizes = [edges[part + 1] - edges[part] for part in used]
            slices = [(used[part], start, stop) for part, start, stop in pieces]
            needs = tuple(key for part in used for key in jobs[part].needs)
            return Job(partial(_cut, jobs[0].call, sizes, slices), needs)

        return Reader(
            blank=parts.blank,
            cut=cut,
            edges=None if lengths is None else edges,
            unmeasured=jobs if lengths is None else (),
            graph=parts.graph,
        )

    def _checked(self, parts: _Partitions) -> _Partitions:
        """With a task that checks each partition, once however many jobs take rows from it."""
        label, graph, jobs = f"bbdask-check-{uuid4().hex}", dict(parts.graph), []
        for part, job in enumerate(parts.jobs):
            check = then(job, partial(self._ledger.checked, part))
            graph[label, part] = Task((label, part), check.call, *map(TaskRef, job.needs))
            jobs.append(Job(dict, ((label, part),)))
        return _Partitions(parts.blank, jobs, graph)

    def _computed_once(self, parts: _Partitions) -> _Partitions:
        held, columns = self._held, list(parts.blank)
        if held is None or held.client is not Engine().client or {*columns} - {*held.columns}:
            # All in one computation, as the next may give the rows in another order.
            wanted = list(dict.fromkeys([*columns, *(() if held is None else held.columns)]))
            whole = parts if wanted == columns else self._partitions(wanted)
            held = self._held = HeldPartitions(wanted, whole.jobs, whole.graph)
        select = partial(_selected, columns)
        return _Partitions(parts.blank, [Job(select, (key,)) for key in held.parts], held)

    def measure(self, columns: list[str]) -> None:
        if self._held is None:
            cheap = next((name for name in columns if self.schema[name].kind != "text"), columns[0])
            parts = self._partitions([cheap])
        else:
            parts = self._computed_once(self._partitions(self._held.columns))
        self.lengths = tuple(run_all([then(job, row_count) for job in parts.jobs], parts.graph))


class FrameSource(DaskSource):
    """A Dask DataFrame."""

    def __init__(self, frame: Any, wanted: Sequence[str] | None) -> None:
        super().__init__()
        meta, where = _meta(frame), positions(frame.columns, wanted)
        self._frame = frame
        self._labels = {name: frame.columns[index] for name, index in where.items()}
        self.schema = {name: _meta_field(meta.iloc[:, index]) for name, index in where.items()}

    def _partitions(self, columns: list[str]) -> _Partitions:
        frame = self._frame[[self._labels[name] for name in columns]]
        # Dask's full optimisation merges files more or less according to the columns asked for.
        # These are its steps but that one, so that chunks are the same for all columns.
        plan = frame.expr.simplify().lower_completely().simplify().fuse()
        keys = [(key,) for key in plan.__dask_keys__()]
        convert = partial(_from_frame, {name: self.schema[name] for name in columns})
        return _Partitions.of(plan.__dask_graph__(), keys, convert, [_meta(frame)])


@dataclass(frozen=True)
class ArrayColumn:
    """A one-dimensional Dask array, or the column at `index` of a two-dimensional one."""

    array: da.Array
    index: int | None = None
    field: Field | None = None
    decode: Callable[[np.ndarray], Column] | None = None


def array_column(values: Any, chunk_rows: int) -> ArrayColumn:
    """A Dask array or Series as a column, or an array in memory that must keep step with them."""
    if hasattr(values, "to_dask_array"):
        field = field_of(_meta(values))
        if field.zone is None:
            return ArrayColumn(values.to_dask_array())
        return ArrayColumn(values.dt.tz_convert(None).to_dask_array(), field=field)
    if isinstance(values, da.Array):
        return ArrayColumn(values)
    field = field_of(values)
    column = as_column(values, field.kind)
    return ArrayColumn(da.from_array(to_numpy(column), chunk_rows, name=False), field=field)


class ArraySource(DaskSource):
    """Columns of Dask arrays."""

    def __init__(self, columns: Mapping[str, ArrayColumn]) -> None:
        super().__init__()
        self._columns = columns
        self.schema = {
            n: c.field or _meta_field(np.empty(0, c.array.dtype)) for n, c in columns.items()
        }
        chunks = [column.array.chunks[0] for column in columns.values()]
        if not any(np.isnan(sum(sizes)) for sizes in chunks):
            require_equal_lengths({n: len(column.array) for n, column in columns.items()})
            self.lengths = tuple(map(int, max(chunks, key=len, default=())))
        elif len({len(sizes) for sizes in chunks}) > 1:
            raise InputError(
                "the Dask arrays have different numbers of chunks, of unknown length; "
                "call compute_chunk_sizes() on each"
            )

    def _partitions(self, columns: list[str]) -> _Partitions:
        chosen = {name: self._columns[name] for name in columns}
        distinct = {column.array.name: column.array for column in chosen.values()}
        if len({shuffles_in(array.dask) for array in distinct.values()} - {frozenset()}) > 1:
            raise InputError(
                "each of these Dask columns is shuffled or merged on its own, so their rows may "
                "not match; pass the DataFrame that they are from"
            )
        aligned = [self._aligned(array) for array in distinct.values()]
        arrays = dict(zip(distinct, dask.optimize(*aligned), strict=True))
        slots: dict[tuple[Any, ...], int] = {}
        recipes = {}
        for name, column in chosen.items():
            block: tuple[int, ...] = ()
            offset = None
            if column.index is not None:
                edges = edges_of(column.array.chunks[1])
                [(part, offset, _)] = pieces_of([(column.index, column.index + 1)], edges)
                block = (part,)
            slot = slots.setdefault((column.array.name, *block), len(slots))
            decode = column.decode or partial(as_column, kind=self.schema[name].kind)
            recipes[name] = (slot, offset, decode)
        names = [(arrays[name].name, block) for name, *block in slots]
        count = aligned[0].numblocks[0]
        keys = [tuple((name, row, *block) for name, block in names) for row in range(count)]
        graph: dict[Key, Any] = {}
        for array in arrays.values():
            if (array.name, *[0] * array.ndim) not in graph:
                graph.update(array.__dask_graph__())
        blanks = [np.empty((0, *distinct[n].shape[1:]), distinct[n].dtype) for n, *_ in slots]
        return _Partitions.of(graph, keys, partial(_from_blocks, recipes), blanks)

    def _aligned(self, array: da.Array) -> da.Array:
        if self.lengths is None or np.isnan(array.shape[0]) or array.chunks[0] == self.lengths:
            return array
        return array.rechunk({0: self.lengths})


def _meta(collection: Any) -> Any:
    """A Dask DataFrame or Series as one of pandas, with no rows."""
    from dask.dataframe.utils import make_meta  # slow to import, and arrays do without

    return make_meta(collection)


def _meta_field(meta: Any) -> Field:
    field = field_of(meta)
    return Field("text") if field.levels == _UNKNOWN_CATEGORIES else field


def _from_frame(schema: Schema, frame: Any) -> Columns:
    columns = {}
    for index, (name, field) in enumerate(schema.items()):
        series, kind = frame.iloc[:, index], field.kind
        found = field_of(series) if kind != "text" else field
        if (found.kind, found.zone) != (kind, field.zone) and len(series):
            if series.notna().any():
                declared = kind if field.zone is None else f"{kind} in {field.zone}"
                raise InputError(
                    f"the Dask DataFrame declares column {name!r} as {declared}, but a partition "
                    f"holds {series.dtype}; correct its meta, or convert it with astype"
                )
            blanks = {"number": np.float64, "boolean": "boolean", "time": "M8[s]"}
            series = series.astype(object).astype(blanks.get(kind, object))
        columns[name] = as_column(series, kind)
    return columns


def _from_blocks(recipes: dict[str, tuple[int, int | None, Any]], *blocks: Any) -> Columns:
    columns = {
        name: decode(np.asanyarray(blocks[slot] if offset is None else blocks[slot][:, offset]))
        for name, (slot, offset, decode) in recipes.items()
    }
    require_equal_lengths({name: len(column) for name, column in columns.items()})
    return columns


def _cut(
    convert: Convert, sizes: list[int], slices: list[tuple[int, int, int]], *values: Any
) -> Columns:
    width = len(values) // len(sizes)
    chunks = [convert(*values[at : at + width]) for at in range(0, len(values), width)]
    for chunk, size in zip(chunks, sizes, strict=True):
        if row_count(chunk) != size:
            raise not_repeatable(
                f"a chunk of {row_count(chunk):,} rows where {size:,} were expected"
            )
    return concatenate([take(chunks[slot], slice(start, stop)) for slot, start, stop in slices])


def _selected(names: list[str], columns: Columns) -> Columns:
    return {name: columns[name] for name in names}
