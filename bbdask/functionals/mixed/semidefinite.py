"""Second-order steps for a covariance matrix D, whose optimum may be singular.

Derivatives are in the coordinates of `symmetric_basis`, scaled so that a step of 1 is long.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

LONG_STEP = 0.3


@cache
def symmetric_basis(size: int) -> np.ndarray:
    """Orthonormal rows that span the flattened symmetric matrices."""
    rows, columns = np.triu_indices(size)
    basis, each = np.zeros((len(rows), size, size)), np.arange(len(rows))
    basis[each, rows, columns] = basis[each, columns, rows] = np.where(rows == columns, 1, 0.5**0.5)
    return basis.reshape(len(rows), -1)


@cache
def _lower_units(size: int) -> np.ndarray:
    """The matrices with a single 1, on or below the diagonal."""
    return np.eye(size**2)[np.tri(size, dtype=bool).ravel()].reshape(-1, size, size)


def _point(factor: np.ndarray) -> np.ndarray:
    return symmetric_basis(len(factor)) @ (factor @ factor.T).ravel()


def _matrix(point: np.ndarray) -> np.ndarray:
    size = int((2 * len(point)) ** 0.5)
    return (point @ symmetric_basis(size)).reshape(size, size)


def _factor(point: np.ndarray) -> np.ndarray:
    """F, where FFᵀ is the positive semidefinite matrix nearest to a point."""
    spectrum, vectors = np.linalg.eigh(_matrix(point))
    return vectors * np.sqrt(np.maximum(spectrum, 0))


@dataclass(frozen=True)
class CovarianceStep:
    """A move of D's `factor`, or of D itself, and the fall that it promises in the objective."""

    factor: np.ndarray
    move: np.ndarray
    gain: float
    in_factor: bool

    def end(self) -> np.ndarray:
        """The factor that it leads to."""
        if self.in_factor:
            return self.factor + self.move
        return _factor(_point(self.factor) + self.move)

    def shortened(self, share: float) -> "CovarianceStep":
        return CovarianceStep(self.factor, self.move * share, self.gain * share, self.in_factor)


def choose_step(
    factor: np.ndarray, gradient: np.ndarray, expected: np.ndarray, observed: np.ndarray
) -> CovarianceStep:
    """Newton's step, unless the optimum is far off or Newton is held at a variance of zero."""
    scoring = _scoring_step(factor, gradient, expected)
    if scoring.gain > 0 and np.linalg.norm(scoring.move) > LONG_STEP:
        return scoring.shortened(0.95)  # a large variance cut to zero is nearly always a mistake
    newton = _newton_step(factor, gradient, observed)
    return scoring if scoring.gain > 4 * newton.gain else newton


def _scoring_step(factor: np.ndarray, gradient: np.ndarray, expected: np.ndarray) -> CovarianceStep:
    """Fisher scoring in D, cut back to a valid matrix. It can cross orders of magnitude."""
    point = _point(factor)
    spectrum, vectors = np.linalg.eigh(expected)
    # The floor is for directions that the data says nothing about.
    scored = vectors @ (gradient @ vectors / np.maximum(spectrum, 1e-9 * spectrum[-1]))
    # Cut back, that may lead uphill. The plain gradient never does.
    moves = [_point(_factor(point - move)) - point for move in (scored, gradient / spectrum[-1])]
    gains = [-(gradient + expected @ move / 2) @ move for move in moves]
    return CovarianceStep(factor, moves[np.argmax(gains)], max(gains), in_factor=False)


def _newton_step(factor: np.ndarray, gradient: np.ndarray, observed: np.ndarray) -> CovarianceStep:
    """Newton's method in a triangular factor, where a singular optimum is an ordinary one."""
    size = len(factor)
    axes, lengths, _ = np.linalg.svd(factor)  # longest first, so that zeros come last
    factor, directions = axes * lengths, axes @ _lower_units(size)
    flat = directions.reshape(len(directions), -1)
    jacobian = 2 * (directions @ factor.T).reshape(flat.shape) @ symmetric_basis(size).T
    second_order = 2 * (_matrix(gradient) @ directions).reshape(flat.shape) @ flat.T
    spectrum, vectors = np.linalg.eigh(jacobian @ observed @ jacobian.T + second_order)
    slopes = jacobian @ gradient @ vectors
    # Downhill even where the curvature is negative, and never further than ½ along an axis.
    moves = -slopes / np.maximum(np.abs(spectrum), 2 * np.abs(slopes) + 1e-9)
    move = (vectors @ moves @ flat).reshape(size, size)
    return CovarianceStep(factor, move, -float(slopes @ moves) / 2, in_factor=True)
