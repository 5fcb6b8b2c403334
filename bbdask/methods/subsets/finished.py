"""The subsets that a run has finished so far."""

from dataclasses import replace
from typing import Any

import numpy as np

from bbdask.data.chunking import Span, size_of
from bbdask.errors import InputError, listing
from bbdask.methods.subsets.fitter import SubsetFitter, SubsetResult
from bbdask.methods.subsets.schedule import ClusterIndex, SpanSet, Subset, averaging_error
from bbdask.posterior.record import Sample, Step
from bbdask.rounds import add


class FinishedSubsets:
    """Takes the subsets' results in seed order, and counts what they have seen."""

    def __init__(self, fitter: SubsetFitter, index: ClusterIndex) -> None:
        self.fitter, self.index, self.problem = fitter, index, fitter.problem
        self.subsets: list[Subset] = []
        self.results: list[SubsetResult] = []
        self.terms: tuple[str, ...] = ()
        self.seen_grains = self._seen_rows = self._seen_units = 0
        #: By group, the functional's first sweep over all the rows seen.
        self.first_totals: dict[int, Any] = {}

    def add(self, subset: Subset, result: SubsetResult) -> None:
        self.subsets.append(subset)
        self.terms = self.terms or result.terms
        slim = result if result.first_totals is None else replace(result, first_totals=None)
        self.results.append(_in_order(slim, self.terms))
        self.seen_grains += size_of(subset.fresh)
        self._seen_rows += result.fresh_rows
        self._seen_units += result.fresh_units
        self.first_totals = add(self.first_totals, result.first_totals)

    def __len__(self) -> int:
        return len(self.results)

    @property
    def seen_share(self) -> float:
        """The share of the sampled units that some subset had."""
        return min(1.0, max(self._seen_units, 1) / max(self.fitter.sampled_units, 1))

    def seen_spans(self, subsets: int | None = None) -> list[Span]:
        """The grains of all the subsets, or of the first so many."""
        return SpanSet(span for subset in self.subsets[:subsets] for span in subset.fresh).spans

    @property
    def width(self) -> int:
        """The numbers in one draw."""
        return self.problem.groups.count * len(self.terms)

    @property
    def sizes(self) -> np.ndarray:
        return np.array([size_of(subset.spans) for subset in self.subsets])

    def stack(self, field: str, *lead: int) -> np.ndarray:
        """The results' "estimate" or "roots", one after the other, with NaN for failures."""
        failed = np.full((*lead, self.problem.groups.count, len(self.terms)), np.nan)
        values = [getattr(result, field) for result in self.results]
        return np.array([failed if v is None else v for v in values])

    def average(self) -> np.ndarray:
        """The paper's centre: the mean of the subsets' own estimates."""
        estimates = self.stack("estimate")
        weights = self.sizes[:, None, None] * ~np.isnan(estimates)
        first = np.fmax.reduce(estimates)  # an origin, so that a constant stays exact
        with np.errstate(invalid="ignore"):
            return first + (np.nan_to_num(estimates - first) * weights).sum(0) / weights.sum(0)

    def center_variance(self, pooled: bool) -> float:
        """center_se² / sd², for a term that rests on sampled rows alone."""
        if pooled:
            return 1 / self.seen_share - 1
        return averaging_error(self.subsets, self.index.grains)

    def sample(self, by_subset: bool) -> Sample:
        """The roots around the subsets' average. `by_subset` has them summarised within each."""
        roots = self.stack("roots", self.fitter.draws)
        return Sample(
            terms=self.terms,
            by=self.problem.groups.by,
            groups=self.problem.groups.values,
            estimate=self.average(),
            roots=roots.reshape(-1, *roots.shape[2:]),
            subset_sizes=self.sizes if by_subset else None,
            subset_estimates=self.stack("estimate"),
        )

    def step(self, elapsed: float, centre: np.ndarray, center_ratio: np.ndarray | None) -> Step:
        """This moment, for the run's history."""
        rare = self.fitter.rare
        rows = self._seen_rows + (len(rare.chunk.positions) if rare else 0)
        return Step(
            elapsed=elapsed,
            coverage=rows / self.problem.census.rows,
            draws=len(self) * self.fitter.draws,
            estimate=centre,
            center_ratio=center_ratio,
        )


def _in_order(result: SubsetResult, terms: tuple[str, ...]) -> SubsetResult:
    """A user's function may name its values in another order in each subset."""
    if result.terms == terms or result.estimate is None or result.roots is None:
        return result
    if odd := set(terms) ^ set(result.terms):
        raise InputError(f"the function gives {listing(sorted(odd))} in some subsets only")
    order = [result.terms.index(term) for term in terms]
    estimate, roots = result.estimate[..., order], result.roots[..., order]
    return replace(result, terms=terms, estimate=estimate, roots=roots)
