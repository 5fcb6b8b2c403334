"""A sample's summaries, as plain arrays of shape (groups, terms).

All work is done on the roots, so that a centre far from zero costs no precision.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from statistics import NormalDist

import numpy as np

from bbdask.errors import InputError, InputTypeError, listing
from bbdask.posterior.batches import PERCENTILES, Batches, divide, draws_needed
from bbdask.posterior.record import Sample, Step

COLUMNS = ("mean", "sd", "lower", "upper", "center_se", "estimate")
ERROR_COLUMNS = ("mean_mcse", "sd_mcse", "lower_mcse", "upper_mcse")


def tail_of(level: float) -> float:
    """The probability on each side of an interval of this level."""
    if not isinstance(level, Real) or isinstance(level, bool):
        raise InputTypeError(f"level must be a number such as 0.95, not {level!r}")
    if not 0 < level < 1:
        raise InputError(f"level={level} is not between 0 and 1; for 95%, pass level=0.95")
    return (1 - float(level)) / 2


def check_choice(option: str, given: object, choices: Collection[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise InputError(f"{option}={given!r} is not known; choose one of {listing(choices)}")


def summarize(
    sample: Sample, level: float = 0.95, percentiles: str = "normal_unbiased"
) -> dict[str, np.ndarray]:
    """The columns of `Posterior.summary`. This never warns."""
    check_choice("percentiles", percentiles, PERCENTILES)
    return _summarize(sample, batches_of(sample), tail_of(level), percentiles)


def batches_of(sample: Sample) -> Batches:
    return Batches.of(sample.roots, sample.subset_sizes)


def center_ratio(sample: Sample, sd: np.ndarray) -> np.ndarray:
    """center_se / sd per column; for a constant it is 0, not 0 / 0."""
    if sample.center_ratio is None:
        return np.zeros_like(sd)
    return np.where(sd == 0, 0, sample.center_ratio.ravel())


def widened_roots(sample: Sample) -> np.ndarray:
    """The roots with the centre's error in them: stretched about their mean by √(1 + ratio²)."""
    if sample.widened is not None:
        return sample.widened
    if sample.center_ratio is None:
        return sample.roots
    batches, shape = batches_of(sample), sample.estimate.shape
    mean = batches.mean()[0].reshape(shape) if sample.normal_sd is None else 0
    extra = np.hypot(1, center_ratio(sample, batches.sd()[0])).reshape(shape) - 1
    return sample.roots + extra * (sample.roots - mean)


def summarize_steps(
    sample: Sample, steps: Sequence[Step], level: float = 0.95
) -> Iterator[dict[str, np.ndarray]]:
    """The summaries as they stood at each step; NaN for what was not yet known."""
    whole, tail = batches_of(sample), tail_of(level)
    per_batch = whole.ordered.shape[-1]
    unknown = np.full(sample.estimate.shape, np.nan)
    for step in steps:
        if step.draws == 0 or step.estimate is None:
            yield dict.fromkeys(COLUMNS, unknown)
            continue
        if step.draws % per_batch == 0:
            batches = whole.head(step.draws // per_batch)
        else:
            batches = Batches.of(sample.roots[: step.draws])
        last = step is steps[-1] and step.draws == len(sample.roots)
        then = replace(
            sample,
            estimate=step.estimate,
            center_ratio=step.center_ratio,
            widened=sample.widened if last else None,
        )
        summary = _summarize(then, batches, tail, "normal_unbiased")
        # An interval from a handful of draws would make the start of a run look precise.
        early = not last and sample.normal_sd is None and step.draws < draws_needed(tail)
        yield summary | {"lower": unknown, "upper": unknown} if early else summary


def _summarize(sample: Sample, batches: Batches, tail: float, rule: str) -> dict[str, np.ndarray]:
    estimate = sample.estimate.ravel().astype(float)
    if sample.normal_sd is not None:
        sd = sample.normal_sd.ravel().astype(float)
        zero, center_se = 0 * sd, sd * center_ratio(sample, sd)
        half = -NormalDist().inv_cdf(tail) * np.hypot(sd, center_se)
        mean, spread, lower, upper = ((value, zero) for value in (zero, sd, -half, half))
    else:
        mean, spread = batches.mean(), batches.sd()
        sd = spread[0]
        ratio = center_ratio(sample, sd)
        center_se = sd * ratio
        if sample.widened is not None:
            batches, ratio, center_se = _shrunk(sample.widened, sample.subset_sizes, sd)
        lower, upper = (batches.quantile(p, rule, np.hypot(1, ratio)) for p in (tail, 1 - tail))
    values = [estimate + mean[0], sd, estimate + lower[0], estimate + upper[0], center_se, estimate]
    values += [np.sqrt(variance) for _, variance in (mean, spread, lower, upper)]
    return {
        name: value.reshape(sample.estimate.shape)
        for name, value in zip(COLUMNS + ERROR_COLUMNS, values, strict=True)
    }


def _shrunk(
    widened: np.ndarray, subset_sizes: np.ndarray | None, sd: np.ndarray
) -> tuple[Batches, np.ndarray, np.ndarray]:
    """Widened roots shrunk to this sd, the ratio that stretches them back, and center_se.

    Going there and back leaves the quantiles as they are, and puts the error of the mean, about
    which the roots were widened, into their Monte Carlo errors.
    """
    wide = Batches.of(widened, subset_sizes)
    mean, center_se = wide.mean()[0], np.sqrt(np.maximum(wide.sd()[0] ** 2 - sd**2, 0))
    ratio = divide(center_se, sd, 0)
    shrunk = mean + (widened.reshape(len(widened), -1) - mean) / np.hypot(1, ratio)
    return Batches.of(shrunk, subset_sizes), ratio, center_se
