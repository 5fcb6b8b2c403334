"""Weighted means and cross-products that merge across blocks without losing digits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import lapack

from bbdask.errors import FitError
from bbdask.functionals.linalg.collinearity import Collinearity, first_collinearity
from bbdask.functionals.linalg.products import stacks, summed_product
from bbdask.functionals.protocol import Block
from bbdask.records import record
from bbdask.weights.compiling import kernel
from bbdask.weights.dots import MAX_COLUMNS, add_dots, aligned

SLAB_CELLS = 2**16
# From so many rows a compiled loop pays. It takes them in runs that stay in the first cache.
MANY_ROWS, DOT_ROWS = 2**16, 128
# Cholesky squares the condition number; past this, Householder's QR takes over.
MAX_CONDITION = 1e3


@record("scatter")
@dataclass(frozen=True)
class Scatter:
    """The count, weight and mean of the weighted rows, and R with RᵀR = Σw(x − x̄)(x − x̄)ᵀ."""

    rows: int
    weight: float
    mean: np.ndarray
    triangular: np.ndarray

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
        factor = _cholesky(gram)
        if factor is None:
            factor, step = np.zeros((size, size)), max(4 * size, SLAB_CELLS // size)
            for at in range(0, len(weights), step):
                slab = (data[:, at : at + step] - mean[:, None]) * np.sqrt(weights[at : at + step])
                factor = _triangle(factor, slab.T)
        return cls(rows, total, mean, factor)

    def __add__(self, other: "Scatter") -> "Scatter":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = np.sqrt(self.weight * other.weight / weight) * gap
        mean = self.mean + gap * other.weight / weight
        factor = _triangle(self.triangular, other.triangular, between)
        return Scatter(self.rows + other.rows, weight, mean, factor)

    def uncentred(self) -> np.ndarray:
        """The triangular R with RᵀR = Σw·xxᵀ / Σw."""
        require_weight(self.weight)
        return _with_mean(self.mean, self.triangular / np.sqrt(self.weight))

    def select(self, variables: Sequence[int]) -> "Scatter":
        """The scatter of these variables, in this order."""
        factor = self.triangular[:, variables]
        if len(variables) > len(factor) or np.tril(factor, -1).any():
            factor = _triangle(np.zeros((len(variables),) * 2), factor)
        return Scatter(self.rows, self.weight, self.mean[variables], factor[: len(variables)])

    def collinearity(self, count: int) -> Collinearity | None:
        """The first of the leading `count` variables that the earlier ones explain, if any."""
        require_weight(self.weight)
        spread = self.triangular[:count, :count] / np.sqrt(self.weight)
        factor = _with_mean(self.mean[:count], spread)
        return first_collinearity(factor, np.linalg.norm(spread, axis=0), self.rows)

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
    if len(weights) >= MANY_ROWS and size < MAX_COLUMNS and data.flags.c_contiguous:
        slabs = aligned((2, size + 1, DOT_ROWS), np.float64)
        plain = (np.require(each, np.float64, ["C", "W"]) for each in (data, centre, weights))
        _add_upper_sums(sums, slabs, *plain)
        sums[:, :-1] = np.triu(sums[:, :-1]) + np.triu(sums[:, :-1], 1).T
        return sums
    for values, each in stacks(data, weights):
        right = np.empty((len(values), size + 1, values.shape[2]))
        right[:, -1] = 1
        left = np.subtract(values, centre[:, None], out=right[:, :-1])
        sums += summed_product(left if uniform else left * each, right)
    return sums * weights[0] if uniform else sums


@kernel
def _add_upper_sums(
    sums: np.ndarray, slabs: np.ndarray, data: np.ndarray, centre: np.ndarray, weights: np.ndarray
) -> None:
    left, right = slabs[0], slabs[1]
    right[-1] = 1
    for at in range(0, len(weights), DOT_ROWS):
        own = weights[at:][:DOT_ROWS]
        for j in range(len(data)):
            values, middle, weighted, plain = data[j, at:], centre[j], left[j], right[j]
            for i in range(len(own)):
                plain[i] = shifted = values[i] - middle
                weighted[i] = shifted * own[i]
        add_dots(sums, left[:-1], right, len(own), np.bool_(True))


def block_scatter(block: Block) -> Scatter:
    return replace(Scatter.of(block.data, block.weights.mean), rows=block.weights.observations)


def require_weight(total: float) -> None:
    if not total > 0:
        raise FitError("every row has a sampling weight of zero")


def _with_mean(mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The triangular factor of the row `mean` stacked on a triangular `factor`."""
    if factor[0].any():
        return _triangle(mean, factor)
    # With an intercept first, the top row is free.
    return np.vstack([mean, factor[1:]])


def _triangle(*stacked: np.ndarray) -> np.ndarray:
    """The R of the QR decomposition of these rows."""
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
    factor, failed = lapack.dpotrf(scaled)
    if failed or not np.linalg.norm(lapack.dtrtri(factor)[0]) <= MAX_CONDITION:
        return None
    return factor * size
