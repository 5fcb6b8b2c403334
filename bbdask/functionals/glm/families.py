"""The logistic and Poisson likelihoods, row by row."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bbdask.errors import FitError, InputError, option
from bbdask.weights.compiling import inline, kernel
from bbdask.weights.elementary import f32

# Beyond this many units of η, float32's exp overflows.
MAX_EXPONENT = 80.0
# A row `_UNDERFLOW` into a tail has no float32 mean, and must stay `_NEGLIGIBLE` into it.
_UNDERFLOW, _NEGLIGIBLE = 60.0, 45.0
# Columns of `RowTerms.extremes`, each a maximum over the rows of positive weight.
MISFIT, HARM, GAIN, OVERSHOOT = range(4)


class RowTerms(NamedTuple):
    """Weighted residuals and variances, draws × rows; and each draw's loss and extremes.

    MISFIT is negative if every row is on its outcome's side. HARM and GAIN are the last move
    of η against and with the outcome. OVERSHOOT is that move over the longest safe one.
    """

    residual: np.ndarray
    variance: np.ndarray
    loss: np.ndarray
    extremes: np.ndarray


@dataclass(frozen=True)
class Family:
    """Logistic if `binary`, else Poisson with the outcome in units of `unit`."""

    binary: bool
    outcome: str
    unit: float = 1.0
    has_offset: bool = False

    def regressors(self, data: np.ndarray) -> np.ndarray:
        return data[: -1 - self.has_offset]

    def offset(self, data: np.ndarray) -> np.ndarray | float:
        return data[-2] if self.has_offset else 0.0

    def predictor(self, beta: np.ndarray, data: np.ndarray) -> np.ndarray:
        """η for each row."""
        return beta @ self.regressors(data) + self.offset(data)

    def residuals(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's unweighted residual and variance. Overwrites η."""
        terms = self.terms(eta[None], np.zeros((1, len(y))), y, np.ones((1, len(y))))
        return terms.residual[0], terms.variance[0]

    def for_average(self, average: float) -> "Family":
        """The family in units that suit an outcome with this mean, which must not be extreme."""
        if average <= 0 or (self.binary and average >= 1):
            raise FitError(
                f"separation: the outcome {self.outcome!r} is {average:.0f} in every row, so "
                "the estimate is infinite; the model needs rows with other outcomes"
            )
        return self if self.binary else replace(self, unit=average)

    def check(self, y: np.ndarray) -> None:
        wrong = (y != 0) & (y != 1) if self.binary else y < 0
        if wrong.any():
            found = f"the outcome {self.outcome!r} has the value {y[wrong.argmax()]:.10g}"
            if self.binary:
                raise InputError(
                    f"{found}, but Logistic needs 0 and 1, or False and True; "
                    f"recode it, as in 'I(y > 0) ~ x', or for successes give {option('trials=')}"
                )
            raise InputError(f"{found}, but Poisson needs counts or amounts of 0 or more")

    def gains(self, move: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Positive where moving η like this for ever would only improve a row's fit."""
        return np.where(y == 0, -move, move if self.binary else -np.abs(move))

    def terms(
        self, eta: np.ndarray, move: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> RowTerms:
        """The likelihood at η, reached by `move`. All are draws × rows but y. Overwrites η."""
        # NumPy's float64 exp and log1p are vectorised, and Numba's are not.
        if self.binary:
            power = np.abs(eta)
            np.exp(np.negative(power, out=power), out=power)
            loss = np.vecdot(np.log1p(power), weights)
        else:
            eta -= math.log(self.unit)
            power = np.exp(np.minimum(eta, 300.0))
            loss = np.vecdot(power, weights)
        extremes = np.empty((len(eta), 4))
        y, weights = y / self.unit, np.require(weights, np.float64, ["C", "W"])
        _fill_terms(self.binary, eta, power, move, y, weights, loss, extremes)
        return RowTerms(eta, power, loss, extremes)

    def change_terms(self, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Per row a sign s, and float32 a, b and limit for `weigh_changes`.

        μ(η + Δ) − μ(η) = s·a·e/(1 + b·e) with e = expm1(sΔ), as long as sΔ ≤ limit.
        """
        if self.binary:
            sign, depth = np.copysign(1.0, -eta), np.abs(eta)
        else:
            sign, depth = np.ones(len(eta)), math.log(self.unit) - eta
        live = depth < _UNDERFLOW
        a = np.exp(np.minimum(-depth, MAX_EXPONENT)) * live
        b = a / (1 + a) if self.binary else np.zeros(len(eta))
        a = b * (1 - b) if self.binary else a
        limit = np.where(live, MAX_EXPONENT, depth - _NEGLIGIBLE)
        return sign, a.astype(f32), b.astype(f32), limit.astype(f32)


@kernel
def _fill_terms(
    binary: bool,
    eta: np.ndarray,
    power: np.ndarray,
    move: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    loss: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """Turn η into residuals and `power` into variances, and complete the loss."""
    for d in range(len(eta)):
        misfit, harm, gain, overshoot, linear = -np.inf, -np.inf, -np.inf, 1.0, 0.0
        for i in range(len(y)):
            here, e, step, w = eta[d, i], power[d, i], move[d, i], weights[d, i]
            if binary:
                sign = 2 * y[i] - 1
                wrong, risk = -sign * here, -sign * step
                against, likelier = risk, 1 / (1 + e)
                residual = sign * likelier * max(e, np.float64(wrong > 0))
                variance = e * likelier * likelier
                linear += w * max(wrong, 0.0)
            else:
                wrong, risk = 1.0, step
                against = abs(step) if y[i] > 0 else step
                residual, variance = y[i] - e, e
                linear -= w * y[i] * here
            eta[d, i], power[d, i] = w * residual, w * variance
            if w > 0:
                misfit, harm, gain = max(misfit, wrong), max(harm, against), max(gain, -against)
                if risk > 2 * overshoot:
                    # Newton's step out of an exponential tail is about expm1 of the right one.
                    overshoot = max(overshoot, risk / max(abs(here - step), math.log1p(risk)))
        loss[d] += linear
        extremes[d, MISFIT], extremes[d, HARM] = misfit, harm
        extremes[d, GAIN], extremes[d, OVERSHOOT] = gain, overshoot


@inline
def expm1(x: Any) -> Any:
    """eˣ − 1 of a float32, to a few units in the last place. x is clipped to ±80."""
    scale, series = exp_parts(x)
    return scale * series + (scale - f32(1))


@inline
def exp_parts(x: Any) -> tuple[Any, Any]:
    """2ᵏ and expm1(r), for x = k·log 2 + r."""
    # Adding 1.5·2²³ rounds to k.
    x = min(max(x, f32(-MAX_EXPONENT)), f32(MAX_EXPONENT))
    shifted = f32(x * f32(1.4426950408889634) + f32(12582912))
    k = shifted - f32(12582912)
    r = (x - k * f32(0.693359375)) + k * f32(2.1219444005469057e-4)
    tail = f32(1 / 24) + r * (f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040)))
    series = r + r * r * (f32(1 / 2) + r * (f32(1 / 6) + r * tail))
    exponent = np.int32(shifted.view(np.int32) + np.int32(127))
    return np.int32(exponent << np.int32(23)).view(np.float32), series


@kernel
def weigh_changes(
    noise: np.ndarray,
    moves: np.ndarray,
    mean: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    limit: np.ndarray,
) -> None:
    """Overwrite `noise` with weight × change in μ (see `change_terms`); NaN past the limit."""
    for d in range(len(noise)):
        row, move = noise[d], moves[d]
        for i in range(len(row)):
            e, weight = expm1(move[i]), mean[i] + row[i]
            change = weight * (a[i] * e / (f32(1) + b[i] * e))
            row[i] = f32(np.nan) if (move[i] > limit[i]) & (weight > 0) else change
