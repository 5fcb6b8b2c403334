"""Checks of whether the rows that a run saw can speak for those that it did not."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bbdask.methods.diagnostics.general import named, verdict, worst
from bbdask.methods.subsets.checking import SubsetSandwich
from bbdask.methods.subsets.finished import FinishedSubsets
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample
from bbdask.posterior.summaries import batches_of

# The standard error of an sd, relative to it. Long tails make it look smaller than it is, in just
# the runs that miss them, so the limit is lower than a quantile's.
SD_ERROR, QUANTILE_SD_ERROR = 0.06, 0.08
# How far the sizes of the clusters seen may move an sd.
SIZE_GAP = 0.1

CURE = "Use lossless or bucketed, or let the run see more rows."


def of_partial_run(
    done: FinishedSubsets, sample: Sample, sandwich: SubsetSandwich | None
) -> Iterator[Check]:
    if done.index.row_edges is not None and done.seen_share < 1:
        yield _cluster_sizes(done)
    if sandwich is not None and np.isnan(sandwich.variance).all():
        sandwich = None
    unchecked = sandwich is not None and sandwich.spacings and sandwich.checked_share < 1
    if unchecked or (done.seen_share < 1 and (sandwich or sample.subset_sizes is not None)):
        yield _sd_error(done, sample, sandwich)


def _cluster_sizes(done: FinishedSubsets) -> Check:
    """If a cluster's rows are alike, a variance goes with Σ size², which is known for all."""
    index = done.index
    assert index.row_edges is not None
    assert index.unit_edges is not None
    rows, units = np.diff(index.row_edges).astype(float), np.diff(index.unit_edges).astype(float)
    seen = np.zeros(index.grains, bool)
    for start, stop in done.seen_spans():
        seen[start:stop] = True

    def inequality(rows: np.ndarray, units: np.ndarray) -> float:
        """mean(size²) / mean(size)², though a grain may hold several clusters."""
        mean = rows.sum() / units.sum()
        return 1 + np.square(rows / mean - units).sum() / units.sum()

    gap = abs(np.sqrt(inequality(rows[seen], units[seen]) / inequality(rows, units)) - 1)
    if gap <= SIZE_GAP:
        message = "The clusters seen are as unequal in size as the others."
        return Check("cluster_sizes", "ok", message, value=gap)
    message = (
        "The clusters differ so much in size that those seen are not typical of the rest, which "
        f"can put the sds {gap:.0%} off. {CURE}"
    )
    return Check("cluster_sizes", "doubtful", message, value=gap)


def _noise_between_subsets(done: FinishedSubsets, sample: Sample) -> np.ndarray:
    """The relative variance of BLBB's mean sd, beyond what Monte Carlo error can explain."""
    count = len(done)
    if sample.subset_sizes is None or count < 2:
        return np.zeros(sample.estimate.shape)
    sds = batches_of(sample).sds.reshape(*sample.estimate.shape, count)
    chance = special.chdtri(count - 1, 0.01 / sample.estimate.size) / (count - 1)
    variation = sds.var(axis=-1, ddof=1) / sds.mean(axis=-1) ** 2
    return np.fmax(variation - chance / (2 * max(done.fitter.draws - 1, 1)), 0) / count


def _noise_of_lumps(done: FinishedSubsets, sandwich: SubsetSandwich) -> np.ndarray:
    """How far a quantile's sd may be moved by the spacing of rows that were not checked."""
    noise, checked = np.zeros(sandwich.variance.shape), done.seen_share * sandwich.checked_share
    for group, spacing in sandwich.spacings.items():
        # The full posterior spans 1/√checked times the rows of theirs, and √checked of the heaps.
        of_whole = spacing.row_noise * np.sqrt(checked) + spacing.tie_noise / np.sqrt(checked)
        of_seen = spacing.row_noise * np.sqrt(sandwich.checked_share) / 2
        noise[group] = (of_whole + of_seen) * (1 - checked)
    return np.where(sandwich.sampled_share > 0.5, noise, 0)


def _sd_error(done: FinishedSubsets, sample: Sample, sandwich: SubsetSandwich | None) -> Check:
    """How well the rows seen pin down the full data's sds."""
    noise = _noise_between_subsets(done, sample) * (1 - done.seen_share)
    # A sandwich that has read the unseen rows too tests the sds directly.
    if sandwich is not None and sandwich.checked_share <= 1:
        of_tails = sandwich.noise * sandwich.checked_share * (1 - done.seen_share)
        noise = np.fmax(noise, of_tails + _noise_of_lumps(done, sandwich))
    error, lumpy = np.minimum(np.sqrt(noise), 1), not done.problem.functional.smooth
    top = worst(error) or 0.0
    cause = "heaped values, or few rows beside the quantile" if lumpy else "a long tail"
    return verdict(
        "sd_error",
        named(done.problem, sample, error > (QUANTILE_SD_ERROR if lumpy else SD_ERROR)),
        top,
        "doubtful",
        f"The rows seen leave the sd of <terms> uncertain by {top:.0%} or more, as with {cause}, "
        f"or with few {done.problem.spec.noun}s. {CURE}",
        f"The rows seen give the sds to about {max(top, 0.01):.0%}.",
    )
