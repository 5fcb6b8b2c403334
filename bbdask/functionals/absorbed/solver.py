"""The effects that best explain some variables, by conjugate gradients for all draws at once.

With D the dummies and W a draw's weights, it solves DᵀWD·a = DᵀW·x, one sweep for each product.
The matrix is singular, and more so if the levels fall into unconnected sets. That does no harm in
float64, as the right sides lie in its range and only D·a is used. Arrays are levels × variables ×
draws, and the diagonal is the preconditioner.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from bbdask.functionals.absorbed.levels import LevelRows
from bbdask.functionals.linalg.gather import picked, side_by_side
from bbdask.functionals.protocol import Block
from bbdask.rounds import Program, Sweep
from bbdask.weights.compiling import kernel

MAX_ITERATIONS = 3000
# For a block's rows and some of a batch's draws, the tiles of `Weights.by_row`.
Tiles: TypeAlias = Callable[[LevelRows, np.ndarray], Iterator[tuple[slice, np.ndarray]]]


def plain_tiles(
    draws: np.ndarray | None, rows: LevelRows, at: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    return rows.block.weights.by_row(picked(draws, at))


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
    tiles: Tiles

    def solve(
        self, sides: np.ndarray, diagonal: np.ndarray, enough: Callable[[np.ndarray], Any]
    ) -> Program[Solution]:
        """`enough` gives the `lengths` to stop at, from the sums of squares explained so far."""
        inverse, count = reciprocal(diagonal), sides.shape[-1]
        directions = np.ascontiguousarray(sides * inverse[:, None])
        lengths = dots(sides, directions)
        if self.factors == 1:
            return Solution(directions, 0 * sides, 0 * lengths, np.ones(count, bool), 1.0)
        effects, residuals, explained = np.zeros(sides.shape), sides.copy(), 0 * lengths
        history: list[tuple[np.ndarray, np.ndarray]] = []
        while (going := lengths > enough(explained)).any() and len(history) < MAX_ITERATIONS:
            at = np.flatnonzero(going.any(axis=0))
            own = directions if len(at) == count else directions[..., at]
            images = yield Sweep(partial(self._products, at, own), "effect products")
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
        rows = self.open(block)

        def products(lanes: slice) -> tuple[np.ndarray]:
            own = np.require(directions[..., lanes], np.float64, ["C", "W"])
            total = np.zeros(own.shape)
            for some, tile in self.tiles(rows, at[lanes]):
                _add_products(total, own, rows.codes, tile, some.start)
            return (total,)

        return side_by_side(products, len(at))[0]


def reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 1e-300)


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ljd,ljd->jd", left, right)


def explained_products(solution: Solution, sides: np.ndarray) -> np.ndarray:
    """Draws × variables × variables: (Da)ᵀW(Da), to second order in the effects' errors."""
    effects = solution.effects
    first = np.einsum(
        "ljd,lkd->djk", effects, sides + solution.residuals, optimize=len(sides[0]) > 4
    )
    return (first + first.mT) / 2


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
    fitted = np.empty(width)
    for i in range(count):
        row = first + i
        one, two = codes[0, row], codes[1, row]
        for j in range(effects.shape[1]):
            if width == 1:  # spares the fit the vector loops' set-up
                value = 0.0
                for f in range(factors):
                    value += effects[codes[f, row], j, 0]
                for f in range(factors):
                    total[codes[f, row], j, 0] += value * tile[i, 0]
                continue
            for d in range(width):
                fitted[d] = (effects[one, j, d] + effects[two, j, d]) * tile[i, d]
            for f in range(2, factors):
                level = codes[f, row]
                for d in range(width):
                    fitted[d] += effects[level, j, d] * tile[i, d]
            for f in range(factors):
                level = codes[f, row]
                for d in range(width):
                    total[level, j, d] += fitted[d]
