"""A look at a long table's first rows, which lets the count share its pass with the fit.

The first rows suggest the formula's levels and the groups. If the count bears them out, the sums
that were taken alongside it are good; if not, they are dropped and the usual passes follow.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from bbdask.data.columns import Columns
from bbdask.data.table import Reader, Table
from bbdask.errors import BBDaskError
from bbdask.functionals.parts import same_rows
from bbdask.methods.passes import first
from bbdask.methods.passes.chunks import Chunk, encode
from bbdask.methods.passes.sweeper import chunk_pieces, run_counted
from bbdask.methods.passes.whole import WholeTable, fit_with_cells
from bbdask.methods.setup.census import Census, count_piece
from bbdask.methods.setup.problem import Problem, bind
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.setup.specification import LOSSLESS, Specification
from bbdask.rounds import Sweep, add
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece

PREVIEW_ROWS, MIN_TABLE_ROWS = 2**15, 2**19
# With wider rows the arithmetic dwarfs the reading.
MAX_WIDTH = 64
# More work for the shared pass: from a task's chunks, a total.
Rider: TypeAlias = Callable[[Iterable[Chunk]], Any]


@dataclass(frozen=True)
class Preview:
    """The first rows, and the problem as they alone would set it."""

    problem: Problem
    chunk: Chunk
    #: Of the table's rows.
    share: float

    def holds_for(self, problem: Problem) -> bool:
        if (problem.layout, problem.groups) != (self.problem.layout, self.problem.groups):
            return False
        early, final = (each.encoder(self.chunk.columns) for each in (self.problem, problem))
        return same_rows(early, final)


@dataclass(frozen=True)
class HeadStart:
    """What the counting pass did besides: the first sweep of `fit_with_cells`, and a rider."""

    first_total: Any = None
    rider_total: Any = None


def set_up_ahead(
    engine: Engine,
    spec: Specification,
    table: Table,
    rider_for: Callable[[Preview], Rider | None] = lambda preview: None,
) -> tuple[Problem, Reader, HeadStart]:
    """`first.set_up`, with as much of the later work in its pass as a preview allows."""
    roles, reader = first.open_columns(engine, spec, table)
    preview = _preview(engine, spec, roles, reader)
    if preview is None:
        return first.bound(engine, spec, roles, table, reader), reader, HeadStart()
    request = next(fit_with_cells(preview.problem))
    assert isinstance(request, Sweep)
    whole = WholeTable(preview.problem, reader.edges or (), False)
    with_digest = engine.checkpoint is not None
    work = partial(_count_and_visit, whole, with_digest, request.visit, rider_for(preview))
    counts, failures, *totals = engine.fold(work, chunk_pieces(reader), reader.graph, "reading")
    problem = first.bound(engine, spec, roles, table, reader, counts)
    sound = not failures and preview.holds_for(problem)
    return problem, reader, HeadStart(*totals) if sound else HeadStart()


def _preview(
    engine: Engine, spec: Specification, roles: ColumnRoles, reader: Reader
) -> Preview | None:
    # Sampling weights are scaled by their mean, and subjects need their rows gathered.
    needs_count = roles.weights or roles.counts or roles.subjects or spec.absorbs
    needs_count = needs_count or spec.has_design or not spec.functional.out_of_core
    if needs_count or reader.edges is None or reader.edges[-1] < MIN_TABLE_ROWS:
        return None
    piece = Piece(None, [reader.spans([(0, PREVIEW_ROWS)])])
    (columns,) = engine.map(_load, [piece], reader.graph)
    with suppress(BBDaskError):  # a real fault shows again in the usual passes
        census = Census.from_counts(roles, count_piece(roles, False, None, [lambda: columns]))
        census.require_usable(roles, spec.missing)
        problem, sweeps = run_counted(bind(spec, roles, census), [roles.used(columns)])
        if not sweeps and problem.width <= MAX_WIDTH and problem.coded() is problem:
            positions = np.arange(PREVIEW_ROWS, dtype=np.uint64)
            chunk = encode(problem, columns, positions, key=spec.key(LOSSLESS))
            return Preview(problem, chunk, PREVIEW_ROWS / reader.edges[-1])
    return None


def _load(_: None, loads: Loads) -> Columns:
    return loads[0]()


def _count_and_visit(
    whole: WholeTable,
    with_digest: bool,
    visit: Callable[[Chunk], Any],
    rider: Rider | None,
    index: int,
    loads: Loads,
) -> tuple[Any, int, Any, Any]:
    """A chunk's counts, 1 if it does not fit the preview, and the two totals if it does."""
    columns, problem, total = loads[0](), whole.problem, None
    counts = count_piece(problem.roles, with_digest, None, [lambda: columns])
    census = replace(problem.census, dropped=counts["dropped"])
    whole = replace(whole, problem=replace(problem, census=census))

    def visited() -> Iterator[Chunk]:
        nonlocal total
        for chunk in whole.open_chunk([lambda: columns], index):
            total = add(total, visit(chunk))
            yield chunk

    try:
        rider_total = (rider or _pass_over)(visited())
    except BBDaskError:
        return counts, 1, None, None
    return counts, 0, total, rider_total


def _pass_over(chunks: Iterable[Chunk]) -> None:
    for _ in chunks:
        pass
