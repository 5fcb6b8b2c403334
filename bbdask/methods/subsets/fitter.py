"""The little bootstrap: one subset, fitted and resampled in memory with Gamma(n/b) weights."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbdask.data.chunking import Span, positions_of
from bbdask.data.columns import Columns
from bbdask.data.identity import hash_ids
from bbdask.errors import FitError, message_of
from bbdask.functionals.protocol import Fit
from bbdask.methods.passes.chunks import Chunk, encode, encode_atoms
from bbdask.methods.passes.fits import (
    each_group,
    errors_among,
    estimates_of,
    first_sweep,
    fit_groups,
    fitted,
    require_a_fit,
    stacked,
)
from bbdask.methods.passes.sweeper import run_counted
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.specification import PRIOR, SUBSET
from bbdask.methods.subsets.rare import RareRows
from bbdask.records import record
from bbdask.rounds import run_here
from bbdask.runtime.jobs import Loads
from bbdask.weights.tiles import KeyedWeights


@dataclass(frozen=True)
class SubsetRows:
    """A subset as a task sees it: spans of rows, and those that no earlier subset had."""

    number: int
    spans: list[Span]
    units: int
    fresh: list[Span]
    fresh_units: int


@record("subset-timing")
@dataclass(frozen=True)
class SubsetTiming:
    """Seconds per row to read and encode, and to fit; and the sweeps that the fit took."""

    read: float
    fit: float
    sweeps: int


@record("subset-result")
@dataclass(frozen=True, kw_only=True)
class SubsetResult:
    """What one subset gives. Counts leave out the rare rows."""

    #: Empty, with `estimate` and `roots` None, if no group could be fitted.
    terms: tuple[str, ...]
    estimate: np.ndarray | None
    roots: np.ndarray | None
    errors: dict[int, str]
    doubts: list[str]
    fresh_rows: int
    fresh_units: int
    #: By group, the functional's first sweep over the fresh rows: the start of the pooled fit.
    first_totals: dict[int, Any] | None
    timing: SubsetTiming


@dataclass(frozen=True)
class SubsetFitter:
    """Fits and resamples subsets in a task. `units` is the whole table's number of units."""

    problem: Problem
    units: int
    draws: int
    rare: RareRows | None

    @property
    def sampled_units(self) -> int:
        """The units that subsets are drawn from: all but the rare ones, which every subset has."""
        return self.units - (self.rare.units if self.rare else 0)

    def __call__(self, batches: list[list[SubsetRows]], loads: Loads) -> list[SubsetResult]:
        results = []
        for batch, load in zip(batches, loads, strict=True):
            began = time.perf_counter()
            results += self.work(batch, load(), began)
        return results

    def sampled_rows(self, columns: Columns, spans: list[Span], shape: float = 1.0) -> Chunk:
        """The rows of these rising spans but for the rare ones."""
        positions = positions_of(spans)
        leave_out = None if self.rare is None else self.rare_among(positions, spans)
        return encode(self.problem, columns, positions, shape=shape, leave_out=leave_out)

    def rare_among(self, positions: np.ndarray, spans: list[Span]) -> np.ndarray:
        """A mask of the rare rows among all the positions of these rising spans."""
        assert self.rare is not None
        rare, mask = self.rare.chunk.positions, np.zeros(len(positions), bool)
        mask[np.searchsorted(positions, rare[_within(rare, spans)])] = True
        return mask

    def key(self, subset: SubsetRows) -> int:
        return self.problem.spec.key(SUBSET, subset.number)

    def shape(self, subset: SubsetRows) -> float:
        """Each sampled unit stands for this many, so that its expected share is right."""
        return max(1.0, self.sampled_units / max(subset.units - self._rare_units(subset.spans), 1))

    def fresh_units(self, subset: SubsetRows) -> int:
        return subset.fresh_units - self._rare_units(subset.fresh)

    def _rare_units(self, spans: list[Span]) -> int:
        if self.rare is None or not spans:
            return 0
        chunk, unit = self.rare.chunk, self.problem.spec.unit
        inside = _within(chunk.positions, spans)
        return (
            len(inside) if unit is None else len(np.unique(hash_ids(chunk.columns[unit][inside])))
        )

    def work(self, batch: list[SubsetRows], columns: Columns, began: float) -> list[SubsetResult]:
        """The results for rows whose reading `began` then. Here a batch is one subset."""
        (subset,), problem = batch, self.problem
        plain = self.sampled_rows(columns, subset.spans)
        key, shape = self.key(subset), self.shape(subset)
        chunks = [plain.reweighted(key=key, shape=shape)]
        if self.rare is not None:
            chunks.append(self.rare.chunk.reweighted(key=key))

        read = time.perf_counter()
        fits, sweeps = run_counted(fit_groups(problem), chunks)
        rows = max(1, sum(len(chunk.positions) for chunk in chunks))
        timing = SubsetTiming((read - began) / rows, (time.perf_counter() - read) / rows, sweeps)

        good = fitted(fits)
        terms: tuple[str, ...] = ()
        estimate, roots, found = None, None, {}
        if good:
            if problem.spec.prior is not None:
                key = problem.spec.key(PRIOR, subset.number)
                chunks.append(encode_atoms(problem, key, range(self.draws)))
            found = self._roots(good, chunks, shape)
            terms = require_a_fit(problem, fits).terms
            estimate = estimates_of(problem, fits, terms)
            roots = stacked(found, problem.groups.count, (self.draws, len(terms)))
        fresh_rows, first_totals = self._fresh_totals(plain, subset)
        result = SubsetResult(
            terms=terms,
            estimate=estimate,
            roots=roots,
            errors={g: message_of(error) for g, error in errors_among(fits | found).items()},
            doubts=[doubt for fit in good.values() for doubt in fit.doubts],
            fresh_rows=fresh_rows,
            fresh_units=self.fresh_units(subset),
            first_totals=first_totals,
            timing=timing,
        )
        return [result]

    def _roots(self, fits: dict[int, Fit], chunks: list[Chunk], shape: float) -> dict[int, Any]:
        """By group, the roots or a FitError. The first chunk holds the sampled rows."""
        draws = np.arange(self.draws)

        def roots(groups: Iterable[int], chunks: list[Chunk]) -> dict[int, Any]:
            return run_here(
                each_group({group: fits[group].roots(draws) for group in groups}), chunks
            )

        if self.problem.functional.smooth:
            return roots(fits, chunks)
        # Gamma(n/b) moves a quantile past so few rows that their spacing inflates its sd. Where
        # there is a density, move it √(n/b) times as far, and scale the root back.
        densities = run_here(
            each_group({group: fit.influence() for group, fit in fits.items()}), chunks
        )
        dense = [group for group, influence in densities.items() if callable(influence)]
        found = roots(fits.keys() - dense, chunks)
        sampled, others = chunks[0], chunks[1:]
        held = [self.rare.chunk.reweighted(still=True)] if self.rare is not None else []
        far = roots(dense, [sampled.with_weights(KeyedWeights.as_exponential), *held])
        # Rare rows and a prior's atoms move the fit at their own scale.
        near = roots(dense, [sampled.reweighted(still=True), *others]) if others else {}
        for group in dense:
            parts = far[group], near.get(group, 0.0)
            errors = [part for part in parts if isinstance(part, FitError)]
            found[group] = errors[0] if errors else parts[0] / np.sqrt(shape) + parts[1]
        return found

    def _fresh_totals(self, chunk: Chunk, subset: SubsetRows) -> tuple[int, dict[int, Any] | None]:
        if not subset.fresh:
            return 0, None
        blocks = chunk.blocks
        if subset.fresh != subset.spans:
            picks = {
                group: _within(chunk.positions[rows], subset.fresh)
                for group, rows in chunk.members.items()
            }
            blocks = {group: blocks[group].take(rows) for group, rows in picks.items() if len(rows)}
        rows = sum(map(len, blocks.values()))
        if not self.problem.functional.out_of_core:
            return rows, None
        return rows, {g: first_sweep(self.problem).visit(block) for g, block in blocks.items()}


def _within(positions: np.ndarray, spans: list[Span]) -> np.ndarray:
    """Which of the rising positions lie in the rising spans."""
    ends = np.searchsorted(positions, np.array(spans, np.uint64))
    return np.concatenate([np.arange(start, stop) for start, stop in ends])
