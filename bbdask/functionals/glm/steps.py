"""Newton's method for many draws at once, each with its own Hessian in a sparse form.

The draws lie along the last axis of every array, as in `linalg/gather.py`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from bbdask.functionals.glm.families import Family, exp_parts
from bbdask.rounds import Program
from bbdask.weights.compiling import kernel
from bbdask.weights.elementary import exp, f32, log

# A step that puts a row's η this far on the wrong side is refused, even if the loss fell.
MAX_RISK = 12.0

# From the draws' numbers in the batch, their points and the moves that led there: the losses, the
# `extremes` of `weigh_rows`, and a tuple of any other sums.
Evaluate: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], Program[tuple[Any, ...]]]
# From the numbers, the points, those sums, and the most that a whole step just moved any η (or
# inf): the next steps, and which of them are the last.
NextSteps: TypeAlias = Callable[
    [np.ndarray, np.ndarray, list[np.ndarray], np.ndarray], Program[tuple[np.ndarray, np.ndarray]]
]


def damped_newton(
    evaluate: Evaluate, next_steps: NextSteps, start: np.ndarray, most: int
) -> Program[np.ndarray]:
    """From parameters × draws, the optima; NaN where `most` evaluations did not find one."""
    count, points, steps = start.shape[1], start.copy(), np.zeros(start.shape)
    at, damping, losses = np.arange(count), np.ones(count), np.full(count, np.inf)
    solved = np.zeros(count, bool)
    for sweep in range(most):
        moves = steps[:, at] * damping[at]
        trial = points[:, at] + moves
        loss, (longest, risk), sums = yield from evaluate(at, trial, moves)
        # A step that moves no η by more than 1 is sure to lower the loss, if only by rounding.
        better = np.isfinite(loss) & ((longest <= 1) | ((loss < losses[at]) & (risk < MAX_RISK)))
        whole = np.where((damping[at] == 1) & (sweep > 0), longest, np.inf)
        if len(moved := at[better]):
            own = sums if better.all() else [each[..., better] for each in sums]
            points[:, moved], losses[moved] = trial[:, better], loss[better]
            found = yield from next_steps(moved, points[:, moved], own, whole[better])
            steps[:, moved], solved[moved] = found
        # Newton's step out of an exponential tail is about expm1 of the right one.
        risk = np.fmax(risk, 2.5)
        damping[at] = np.where(better, 1.0, damping[at] * np.log1p(risk) / risk)
        at = at[~solved[at] & np.isfinite(losses[at] + steps[:, at].sum(axis=0))]
        if not len(at):
            break
    return np.where(solved, points + steps, np.nan)


def weigh_rows(
    family: Family,
    eta: np.ndarray,
    y: np.ndarray,
    tiles: tuple[np.ndarray, np.ndarray, np.ndarray],
    loss: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """From tiles of (weights, shifts of η, the last moves), make (variances, residuals, ·).

    Both are weighted. It adds to the `loss`, and raises the `extremes`: the longest move, and the
    most that one put a row on the wrong side.
    """
    eta, y = eta - math.log(family.unit), y / family.unit
    (_logistic_rows if family.binary else _poisson_rows)(eta, y, *tiles, loss, *extremes)


@kernel
def _logistic_rows(
    eta: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    moves: np.ndarray,
    loss: np.ndarray,
    longest: np.ndarray,
    risk: np.ndarray,
) -> None:
    for i in range(len(y)):
        sign, base, counts = 2 * y[i] - 1, eta[i], np.float64(weights[i, 0] > 0)
        for d in range(len(loss)):
            wrong, w, against = -sign * (base + shifts[i, d]), weights[i, d], -sign * moves[i, d]
            odds = exp(-abs(wrong))
            likelier = 1 / (1 + odds)
            shifts[i, d] = w * sign * likelier * max(odds, np.float64(wrong > 0))
            weights[i, d] = w * odds * likelier * likelier
            loss[d] += w * (max(wrong, 0.0) + log(f32(1 + odds)))
            longest[d] = max(longest[d], abs(against) * counts)
            risk[d] = max(risk[d], min(against, wrong) * counts)


@kernel
def _poisson_rows(
    eta: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    moves: np.ndarray,
    loss: np.ndarray,
    longest: np.ndarray,
    risk: np.ndarray,
) -> None:
    for i in range(len(y)):
        outcome, base, counts = y[i], eta[i], np.float64(weights[i, 0] > 0)
        ample = math.log(max(outcome, 1.0))
        for d in range(len(loss)):
            here, w, move = base + shifts[i, d], weights[i, d], moves[i, d]
            mean = exp(min(here, 300.0))
            shifts[i, d], weights[i, d] = w * (outcome - mean), w * mean
            loss[d] += w * (mean - outcome * here)
            longest[d] = max(longest[d], abs(move) * counts)
            risk[d] = max(risk[d], min(move, here - ample) * counts)


@kernel
def scale_by_mean(weights: np.ndarray, eta: np.ndarray, shifts: np.ndarray) -> None:
    """The variances of `_poisson_rows` alone, to the precision of the weights."""
    for i in range(len(eta)):
        for d in range(weights.shape[1]):
            if weights.itemsize == 4:
                scale, series = exp_parts(f32(eta[i] + shifts[i, d]))
                weights[i, d] *= scale * series + scale
            else:
                weights[i, d] *= exp(min(eta[i] + shifts[i, d], 300.0))
