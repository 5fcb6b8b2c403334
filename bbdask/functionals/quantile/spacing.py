"""A quantile's normal approximation, held against the rows that its draws would move across.

The textbook kernel takes its width from a normal law, so in a long tail or beside a heap of ties
it measures the density of the wrong rows. Here each row's bandwidth is the posterior sd of its own
fitted value, found by iteration: Brown and Wang's induced smoothing (Biometrika 92, 2005).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special

from bbdask.functionals.protocol import Block, LumpyInfluence, Spacing
from bbdask.functionals.quantile.density import Window
from bbdask.rounds import Program, Sweep

MAX_STEPS = 10
SETTLED = 0.04  # the relative change in every sd at which the iteration ends
# Residuals are tallied this many sds from the fit, in an odd number of bins so that 0 is central.
REACH, BINS = 6.0, 2047
_EDGES = np.linspace(-REACH, REACH, BINS + 1)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
_KERNEL = np.exp(-(_MIDDLES**2) / 2) / np.sqrt(2 * np.pi)
_SCORES = special.ndtri((np.arange(200) + 0.5) / 200)
_ENDS = special.ndtri(np.array([0.025, 0.975]))


@dataclass(frozen=True)
class QuantileInfluence(LumpyInfluence):
    """The influence of quantiles: the terms of each window in turn.

    `densities` are each window's Σw·K(r) and Σw·K(r)·zzᵀ. A move δ in z adds turnᵀδ to the terms.
    """

    windows: list[Window]
    densities: list[tuple[float, np.ndarray]]
    turn: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        parts = []
        for window, (_, gram) in zip(self.windows, self.densities, strict=True):
            residuals, regressors = window.read(block)
            bread = self.turn.T @ np.linalg.inv(gram)
            parts.append(bread @ regressors * (window.level - (residuals <= 0)))
        return np.vstack(parts)

    def spacing(self, covariance: np.ndarray, *, one_density: bool = False) -> Program[Spacing]:
        terms = len(covariance)
        correction, sd = np.eye(terms), np.sqrt(np.diag(covariance))
        for _ in range(MAX_STEPS):
            tallies = yield Sweep(
                partial(self._tally, correction @ covariance @ correction.T), "local density"
            )
            try:
                correction = self._correction(tallies, one_density)
            except np.linalg.LinAlgError:
                break
            before, sd = sd, np.sqrt(np.diag(correction @ covariance @ correction.T))
            if (np.abs(sd - before) <= SETTLED * before).all():
                _, _, histograms, squares = zip(*tallies, strict=True)
                return _spacing(correction, np.vstack(histograms), np.concatenate(squares))
        # The bandwidth shrinks onto a heap of ties.
        return Spacing(np.eye(terms), *np.full((4, terms), np.inf))

    def _tally(self, covariance: np.ndarray, block: Block) -> tuple[tuple, ...]:
        size, back = len(self.turn), np.linalg.inv(self.turn.T)
        return tuple(
            _near_rows(window, back @ covariance[at : at + size, at : at + size], back, block)
            for window, at in zip(self.windows, range(0, len(covariance), size), strict=True)
        )

    def _correction(self, tallies: tuple[tuple, ...], one_density: bool) -> np.ndarray:
        blocks = []
        for (height, gram), (new_height, new_gram, _, _) in zip(
            self.densities, tallies, strict=True
        ):
            ratio = np.linalg.solve(new_gram, gram)
            if one_density:
                ratio = np.eye(len(gram)) * height / new_height
            blocks.append(self.turn.T @ ratio @ np.linalg.inv(self.turn.T))
        return linalg.block_diag(*blocks)


def _near_rows(
    window: Window, with_terms: np.ndarray, back: np.ndarray, block: Block
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Σw·K and Σw·K·zzᵀ; and by term a histogram of the residuals in sds, and Σ(its kernel terms)².

    `with_terms` is the covariance of δ with the terms. A row counts for a term as far as its
    fitted value moves with that term.
    """
    residuals, regressors = window.read(block)
    moves = with_terms.T @ regressors
    sd = np.sqrt(np.maximum(np.einsum("ij,ij->j", back @ moves, regressors), 0))
    near = np.flatnonzero((np.abs(residuals) < REACH * sd) & (block.weights.mean > 0))
    bins = ((residuals[near] / sd[near] / REACH + 1) * (BINS / 2)).astype(np.intp).clip(0, BINS - 1)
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
