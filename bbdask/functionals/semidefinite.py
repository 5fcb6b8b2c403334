"""Newton's step for a covariance matrix, which may end on the boundary of the valid ones."""

from functools import cache

import numpy as np


@cache
def symmetric_basis(size: int) -> np.ndarray:
    """Orthonormal rows that span the flattened symmetric matrices. Points are coordinates in it."""
    rows, columns = np.triu_indices(size)
    basis, each = np.zeros((len(rows), size, size)), np.arange(len(rows))
    basis[each, rows, columns] = basis[each, columns, rows] = np.where(rows == columns, 1, 0.5**0.5)
    return basis.reshape(len(rows), -1)


def point_of(factor: np.ndarray) -> np.ndarray:
    """The coordinates of factor·factorᵀ."""
    return symmetric_basis(len(factor)) @ (factor @ factor.T).ravel()


def factor_of(point: np.ndarray) -> np.ndarray:
    """A square root of the positive semidefinite matrix nearest to a point."""
    size = int((2 * len(point)) ** 0.5)
    values, vectors = np.linalg.eigh((point @ symmetric_basis(size)).reshape(size, size))
    return vectors * np.sqrt(np.maximum(values, 0))


def constrained_step(point: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """The s that minimises gᵀs + sᵀHs/2, for a positive H, with point + s semidefinite."""
    free = point - np.linalg.solve(hessian, gradient)
    nearest = point_of(factor_of(free))
    if len(point) == 1 or np.linalg.norm(nearest - free) <= 1e-14 * np.linalg.norm(free):
        return nearest - point
    # ADMM, started so that it stands still exactly if `point` is the constrained minimum.
    penalty = np.trace(hessian) / len(point)
    step, multiplier = np.zeros_like(point), -gradient
    for turn in range(1000):
        if turn % 10 == 0:
            inverse = np.linalg.inv(hessian + penalty * np.eye(len(point)))
        loose = inverse @ (penalty * step - gradient - multiplier)
        previous, step = step, point_of(factor_of(point + loose + multiplier / penalty)) - point
        multiplier = multiplier + penalty * (loose - step)
        apart, moved = np.linalg.norm(loose - step), np.linalg.norm(step - previous)
        descends = gradient @ step + step @ hessian @ step / 2 < 0
        if apart + moved <= 1e-3 * np.linalg.norm(step) * descends + 1e-13:
            break
        if turn % 10 == 9:  # balance the two residuals
            penalty *= np.clip(np.sqrt((apart + 1e-15) / (moved + 1e-15)), 0.2, 5)
    return step
