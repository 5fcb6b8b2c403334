"""Checks of whether subsets can stand in for the whole table.

A check fails when a difference is both beyond chance and large enough to matter.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bbdask.data.columns import Column
from bbdask.errors import Message, listing, option
from bbdask.methods.diagnostics import general, unseen
from bbdask.methods.diagnostics.general import named, verdict, worst
from bbdask.methods.diagnostics.scarcity import is_dummy, of_rare_rows
from bbdask.methods.passes.sweeper import spread_spans
from bbdask.methods.setup.problem import Problem
from bbdask.methods.subsets.checking import SubsetSandwich
from bbdask.methods.subsets.finished import FinishedSubsets
from bbdask.methods.subsets.schedule import BLOCKS
from bbdask.methods.subsets.shuffled import ShuffledRows
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample
from bbdask.posterior.summaries import summarize
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece

CHANCE = 0.002  # of one check failing on sound data, over all terms
UNITS_PER_TERM = 20
SD_GAP, WRONG_SD_GAP = 0.1, 0.17
ENOUGH_DRAWS = 100  # with fewer, the user cannot have wanted a good sd
ESTIMATE_VARIANCE_RATIO = 1.5
SD_VARIATION = 0.25
PROBES, PROBE_ROWS = 16, 1024


def cure(problem: Problem) -> str:
    return f"Use {problem.spec.cures}, or a larger {option('subset_size')}."


def of_subsets(
    done: FinishedSubsets, sample: Sample, sandwich: SubsetSandwich | None
) -> Iterator[Check]:
    problem, summary = done.problem, summarize(sample)
    size, scarce = done.index.units_in(done.subsets[0].spans), of_rare_rows(done.fitter)
    yield from scarce
    if size < done.index.units:
        yield subset_size(problem, size, len(sample.terms))
    yield from _troubled_subsets(done)
    if sandwich is not None and not problem.functional.smooth:
        yield from _ties(problem, sample, sandwich)
    if (kept := done.fitter.rare) is not None:
        message = f"{len(kept.chunk.positions):,} rows are in every subset: {listing(kept.labels)}."
        yield Check("rare", "note", message, kept.labels, len(kept.chunk.positions))
    share = np.ones_like(sample.estimate) if sandwich is None else sandwich.sampled_share
    with np.errstate(all="ignore"):
        yield _agreement(done, sample, summary["sd"], np.nan_to_num(share, nan=1.0))
        yield from unseen.of_partial_run(done, sample, sandwich)
        if sandwich is not None:
            if sandwich.spacings and size < done.index.units and done.seen_share == 1:
                yield general.spacing(problem, sample, sandwich.spacings)
            yield _against_sandwich(problem, sample, summary, sandwich)
            status: Any = "doubtful" if size < done.index.units else "note"
            top = np.where(is_dummy(sample.terms, scarce), np.nan, sandwich.top_share)
            yield general.concentration(problem, sample, top, general.TOP_SHARE, status)
            yield general.normality(problem, sample, np.sqrt(sandwich.variance))


def against_whole_table(problem: Problem, sample: Sample, reference: np.ndarray) -> Check:
    """ANS's averaged sds against the whole table's, which are NaN where it has no density."""
    assert sample.normal_sd is not None
    if terms := named(problem, sample, np.isnan(reference) & ~np.isnan(sample.normal_sd)):
        message = (
            f"So many rows tie at {listing(terms, 5)} that the whole data has no normal "
            "approximation, though its subsets do. Use lossless or bucketed, which allow for ties."
        )
        return Check("ties", "doubtful", message, terms)
    return _sd_against(problem, sample, sample.normal_sd, reference, SD_GAP)


def subset_size(problem: Problem, size: int, terms: int) -> Check:
    rows = size * problem.census.rows / problem.census.units / problem.groups.count
    each, noun = min(rows / terms, size if problem.spec.unit else np.inf), problem.spec.noun
    needed = int(np.ceil(size * UNITS_PER_TERM / each))
    message = (
        f"Subsets of {size:,} {noun}s are small for {terms} terms, which biases the sds. Use "
        f"{problem.spec.cures}, or {option('subset_size', needed)} or more."
    )
    if each < UNITS_PER_TERM:
        return Check("subset_size", "doubtful", message, value=each)
    return Check("subset_size", "ok", f"Subsets of {size:,} {noun}s are large enough.", value=each)


def _troubled_subsets(done: FinishedSubsets) -> Iterator[Check]:
    errors = Counter(error for result in done.results for error in result.errors.values())
    if failed := sum(bool(result.errors) for result in done.results):
        message = (
            f"The fit failed in {failed:,} of {len(done):,} subsets "
            f"({Message(errors.most_common(1)[0][0]).marked}). {cure(done.problem)}"
        )
        yield Check("failed_subsets", "doubtful", message, value=failed)
    doubted = [result.doubts[0] for result in done.results if result.doubts]
    if len(doubted) > len(done) / 10:
        message = (
            f"In {len(doubted):,} of {len(done):,} subsets, taken alone: {doubted[0]} "
            f"Lossless, or a larger {option('subset_size')}, may be enough."
        )
        yield Check("subset_fits", "doubtful", message, value=len(doubted))


def _ties(problem: Problem, sample: Sample, sandwich: SubsetSandwich) -> Iterator[Check]:
    """With no density, subsets are right only if they all land on the same value."""
    assert sample.subset_estimates is not None
    low, high = np.fmin.reduce(sample.subset_estimates), np.fmax.reduce(sample.subset_estimates)
    unsettled = (high - low > 1e-9 * np.abs(high).max()) | (len(sample.subset_estimates) < 8)
    tied = np.isnan(sandwich.variance) & ~np.isnan(sample.estimate)
    if terms := named(problem, sample, tied & unsettled):
        message = (
            f"Many rows tie at {listing(terms, 5)}, and the subsets do not settle on which tied "
            "value the whole data would give. Use lossless or bucketed, which allow for ties."
        )
        yield Check("ties", "doubtful", message, terms)


def _variance(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, variance and count along the first axis, of what is not NaN."""
    count = (~np.isnan(values)).sum(axis=0)
    mean = np.nansum(values, axis=0) / count
    return mean, np.nansum((values - mean) ** 2, axis=0) / (count - 1), count


def _agreement(done: FinishedSubsets, sample: Sample, sd: np.ndarray, share: np.ndarray) -> Check:
    """Subsets' estimates should vary as their sds say, and their sds should hardly vary."""
    if len(done) < 2 or done.sizes[0] == done.index.grains:
        return Check("agreement", "skipped", "It takes two different subsets.")
    assert sample.subset_estimates is not None
    level, partition = CHANCE / 2 / sd.size, sample.subset_sizes is not None
    copies = np.mean(done.index.grains / done.sizes)
    _, between, count = _variance(sample.subset_estimates)
    if partition:
        freedom = count - 1
    else:
        copies -= done.index.grains / done.seen_grains
        freedom = np.minimum(count - 1, BLOCKS * done.seen_grains / done.sizes[0] - BLOCKS + 1)
    ratio = np.where((share > 0.5) & (sd > 0) & (copies > 0), between / (sd**2 * share * copies), 0)
    bound = special.fdtri(freedom, len(sample.roots) / 2, 1 - level)
    margin = ESTIMATE_VARIANCE_RATIO * (1 if done.problem.functional.smooth else 1.5)
    scattered = ratio > np.maximum(bound, margin)

    if partition:
        draws = done.fitter.draws
        by_subset = sample.roots.reshape(len(done), draws, *sd.shape).swapaxes(0, 1)
        mean, variance, count = _variance(np.sqrt(_variance(by_subset)[1]))
        noise = special.chdtri(count - 1, level) / (count - 1) / (2 * max(draws - 1, 1))
        variation = variance / mean**2 - noise
    else:
        # Roots from subsets whose sds vary are a scale mixture, with a kurtosis to match.
        noise = -2 * special.ndtri(level) * np.sqrt(24 / len(done))
        variation = (general.root_moments(sample)[3] - noise) / 12
    uneven = (variation > SD_VARIATION**2) & (share > 0.5)
    return verdict(
        "agreement",
        named(done.problem, sample, scattered | uneven),
        worst(ratio),
        "doubtful",
        "The subsets disagree beyond chance about <terms>, so their average may be far from the "
        f"full data's posterior. A few extreme rows are the usual cause. {cure(done.problem)}",
        "The subsets agree as well as chance allows.",
    )


def _against_sandwich(
    problem: Problem, sample: Sample, summary: dict[str, np.ndarray], sandwich: SubsetSandwich
) -> Check:
    if np.isnan(sandwich.variance).all() or problem.spec.prior:
        return Check("pooled_sd", "skipped", "It takes an influence function, and no prior.")
    draws, smooth = len(sample.roots), problem.functional.smooth
    unlikely = -special.ndtri(CHANCE / 2 / sample.estimate.size)
    limit = np.hypot(SD_GAP if smooth else 1.5 * SD_GAP, unlikely / np.sqrt(2 * draws))
    # An sd that is so far off is wrong, even if only by Monte Carlo error.
    limit = min(limit, WRONG_SD_GAP) if draws >= ENOUGH_DRAWS else limit
    unchecked = sandwich.noise * max(0, 1 - sandwich.checked_share)
    limit = np.hypot(limit, unlikely * np.sqrt(unchecked))
    return _sd_against(problem, sample, summary["sd"], np.sqrt(sandwich.variance), limit)


@np.errstate(all="ignore")
def _sd_against(
    problem: Problem, sample: Sample, sd: np.ndarray, reference: np.ndarray, limit: Any
) -> Check:
    """Whether the subsets' sds are within `limit` of the sandwich sds of their rows together."""
    # An exact fit leaves both at the size of rounding errors.
    gap = np.where(reference > 1e-14 * np.abs(sample.estimate), np.abs(sd / reference - 1), 0)
    top = worst(gap) or 0.0
    return verdict(
        "pooled_sd",
        named(problem, sample, gap > limit),
        top,
        "doubtful",
        f"The subsets' sd of <terms> is up to {top:.0%} from the sandwich sd of the same rows "
        f"taken together. {cure(problem)}",
        f"The subsets' sds are within {top:.0%} of the sandwich sds of their rows taken together.",
    )


def of_declared_order(engine: Engine, shuffled: ShuffledRows) -> list[Check]:
    """Test the user's word that the rows are shuffled, by Kruskal and Wallis on runs of them."""
    reader, rows = shuffled.reader, shuffled.index.rows
    if not shuffled.declared:
        return []
    if rows < 10 * PROBES:
        return [Check("shuffled", "skipped", "There are too few rows to tell.")]
    spans = spread_spans(rows, min(PROBES * PROBE_ROWS, rows - 1), PROBES)
    (chances,) = engine.map(_order_chances, [Piece(None, [reader.spans(spans)])], reader.graph)
    odd = tuple(name for name, chance in chances.items() if chance < CHANCE / len(chances))
    doubt = (
        "The rows were declared shuffled, but <terms> changes along the table, so the subsets are "
        f"not random. Leave out {option('shuffled', True)}, or use {option('bb.shuffle')}."
    )
    least = min(chances.values())
    return [verdict("shuffled", odd, least, "doubtful", doubt, "The rows look shuffled.")]


def _order_chances(_: None, loads: Loads) -> dict[str, float]:
    return {name: _order_chance(column) for name, column in loads[0]().items()}


def _order_chance(column: Column) -> float:
    """The p-value that equal runs of a column differ as much as they do, in level or in spread."""
    if not isinstance(column, np.ndarray) or column.dtype.hasobject:
        column = pd.factorize(pd.Series(column).astype(str), sort=True)[0]
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    ranks, chance = np.cumsum(counts) - counts / 2, 1.0
    # The χ² approximation needs several unusual values in each run.
    if len(codes) - counts.max() < 5 * PROBES:
        return chance
    for scores in (ranks[codes], np.abs(ranks[codes] - len(codes) / 2)):
        if scores.var() > 0:
            statistic = len(scores) * scores.reshape(PROBES, -1).mean(axis=1).var() / scores.var()
            chance = min(chance, 2 * float(special.chdtrc(PROBES - 1, statistic)))
    return chance
