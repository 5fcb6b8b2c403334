"""The effects that best explain some variables, by conjugate gradients for all draws at once.

With D the dummies and W a draw's weights, it solves DᵀWD·a = DᵀW·x, one sweep for each product.
The matrix is singular, and more so if the levels fall into unconnected sets. That does no harm, as
the right sides lie in its range, only D·a is used, and the search ends well above the rounding.
Arrays are levels × variables × draws, and the diagonal is the preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from bbdask.functionals.absorbed.levels import LevelRows
from bbdask.functionals.linalg.gather import fetch_ahead, picked
from bbdask.functionals.protocol import Block
from bbdask.rounds import Program, Sweep
from bbdask.weights.compiling import kernel
from bbdask.weights.tiles import Tiles

MAX_ITERATIONS = 3000
# Products are in float32 if the squared residuals need only fall by this factor.
MODEST_FALL = 1e-6
# For a block's rows, some of a batch's draws and a dtype, the tiles of `Weights.by_row`.
Weigher: TypeAlias = Callable[[LevelRows, np.ndarray, type], Tiles]


def plain_tiles(draws: np.ndarray | None, rows: LevelRows, at: np.ndarray, dtype: type) -> Tiles:
    return rows.block.weights.by_row(picked(draws, at), dtype)


@dataclass(frozen=True)
class Solution:
    effects: np.ndarray
    #: What is left of the right sides.
    residuals: np.ndarray
    #: Variables × draws: the residuals' squared length under the preconditioner. Over the smallest
    #: eigenvalue, it bounds the weighted sum of squares of the error in D·a.
    lengths: np.ndarray
    #: By draw.
    converged: np.ndarray
    #: The preconditioned matrix's smallest eigenvalue above 0, as far as the first draw shows it.
    #: It is small if the levels are weakly connected.
    connectivity: float


@dataclass(frozen=True)
class Equations:
    """DᵀWD for a batch of draws."""

    factors: int
    open: Callable[[Block], LevelRows]
    tiles: Weigher

    def solve(
        self, sides: np.ndarray, diagonal: np.ndarray, enough: Callable[[np.ndarray], Any]
    ) -> Program[Solution]:
        """`enough` gives the `lengths` to stop at, from the sums of squares explained so far."""
        inverse, count = reciprocal(diagonal), sides.shape[-1]
        if self.factors == 1:
            effects = sides * inverse[:, None]
            return Solution(effects, 0 * sides, 0 * sides[0], np.ones(count, bool), 1.0)
        # All levels moving alike is an eigenvector far from the others, and would cost a step.
        means = sides.sum(axis=0) * reciprocal(diagonal.sum(axis=0))
        effects = np.ascontiguousarray((diagonal > 0)[:, None] * (means / self.factors))
        residuals = np.ascontiguousarray(sides - diagonal[:, None] * means)
        directions, explained = residuals * inverse[:, None], dots(effects, sides)
        lengths = dots(residuals, directions)
        modest = (enough(explained) >= MODEST_FALL * lengths).all()
        history: list[tuple[np.ndarray, np.ndarray]] = []
        while (going := lengths > enough(explained)).any() and len(history) < MAX_ITERATIONS:
            at = np.flatnonzero(going.any(axis=0))
            own = directions if len(at) == count else directions[..., at]
            sent = own.astype(np.float32 if modest else np.float64, order="C")
            images = yield Sweep(partial(self._products, at, sent), "effect products")
            steps = np.zeros(lengths.shape)
            steps[:, at] = lengths[:, at] * going[:, at] * reciprocal(dots(own, images))
            if len(at) < count:
                images, some = np.zeros(sides.shape), images
                images[..., at] = some
            explained, before = explained + steps * lengths, lengths
            lengths = _advance(effects, residuals, directions, images, inverse, steps)
            turns = lengths * reciprocal(before) * going
            directions = _turned(directions, residuals, inverse, turns)
            history.append((steps[:, 0], turns[:, 0]))
        converged = ~going.any(axis=0) & np.isfinite(lengths).all(axis=0)
        return Solution(effects, residuals, lengths, converged, _smallest_eigenvalue(history))

    def _products(self, at: np.ndarray, directions: np.ndarray, block: Block) -> np.ndarray:
        rows, own = self.open(block), np.require(directions, None, ["C", "W"])
        total = np.zeros_like(own)
        for some, tile in self.tiles(rows, at, own.dtype.type):
            _add_products(total, own, rows.codes, tile, some.start)
        return total.astype(np.float64, copy=False)


def in_a_draw(connectivity: float) -> float:
    """What is left of the fit's, as a draw's weights can loosen the weakest link."""
    return connectivity * (1 + connectivity) / 2


def reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 1e-300)


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ljd,ljd->jd", left, right)


def explained_products(solution: Solution, sides: np.ndarray) -> np.ndarray:
    """Draws × variables × variables: (Da)ᵀW(Da), to second order in the effects' errors."""
    first = products_of(solution.effects, sides + solution.residuals)
    return (first + first.mT) / 2


def products_of(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ljd,lkd->djk", left, right, optimize=left.shape[1] > 4)


def _smallest_eigenvalue(history: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """From the Lanczos matrix that each variable's steps and turns imply."""
    smallest = 1.0
    for steps, turns in np.array(history).T if history else ():
        steps, turns = steps[steps > 0], turns[steps > 0]
        if len(steps):
            diagonal = 1 / steps + np.append(0, turns / steps)[:-1]
            beside = (np.sqrt(turns) / steps)[:-1]
            smallest = min(smallest, *eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0)))
    return max(smallest, 1e-10)


@kernel
def _advance(
    effects: np.ndarray,
    residuals: np.ndarray,
    directions: np.ndarray,
    images: np.ndarray,
    inverse: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    lengths = np.zeros(steps.shape)
    for level in range(len(effects)):
        for j in range(len(steps)):
            for d in range(steps.shape[1]):
                effects[level, j, d] += steps[j, d] * directions[level, j, d]
            for d in range(steps.shape[1]):
                left = residuals[level, j, d] - steps[j, d] * images[level, j, d]
                residuals[level, j, d] = left
                lengths[j, d] += left * left * inverse[level, d]
    return lengths


@kernel
def _turned(
    directions: np.ndarray, residuals: np.ndarray, inverse: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    for level in range(len(directions)):
        for j in range(len(turns)):
            for d in range(turns.shape[1]):
                fresh = residuals[level, j, d] * inverse[level, d]
                directions[level, j, d] = fresh + turns[j, d] * directions[level, j, d]
    return directions


@kernel
def _add_products(
    total: np.ndarray, effects: np.ndarray, codes: np.ndarray, tile: np.ndarray, first: int
) -> None:
    """total += DᵀWD·effects, for the rows from `first` on. There are at least two factors."""
    (count, width), factors = tile.shape, len(codes)
    fitted = np.empty(width, tile.dtype)
    for i in range(count):
        row, weights = first + i, tile[i]
        fetch_ahead(effects, codes, row)
        fetch_ahead(total, codes, row)
        for j in range(effects.shape[1]):
            if width == 1:  # spares the fit the vector loops' set-up
                value = 0.0
                for f in range(factors):
                    value += effects[codes[f, row], j, 0]
                for f in range(factors):
                    total[codes[f, row], j, 0] += value * weights[0]
                continue
            one, two = codes[0, row], codes[1, row]
            if factors == 2:
                for d in range(width):
                    product = (effects[one, j, d] + effects[two, j, d]) * weights[d]
                    total[one, j, d] += product
                    total[two, j, d] += product
                continue
            for d in range(width):
                fitted[d] = effects[one, j, d] + effects[two, j, d]
            for level in codes[2:, row]:
                for d in range(width):
                    fitted[d] += effects[level, j, d]
            for level in codes[:, row]:
                for d in range(width):
                    total[level, j, d] += fitted[d] * weights[d]
