"""Credible intervals of each kind. All of them include the centre's error."""

from typing import Literal, TypeAlias

import numpy as np

from bbdask.errors import listing, warn
from bbdask.posterior.batches import Batches, divide, draws_needed
from bbdask.posterior.labels import column_names
from bbdask.posterior.record import Sample
from bbdask.posterior.summaries import summarize, tail_of, widened_roots

IntervalKind: TypeAlias = Literal["equal", "hdi", "simultaneous"]
Ends: TypeAlias = tuple[np.ndarray, np.ndarray]


def equal_tailed(sample: Sample, level: float) -> Ends:
    summary = summarize(sample, level)
    return summary["lower"], summary["upper"]


def highest_density(sample: Sample, level: float) -> Ends:
    """The shortest [Q(p), Q(p + level)], with Q the quantile function averaged over subsets."""
    if sample.normal_sd is not None:
        return equal_tailed(sample, level)
    tail = tail_of(level)
    batches = Batches.of(widened_roots(sample), sample.subset_sizes)
    # Moving the interval to one side takes quantiles further out than the equal tails.
    ends = _shortest(batches, tail)
    short = batches.too_few(draws_needed(tail / 4))
    if short.any():
        ends = np.where(short, _shortest(batches.pooled, tail), ends)
    lower, upper = sample.estimate + ends.reshape(2, *sample.estimate.shape)
    return lower, upper


def _shortest(batches: Batches, tail: float) -> np.ndarray:
    lower_tails = np.linspace(0, 2 * tail, 41)
    ends = np.array(
        [
            [batches.average(batches.percentiles(p))[0] for p in probabilities]
            for probabilities in (lower_tails, lower_tails + 1 - 2 * tail)
        ]
    )
    # Beyond the outermost draws Q is flat, which would pass for a shorter interval.
    fewest = np.where(batches.counts > 0, batches.counts, np.inf).min(1)
    least_tail = np.minimum(0.625 / (fewest + 0.25), tail)
    off_center = np.abs(lower_tails - tail)[:, None]
    lengths = np.where(off_center <= tail * (1 + 1e-9) - least_tail, ends[1] - ends[0], np.inf)
    best = np.lexsort((np.broadcast_to(off_center, lengths.shape), lengths), axis=0)[0]
    return ends[:, best, np.arange(len(best))]


def simultaneous(sample: Sample, level: float) -> Ends:
    """mean ± c·sd, with c the `level` quantile of the largest |draw − mean| / sd (sup-t)."""
    summary, roots = summarize(sample, level), widened_roots(sample)
    lower, upper = summary["lower"], summary["upper"]
    if sample.normal_sd is None:
        batches = Batches.of(roots, sample.subset_sizes)
        mean, sd = (value.reshape(lower.shape) for value, _ in (batches.mean(), batches.sd()))
    else:
        mean, sd = np.zeros(lower.shape), np.hypot(summary["sd"], summary["center_se"])
    distances = divide(np.abs(roots - mean), sd).reshape(len(roots), -1)
    largest = Batches.of(np.fmax.reduce(distances, axis=1))
    half = largest.percentiles(float(level)).item() * sd
    # On the long side of a skewed posterior the band could fall inside the term's own interval.
    return (
        np.fmin(lower, sample.estimate + (mean - half)),
        np.fmax(upper, sample.estimate + (mean + half)),
    )


KINDS = {"equal": equal_tailed, "hdi": highest_density, "simultaneous": simultaneous}


def too_few_draws(sample: Sample, level: float) -> str:
    """What to tell the user if the draws do not reach the level's tails; else nothing."""
    if sample.normal_sd is not None:
        return ""
    roots = sample.roots.reshape(len(sample.roots), -1)
    counts, needed = np.count_nonzero(~np.isnan(roots), axis=0), draws_needed(tail_of(level))
    constant = (counts > 1) & (np.fmin.reduce(roots) == np.fmax.reduce(roots))
    short = (counts > 0) & (counts < needed) & ~constant
    if not short.any():
        return ""
    return (
        f"a {100 * level:.10g}% interval needs at least {needed:,} draws, and with "
        f"{counts[short].min():,} it is too short for {listing(column_names(sample, short))}; "
        "ask for more draws or a lower level"
    )


def warn_of_few_draws(sample: Sample, level: float) -> None:
    if shortfall := too_few_draws(sample, level):
        warn(shortfall)
