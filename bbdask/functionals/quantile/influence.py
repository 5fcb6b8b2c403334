"""A quantile's normal approximation, which rests on the density of the residuals at zero.

The textbook kernel takes its width from a normal law, so in a long tail or beside a heap of ties
it measures the density of the wrong rows. To check it, each row's bandwidth is the posterior sd of
its own fitted value, found by iteration: Brown and Wang's induced smoothing (Biometrika 92, 2005).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Self

import numpy as np
from scipy import linalg, special

from bbdask.errors import FitError
from bbdask.functionals.protocol import Block, LumpyInfluence, Spacing
from bbdask.rounds import Program, Sweep

_NORMAL = NormalDist()
MAX_STEPS = 10
TOLERANCE = 0.04  # the relative change in every sd at which the iteration ends
# Residuals are tallied this many sds from the fit, in an odd number of bins so that 0 is central.
HALF_WIDTH, BINS = 6.0, 2047
_EDGES = np.linspace(-HALF_WIDTH, HALF_WIDTH, BINS + 1)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
_KERNEL = np.exp(-(_MIDDLES**2) / 2) / np.sqrt(2 * np.pi)
_SCORES = special.ndtri((np.arange(200) + 0.5) / 200)
_ENDS = special.ndtri(np.array([0.025, 0.975]))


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
        """The number of rows on the fit, Σw·K(r) and Σw·K(r)·zzᵀ."""
        residuals, regressors = self.read(block)
        near = np.flatnonzero((np.abs(residuals) < self.width) & (block.weights.mean > 0))
        heights = 0.75 * (1 - (residuals[near] / self.width) ** 2) / self.width
        heights *= block.weights.mean[near]
        gram = (regressors[:, near] * heights) @ regressors[:, near].T
        return int((residuals[near] == 0).sum()), float(heights.sum()), gram


@dataclass(frozen=True)
class QuantileInfluence(LumpyInfluence):
    """The influence of quantiles: the terms of each window in turn.

    `densities` are each window's Σw·K(r) and Powell's Σw·K(r)·zzᵀ, for z = `whiten`·x.
    """

    windows: list[Window]
    densities: list[tuple[float, np.ndarray]]
    whiten: np.ndarray

    @classmethod
    def of(cls, windows: list[Window], rows: int, whiten: np.ndarray) -> Program[Self | None]:
        """None if ties leave no density: more rows lie on a fit than a typical draw crosses."""
        if not all(window.width > 0 for window in windows):
            return None
        sums = yield Sweep(partial(_kernel_sums, windows), "kernel density")
        for window, (ties, _, gram) in zip(windows, sums, strict=True):
            crossed = 2 * np.sqrt(len(gram) * rows * window.level * (1 - window.level))
            if ties - len(gram) > crossed:
                return None
        return cls(windows, [(height, gram) for _, height, gram in sums], whiten)

    def __call__(self, block: Block) -> np.ndarray:
        parts = []
        for window, (_, gram) in zip(self.windows, self.densities, strict=True):
            residuals, regressors = window.read(block)
            bread = self.whiten.T @ np.linalg.inv(gram)
            parts.append(bread @ regressors * (window.level - (residuals <= 0)))
        return np.vstack(parts)

    def spacing(self, covariance: np.ndarray, *, one_density: bool = False) -> Program[Spacing]:
        terms = len(covariance)
        corrected, sd = covariance, np.sqrt(np.diag(covariance))
        for _ in range(MAX_STEPS):
            tallies = yield Sweep(partial(self._tally, corrected), "local density")
            try:
                correction = self._correction(tallies, one_density)
            except np.linalg.LinAlgError:
                break
            corrected = correction @ covariance @ correction.T
            before, sd = sd, np.sqrt(np.diag(corrected))
            if (np.abs(sd - before) <= TOLERANCE * before).all():
                _, _, histograms, squares = zip(*tallies, strict=True)
                return _spacing(correction, np.vstack(histograms), np.concatenate(squares))
        # The bandwidth shrinks onto a heap of ties.
        return Spacing(np.eye(terms), *np.full((4, terms), np.inf))

    def _tally(self, covariance: np.ndarray, block: Block) -> tuple[tuple, ...]:
        size, unwhiten = len(self.whiten), np.linalg.inv(self.whiten.T)
        tallies = []
        for window, at in zip(self.windows, range(0, len(covariance), size), strict=True):
            own = covariance[at : at + size, at : at + size]
            tallies.append(_near_rows(window, unwhiten @ own, unwhiten, block))
        return tuple(tallies)

    def _correction(self, tallies: tuple[tuple, ...], one_density: bool) -> np.ndarray:
        blocks = []
        for (height, gram), (new_height, new_gram, *_) in zip(self.densities, tallies, strict=True):
            ratio = np.linalg.solve(new_gram, gram)
            if one_density:
                ratio = np.eye(len(gram)) * height / new_height
            blocks.append(self.whiten.T @ ratio @ np.linalg.inv(self.whiten.T))
        return linalg.block_diag(*blocks)


def _kernel_sums(windows: list[Window], block: Block) -> tuple[tuple[int, float, np.ndarray], ...]:
    return tuple(window.sums(block) for window in windows)


def density_sums(influence: QuantileInfluence | None) -> np.ndarray:
    """Each window's Σw·K(r), or a `FitError` if there is no density."""
    if influence is None:
        raise FitError(
            "so many rows tie at the fitted quantile that it has no normal approximation; "
            "use lossless or bucketed, which allow for ties"
        )
    return np.array([height for height, _ in influence.densities])


def _near_rows(
    window: Window, with_terms: np.ndarray, unwhiten: np.ndarray, block: Block
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Σw·K and Σw·K·zzᵀ; and by term a histogram of the residuals in sds, and Σ(its kernel terms)².

    `with_terms` is the covariance of δ with the terms. A row counts for a term as far as its
    fitted value moves with that term.
    """
    residuals, regressors = window.read(block)
    moves = with_terms.T @ regressors
    sd = np.sqrt(np.maximum(np.einsum("ij,ij->j", unwhiten @ moves, regressors), 0))
    near = np.flatnonzero((np.abs(residuals) < HALF_WIDTH * sd) & (block.weights.mean > 0))
    places = (residuals[near] / sd[near] / HALF_WIDTH + 1) * (BINS / 2)
    bins = places.astype(np.intp).clip(0, BINS - 1)
    masses = block.weights.mean[near] / sd[near]
    heights, shares = masses * _KERNEL[bins], masses * np.square(moves[:, near])
    gram = (regressors[:, near] * heights) @ regressors[:, near].T
    histograms = np.array([np.bincount(bins, row, BINS) for row in shares])
    return float(heights.sum()), gram, histograms, np.square(shares * _KERNEL[bins]).sum(axis=1)


@np.errstate(all="ignore")
def _spacing(correction: np.ndarray, histograms: np.ndarray, squares: np.ndarray) -> Spacing:
    density = histograms @ _KERNEL
    histograms = histograms / density[:, None]
    of_rows = squares / density**2
    # Distinct values share a bin by chance, as often as an even density would have them do.
    by_chance = (_EDGES[1] - _EDGES[0]) / (2 * np.sqrt(np.pi))
    of_ties = np.maximum(np.square(histograms * _KERNEL).sum(axis=1) - of_rows - by_chance, 0)
    sd_gap, end_gap = np.array(list(map(_gaps_from_normal, histograms))).T
    return Spacing(correction, sd_gap, end_gap, of_rows, of_ties)


def _gaps_from_normal(histogram: np.ndarray) -> tuple[float, float]:
    """A draw moves the fit until a normal amount of weight has crossed it. Is that move normal?"""
    crossed = np.append(0, np.cumsum(histogram))
    # Within the rows that tie at the fit, the start could be anywhere.
    starts = np.linspace(crossed[BINS // 2], crossed[BINS // 2 + 1], 3)
    sds = np.interp(starts[:, None] + _SCORES, crossed, _EDGES).std(axis=1) / _SCORES.std()
    ends = np.interp(starts[1] + _ENDS, crossed, _EDGES)
    return np.abs(sds - 1).max(), np.abs(ends - _ENDS).max()
