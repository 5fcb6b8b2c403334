"""The solution of a user's estimating equations, by Newton's method on finite differences."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bbdask.errors import FitError, InputError, listing
from bbdask.functionals.custom.functions import NUMERICAL_ERRORS
from bbdask.functionals.linalg.scatter import Scatter
from bbdask.functionals.protocol import Block
from bbdask.rounds import Program, Sweep

MAX_STEPS = 60
# Both in standard errors: the step of a finite difference, and the last step of Newton's method.
DIFFERENCE = 1e-3
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Score:
    """A user's `score(frame, theta)`, giving parameters × rows."""

    function: Callable[[pd.DataFrame, np.ndarray], Any]

    def strictly(self, frame: pd.DataFrame, theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            value = self.function(frame.copy(deep=False), theta.copy())
        try:
            values = np.asarray(value, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"score must give rows × parameters numbers: {error}") from error
        shape = (len(frame), len(theta))
        if values.shape != shape and (values.shape, len(theta)) != (shape[:1], 1):
            raise InputError(
                f"score must give rows × parameters values, here {shape}, but gave shape "
                f"{values.shape}; np.column_stack builds that shape"
            )
        return values.reshape(shape).T

    def __call__(self, frame: pd.DataFrame, theta: np.ndarray) -> np.ndarray:
        """NaN where the function refuses a trial value of θ."""
        try:
            return self.strictly(frame, theta)
        except InputError:
            raise
        except NUMERICAL_ERRORS:
            return np.full((len(theta), len(frame)), np.nan)

    def difference(self, frame: pd.DataFrame, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Each row's central difference: its Jacobian times `step`."""
        return (self(frame, theta + step) - self(frame, theta - step)) / 2


class Probe(NamedTuple):
    """At θ: the scores' scatter, and the mean and rms of their differences, scores × steps."""

    theta: np.ndarray
    steps: np.ndarray
    scatter: Scatter
    slopes: np.ndarray
    changes: np.ndarray

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.changes).all() and np.isfinite(self.scatter.triangular).all())

    def weakest(self) -> tuple[float, np.ndarray]:
        """The equilibrated Jacobian's least singular value, and each parameter's share in it."""
        rows = _zeros_to_one(np.linalg.norm(self.changes, axis=1))[:, None]
        columns = _zeros_to_one(np.linalg.norm(self.changes / rows, axis=0))
        _, values, vectors = np.linalg.svd(self.slopes / rows / columns)
        share = self.steps @ (vectors[-1] / columns) / np.linalg.norm(self.steps, axis=1)
        return values[-1], np.abs(share)


def solve_equations(score: Score, terms: tuple[str, ...], start: np.ndarray) -> Program[tuple]:
    """The θ that zeroes the mean score, a regular factor of its covariance, and −J⁻¹ there."""
    here = yield from _first_probe(score, start)
    previous, tries = None, 0
    for _ in range(MAX_STEPS):
        if not here.is_finite():
            raise FitError(f"score is NaN or infinite at or next to {_shown(terms, here.theta)}")
        step = measure = None
        if here.weakest()[0] > 1e-15:
            inverse = -here.steps @ np.linalg.inv(here.slopes)
            (basis, settled), step = _basis(here, inverse), inverse @ here.scatter.mean
            measure = np.linalg.solve(basis, inverse)  # from a score to standard errors
            length = np.linalg.norm(measure @ here.scatter.mean)
            near = length < 1e-3
            if near and settled and previous is not None:
                # A Jacobian that changes with the steps that measure it is only their error.
                drift = np.linalg.solve(here.steps, previous @ here.slopes) + np.eye(len(terms))
                tries += 1  # rounding may keep the steps from getting any shorter
                if np.abs(drift).max() < 0.2 and (length < TOLERANCE or tries > 3):
                    return here.theta + step, basis, inverse
                if tries > 5:
                    break
            trial = yield from _probe(score, here.theta + step, DIFFERENCE * basis)
            if trial.is_finite() and (
                near or np.linalg.norm(measure @ trial.scatter.mean) < 0.75 * length
            ):
                here, previous = trial, inverse
                continue
        theta = yield from _line_search(score, here, step, measure)
        if theta is None:
            break
        here, previous = (yield from _first_probe(score, theta)), None
    raise _failure(terms, here)


def _line_search(
    score: Score, here: Probe, step: np.ndarray | None, measure: np.ndarray | None
) -> Program[np.ndarray | None]:
    """A better point, where Newton's full step is no good or there is none."""
    best = None
    if step is not None and measure is not None:
        points = here.theta + 0.5 ** np.arange(40)[:, None] * step
        means = yield from _means(score, points)
        with np.errstate(all="ignore"):
            left = np.nan_to_num(np.linalg.norm(means @ measure.T, axis=1), nan=np.inf)
        share = left.min() / np.linalg.norm(measure @ here.scatter.mean)
        best = points[left.argmin()] if share < 0.999 else None
        if share < 0.75:
            return best
    crossing = yield from _sign_change(score, here)
    return best if crossing is None else crossing


def _failure(terms: tuple[str, ...], last: Probe) -> FitError:
    least, share = last.weakest() if last.is_finite() else (1.0, np.ones(len(terms)))
    if least < 1e-7:
        culprits = listing(terms[j] for j in np.flatnonzero(share >= 0.1 * share.max()))
        return FitError(
            f"the Jacobian of score is singular in {culprits} at {_shown(terms, last.theta)}: "
            "the equations have no root or do not pin these down, or score is a step function; "
            "remove a parameter, centre the predictors, or give a nearer start"
        )
    return FitError(
        f"the equations have no root that could be found; the search ended at "
        f"{_shown(terms, last.theta)}; check score, or give a nearer start"
    )


def _shown(terms: tuple[str, ...], theta: np.ndarray) -> str:
    return ", ".join(f"{term} = {value:.6g}" for term, value in zip(terms, theta, strict=True))


def _zeros_to_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


def _basis(probe: Probe, inverse: np.ndarray) -> tuple[np.ndarray, bool]:
    """Directions of about one standard error, uncorrelated so that differences are accurate.

    They shrink gradually, lest they see only rounding. The flag says that they have finished.
    """
    spread = probe.scatter.triangular / math.sqrt(probe.scatter.weight)
    rounding = 1e-14 * probe.changes @ np.abs(np.linalg.solve(probe.steps, probe.theta))
    spread = spread * (np.linalg.norm(spread, axis=0) > rounding)  # a perfect fit has none
    factor = inverse @ spread.T / math.sqrt(probe.scatter.rows)
    sds, before = np.linalg.norm(factor, axis=1), np.linalg.norm(probe.steps, axis=1) / DIFFERENCE
    vectors, values, _ = np.linalg.svd(factor / _zeros_to_one(sds)[:, None])
    values[values < 1e-8] = 1.0  # a parameter that is a function of others has no noise of its own
    wanted = np.maximum(np.where(sds > 0, sds, before), 1e-8 * np.abs(probe.theta))
    sizes = np.maximum(wanted, 1e-3 * before)
    return sizes[:, None] * vectors * values, bool((sizes <= wanted).all())


def _first_probe(score: Score, theta: np.ndarray) -> Program[Probe]:
    """Probe along each parameter, with steps resized until the scores change by about 1e-4."""
    sizes, least = 1e-4 * np.where(theta == 0, 1.0, np.abs(theta)), 1e-11 * np.abs(theta)
    for _ in range(8):
        probe = yield from _probe(score, theta, np.diag(sizes))
        if not np.isfinite(probe.scatter.triangular).all():
            break
        rms = np.linalg.norm(probe.scatter.uncentred(), axis=0)[:, None]
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(np.where(probe.changes == 0, 0, probe.changes / rms), nan=1e2)
        # A score that is the same in every row may be near 0, so any step looks long to it.
        varies = np.abs(probe.scatter.triangular).max(axis=0) > 0
        judges = varies[:, None] | ~np.isfinite(probe.changes)
        change = shares.max(axis=0)
        long = (shares * judges).max(axis=0) > 3e-2
        wrong = (long & (sizes > least)) | (change < 1e-7)
        if not wrong.any():
            break
        sizes = np.maximum(np.where(wrong, sizes * 1e-4 / change.clip(1e-8, 1e2), sizes), least)
    return probe


def _probe(score: Score, theta: np.ndarray, steps: np.ndarray) -> Program[Probe]:
    steps = (theta[:, None] + steps) - theta[:, None]  # what floating point can represent
    visit = partial(_differences, score, theta, steps)
    scatter, slopes, squares = yield Sweep(visit, "differences")
    return Probe(theta, steps, scatter, slopes / scatter.weight, np.sqrt(squares / scatter.weight))


def weighted_rows(block: Block) -> Block | None:
    """The rows of positive mean weight: a score may be anything in the others."""
    rows = np.flatnonzero(block.weights.mean)
    if len(rows) == len(block):
        return block
    return block.take(rows) if len(rows) else None


@np.errstate(all="ignore")
def _differences(score: Score, theta: np.ndarray, steps: np.ndarray, whole: Block) -> Any:
    if (block := weighted_rows(whole)) is None:
        return None
    weights, slopes, squares = block.weights.mean, np.empty(steps.shape), np.empty(steps.shape)
    for j, step in enumerate(steps.T):
        change = score.difference(block.data, theta, step)
        slopes[:, j], squares[:, j] = change @ weights, np.square(change) @ weights
    values = score(block.data, theta)
    if np.abs(values).max() < 1e150:
        return Scatter.of(values, weights), slopes, squares
    lost = np.full(steps.shape, np.nan)
    return Scatter(len(block), float(weights.sum()), lost[0], lost), lost, lost


def _means(score: Score, points: np.ndarray) -> Program[np.ndarray]:
    """The mean score at each point."""
    totals, weight = yield Sweep(partial(_totals, score, points), "score totals")
    return totals / weight


@np.errstate(all="ignore")
def _totals(score: Score, points: np.ndarray, whole: Block) -> Any:
    if (block := weighted_rows(whole)) is None:
        return None
    weights = block.weights.mean
    return np.array([score(block.data, point) @ weights for point in points]), weights.sum()


def _sign_change(score: Score, here: Probe) -> Program[np.ndarray | None]:
    """The nearest point along ±S⁻¹g where the mean score g turns, S being its second moment.

    This needs no Jacobian, so it crosses the flat parts of a bounded score such as Huber's.
    """
    factor = here.scatter.uncentred()
    sizes = _zeros_to_one(np.linalg.norm(factor, axis=0))
    whiten = np.linalg.pinv(factor / sizes, 1e-10).T / sizes
    whitened = whiten @ here.scatter.mean
    if whitened @ whitened * here.scatter.rows < 1e-6:
        return None
    direction = whitened @ whiten
    ladder = np.outer(8.0 ** np.arange(-12, 16), [1, -1]).ravel()
    low, high = 0.0, 0.0
    for _ in range(3):
        lengths = np.linspace(low, high, 17)[1:] if high else ladder
        means = yield from _means(score, here.theta + lengths[:, None] * direction)
        with np.errstate(all="ignore"):
            turned = np.flatnonzero(means @ direction < 0)
        if not len(turned):
            return None
        gap = (high - low) / 16 if high else lengths[turned[0]]
        low, high = lengths[turned[0]] - gap, lengths[turned[0]]
    # Scores that are no gradient can turn while they grow.
    if np.linalg.norm(whiten @ means[turned[0]]) > 2 * np.linalg.norm(whitened):
        return None
    return here.theta + (low + high) / 2 * direction
