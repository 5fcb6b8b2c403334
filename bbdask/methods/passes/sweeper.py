"""Serving a program's requests with tasks, each of which reads a piece of a table."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from bbdask.data.chunking import Span, pieces_of
from bbdask.data.columns import Columns, concatenate, take
from bbdask.data.table import Reader, Table
from bbdask.rounds import Fanout, Program, Request, add_all, answer_here, run
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Graph, Job, Loads, Piece

T = TypeVar("T")
Context = TypeVar("Context")
# What a piece of a sweep carries: it gives the piece's blocks, from the context and its own reads.
Opener: TypeAlias = Callable[[Any, Loads], Iterable[Any]]
# A small table is cut into about so many pieces, for the cores to share; none under so many cells.
SMALL_TABLE_PIECES = 8
MIN_CELLS = 2**18


@dataclass(frozen=True)
class Sweeper(Generic[Context]):
    """Sweeps over pieces, each with its `Opener`. The `context` goes into a graph only once."""

    engine: Engine
    context: Context
    pieces: Sequence[Piece]
    source: Graph

    def run(self, program: Program[T], label: str, *, save: bool = False) -> T:
        """The program's result. `label` is for the progress bar, and `save` for the checkpoint."""
        return run(program, partial(self._answer, label, save))

    def _answer(self, label: str, save: bool, request: Request) -> Any:
        fold = partial(self.engine.fold, label=label, request=request if save else None)
        if isinstance(request, Fanout):
            return fold(partial(_fan, request.work), list(map(Piece, request.items)), {}) or []
        work = partial(open_and_visit, self.context, request.visit)
        return fold(work, self.pieces, self.source)


def run_counted(program: Program[T], blocks: Sequence[Any]) -> tuple[T, int]:
    """Run a program in this thread, and count its sweeps."""
    sweeps = []

    def answer(request: Request) -> Any:
        sweeps.append(not isinstance(request, Fanout))
        return answer_here(request, blocks)

    return run(program, answer), sum(sweeps)


def open_and_visit(context: Any, visit: Callable[[Any], Any], opener: Opener, loads: Loads) -> Any:
    return add_all(map(visit, opener(context, loads)))


def _fan(work: Callable[[Any], Any], item: Any, loads: Loads) -> list[Any]:
    return [work(item)]


def reader_for(table: Table, columns: list[str]) -> Reader:
    """A reader whose chunks are the pieces of a sweep. They depend on the table alone."""
    reader = table.reader(columns)
    if table.in_memory and reader.edges is not None and reader.count < SMALL_TABLE_PIECES:
        rows = reader.edges[-1]
        pieces = min(SMALL_TABLE_PIECES, rows * len(columns) // MIN_CELLS // 2 * 2)
        if pieces > reader.count:
            return table.narrowed(columns, -(-rows // pieces)).reader(columns)
    return reader


def chunk_pieces(reader: Reader, argument: Callable[[int], Any] = int) -> list[Piece]:
    """A piece for each chunk. Its task is given `argument(the chunk's number)`."""
    return [Piece(argument(index), [reader.chunk(index)]) for index in range(reader.count)]


def sent_once(engine: Engine, table: Table, reader: Reader) -> Reader:
    """On a cluster, rows from this process go to the workers once, not with every sweep."""
    if engine.client is None or not table.in_memory or not reader.edges or not reader.count:
        return reader
    futures = engine.map(_load, chunk_pieces(reader), {}, wait=False)
    cut = partial(_cut_held, reader.edges, [future.key for future in futures])
    return replace(reader, cut=cut, graph={future.key: future for future in futures})


def _load(index: int, loads: Loads) -> Columns:
    return loads[0]()


def _cut_held(edges: Sequence[int], keys: list[Any], spans: list[Span]) -> Job:
    parts = pieces_of(spans, edges)
    slices = [slice(start, stop) for _, start, stop in parts]
    return Job(partial(_join, slices), tuple(keys[chunk] for chunk, _, _ in parts))


def _join(slices: list[slice], *chunks: Columns) -> Columns:
    return concatenate([take(chunk, rows) for chunk, rows in zip(chunks, slices, strict=True)])


def spread_spans(rows: int, wanted: int, places: int) -> list[Span]:
    """About `wanted` rows, in runs at evenly spaced places."""
    if wanted >= rows:
        return [(0, rows)]
    length = max(1, wanted // places)
    starts = np.unique(np.linspace(0, rows - length, min(places, wanted)).astype(int))
    return [(int(start), int(start) + length) for start in starts]
