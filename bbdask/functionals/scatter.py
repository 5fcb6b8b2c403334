"""Weighted means and cross-products that merge across blocks without losing digits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bbdask.errors import FitError, listing
from bbdask.functionals.protocol import Block
from bbdask.rounds import add_all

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


@dataclass(frozen=True)
class Scatter:
    """Rows of positive weight, their total weight and mean, and R with RᵀR = Σw(x − x̄)(x − x̄)ᵀ."""

    rows: int
    weight: float
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, weights: np.ndarray) -> "Scatter":
        total = float(weights.sum())
        mean = weighted_mean(data, weights, total)
        uniform = weights.min() == weights.max()
        step = max(4 * len(data), SLAB_CELLS // len(data))

        def centred(at: int) -> np.ndarray:
            slab = data[:, at : at + step] - mean[:, None]
            return slab if uniform else np.multiply(slab, np.sqrt(weights[at : at + step]), slab)

        starts = range(0, len(weights), step)
        root = _cholesky(add_all(slab @ slab.T for slab in map(centred, starts)))
        if root is None:
            root = np.zeros((len(data), len(data)))
            for at in starts:
                root = _triangle(root, centred(at).T)
        root = root * np.sqrt(weights[0]) if uniform else root
        return cls(int(np.count_nonzero(weights)), total, mean, root)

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
        return _triangle(self.mean, self.root / np.sqrt(self.weight))

    def require_full_rank(self, names: Sequence[str], among: Sequence[int] | None = None) -> None:
        """Refuse, by name, collinear variables among these (by default the leading ones)."""
        among = list(range(len(names)) if among is None else among)
        require_weight(self.weight)
        if self.rows < len(names):
            raise FitError(f"{self.rows} rows cannot fit {len(names)} terms")
        spread = self.root[:, among] / np.sqrt(self.weight)
        root = _triangle(self.mean[among], spread)
        size = np.linalg.norm(root, axis=0)
        lost = np.abs(np.diag(root)) <= 1e-7 * np.linalg.norm(spread, axis=0) + 1e-14 * size
        if not lost.any():
            return
        j = int(lost.argmax())
        if size[j] == 0:
            raise FitError(f"term {names[j]!r} is zero in every row, so it cannot be estimated")
        share = np.abs(np.linalg.solve(root[:j, :j], root[:j, j])) * size[:j]
        others = [names[i] for i in np.flatnonzero(share > 1e-6 * share.max()).tolist()]
        raise FitError(
            f"term {names[j]!r} is a linear combination of {listing(others)}; remove one of them"
        )


def block_scatter(block: Block) -> Scatter:
    return Scatter.of(block.data, block.weights.mean)


def require_weight(total: float) -> None:
    if not total > 0:
        raise FitError("every row has a sampling weight of zero")


def _triangle(*stacked: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.vstack(stacked), mode="r"))


def _cholesky(gram: np.ndarray) -> np.ndarray | None:
    """The upper factor, or None where it would be inaccurate. Constant columns stay zero."""
    size = np.sqrt(np.diag(gram))
    if not np.isfinite(size).all():
        return None
    divisor = np.where(size > 0, size, 1.0)
    scaled = gram / divisor / divisor[:, None]
    np.fill_diagonal(scaled, 1.0)
    try:
        root = np.linalg.cholesky(scaled, upper=True)
    except np.linalg.LinAlgError:
        return None
    if np.linalg.norm(np.linalg.inv(root)) > WORST_CONDITION:
        return None
    return root * size
