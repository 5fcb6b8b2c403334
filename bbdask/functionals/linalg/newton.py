"""Solve every draw's estimating equations at once, in a few sweeps.

The draws first step with the Jacobian of the plain fit, each improving it by Broyden's updates.
Those that this does not serve then take damped Newton steps with Jacobians of their own. What
happens to a draw never depends on which other draws were asked for.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import ClassVar, TypeAlias

import numpy as np

from bbdask.functionals.linalg.products import batches, solve_each
from bbdask.functionals.protocol import NEIGHBOURS, Block, BucketNoise, Fit
from bbdask.rounds import Largest, Program, Sweep
from bbdask.weights.tiles import KeyedWeights

# The predicted error at which a draw stops, in posterior sds. The promise is 0.001.
TOLERANCE = 2e-4
MAX_BROYDEN_SWEEPS = 10
MAX_NEWTON_SWEEPS = 100
# Broyden's method is given up if a step leaves more than this share of the score.
MAX_CONTRACTION = 0.45
# A step this many times as long as its rows can bear is refused, even if the loss fell.
MAX_OVERSHOOT = 4.0
JACOBIAN_CELLS = 2**21

# For each draw: its score, minus its Jacobian, its loss, and how far the last move overshot.
Derivatives: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray | None, Largest | None]


@dataclass(frozen=True)
class _Unseen:
    """The score of the rows that the sweeps do not visit: offset + noise − slope·δ."""

    noise: BucketNoise
    offset: np.ndarray
    slope: np.ndarray

    def score(self, draws: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.offset + self.noise(draws) - points @ self.slope.T


@dataclass(frozen=True, kw_only=True)
class NewtonFit(Fit):
    """The zero of a weighted score, in coordinates δ with θ = estimate + basis·δ.

    Scores are scaled so that their Jacobian in δ is −I at δ = 0 under the mean weights.
    """

    basis: np.ndarray
    #: The relative error of `linearised` and `scores`, and the least δ that rounding lets one see.
    rounding: ClassVar[float]
    resolution: ClassVar[float]

    @abstractmethod
    def linearised(self, draws: np.ndarray, block: Block) -> tuple[np.ndarray, ...]:
        """Three sums at δ = 0: the score, the curvature's gradients, and each draw's noise.

        The first two are under the mean weights. Row j of the second is the gradient in δ of
        the log curvature along `axes[j]`, or 0 if unknown. The third is draws × (2·terms + 1):
        the score, the curvature along each of `axes`, and a sum of the score's size whose
        rows cannot cancel, which sets the rounding.
        """

    @abstractmethod
    def scores(
        self, draws: np.ndarray, points: np.ndarray, at_zero: np.ndarray
    ) -> Program[np.ndarray]:
        """Each draw's score at its own point, given that at δ = 0. NaN where out of reach."""

    @abstractmethod
    def derivatives(
        self, draws: np.ndarray, points: np.ndarray, moves: np.ndarray, block: Block
    ) -> Derivatives:
        """What Newton's method needs, in float64, at points that were reached by `moves`."""

    @property
    def loss_scale(self) -> float:
        """The loss of `derivatives` has minus this times the score for its gradient."""
        return 1.0

    @cached_property
    def axes(self) -> np.ndarray:
        """For each term, the unit vector in δ along which it changes fastest."""
        return self.basis / _lengths(self.basis)[:, None]

    def roots(self, draws: np.ndarray, light: BucketNoise | None = None) -> Program[np.ndarray]:
        size = len(self.terms)
        # A draw's neighbours show the posterior's scale, whatever the units and the shape of the
        # weights. A lone draw makes do with the four whose weights are generated together.
        width = NEIGHBOURS if len(draws) > 1 else 4
        runs, run_of = np.unique(draws // width, return_inverse=True)
        neighbours = (width * runs[:, None] + np.arange(width, dtype=runs.dtype)).ravel()
        place = width * run_of + (draws % width).astype(np.intp)
        visit = partial(self._first_sweep, neighbours)
        residual, gradients, noise, prior = yield Sweep(visit, "first newton step")
        unseen = None
        if light is not None:
            seen = yield Sweep(self._mean_jacobian, "mean jacobian")
            unseen = _Unseen(light, -residual, np.eye(size) - seen)
            noise[:, :size] += light(neighbours)
            residual = np.zeros(size)
        sds = _lengths((self.axes @ noise[:, :size].T).reshape(size, -1, width)) / width**0.5
        radius = np.maximum(TOLERANCE * sds.min(axis=0)[run_of], self.resolution)
        magnitude = _lengths(noise[:, -1].reshape(-1, width))[run_of] / width**0.5
        noise = noise[place] if prior is None else noise[place] + prior[place]
        at_zero, curvature = residual + noise[:, :size], 1 + noise[:, size:-1]
        precise = self.rounding * np.maximum(_lengths(at_zero), magnitude) < radius
        regular = precise & (curvature.min(axis=1) > 0.25) & (curvature.max(axis=1) < 3)

        broyden = self._broyden(draws, at_zero, curvature, gradients, radius, regular, unseen)
        points, solved = yield from broyden
        if not solved.all():
            left = np.flatnonzero(~solved)
            for run in batches(len(left), size * size, JACOBIAN_CELLS):
                at = left[run]
                points[at] = yield from self._damped_newton(
                    draws[at], points[at], radius[at], unseen
                )
        return points @ self.basis.T

    def _mean_jacobian(self, block: Block) -> np.ndarray | None:
        if not isinstance(block.weights, KeyedWeights):
            return None
        still = replace(block, weights=replace(block.weights, still=True))
        origin = np.zeros((1, len(self.terms)))
        return self.derivatives(np.arange(1), origin, origin, still)[1][0]

    def _first_sweep(self, draws: np.ndarray, block: Block) -> tuple[np.ndarray | None, ...]:
        """A prior's atoms are kept apart: they shift the draws, and would inflate the scale."""
        sums = self.linearised(draws, block)
        return (*sums, None) if block.weights.mean.any() else (None, None, None, sums[-1])

    def _curvature_bound(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The share of the curvature along each of `axes` that can be counted on at the points."""
        return np.exp(np.minimum(points @ gradients.T, 0))

    def _broyden(
        self,
        draws: np.ndarray,
        at_zero: np.ndarray,
        curvature: np.ndarray,
        gradients: np.ndarray,
        radius: np.ndarray,
        regular: np.ndarray,
        unseen: _Unseen | None,
    ) -> Program[tuple[np.ndarray, np.ndarray]]:
        """Broyden's method for the `regular` draws. Gives the points, and which are solutions."""
        points, solved = np.zeros_like(at_zero), np.zeros(len(draws), bool)
        at = np.flatnonzero(regular)
        steps, left, rate = [at_zero[at]], _lengths(at_zero[at]), curvature[at].max(axis=1) - 1
        while len(at) and len(steps) <= MAX_BROYDEN_SWEEPS:
            trial = points[at] + steps[-1]
            if unseen is None:
                score = yield from self.scores(draws[at], trial, at_zero[at])
            else:
                seen = at_zero[at] - unseen.score(draws[at], 0 * trial)
                score = yield from self.scores(draws[at], trial, seen)
                score = score + unseen.score(draws[at], trial)
            with np.errstate(all="ignore"):
                length = _lengths(score)
                ratio = length / np.maximum(left, 1e-3 * self.resolution)
                step = _broyden_step(score, steps)
                stride = np.maximum(_lengths(step), length)
                # Where a rare level has little curvature, a small score hides a large error.
                # The weakest direction may be weaker than any of the axes: hence the square.
                least = (curvature[at] * self._curvature_bound(trial, gradients)).min(axis=1)
                # One lucky step says little, so the error is judged by the worst rate so far.
                rate = np.fmax.reduce([rate, 2 * ratio, 1 - length / stride, 1 - least**2])
                error = stride * rate / (1 - rate.clip(max=0.95))
            better = (ratio < MAX_CONTRACTION) & (least > 0.1)
            done = (error <= radius[at]) & (least > 0.1)
            points[at[better]] = trial[better]
            points[at[done]] = (trial + step)[done]
            solved[at[done]] = True
            going = better & ~done
            at, left, rate = at[going], length[going], rate[going]
            steps = [past[going] for past in (*steps, step)]
        return points, solved

    def _damped_newton(
        self, draws: np.ndarray, points: np.ndarray, radius: np.ndarray, unseen: _Unseen | None
    ) -> Program[np.ndarray]:
        """Damped Newton from these points. A draw that does not converge is NaN."""
        count, size = points.shape
        solutions, identity = np.full(points.shape, np.nan), np.eye(size)
        inverses, losses = np.zeros((count, size, size)), np.full(count, np.inf)
        steps, damping, at = np.zeros(points.shape), np.ones(count), np.arange(count)
        for sweep in range(MAX_NEWTON_SWEEPS):
            moves = damping[at, None] * steps[at]
            trial = points[at] + moves
            visit = partial(self.derivatives, draws[at], trial, moves)
            score, slope, loss, extremes = yield Sweep(visit, "own hessians")
            if unseen is not None:
                score, slope = score + unseen.score(draws[at], trial), slope + unseen.slope
                if loss is not None:
                    gain = np.vecdot(unseen.score(draws[at], trial / 2), trial)
                    loss = loss - self.loss_scale * gain
            overshoot = np.ones(len(at)) if extremes is None else extremes.value
            with np.errstate(all="ignore"):
                inverse = solve_each(slope, np.broadcast_to(identity, slope.shape))
                step = _apply(inverse, score)
                length = _lengths(step)
                # Deuflhard's test: by the old Jacobian, the solution has come nearer.
                remaining = _lengths(_apply(inverses[at], score))
                better = remaining <= (1 - damping[at] / 4) * _lengths(steps[at])
                if loss is not None:
                    better = (better & (overshoot <= 1)) | (loss < losses[at])
                # A short step proves nothing while the curvature is still melting away.
                steady = np.abs(inverses[at] @ slope - identity).max(axis=(1, 2)) < 0.2
            done = steady & (length <= radius[at] + 1e-10 * _lengths(trial))
            solutions[at[done]] = (trial + step)[done]
            better &= np.isfinite(length) & (overshoot < MAX_OVERSHOOT)
            moved = at[better]
            points[moved], steps[moved] = trial[better], step[better]
            inverses[moved] = inverse[better]
            if loss is not None:
                losses[moved] = loss[better]
            if sweep == 0:  # from a start that is no good, back away towards the plain fit
                stuck = at[~better]
                steps[stuck], points[stuck] = points[stuck], 0.0
            damping[at] = np.where(better, 1.0, damping[at] / np.fmax(overshoot, 2))
            at = at[~done & (better | (damping[at] * _lengths(steps[at]) > self.resolution))]
            if not len(at):
                break
        return solutions


def _broyden_step(score: np.ndarray, steps: list[np.ndarray]) -> np.ndarray:
    """The next step of Broyden's "good" method from −I, which the past steps alone determine."""

    def along(step: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return (np.vecdot(step, vector) / (np.vecdot(step, step) + 1e-300))[:, None]

    for earlier, later in pairwise(steps):
        score = score + later * along(earlier, score)
    return score / (1 - along(steps[-1], score))


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(vectors, vectors))


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
