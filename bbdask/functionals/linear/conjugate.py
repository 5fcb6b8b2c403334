"""Wide least squares: every draw's normal equations by conjugate gradients, all draws at once.

In whitened coordinates a draw's matrix is near the identity, so a few sweeps of 2p products for
each weight replace one of p²/2.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bbdask.functionals.protocol import Block
from bbdask.rounds import Largest, Program, Sweep
from bbdask.weights.tiles import slab_size

MIN_TERMS = 64
# A direction that one unit has to itself can weigh almost nothing in a draw, and the residual
# then hides a large error in it.
MAX_LEVERAGE = 0.9
# The residual's whole length, in sds of the best determined term. It leaves 0.001 sd even in a
# direction whose weights average 0.03.
TOLERANCE = 3e-5


def conjugate_solutions(
    transform: np.ndarray,
    weight: float,
    basis: np.ndarray,
    draws: np.ndarray,
    extra: np.ndarray | float,
) -> Program[np.ndarray]:
    """Solve (weight·I + Σ noise·zzᵀ)δ = Σ noise·z·r + extra, where (z, r) = transform·x.

    A draw that is not solved within the cost of the direct way is NaN.
    """
    total = yield Sweep(partial(_right_sides, transform, draws), "right sides")
    if total is None:  # no rows
        return np.divide(extra, weight)
    sides, leverage = total[0] + extra, total[1]
    solutions = np.full(sides.shape, np.nan)
    if leverage.value / weight > MAX_LEVERAGE:
        return solutions
    scales = np.sqrt(np.mean(np.square(sides[:16] @ basis.T), axis=0)) / np.linalg.norm(
        basis, axis=1
    )
    enough = (TOLERANCE * max(scales.min(), scales.mean() / 100)) ** 2

    active, found = np.arange(len(draws)), np.zeros_like(sides)
    residual, direction, length = sides, sides, _dots(sides, sides)
    for sweeps_left in range(len(basis) // 5, -1, -1):
        done = length <= enough
        solutions[active[done]] = found[done]
        active, found, residual, direction, length = (
            values[~done] for values in (active, found, residual, direction, length)
        )
        if not (len(active) and sweeps_left):
            break
        size = np.sqrt(length)[:, None]
        visit = partial(_products, transform[:-1], draws[active], (direction / size).astype("f4"))
        image = weight * direction + size * (yield Sweep(visit, "gram products"))
        step = (length / _dots(direction, image))[:, None]
        found, residual = found + step * direction, residual - step * image
        before, length = length, _dots(residual, residual)
        direction = residual + (length / before)[:, None] * direction
    return solutions


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)


def _slabs(transform: np.ndarray, draws: int, block: Block) -> Iterator[tuple[slice, np.ndarray]]:
    for rows in block.weights.slabs(slab_size(draws, len(transform))):
        yield rows, (transform @ block.data[:, rows]).astype(np.float32)


def _right_sides(
    transform: np.ndarray, draws: np.ndarray, block: Block
) -> tuple[np.ndarray, Largest]:
    total, weights = np.zeros((len(draws), len(transform) - 1)), block.weights
    leverage = 0.0 if weights.one_per_row else np.inf
    for rows, values in _slabs(transform, len(draws), block):
        z, scores = values[:-1], values[:-1] * values[-1]
        leverage = max(leverage, (np.einsum("ij,ij->j", z, z) * weights.mean[rows]).max())
        for at, tile in weights.noise(rows, draws):
            total[at] += tile @ scores.T
    return total, Largest(leverage)


def _products(
    transform: np.ndarray, draws: np.ndarray, directions: np.ndarray, block: Block
) -> np.ndarray:
    total = np.zeros(directions.shape)
    for rows, z in _slabs(transform, len(draws), block):
        for at, tile in block.weights.noise(rows, draws):
            tile *= directions[at] @ z
            total[at] += tile @ z.T
    return total
