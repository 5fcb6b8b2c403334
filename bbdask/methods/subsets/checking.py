"""The passes after the last subset that give the checks a sandwich variance to compare with."""

from dataclasses import dataclass

import numpy as np

from bbdask.data.chunking import Span, size_of
from bbdask.functionals.protocol import Influence, Spacing
from bbdask.methods.passes.fits import Fits, each_group, fitted
from bbdask.methods.passes.sandwich import InfluenceSums, largest_square, sums_and_spacing
from bbdask.methods.subsets.finished import FinishedSubsets
from bbdask.methods.subsets.pooling import PIECE_CELLS, pooling_sweeps, sweeper_over
from bbdask.methods.subsets.schedule import SpanSet
from bbdask.methods.subsets.shuffled import ShuffledRows
from bbdask.rounds import add_all
from bbdask.runtime.engine import Engine

# The checks reread at most this many encoded numbers, or else one subset.
CHECK_CELLS = 2**22
# A functional that cannot be pooled is fitted again on the halves of at most so many subsets.
HALVED_SUBSETS = 16
# What a distributed scheduler adds, in seconds, to each sweep and to each piece of one.
CLUSTER_SWEEP, CLUSTER_PIECE = 0.04, 0.004


@dataclass(frozen=True)
class SubsetSandwich:
    """The full data's variance by the sandwich formula, groups × terms; NaN where unknown."""

    variance: np.ndarray
    #: The part of it from rows that subsets sample, as opposed to the rare rows that all have.
    sampled_share: np.ndarray
    #: The part of it from the most influential of those sampled units.
    top_share: np.ndarray
    #: The relative variance of its sd, as an estimate from the rows that were read again.
    noise: np.ndarray
    #: By group, for quantiles.
    spacings: dict[int, Spacing]
    #: The rows that it rests on, over those that the subsets had.
    checked_share: float


def sandwich_of(
    engine: Engine, rows: ShuffledRows, done: FinishedSubsets, fits: Fits, thorough: bool = False
) -> SubsetSandwich:
    """From some of the rows seen or, if `thorough`, from all the rows that can tell of it."""
    problem, fresh = done.problem, np.cumsum([size_of(subset.fresh) for subset in done.subsets])
    limit = rows.index.grains if thorough else _checked_grains(done)
    spans = done.seen_spans(max(1, int(np.searchsorted(fresh, limit, "right"))))
    # Unseen rows would put a quantile elsewhere, so their density at this one says little.
    if thorough and problem.functional.smooth:
        spans = [(0, rows.index.grains)]
    # The rows reread stand for all those seen, and those for the whole table.
    shape = float(fresh[-1] / size_of(spans))
    programs = {g: sums_and_spacing(fit, problem.clustered) for g, fit in fitted(fits).items()}
    found = sweeper_over(engine, rows, done, spans, shape).run(each_group(programs), "checking")
    found = {group: result for group, result in found.items() if isinstance(result, tuple)}
    outlying = _outlying(engine, rows, done, spans, {group: found[group][2] for group in found})
    of_sampled, of_rare, of_outlier, top, noise = np.full(
        (5, problem.groups.count, len(done.terms)), np.nan
    )
    nothing, spacings = InfluenceSums(*np.zeros((2, len(done.terms)))), {}
    with np.errstate(all="ignore"):
        for group, (by_shape, spacing, _) in found.items():
            local = 1.0
            if spacing is not None:
                spacings[group] = spacing
                local = spacing.sd_ratio(add_all(by_shape.values()).covariance) ** 2
            sampled, to_whole = by_shape.pop(shape, nothing), done.seen_share / shape * local
            of_sampled[group], top[group] = sampled.variance * to_whole, sampled.largest * to_whole
            of_rare[group] = next(iter(by_shape.values()), nothing).variance * local
            of_outlier[group] = outlying.get(group, 0.0) * local
            noise[group] = np.nan_to_num(sampled.noise)
        total = of_sampled + of_rare
        share, top = of_sampled / total, np.fmax(top / total, of_outlier / (total + of_outlier))
        return SubsetSandwich(total, share, top, noise * share**2, spacings, 1 / shape)


def _checked_grains(done: FinishedSubsets) -> int:
    return int(CHECK_CELLS / done.problem.width * done.index.grains / done.index.rows)


def _outlying(
    engine: Engine,
    rows: ShuffledRows,
    done: FinishedSubsets,
    checked: list[Span],
    influences: dict[int, Influence],
) -> dict[int, np.ndarray]:
    """By group, the most variance that an unchecked outlier adds to the full data's."""
    others, grains = SpanSet(checked), sorted(map(rows.index.grain_of, rows.outliers))
    spans = [span for grain in grains for span in others.add((grain, grain + 1))]
    if not spans or not influences:
        return {}
    # The fit is of the rows seen, in which a unit counts for more than in the whole table.
    sweeper = sweeper_over(engine, rows, done, spans, done.seen_share, with_rare=False)
    programs = {g: largest_square(each, done.problem.clustered) for g, each in influences.items()}
    found = sweeper.run(each_group(programs), "checking")
    return {group: top for group, top in found.items() if isinstance(top, np.ndarray)}


def seconds_to_finish(done: FinishedSubsets, more: int, workers: int, on_cluster: bool) -> float:
    """A forecast of the time that the centre and the checks take, after `more` subsets."""
    if not done.results:
        return 0.0
    timings = [(r.timing.read, r.timing.fit, r.timing.sweeps) for r in done.results[-64:]]
    (read, fit, sweeps), problem, last = np.median(timings, axis=0), done.problem, done.subsets[-1]
    per_grain = done.index.rows / done.index.grains
    if not problem.functional.out_of_core:
        halved = min(len(done) + more, HALVED_SUBSETS) * size_of(last.spans) * per_grain
        return float(halved * (read + fit) / workers + on_cluster * CLUSTER_SWEEP)
    rows = min(done.seen_grains + more * size_of(last.fresh), done.index.grains) * per_grain
    checked = min(rows, _checked_grains(done) * per_grain)
    reread = rows * pooling_sweeps(sweeps) + (1.5 if problem.functional.smooth else 3) * checked
    summarising = 2e-7 * (len(done) + more) * done.fitter.draws * len(done.terms)
    pieces = reread * problem.width / PIECE_CELLS
    scheduling = CLUSTER_SWEEP * (1 + pooling_sweeps(sweeps)) + CLUSTER_PIECE * pieces
    return float(reread * (read + fit / sweeps) / workers + summarising + on_cluster * scheduling)
