"""The density of the residuals at zero, on which a quantile's normal approximation rests."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np

from bbdask.errors import FitError
from bbdask.functionals.protocol import Block
from bbdask.rounds import Program, Sweep

QUARTILES = np.array([0.25, 0.75])
_NORMAL = NormalDist()


def bandwidth(level: float, rows: int, sd: float, quartiles: np.ndarray) -> float:
    """Hall and Sheather's bandwidth, taken to the outcome's scale as Stata and statsmodels do."""
    z = _NORMAL.inv_cdf(level)
    shape = 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z * z + 1)
    half = (_NORMAL.inv_cdf(0.975) ** 2 * shape / rows) ** (1 / 3)
    half = min(half, 0.99 * level, 0.99 * (1 - level))
    scale = min(sd, (quartiles[1] - quartiles[0]) / 1.34) or sd
    return scale * (_NORMAL.inv_cdf(level + half) - _NORMAL.inv_cdf(level - half))


@dataclass(frozen=True)
class Window:
    """An Epanechnikov kernel on the residuals that `read` gives, with the regressors."""

    read: Callable[[Block], tuple[np.ndarray, np.ndarray]]
    level: float
    width: float

    def sums(self, block: Block) -> tuple[int, float, np.ndarray]:
        residuals, regressors = self.read(block)
        near = np.flatnonzero((np.abs(residuals) < self.width) & (block.weights.mean > 0))
        heights = 0.75 * (1 - (residuals[near] / self.width) ** 2) / self.width
        heights *= block.weights.mean[near]
        gram = (regressors[:, near] * heights) @ regressors[:, near].T
        return int((residuals[near] == 0).sum()), float(heights.sum()), gram


def densities(windows: list[Window], rows: int) -> Program[list[tuple[float, np.ndarray]] | None]:
    """For each window Σw·K(r) and Powell's Σw·K(r)·xxᵀ; None if ties leave no density.

    That is when more rows lie on a fit than a typical draw crosses, so that it rarely moves.
    """
    if not all(window.width > 0 for window in windows):
        return None
    sums = yield Sweep(partial(_all_sums, windows), "kernel density")
    for window, (ties, _, gram) in zip(windows, sums, strict=True):
        crossed = 2 * np.sqrt(len(gram) * rows * window.level * (1 - window.level))
        if ties - len(gram) > crossed:
            return None
    return [(height, gram) for _, height, gram in sums]


def _all_sums(windows: list[Window], block: Block) -> tuple[tuple[int, float, np.ndarray], ...]:
    return tuple(window.sums(block) for window in windows)


def no_density() -> FitError:
    return FitError(
        "so many rows tie at the fitted quantile that it has no normal approximation; "
        "use lossless, which is exact under ties"
    )
