"""Checks that apply to every method. Each gives a `Check`, and says what to do next."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from bbdask.data.formula import circular_factors
from bbdask.errors import Message, listing, message_of, option
from bbdask.functionals.protocol import Spacing
from bbdask.methods.diagnostics.data import of_columns, of_data
from bbdask.methods.passes.cells import FEW_CLUSTERS
from bbdask.methods.passes.fits import Fits, errors_among, fitted, stacked
from bbdask.methods.passes.sandwich import InfluenceSums
from bbdask.methods.setup.problem import Problem
from bbdask.posterior.diagnostics import Check, Status
from bbdask.posterior.record import Sample
from bbdask.posterior.summaries import summarize
from bbdask.runtime.checkpoint.folder import Checkpoint

# One unit's share of a term's variance that is worth a note, and that an approximation doubts.
NOTABLE_SHARE, TOP_SHARE = 0.1, 0.2
# How far a quantile's posterior may be from a normal law: its sd relatively, its ends in sds.
SPACING_SD_GAP, SPACING_END_GAP = 0.1, 0.7


def named(problem: Problem, sample: Sample, flagged: np.ndarray) -> tuple[str, ...]:
    """The terms marked in a groups × terms mask."""
    if problem.spec.by is None:
        return tuple(sample.terms[term] for term in np.flatnonzero(flagged[0]))
    return tuple(f"{sample.terms[t]} in {problem.groups.name(g)}" for g, t in np.argwhere(flagged))


def worst(values: np.ndarray) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.max()) if known.size else None


def verdict(
    name: str, terms: tuple[str, ...], value: float | None, status: Status, bad: str, good: str
) -> Check:
    """`bad`, in which <terms> stands for the terms, if there are any; else `good`."""
    if not terms:
        return Check(name, "ok", good, value=value)
    return Check(name, status, bad.replace("<terms>", listing(terms, 5), 1), terms, value)


def of_any_run(problem: Problem, sample: Sample, fits: Fits) -> Iterator[Check]:
    spec = problem.spec
    if failed := errors_among(fits):
        names = tuple(problem.groups.name(group) for group in failed)
        message = (
            f"{listing(names)} could not be fitted, and the results there are NaN "
            f"({message_of(next(iter(failed.values()))).marked}). The other groups are unaffected."
        )
        yield Check("groups", "doubtful", message, names, len(failed))
    yield _failed_draws(problem, sample)
    for group, fit in fitted(fits).items():
        where = "" if spec.by is None else f"In {problem.groups.name(group)}: "
        yield from (Check("model", "doubtful", where + doubt) for doubt in fit.doubts)
        yield from (Check("model", "note", where + note) for note in fit.notes)
    if members := problem.members():
        yield from of_each({name: _of_rows(own) for name, own in members.items()})
        yield from of_columns(problem)
    else:
        yield from _of_rows(problem)
    if spec.functional.smooth and spec.by is not None and len(sample.roots) > 1:
        still = (sample.roots == 0).all(axis=0)
        if terms := named(
            problem, sample, still & ~(still | np.isnan(sample.estimate)).all(axis=0)
        ):
            message = (
                f"{listing(terms, 5)} has no spread, unlike the other groups. The bootstrap cannot "
                "allow for values that a group never took, such as its first event, so "
                "comparisons with it are too sure. A prior can supply them."
            )
            yield Check("no_spread", "doubtful", message, terms)


def of_each(checks: Mapping[str, Iterable[Check]]) -> list[Check]:
    """Several functionals' checks. One that holds for some of them names those."""
    owners: dict[Check, list[str]] = {}
    for name, own in checks.items():
        for check in own:
            owners.setdefault(check, []).append(name)
    return [
        check
        if len(names) == len(checks)
        else replace(
            check,
            message=f"In {listing(names)}: {Message(check.message).marked}",
            terms=tuple(f"{name}: {term}" for name in names for term in check.terms),
        )
        for check, names in owners.items()
    ]


def _of_rows(problem: Problem) -> Iterator[Check]:
    spec, census = problem.spec, problem.census
    if circular := circular_factors(spec.functional.inputs, problem.roles.offered):
        message = (
            f"The outcome is also on the right side of the formula, as {listing(circular)}, so it "
            "is used to explain itself and the intervals say nothing of the other terms' effects. "
            "Remove it there; a lagged outcome needs a column of its own."
        )
        yield Check("model", "doubtful", message, tuple(circular))
    if spec.unit is not None and census.units < FEW_CLUSTERS:
        message = (
            f"Column {spec.unit!r} has only {census.units} clusters. With fewer than "
            f"{FEW_CLUSTERS}, intervals are too short; read them as a lower bound."
        )
        yield Check("clusters", "doubtful", message, value=census.units)
    yield from of_data(problem)


def _failed_draws(problem: Problem, sample: Sample) -> Check:
    lost = np.isnan(sample.roots) & ~np.isnan(sample.estimate)
    count, total = int(lost.any(axis=(1, 2)).sum()), len(lost)
    return verdict(
        "failed_fits",
        named(problem, sample, lost.any(axis=0)),
        count,
        "doubtful",
        f"{count:,} of {total:,} draws failed for <terms>. They are "
        f"{option('NaN in .draws and ')}left out of the summaries, which may then be too narrow. "
        "Simplify the model, or look for rare levels and outliers.",
        "No fit failed.",
    )


def of_exact_run(
    problem: Problem, sample: Sample, sums: Mapping[int, InfluenceSums]
) -> Iterator[Check]:
    shape = (len(sample.terms),)
    variance = stacked({g: s.variance for g, s in sums.items()}, len(sample.estimate), shape)
    largest = stacked({g: s.largest for g, s in sums.items()}, len(sample.estimate), shape)
    with np.errstate(all="ignore"):
        yield concentration(problem, sample, largest / variance, NOTABLE_SHARE, "note")
    if sample.normal_sd is None:
        yield normality(problem, sample, np.sqrt(variance))


def concentration(
    problem: Problem, sample: Sample, share: np.ndarray, limit: float, status: Status
) -> Check:
    """Whether one unit carries more than `limit` of a term's variance."""
    noun, top = problem.spec.noun, worst(share)
    if top is None:
        return Check("concentration", "skipped", "The functional has no influence function here.")
    advice = "Look for outliers" + ("." if status == "note" else ", or use lossless or bucketed.")
    return verdict(
        "concentration",
        named(problem, sample, share > limit),
        top,
        status,
        f"A single {noun} carries up to {top:.0%} of the variance of <terms>. {advice}",
        f"No {noun} carries more than {max(top, 0.001):.1%} of a term's variance.",
    )


def spacing(problem: Problem, sample: Sample, spacings: Mapping[int, Spacing]) -> Check:
    """Whether the rows beside each quantile lie evenly enough for a density to describe them."""
    gaps = np.zeros(sample.estimate.shape)
    for group, found in spacings.items():
        gaps[group] = np.maximum(found.sd_gap / SPACING_SD_GAP, found.end_gap / SPACING_END_GAP)
    return verdict(
        "spacing",
        named(problem, sample, gaps > 1),
        worst(np.minimum(gaps, 100)),
        "doubtful",
        "The rows beside <terms> are few, heaped or unevenly spaced, so the posterior is lumpy or "
        "skewed, and this approximation smooths that over. Use lossless or bucketed.",
        "The rows beside each quantile are evenly spaced.",
    )


def root_moments(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The mean, sd, skewness and excess kurtosis of the roots that did not fail."""
    good = ~np.isnan(sample.roots)
    with np.errstate(all="ignore"):
        count = good.sum(axis=0)
        mean = np.where(good, sample.roots, 0).sum(axis=0) / count
        centred = np.where(good, sample.roots - mean, 0)
        sd = np.sqrt(np.square(centred).sum(axis=0) / count)
        standard = centred / sd
        squares = np.square(standard)
        skewness = (squares * standard).sum(axis=0) / count
        return mean, sd, skewness, np.square(squares).sum(axis=0) / count - 3


def normality(problem: Problem, sample: Sample, sandwich: np.ndarray) -> Check:
    """Whether the posterior differs from N(estimate, sandwich), by chance and a margin more."""
    draws = len(sample.roots)
    if draws < 100 or np.isnan(sandwich).all():
        return Check("normality", "skipped", "It takes 100 draws and an influence function.")
    mean, sd, skewness, kurtosis = root_moments(sample)
    with np.errstate(all="ignore"):
        gaps = [
            np.abs(mean / sd) / (0.1 + 3 * draws**-0.5),
            np.abs(sd / sandwich - 1) / (0.05 + 3 * (2 * draws) ** -0.5),
            np.abs(skewness) / (0.15 + 3 * (6 / draws) ** 0.5),
            np.abs(kurtosis) / (0.4 + 3 * (24 / draws) ** 0.5),
        ]
    gap = np.fmax.reduce(gaps)
    return verdict(
        "normality",
        named(problem, sample, gap > 1),
        worst(gap),
        "note",
        "The posterior of <terms> differs from its normal approximation: asymptotic would not do.",
        "The posterior is close to its normal approximation: asymptotic would serve as well.",
    )


def sd_errors(sample: Sample) -> float:
    """The worst Monte Carlo error of an sd, relative to it."""
    summary = summarize(sample)
    varies = summary["sd"] > 0
    return worst(summary["sd_mcse"][varies] / summary["sd"][varies]) or 0.0


def relative_error(sample: Sample) -> float:
    """The worst Monte Carlo error of an sd or an interval's length, relative to its size."""
    summary = summarize(sample)
    varies = summary["sd"] > 0
    length = (summary["upper"] - summary["lower"])[varies]
    of_length = np.hypot(summary["lower_mcse"], summary["upper_mcse"])[varies]
    errors = np.append(
        summary["sd_mcse"][varies] / summary["sd"][varies],
        of_length[length > 0] / length[length > 0],
    )
    return float(np.where(np.isnan(errors), np.inf, errors).max(initial=0))


def of_tolerance(sample: Sample, tolerance: float | None) -> Iterator[Check]:
    if tolerance is None:
        return
    error = relative_error(sample)
    if error <= tolerance:
        yield Check("tolerance", "ok", f"The relative error is {error:.3f}.", value=error)
    else:
        message = (
            f"The run ended at a relative error of {error:.3f}, above "
            f"{option('tolerance', tolerance)}. Allow more draws or more time."
        )
        yield Check("tolerance", "doubtful", message, value=error)


def of_checkpoint(checkpoint: Checkpoint | None) -> Iterator[Check]:
    if checkpoint is not None and checkpoint.stale:
        message = (
            f"{len(checkpoint.stale):,} of the checkpoint's entries answer passes that this "
            "version of bbdask does not make, so that work was done again."
        )
        yield Check("checkpoint", "note", message, value=len(checkpoint.stale))


def of_budget(
    problem: Problem, budget: float | None, elapsed: float, start: float | None
) -> Iterator[Check]:
    """`start` is the time spent on counting and shuffling rows, which a store would save."""
    if budget is None or elapsed <= budget + max(0.3, budget / 10):
        return
    message = f"The run took {elapsed:.1f} s, over its budget of {budget:g} s. "
    if start is not None and start > (elapsed - budget) / 2:
        message += (
            f"Counting and shuffling the rows took {start:.1f} s: do that once with "
            f"{option('bb.shuffle')}, and pass the store."
        )
        message += " Or use bucketed, which needs no shuffle." * problem.functional.out_of_core
    else:
        message += (
            "The least usable answer needed that long (a first call also compiles). Allow more "
            f"time, or lower {option('draws')} or any {option('subset_size')}."
        )
    yield Check("budget", "doubtful", message, value=elapsed)
