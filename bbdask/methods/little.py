"""The little bootstrap: one subset, fitted and resampled in memory with Gamma(n/b) weights."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbdask.data.chunking import Span
from bbdask.data.columns import Columns
from bbdask.data.identity import hash_ids
from bbdask.errors import FitError
from bbdask.methods.cells import lone_cells, unit_ranges
from bbdask.methods.grouped import first_sweep, fit_groups, fitted, stacked, together
from bbdask.methods.options import PRIOR, SUBSET
from bbdask.methods.problem import Problem
from bbdask.methods.rare import Kept
from bbdask.methods.report import estimates_of
from bbdask.methods.rows import positions_of, run_counted
from bbdask.methods.view import Chunk
from bbdask.rounds import run_here
from bbdask.runtime.jobs import Loads


@dataclass(frozen=True)
class Assignment:
    """A subset as a task sees it: spans of rows, and the units in them."""

    number: int
    spans: list[Span]
    units: int
    fresh: list[Span]
    fresh_units: int


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one subset gives. Counts leave out the kept rare rows."""

    #: Empty, with `estimate` and `roots` None, if no group could be fitted.
    terms: tuple[str, ...]
    estimate: np.ndarray | None
    roots: np.ndarray | None
    errors: dict[int, str]
    doubts: list[str]
    rows: int
    fresh_rows: int
    fresh_units: int
    #: By group, the functional's first sweep over the fresh rows: the start of the pooled fit.
    pooled: dict[int, Any] | None
    #: Seconds per row to read and encode, and to fit; and the sweeps that the fit took.
    costs: tuple[float, float, int]


@dataclass(frozen=True)
class Little:
    """Works through assignments. `units` is the table's number of them."""

    problem: Problem
    units: int
    draws: int
    kept: Kept | None

    def __call__(self, assignments: list[Assignment], loads: Loads) -> list[Outcome]:
        return [self._bootstrap(*pair) for pair in zip(assignments, loads, strict=True)]

    def common_rows(self, columns: Columns, spans: list[Span], shape: float = 1.0) -> Chunk:
        """The rows of these rising spans that are not kept anyway."""
        positions, leave_out = positions_of(spans), None
        if self.kept is not None:
            kept, leave_out = self.kept.chunk.positions, np.zeros(len(positions), bool)
            leave_out[np.searchsorted(positions, kept[_within(kept, spans)])] = True
        return self.problem.view.chunk(columns, positions, shape=shape, leave_out=leave_out)

    def lone_cells(self) -> list[str]:
        """The rare levels that rest on one unit."""
        if self.kept is None:
            return []
        ranges = unit_ranges(self.problem, self.kept.chunk)
        return lone_cells(self.problem, {c: r for c, r in ranges.items() if c in self.kept.cells})

    def _kept_units(self, spans: list[Span]) -> int:
        if self.kept is None or not spans:
            return 0
        chunk, unit = self.kept.chunk, self.problem.common.unit
        inside = _within(chunk.positions, spans)
        return (
            len(inside) if unit is None else len(np.unique(hash_ids(chunk.columns[unit][inside])))
        )

    def _bootstrap(self, assignment: Assignment, load: Any) -> Outcome:
        problem, view, began = self.problem, self.problem.view, time.perf_counter()
        plain = self.common_rows(load(), assignment.spans)
        # Each common unit stands for this many, so its expected share is right.
        common = assignment.units - self._kept_units(assignment.spans)
        shape = (self.units - (self.kept.units if self.kept else 0)) / max(common, 1)
        key = problem.common.key(SUBSET, assignment.number)
        chunks = [plain.reweighted(key=key, shape=max(shape, 1.0))]
        if self.kept is not None:
            chunks.append(self.kept.chunk.reweighted(key=key))

        read = time.perf_counter()
        fits, sweeps = run_counted(fit_groups(problem.common.functional, view), chunks)
        rows = max(1, sum(len(chunk.positions) for chunk in chunks))
        costs = (read - began) / rows, (time.perf_counter() - read) / rows, max(sweeps, 1)

        good, draws = fitted(fits), np.arange(self.draws)
        terms: tuple[str, ...] = ()
        estimate, roots, found = None, None, {}
        if good:
            if (prior := problem.common.prior) is not None:
                key = problem.common.key(PRIOR, assignment.number)
                chunks.append(view.atoms(prior, key, range(self.draws)))
            programs = {(group, 0): fit.roots(draws) for group, fit in good.items()}
            found = {
                group: value for (group, _), value in run_here(together(programs), chunks).items()
            }
            terms = problem.require_a_fit(fits).terms
            estimate = estimates_of(problem, fits, terms)
            roots = stacked(found, view.group_count, (self.draws, len(terms)))
        fresh_rows, pooled = self._pool(plain, assignment)
        return Outcome(
            terms=terms,
            estimate=estimate,
            roots=roots,
            errors={g: str(e) for g, e in (fits | found).items() if isinstance(e, FitError)},
            doubts=[doubt for fit in good.values() for doubt in fit.doubts],
            rows=len(plain.positions),
            fresh_rows=fresh_rows,
            fresh_units=assignment.fresh_units - self._kept_units(assignment.fresh),
            pooled=pooled,
            costs=costs,
        )

    def _pool(self, chunk: Chunk, assignment: Assignment) -> tuple[int, dict[int, Any] | None]:
        if not assignment.fresh:
            return 0, None
        blocks = chunk.blocks
        if assignment.fresh != assignment.spans:
            picks = {
                group: _within(chunk.positions[rows], assignment.fresh)
                for group, rows in chunk.members.items()
            }
            blocks = {group: blocks[group].take(rows) for group, rows in picks.items() if len(rows)}
        rows, functional = sum(map(len, blocks.values())), self.problem.common.functional
        if not functional.out_of_core:
            return rows, None
        visit = first_sweep(functional, self.problem.view.encoder.layout)
        return rows, {group: visit(block) for group, block in blocks.items()}


def _within(positions: np.ndarray, spans: list[Span]) -> np.ndarray:
    """Which of the rising positions lie in the rising spans."""
    ends = np.searchsorted(positions, np.array(spans, np.uint64))
    return np.concatenate([np.arange(start, stop) for start, stop in ends])
