"""Dask arrays and DataFrames. Jobs need the keys of the collection's own graph."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph, cull
from dask.typing import Key

from bbdask.data.chunking import Span, edges_of, pieces_of
from bbdask.data.columns import Column, Columns, Field, Schema, concatenate, row_count, take
from bbdask.data.compute import run_all, then
from bbdask.data.convert import as_column, field_of, to_numpy
from bbdask.data.readers.names import positions, require_equal_lengths
from bbdask.data.table import Reader, Source
from bbdask.errors import InputError
from bbdask.runtime.jobs import Job

Convert: TypeAlias = Callable[..., Columns]
_UNKNOWN_CATEGORIES = ("__UNKNOWN_CATEGORIES__",)


class DaskSource(Source):
    """Rows whose chunks are computed by a Dask graph."""

    def _reader(
        self, graph: Any, keys: Sequence[tuple[Key, ...]], convert: Convert, blanks: list[Any]
    ) -> Reader:
        """`convert(*values of keys[i])` is chunk i, and `convert(*blanks)` has no rows."""
        lengths, tasks = self.lengths, convert_legacy_graph(dict(graph))
        if lengths is not None and len(lengths) != len(keys):
            raise _not_repeatable(f"{len(keys)} partitions where it had {len(lengths)}")
        edges = edges_of(lengths or ())

        def cut(spans: list[Span]) -> Job:
            pieces = pieces_of(spans, edges)
            used = {part: slot for slot, part in enumerate(dict.fromkeys(p for p, _, _ in pieces))}
            sizes = [edges[part + 1] - edges[part] for part in used]
            slices = [(used[part], start, stop) for part, start, stop in pieces]
            needs = tuple(key for part in used for key in keys[part])
            return Job(partial(_cut, convert, sizes, slices), needs)

        return Reader(
            blank=convert(*blanks),
            cut=cut,
            edges=None if lengths is None else edges,
            unmeasured=[Job(convert, row) for row in keys] if lengths is None else (),
            # A persisted collection's keys are futures, which the scheduler holds already.
            graph=cull(tasks, [key for row in keys for key in row if key in tasks]),
        )

    def measure(self, columns: list[str]) -> None:
        cheap = next((name for name in columns if self.schema[name].kind != "text"), columns[0])
        reader = self.reader([cheap])
        jobs = [then(job, row_count) for job in reader.unmeasured]
        self.lengths = tuple(run_all(jobs, reader.graph))


class FrameSource(DaskSource):
    """A Dask DataFrame."""

    def __init__(self, frame: Any, wanted: Sequence[str] | None) -> None:
        meta, where = frame._meta, positions(frame.columns, wanted)
        self._frame = frame
        self._labels = {name: frame.columns[index] for name, index in where.items()}
        self.schema = {name: _meta_field(meta.iloc[:, index]) for name, index in where.items()}

    def reader(self, columns: list[str]) -> Reader:
        frame = self._frame[[self._labels[name] for name in columns]]
        # Dask's full optimisation merges files more or less according to the columns asked for.
        # These are its steps but that one, so that chunks are the same for all columns.
        plan = frame.expr.simplify().lower_completely().simplify().fuse()
        keys = [(key,) for key in plan.__dask_keys__()]
        convert = partial(_from_frame, {name: self.schema[name] for name in columns})
        return self._reader(plan.__dask_graph__(), keys, convert, [frame._meta])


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
        field = field_of(values._meta)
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

    def reader(self, columns: list[str]) -> Reader:
        chosen = {name: self._columns[name] for name in columns}
        distinct = {column.array.name: column.array for column in chosen.values()}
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
        return self._reader(graph, keys, partial(_from_blocks, recipes), blanks)

    def _aligned(self, array: da.Array) -> da.Array:
        if self.lengths is None or np.isnan(array.shape[0]) or array.chunks[0] == self.lengths:
            return array
        return array.rechunk({0: self.lengths})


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
            raise _not_repeatable(
                f"a chunk of {row_count(chunk):,} rows where {size:,} were expected"
            )
    return concatenate([take(chunks[slot], slice(start, stop)) for slot, start, stop in slices])


def _not_repeatable(found: str) -> InputError:
    return InputError(
        f"the Dask collection gave {found}; it must give the same rows each time it is "
        "computed, so persist it or write it to Parquet first"
    )
