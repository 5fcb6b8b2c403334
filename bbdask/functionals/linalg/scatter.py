"""Weighted means and cross-products that merge across blocks without losing digits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack

from bbdask.errors import FitError
from bbdask.functionals.linalg.collinearity import Collinearity, first_collinearity
from bbdask.functionals.linalg.slabs import stacks, summed_product
from bbdask.functionals.protocol import Block
from bbdask.records import record

SLAB_CELLS = 2**16
# Cholesky squares the condition number; past this, Householder's QR takes over.
WORST_CONDITION = 1e3


def weighted_mean(data: np.ndarray, weights: np.ndarray, total: float) -> np.ndarray:
    """Each variable's mean, exact for a constant and accurate under a large offset."""
    if total == 0:
        return np.zeros(len(data))
    rough = data @ weights / total
    step = max(256, SLAB_CELLS // len(data))
    left = sum(
        (data[:, at : at + step] - rough[:, None]) @ weights[at : at + step]
        for at in range(0, len(weights), step)
    )
    return rough + left / total


@record("scatter")
@dataclass(frozen=True)
class Scatter:
    """Rows of positive weight, their total weight and mean, and R with RᵀR = Σw(x − x̄)(x − x̄)ᵀ."""

    rows: int
    weight: float
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, weights: np.ndarray) -> "Scatter":
        total, rows, size = float(weights.sum()), int(np.count_nonzero(weights)), len(data)
        if total == 0:
            return cls(0, 0.0, np.zeros(size), np.zeros((size, size)))
        sample = data[:, :: -(-len(weights) // 16)]
        mean = sample[:, 0] + (sample - sample[:, :1]).mean(axis=1)  # exact for a constant
        for _ in range(3):
            sums = _sums_about(data, mean, weights)
            gap = sums[:, -1] / total
            mean, gram = mean + gap, sums[:, :-1] - total * gap * gap[:, None]
            if (total * gap**2 <= 10 * np.diag(gram)).all():  # or the subtraction lost digits
                break
        root = _cholesky(gram)
        if root is None:
            root, step = np.zeros((size, size)), max(4 * size, SLAB_CELLS // size)
            for at in range(0, len(weights), step):
                slab = (data[:, at : at + step] - mean[:, None]) * np.sqrt(weights[at : at + step])
                root = _triangle(root, slab.T)
        return cls(rows, total, mean, root)

    def __add__(self, other: "Scatter") -> "Scatter":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = np.sqrt(self.weight * other.weight / weight) * gap
        root = _triangle(self.root, other.root, between)
        return Scatter(
            self.rows + other.rows, weight, self.mean + gap * other.weight / weight, root
        )

    def uncentred(self) -> np.ndarray:
        """The triangular R with RᵀR = Σw·xxᵀ / Σw."""
        require_weight(self.weight)
        return _with_mean(self.mean, self.root / np.sqrt(self.weight))

    def select(self, variables: Sequence[int]) -> "Scatter":
        """The scatter of these variables, in this order."""
        root = self.root[:, variables]
        if len(variables) > len(root) or np.tril(root, -1).any():
            root = _triangle(np.zeros((len(variables),) * 2), root)
        return Scatter(self.rows, self.weight, self.mean[variables], root[: len(variables)])

    def collinearity(self, count: int) -> Collinearity | None:
        """The first among the leading `count` variables."""
        require_weight(self.weight)
        spread = self.root[:count, :count] / np.sqrt(self.weight)
        root = _with_mean(self.mean[:count], spread)
        return first_collinearity(root, np.linalg.norm(spread, axis=0), self.rows)

    def require_full_rank(self, names: Sequence[str]) -> None:
        """Refuse, by name, collinear variables among the leading ones."""
        found = self.collinearity(len(names))
        if self.rows < len(names):
            raise FitError(f"{self.rows} rows cannot fit {len(names)} terms")
        if found:
            raise found.error(names)


def _sums_about(data: np.ndarray, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w·d·(dᵀ, 1) for d = x − centre."""
    size, uniform = len(data), weights.min() == weights.max()
    sums = np.zeros((size, size + 1))
    for values, each in stacks(data, weights):
        right = np.empty((len(values), size + 1, values.shape[2]))
        right[:, -1] = 1
        left = np.subtract(values, centre[:, None], out=right[:, :-1])
        sums += summed_product(left if uniform else left * each, right)
    return sums * weights[0] if uniform else sums


def block_scatter(block: Block) -> Scatter:
    return Scatter.of(block.data, block.weights.mean)


def require_weight(total: float) -> None:
    if not total > 0:
        raise FitError("every row has a sampling weight of zero")


def invert_upper(root: np.ndarray) -> np.ndarray:
    """The inverse of an upper triangle with no zero on its diagonal."""
    return lapack.dtrtri(root)[0]


def _with_mean(mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The triangle of `mean` on top of the triangle `root`."""
    if root[0].any():
        return _triangle(mean, root)
    # With an intercept first, the top row is free.
    return np.vstack([mean, root[1:]])


def _triangle(*stacked: np.ndarray) -> np.ndarray:
    rows = np.vstack(stacked)
    factored = np.linalg.qr(rows, mode="raw")[0].T[: rows.shape[1]]
    return factored * _upper(*factored.shape)


@cache
def _upper(rows: int, columns: int) -> np.ndarray:
    return np.triu(np.ones((rows, columns)))


def _cholesky(gram: np.ndarray) -> np.ndarray | None:
    """The upper factor, or None where it would be inaccurate. Constant columns stay zero."""
    size = np.sqrt(np.maximum(np.diag(gram), 0))
    if not np.isfinite(size).all():
        return None
    divisor = np.where(size > 0, size, 1.0)
    scaled = gram / divisor / divisor[:, None]
    np.fill_diagonal(scaled, 1.0)
    root, failed = lapack.dpotrf(scaled)
    if failed or not np.linalg.norm(invert_upper(root)) <= WORST_CONDITION:
        return None
    return root * size
