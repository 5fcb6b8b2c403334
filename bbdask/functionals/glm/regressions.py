"""Logistic and Poisson regression."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import lapack

from bbdask.errors import FitError
from bbdask.functionals import checks
from bbdask.functionals.absorbed.poisson import fit_absorbed_poisson
from bbdask.functionals.glm import separation
from bbdask.functionals.glm.coded import fit_coded_glm
from bbdask.functionals.glm.draws import GLMFit, likelihood
from bbdask.functionals.glm.families import Family
from bbdask.functionals.linalg.newton import MAX_OVERSHOOT
from bbdask.functionals.linalg.scatter import Scatter, block_scatter
from bbdask.functionals.protocol import Block, Fit, Formula, Functional, Layout, Link
from bbdask.rounds import Program, Sweep

MAX_STEPS = 150
# The predicted error of the estimate, in about its sds.
TOLERANCE = 1e-7


class _Regression(Functional):
    binary: ClassVar[bool]
    cannot_absorb: ClassVar[str] = ""
    takes_codes = True
    inputs: Formula
    link: Link

    def __init__(self, formula: str, *, offset: str | None = None) -> None:
        self.formula = checks.text(formula, "formula")
        self.offset = checks.optional_text(offset, "offset")
        self.inputs = Formula(
            formula, offset=offset, offset_apart=True, cannot_absorb=self.cannot_absorb
        )

    def _family(self, layout: Layout) -> Family:
        return Family(self.binary, layout.parts["outcome"][0], has_offset="offset" in layout.parts)

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        terms, family = layout.parts["terms"], self._family(layout)
        if layout.levels:
            return (yield from fit_absorbed_poisson(layout, family))
        if layout.entries:
            return (yield from fit_coded_glm(layout, family))
        scatter = yield Sweep(partial(_checked_scatter, family), "scatter")
        scatter.require_full_rank(terms)
        family = family.for_average(float(scatter.mean[-1]))
        return (yield from _maximise(family, terms, scatter, start))

    def cells(self, layout: Layout, data: Any) -> Mapping[str, np.ndarray]:
        terms = layout.parts["terms"]
        return separation.outcome_cells(self._family(layout), terms, data[len(layout.levels) :])


class Logistic(_Regression):
    """Logistic regression: the β with Σ wᵢ(yᵢ − μᵢ)xᵢ = 0, where μ = 1/(1 + exp(−xᵀβ)).

    Data in which some terms predict the outcome perfectly (separation) is refused.

    Parameters
    ----------
    formula : str
        Such as ``"I(arr_delay > 15) ~ distance + carrier"``. The outcome must be 0 or 1, or
        Boolean.
    trials : str, optional
        A column with each row's number of trials, of which the outcome then counts the
        successes. The posterior is that of a table with one row for each trial.
    offset : str, optional
        A column or an expression whose coefficient is 1, like ``offset(...)`` in the formula.

    Examples
    --------
    >>> import bbdask as bb
    >>> data = {"x": [0, 0, 1, 1, 1] * 40, "y": [0, 1, 0, 1, 1] * 40}
    >>> post = bb.lossless(bb.Logistic("y ~ x"), data, seed=0)
    >>> float(post.summary().loc["x", "estimate"].round(4))  # the odds double
    0.6931
    """

    binary, link = True, "logit"
    cannot_absorb = (
        "Logistic cannot absorb effects: where levels have few rows, estimating theirs biases "
        "every other coefficient, however many levels there are (the incidental parameter "
        "problem). Linear and Poisson can"
    )

    def __init__(
        self, formula: str, *, trials: str | None = None, offset: str | None = None
    ) -> None:
        super().__init__(formula, offset=offset)
        self.trials = checks.optional_text(trials, "trials")


class Poisson(_Regression):
    """Poisson regression: the β with Σ wᵢ(yᵢ − μᵢ)xᵢ = 0, where μ = exp(xᵀβ).

    The posterior does not assume that the variance equals the mean.

    Parameters
    ----------
    formula : str
        Such as ``"visits ~ age + region"``. The outcome must not be negative, and need not be
        whole. Factors after a bar are absorbed, as for `Linear`.
    offset : str, optional
        A column or an expression whose coefficient is 1, such as ``"log(exposure)"``; the same
        as ``offset(...)`` in the formula.

    Examples
    --------
    >>> import bbdask as bb
    >>> data = {"x": [0, 0, 1, 1] * 50, "y": [0, 2, 1, 5] * 50}
    >>> post = bb.lossless(bb.Poisson("y ~ x"), data, seed=0)
    >>> float(post.summary().loc["x", "estimate"].round(4))  # the mean triples
    1.0986
    """

    binary, link = False, "log"


def _checked_scatter(family: Family, block: Block) -> Scatter:
    family.check(block.data[-1])
    return block_scatter(block)


def _null_model(family: Family, scatter: Scatter) -> tuple[Any, ...]:
    """The fit with a constant mean, its loss, its whitening, and Newton's step from it."""
    factor, average = scatter.uncentred(), scatter.mean[-1] / family.unit
    whiten = np.linalg.inv(factor[:-1, :-1]).T
    ones, outcome = whiten @ scatter.mean[:-1], factor[:-1, -1] / family.unit
    has_constant = ones @ ones > 1 - 1e-6
    if family.binary:
        mean = average if has_constant else 0.5
        eta, variance = math.log(mean / (1 - mean)), mean * (1 - mean)
        loss = -math.log1p(-mean) - average * eta
    else:
        mean = variance = 1.0 if has_constant else 1 / family.unit
        eta, loss = math.log(mean * family.unit), mean - math.log(mean)
    step = (outcome - mean * ones) @ whiten / variance
    return eta * ones @ whiten, loss * scatter.weight, whiten / math.sqrt(variance), step


def _maximise(
    family: Family, terms: tuple[str, ...], scatter: Scatter, start: np.ndarray | None
) -> Program[GLMFit]:
    """Damped Newton. Each Hessian whitens the next sweep, so none is ill-conditioned."""
    with_offset, scatter = scatter, scatter.select([*range(len(terms)), -1])
    beta, least_loss, whiten, move = _null_model(family, scatter)
    if family.has_offset:  # start where the terms take up as much of it as they can
        factor = with_offset.uncentred()[: len(terms)]
        beta = beta - np.linalg.solve(factor[:, :-2], factor[:, -2])
        least_loss, move = math.inf, 0 * move
    fallback = None  # the step to fall back on if `start` is no good
    if start is not None and np.isfinite(start).all():
        move, fallback = start - beta, move
    leading = partial(separation.leading_terms, terms, scatter)
    identity, last_length, flat_steps, undamped = np.eye(len(terms)), 0.0, 0, False
    for _ in range(MAX_STEPS):
        sweep = Sweep(partial(likelihood, family, whiten, beta + move, move), "likelihood")
        score, hessian, loss, extremes = yield sweep
        misfit, harm, gain, overshoot = extremes.value
        if misfit < 0 and not family.has_offset:
            raise separation.error(family, leading(beta + move), "all")
        score, hessian = score / scatter.weight, hessian / scatter.weight
        factor, singular = lapack.dpotrf(hessian, lower=True)
        drift = float(np.abs(hessian - identity).max())
        if gain > 0.5 and (singular or (harm < 0.02 and np.linalg.eigvalsh(hessian)[0] < 0.6)):
            flat_steps += 1
            if flat_steps.bit_count() == 1:  # an extreme value looks the same for many steps
                found = yield from separation.find_direction(family, move, harm)
                if found is not None:
                    raise separation.error(family, leading(found), "some")

        # Near the optimum the loss is all rounding, but then no row moves far.
        better = loss < least_loss or max(harm, gain) < 0.1 or (undamped and drift < 0.1)
        if singular or not better or (fallback is None and overshoot >= MAX_OVERSHOOT):
            move = move / max(overshoot, 2) if fallback is None else fallback
            fallback, undamped = None, False
            continue
        inverse = lapack.dtrtri(factor, lower=True)[0]
        whiten, step = inverse @ whiten, inverse @ score
        beta, move, least_loss, fallback = beta + move, step @ whiten, loss, None
        length = math.sqrt(step @ step)
        # The Hessian changes in proportion to the step, and leaves that share of it to do.
        hessian_error = drift * min(1.0, length / last_length) if last_length else drift
        error = length * hessian_error * math.sqrt(scatter.rows)
        if undamped and drift < 0.2 and error < TOLERANCE:
            return GLMFit(
                terms=terms,
                estimate=beta + move,
                basis=whiten.T,
                family=family,
                weight=scatter.weight,
                hessian_error=hessian_error,
            )
        last_length, undamped = length, True
    raise FitError(
        f"the fit did not converge in {MAX_STEPS} steps, and was still moving "
        f"{leading(move)}; look for near separation or extreme values"
    )
