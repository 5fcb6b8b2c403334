"""Summaries of a column that merge across chunks without losing digits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal


@dataclass(frozen=True)
class Values:
    """One chunk's values, or a whole column's distinct values with their `counts`."""

    values: Any
    counts: np.ndarray | None = None

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.values)) if self.counts is None else self.counts.astype(float)

    def within(self, lower: float, upper: float) -> "Values":
        return self.take((lower <= self.values) & (self.values <= upper))

    def take(self, rows: np.ndarray) -> "Values":
        return Values(self.values[rows], None if self.counts is None else self.counts[rows])


def _central_value(values: np.ndarray) -> float:
    return float(values[np.abs(values - values.mean()).argmin()])


@dataclass(frozen=True)
class SumOfSquares:
    """The count, Σ(x − origin) and Σ(x − mean)², merged by Chan's rule."""

    count: float
    origin: float
    total: float
    squares: float

    @classmethod
    def of(cls, column: Values) -> "SumOfSquares":
        origin, weights = _central_value(column.values), column.weights
        shifted, count = column.values - origin, weights.sum()
        total = np.sum(weights * shifted)
        return cls(count, origin, total, np.sum(weights * (shifted - total / count) ** 2))

    def __add__(self, other: "SumOfSquares") -> "SumOfSquares":
        if other.count > self.count:
            return other + self
        count, shift = self.count + other.count, other.origin - self.origin
        gap = shift + (other.total / other.count - self.total / self.count)
        squares = self.squares + other.squares + gap**2 * self.count * other.count / count
        total = self.total + other.total + shift * other.count
        return SumOfSquares(count, self.origin, total, squares)


@dataclass(frozen=True)
class Quadrature:
    """At most `size` weighted points with the column's moments up to order 2·size − 1.

    This is the column's Gauss rule (Golub and Welsch, 1969). It fixes the orthogonal
    polynomials in one pass, where sums of raw powers would lose most of their digits.
    """

    size: int
    origin: float
    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, size: int, column: Values) -> "Quadrature":
        origin = _central_value(column.values)
        return cls(size, origin, column.values - origin, column.weights)._reduced()

    def __add__(self, other: "Quadrature") -> "Quadrature":
        if other.weights.sum() > self.weights.sum():
            return other + self
        points = np.concatenate([self.points, other.points + (other.origin - self.origin)])
        weights = np.concatenate([self.weights, other.weights])
        return Quadrature(self.size, self.origin, points, weights)._reduced()

    def _reduced(self) -> "Quadrature":
        points, vectors = eigh_tridiagonal(*self.recurrence())
        return Quadrature(self.size, self.origin, points, self.weights.sum() * vectors[0] ** 2)

    def recurrence(self) -> tuple[np.ndarray, np.ndarray]:
        """a and b in x·pₖ = bₖ₋₁·pₖ₋₁ + aₖ·pₖ + bₖ·pₖ₊₁, by Lanczos; short if few values differ."""
        basis = np.empty((self.size, len(self.points)))
        basis[0] = np.sqrt(self.weights / self.weights.sum())
        noise = 1e-13 * np.abs(self.points).max()
        diagonal: list[float] = []
        off_diagonal: list[float] = []
        for k in range(self.size):
            following = self.points * basis[k]
            diagonal.append(np.sum(following * basis[k]))
            earlier = basis[: k + 1]
            for _ in range(2):  # once leaves rounding errors along the earlier vectors
                # einsum, because BLAS would wake its threads for these thin products
                following -= np.einsum("k,kn", np.einsum("kn,n", earlier, following), earlier)
            norm = np.sqrt(np.sum(following**2))
            if k + 1 == self.size or norm <= noise:
                break
            off_diagonal.append(norm)
            basis[k + 1] = following / norm
        return np.array(diagonal), np.array(off_diagonal)
