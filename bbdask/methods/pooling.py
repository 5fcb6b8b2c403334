"""The subsets' outcomes so far, and the centre that they give."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.data.chunking import Span
from bbdask.data.table import Reader
from bbdask.errors import FitError, InputError, listing
from bbdask.functionals.protocol import Influence, Spacing
from bbdask.methods.arrangement import Shuffled
from bbdask.methods.grouped import Fits, Name, first_sweep, fitted, resumed, together
from bbdask.methods.little import Little, Outcome
from bbdask.methods.report import estimates_of
from bbdask.methods.rows import Sweeper
from bbdask.methods.schedule import Ruler, SpanSet, Subset, averaging_error, size_of
from bbdask.methods.spread import Spread, largest_square, measure_sandwich
from bbdask.methods.view import Chunk
from bbdask.rounds import Program, add, add_all
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece

PIECE_CELLS = 2**21
# What a distributed scheduler adds, in seconds, to each sweep and to each piece of one.
CLUSTER_SWEEP, CLUSTER_PIECE = 0.04, 0.004
# The checks reread at most this many encoded numbers, or else one subset.
CHECK_CELLS = 2**22
# A functional that cannot be pooled is fitted again on the halves of at most so many subsets.
HALVED_SUBSETS = 16


@dataclass(frozen=True)
class Sandwich:
    """The full data's variance by the sandwich formula, groups × terms; NaN where unknown."""

    variance: np.ndarray
    #: The part of it from rows that subsets sample, as opposed to the kept rare rows.
    sampled_share: np.ndarray
    #: The part of it from the most influential of those sampled units.
    top_share: np.ndarray
    #: The relative variance of its root, as an estimate from the rows that were read again.
    noise: np.ndarray
    #: By group, for quantiles.
    spacings: dict[int, Spacing]
    #: The rows that it rests on, over those that the subsets had.
    checked_share: float


class Tally:
    """Takes outcomes in seed order."""

    def __init__(self, little: Little, ruler: Ruler) -> None:
        self.little, self.ruler, self.problem = little, ruler, little.problem
        self.subsets: list[Subset] = []
        self.outcomes: list[Outcome] = []
        self.terms: tuple[str, ...] = ()
        self.seen_grains = self._seen_rows = self._seen_units = 0
        self._pooled: dict[int, Any] = {}

    def add(self, subset: Subset, outcome: Outcome) -> None:
        self.subsets.append(subset)
        self.terms = self.terms or outcome.terms
        slim = outcome if outcome.pooled is None else replace(outcome, pooled=None)
        self.outcomes.append(_in_order(slim, self.terms))
        self.seen_grains += size_of(subset.fresh)
        self._seen_rows += outcome.fresh_rows
        self._seen_units += outcome.fresh_units
        self._pooled = add(self._pooled, outcome.pooled)

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def coverage(self) -> float:
        kept = self.little.kept
        return (
            self._seen_rows + (len(kept.chunk.positions) if kept else 0)
        ) / self.problem.census.rows

    @property
    def seen_share(self) -> float:
        """The share of the sampled units that some subset had."""
        sampled = self.little.units - (self.little.kept.units if self.little.kept else 0)
        return min(1.0, max(self._seen_units, 1) / max(sampled, 1))

    def stack(self, field: str, *lead: int) -> np.ndarray:
        """The outcomes' "estimate" or "roots", one after the other, with NaN for failures."""
        shape = (*lead, self.problem.view.group_count, len(self.terms))
        failed = np.full(shape, np.nan)
        values = [getattr(outcome, field) for outcome in self.outcomes]
        return np.array([failed if v is None else v for v in values])

    @property
    def width(self) -> int:
        return self.problem.view.group_count * len(self.terms)

    @property
    def sizes(self) -> np.ndarray:
        return np.array([size_of(subset.spans) for subset in self.subsets])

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
        return averaging_error(self.subsets, self.ruler.grains)

    def _kept_chunk(self) -> Chunk | None:
        """The rare rows, weighed down to their share among the rows seen."""
        kept = self.little.kept
        return None if kept is None else kept.chunk.reweighted(shape=self.seen_share)

    def _pooled_fit(self, starts: np.ndarray | None) -> Program[dict[Any, Any]]:
        functional, layout = self.problem.common.functional, self.problem.view.encoder.layout
        totals = self._pooled
        if (kept := self._kept_chunk()) is not None:
            visit = first_sweep(functional, layout)
            totals = add(totals, {group: visit(block) for group, block in kept.blocks.items()})
        programs = {}
        for group, total in totals.items():
            known = starts is not None and starts.size > 0 and not np.isnan(starts[group]).any()
            fit = functional.fit(layout, starts[group] if starts is not None and known else None)
            programs[group, "fit"] = resumed(fit, total)
        return together(programs)

    def _by_group(self, found: dict[Any, Any]) -> Fits:
        unseen = FitError("no subset had any of its rows")
        return {g: found.get((g, "fit"), unseen) for g in range(self.problem.view.group_count)}

    def running_center(self) -> np.ndarray | None:
        """The pooled centre, if the sums in hand are enough for it."""
        if not self.problem.common.functional.out_of_core or self.outcomes[-1].costs[2] > 1:
            return None
        try:
            next(self._pooled_fit(None))
        except StopIteration as end:
            return estimates_of(self.problem, self._by_group(end.value), self.terms)
        return None

    def pooled_fits(self, engine: Engine, reader: Reader) -> Fits:
        """The exact fit to every row seen. Only a fit of several sweeps reads them again."""
        sweeper = self._sweeper(engine, reader, self.seen_spans(), 1.0)
        return self._by_group(sweeper.run(self._pooled_fit(self.average()), "centre"))

    def check_grains(self) -> int:
        return int(CHECK_CELLS / self.problem.view.width * self.ruler.grains / self.ruler.rows)

    def sandwich(self, engine: Engine, rows: Shuffled, fits: Fits, *, thorough: bool) -> Sandwich:
        """From some of the rows seen or, if `thorough`, from all the rows that can tell of it."""
        fresh = np.cumsum([size_of(subset.fresh) for subset in self.subsets])
        limit = self.ruler.grains if thorough else self.check_grains()
        spans = self.seen_spans(max(1, int(np.searchsorted(fresh, limit, "right"))))
        # Unseen rows would put a quantile elsewhere, so their density at this one says little.
        if thorough and self.problem.common.functional.smooth:
            spans = [(0, self.ruler.grains)]
        # The rows reread stand for all those seen, and those for the whole table.
        shape = float(fresh[-1] / size_of(spans))
        clustered = self.problem.common.unit is not None
        programs = {
            (group, 0): measure_sandwich(fit, clustered=clustered)
            for group, fit in fitted(fits).items()
        }
        sweeper = self._sweeper(engine, rows.reader, spans, shape)
        found = sweeper.run(together(programs), "checking")
        found = {name: result for name, result in found.items() if isinstance(result, tuple)}
        outlying = self._outlying(engine, rows, spans, {name: found[name][2] for name in found})
        parts = np.full((5, self.problem.view.group_count, len(self.terms)), np.nan)
        nothing, spacings = Spread(*np.zeros((2, len(self.terms)))), {}
        with np.errstate(all="ignore"):
            for (group, _), (spreads, spacing, _) in found.items():
                local, unchecked = 1.0, outlying.get(group, nothing.largest)
                if spacing is not None:
                    spacings[group] = spacing
                    local = spacing.sd_ratio(add_all(spreads.values()).covariance) ** 2
                sampled = spreads.pop(shape, nothing)
                to_whole = self.seen_share / shape * local
                parts[:, group] = (
                    sampled.variance * to_whole,
                    unchecked * local,
                    next(iter(spreads.values()), nothing).variance * local,
                    sampled.largest * to_whole,
                    np.nan_to_num(sampled.noise),
                )
            of_sampled, of_outlier, of_kept, top, noise = parts
            total = of_sampled + of_kept
            share = of_sampled / total
            top = np.fmax(top / total, of_outlier / (total + of_outlier))
            return Sandwich(total, share, top, noise * share**2, spacings, 1 / shape)

    def _outlying(
        self, engine: Engine, rows: Shuffled, checked: list[Span], influences: dict[Name, Influence]
    ) -> dict[int, np.ndarray]:
        """By group, the most variance that an unchecked outlier adds to the full data's."""
        others, grains = SpanSet(checked), sorted(map(self.ruler.grain_of, rows.outliers))
        spans = [span for grain in grains for span in others.add((grain, grain + 1))]
        if not spans or not influences:
            return {}
        # The fit is of the rows seen, in which a unit counts for more than in the whole table.
        sweeper = self._sweeper(engine, rows.reader, spans, self.seen_share, kept=False)
        clustered = self.problem.common.unit is not None
        programs = {n: largest_square(each, clustered=clustered) for n, each in influences.items()}
        found = sweeper.run(together(programs), "checking")
        return {group: top for (group, _), top in found.items() if isinstance(top, np.ndarray)}

    def seen_spans(self, subsets: int | None = None) -> list[Span]:
        """The grains of all the subsets, or of the first so many."""
        return SpanSet(span for subset in self.subsets[:subsets] for span in subset.fresh).spans

    def _sweeper(
        self, engine: Engine, reader: Reader, grains: list[Span], shape: float, *, kept: bool = True
    ) -> Sweeper:
        batches = self.ruler.batches(grains, max(2**13, PIECE_CELLS // self.problem.view.width))
        pieces = [Piece(spans, [reader.spans(spans)]) for spans in batches]
        if kept and self.little.kept is not None:
            pieces.append(Piece(None))
        opener = partial(_open, self.little, shape, self.seen_share)
        return Sweeper(engine, pieces, reader.graph, opener)

    def seconds_to_finish(self, workers: int, more: int, *, on_cluster: bool) -> float:
        """A forecast of the time that the centre and the checks take, after `more` subsets."""
        if not self.outcomes:
            return 0.0
        read, fit, sweeps = np.median([outcome.costs for outcome in self.outcomes[-64:]], axis=0)
        grains = self.seen_grains + more * size_of(self.subsets[-1].fresh)
        per_grain = self.ruler.rows / self.ruler.grains
        if not self.problem.common.functional.out_of_core:
            halved = min(len(self) + more, HALVED_SUBSETS) * size_of(self.subsets[-1].spans)
            return float(halved * per_grain * (read + fit) / workers + on_cluster * CLUSTER_SWEEP)
        rows = min(grains, self.ruler.grains) * per_grain
        checked = min(rows, self.check_grains() * per_grain)
        sweep = read + fit / sweeps
        summarising = 2e-7 * (len(self) + more) * self.little.draws * len(self.terms)
        checking_sweeps = 1.5 if self.problem.common.functional.smooth else 3
        reread = rows * pooling_sweeps(sweeps) + checking_sweeps * checked
        pieces = reread * self.problem.view.width / PIECE_CELLS
        scheduling = CLUSTER_SWEEP * (1 + pooling_sweeps(sweeps)) + CLUSTER_PIECE * pieces
        return float(reread * sweep / workers + summarising + on_cluster * scheduling)


def _in_order(outcome: Outcome, terms: tuple[str, ...]) -> Outcome:
    """A user's function may name its values in another order in each subset."""
    if outcome.terms == terms or outcome.estimate is None or outcome.roots is None:
        return outcome
    if odd := set(terms) ^ set(outcome.terms):
        raise InputError(f"the function gives {listing(sorted(odd))} in some subsets only")
    order = [outcome.terms.index(term) for term in terms]
    estimate, roots = outcome.estimate[..., order], outcome.roots[..., order]
    return replace(outcome, terms=terms, estimate=estimate, roots=roots)


def pooling_sweeps(subset_sweeps: float) -> float:
    """How often the pooled fit rereads the rows: from the subsets' mean, it has less far to go."""
    return min(subset_sweeps - 1, max(3, subset_sweeps / 2))


def _open(
    little: Little, shape: float, kept_shape: float, spans: list[Span] | None, loads: Loads
) -> Iterator[Chunk]:
    if spans is not None:
        yield little.common_rows(loads[0](), spans, shape)
    elif little.kept is not None:
        yield little.kept.chunk.reweighted(shape=kept_shape)
