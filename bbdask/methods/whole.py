"""Sweeps over every row of a table, for the methods that leave none out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from bbdask.data.chunking import edges_of
from bbdask.data.columns import row_count, take
from bbdask.data.table import Reader, Table
from bbdask.errors import InputError
from bbdask.methods import memory
from bbdask.methods.cells import units_by_cell
from bbdask.methods.grouped import Fits, alongside, fit_groups
from bbdask.methods.options import LOSSLESS, PRIOR
from bbdask.methods.problem import Problem, rearranged
from bbdask.methods.rows import Sweeper, chunk_pieces
from bbdask.methods.scarcity import scarcity
from bbdask.methods.view import Chunk, View
from bbdask.posterior.diagnostics import Check
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads

# A long or wide chunk is encoded this many numbers at a time.
SLICE_CELLS = 2**20
MIN_SLICE_ROWS = 2**13


def slice_rows(view: View) -> int:
    return max(MIN_SLICE_ROWS, SLICE_CELLS // view.width)


@dataclass(frozen=True)
class WholeTable:
    """Opens a table's pieces. With `gathered`, no cluster spans two of the chunks it gives."""

    problem: Problem
    edges: Sequence[int]
    gathered: bool

    def open(self, label: int | range, loads: Loads) -> Iterator[Chunk]:
        """A piece is a chunk's number, or a range of draws whose prior atoms are wanted."""
        view, prior = self.problem.view, self.problem.common.prior
        if isinstance(label, range):
            assert prior is not None
            yield view.atoms(prior, self.problem.common.key(PRIOR), label)
            return
        columns, start = loads[0](), self.edges[label]
        rows, counted = row_count(columns), self.edges[label + 1] - start
        if rows != counted:
            raise InputError(
                f"the data changed while it was read: chunk {label} had {counted:,} rows, and now "
                f"has {rows:,}; write it to a file first, or persist it"
            )
        step = max(rows, 1) if self.gathered else slice_rows(view)
        for at in range(0, rows, step):
            positions = np.arange(start + at, start + min(at + step, rows), dtype=np.uint64)
            part = take(columns, slice(at, at + step))
            yield view.chunk(part, positions, key=self.problem.common.key(LOSSLESS))

    def sweeper(self, engine: Engine, reader: Reader) -> Sweeper:
        return Sweeper(engine, chunk_pieces(reader), reader.graph, self.open)

    def fit(self, engine: Engine, reader: Reader) -> tuple[Fits, list[Check]]:
        """Every group's unweighted fit, and doubts about levels with too few units."""
        problem = self.problem
        program = alongside(
            fit_groups(problem.common.functional, problem.view), partial(units_by_cell, problem)
        )
        fits, units = self.sweeper(engine, reader).run(program, "fitting", save=True)
        problem.require_a_fit(fits)
        return fits, scarcity(problem, units)


@contextmanager
def whole_table(
    engine: Engine, problem: Problem, table: Table, reader: Reader, gather: str | None
) -> Iterator[tuple[WholeTable, Reader]]:
    """The table ready to sweep, rearranged if the equal values of `gather` must be together."""
    if not problem.common.functional.out_of_core:
        memory.require_room(
            engine,
            problem.census.rows * memory.row_bytes(problem.view),
            f"{type(problem.common.functional).__name__} on all {problem.census.rows:,} rows",
            "use blbb or sdbb, name its columns=, or write it as Moments or MEstimator",
        )
    if gather is None or table.cluster in (gather, problem.common.unit):
        lengths = problem.census.lengths
        yield WholeTable(problem, edges_of(lengths), gather is not None), reader
        return
    with rearranged(engine, problem, table, gather) as (_, reader):
        yield WholeTable(problem, reader.edges or (), True), reader
