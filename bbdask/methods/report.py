"""The last step of every method: a `Posterior`, and one warning for all that is doubtful."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bbdask.errors import warn
from bbdask.methods.grouped import Fits, fitted, stacked
from bbdask.methods.problem import Problem
from bbdask.posterior.diagnostics import Check, Diagnostics
from bbdask.posterior.record import Run, Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.posterior.summaries import summarize


def estimates_of(problem: Problem, fits: Fits, terms: Sequence[str]) -> np.ndarray:
    values = {group: fit.estimate for group, fit in fitted(fits).items()}
    return stacked(values, problem.view.group_count, (len(terms),))


def sample_of(problem: Problem, fits: Fits, roots: np.ndarray, **rest: Any) -> Sample:
    terms = problem.require_a_fit(fits).terms
    return Sample(
        terms=terms,
        by=problem.common.by,
        groups=problem.view.by_values,
        estimate=estimates_of(problem, fits, terms),
        roots=roots,
        **rest,
    )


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


def report(
    problem: Problem,
    sample: Sample,
    checks: Sequence[Check],
    method: str,
    replay: Mapping[str, Any],
    steps: Sequence[Step],
    reason: str = "",
) -> Posterior:
    """`replay` holds the method's own options, and the last step is the end of the run."""
    common, diagnostics = problem.common, Diagnostics(checks)
    run = Run(
        method=method,
        model=common.describe(),
        seed=common.seed,
        n=problem.census.rows,
        n_dropped=problem.census.dropped,
        sample_coverage=steps[-1].coverage,
        elapsed=steps[-1].elapsed,
        options={**replay, **common.replayed()},
        reason=reason,
        with_prior=common.prior is not None,
        steps=tuple(steps),
    )
    if diagnostics.doubtful:
        warn("\n".join(check.message for check in diagnostics.doubtful))
    return Posterior(sample, run, diagnostics)
