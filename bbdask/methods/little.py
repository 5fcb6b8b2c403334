"""The little bootstrap: one subset, fitted and resampled in memory with Gamma(n/b) weights."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbdask.data.chunking import Span
from bbdask.data.columns import Columns
from bbdask.data.identity import hash_ids
from bbdask.errors import FitError
from bbdask.functionals.protocol import Block, Fit
from bbdask.methods.cells import NOT_ONE, units_by_cell
from bbdask.methods.grouped import first_sweep, fit_groups, fitted, stacked, together
from bbdask.methods.options import PRIOR, SUBSET
from bbdask.methods.problem import Problem
from bbdask.methods.rare import Kept
from bbdask.methods.report import estimates_of
from bbdask.methods.rows import positions_of, run_counted
from bbdask.methods.scarcity import scarcity
from bbdask.methods.view import Chunk
from bbdask.posterior.diagnostics import Check
from bbdask.records import record
from bbdask.rounds import Program, run_here
from bbdask.runtime.jobs import Loads
from bbdask.weights.tiles import KeyedWeights


@dataclass(frozen=True)
class Assignment:
    """A subset as a task sees it: spans of rows, and the units in them."""

    number: int
    spans: list[Span]
    units: int
    fresh: list[Span]
    fresh_units: int


@record("subset-result")
@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one subset gives. Counts leave out the kept rare rows."""

    #: Empty, with `estimate` and `roots` None, if no group could be fitted.
    terms: tuple[str, ...]
    estimate: np.ndarray | None
    roots: np.ndarray | None
    errors: dict[int, str]
    doubts: list[str]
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

    def __call__(self, batches: list[list[Assignment]], loads: Loads) -> list[Outcome]:
        outcomes = []
        for batch, load in zip(batches, loads, strict=True):
            began = time.perf_counter()
            outcomes += self.work(batch, load(), began)
        return outcomes

    def common_rows(self, columns: Columns, spans: list[Span], shape: float = 1.0) -> Chunk:
        """The rows of these rising spans that are not kept anyway."""
        positions = positions_of(spans)
        leave_out = None if self.kept is None else self.kept_among(positions, spans)
        return self.problem.view.chunk(columns, positions, shape=shape, leave_out=leave_out)

    def kept_among(self, positions: np.ndarray, spans: list[Span]) -> np.ndarray:
        """A mask of the kept rows among all the positions of these rising spans."""
        assert self.kept is not None
        kept, mask = self.kept.chunk.positions, np.zeros(len(positions), bool)
        mask[np.searchsorted(positions, kept[_within(kept, spans)])] = True
        return mask

    def key(self, assignment: Assignment) -> int:
        return self.problem.common.key(SUBSET, assignment.number)

    def shape(self, assignment: Assignment) -> float:
        """Each common unit stands for this many, so that its expected share is right."""
        common = assignment.units - self._kept_units(assignment.spans)
        return max(1.0, (self.units - (self.kept.units if self.kept else 0)) / max(common, 1))

    def fresh_units(self, assignment: Assignment) -> int:
        return assignment.fresh_units - self._kept_units(assignment.fresh)

    def first_total(self, block: Block) -> Any:
        return first_sweep(self.problem.common.functional, self.problem.view.encoder.layout)(block)

    def scarcity(self) -> list[Check]:
        """Doubts about the kept levels, all of whose units are at hand."""
        if self.kept is None:
            return []
        found = units_by_cell(self.problem, self.kept.chunk)
        kept = self.kept.cells | {(g, name.replace(" = 0", NOT_ONE)) for g, name in self.kept.cells}
        return scarcity(self.problem, {cell: found[cell] for cell in found if cell in kept})

    def _kept_units(self, spans: list[Span]) -> int:
        if self.kept is None or not spans:
            return 0
        chunk, unit = self.kept.chunk, self.problem.common.unit
        inside = _within(chunk.positions, spans)
        return (
            len(inside) if unit is None else len(np.unique(hash_ids(chunk.columns[unit][inside])))
        )

    def work(self, batch: list[Assignment], columns: Columns, began: float) -> list[Outcome]:
        """The outcomes for rows whose reading `began` then. Here a batch is one subset."""
        (assignment,), problem, view = batch, self.problem, self.problem.view
        plain = self.common_rows(columns, assignment.spans)
        key, shape = self.key(assignment), self.shape(assignment)
        chunks = [plain.reweighted(key=key, shape=shape)]
        if self.kept is not None:
            chunks.append(self.kept.chunk.reweighted(key=key))

        read = time.perf_counter()
        fits, sweeps = run_counted(fit_groups(problem.common.functional, view), chunks)
        rows = max(1, sum(len(chunk.positions) for chunk in chunks))
        costs = (read - began) / rows, (time.perf_counter() - read) / rows, max(sweeps, 1)

        good = fitted(fits)
        terms: tuple[str, ...] = ()
        estimate, roots, found = None, None, {}
        if good:
            if (prior := problem.common.prior) is not None:
                key = problem.common.key(PRIOR, assignment.number)
                chunks.append(view.atoms(prior, key, range(self.draws)))
            found = self._roots(good, chunks, shape)
            terms = problem.require_a_fit(fits).terms
            estimate = estimates_of(problem, fits, terms)
            roots = stacked(found, view.group_count, (self.draws, len(terms)))
        fresh_rows, pooled = self._pool(plain, assignment)
        outcome = Outcome(
            terms=terms,
            estimate=estimate,
            roots=roots,
            errors={g: str(e) for g, e in (fits | found).items() if isinstance(e, FitError)},
            doubts=[doubt for fit in good.values() for doubt in fit.doubts],
            fresh_rows=fresh_rows,
            fresh_units=self.fresh_units(assignment),
            pooled=pooled,
            costs=costs,
        )
        return [outcome]

    def _roots(self, fits: dict[int, Fit], chunks: list[Chunk], shape: float) -> dict[int, Any]:
        """By group, the roots or a FitError. The first chunk holds the sampled rows."""
        draws = np.arange(self.draws)

        def roots(groups: Iterable[int], chunks: list[Chunk]) -> dict[int, Any]:
            return each_group({group: fits[group].roots(draws) for group in groups}, chunks)

        if self.problem.common.functional.smooth:
            return roots(fits, chunks)
        # Gamma(n/b) moves a quantile past so few rows that their spacing inflates its sd. Where
        # there is a density, move it √(n/b) times as far, and scale the root back.
        densities = each_group({group: fit.influence() for group, fit in fits.items()}, chunks)
        dense = [group for group, influence in densities.items() if callable(influence)]
        found = roots(fits.keys() - dense, chunks)
        sampled, others = chunks[0], chunks[1:]
        held = [self.kept.chunk.reweighted(still=True)] if self.kept is not None else []
        far = roots(dense, [sampled.with_weights(KeyedWeights.as_exponential), *held])
        # Kept rows and a prior's atoms move the fit at their own scale.
        near = roots(dense, [sampled.reweighted(still=True), *others]) if others else {}
        for group in dense:
            parts = far[group], near.get(group, 0.0)
            errors = [part for part in parts if isinstance(part, FitError)]
            found[group] = errors[0] if errors else parts[0] / np.sqrt(shape) + parts[1]
        return found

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
        return rows, {group: self.first_total(block) for group, block in blocks.items()}


def each_group(programs: dict[int, Program[Any]], chunks: list[Chunk]) -> dict[int, Any]:
    found = run_here(together({(group, 0): program for group, program in programs.items()}), chunks)
    return {group: value for (group, _), value in found.items()}


def _within(positions: np.ndarray, spans: list[Span]) -> np.ndarray:
    """Which of the rising positions lie in the rising spans."""
    ends = np.searchsorted(positions, np.array(spans, np.uint64))
    return np.concatenate([np.arange(start, stop) for start, stop in ends])
