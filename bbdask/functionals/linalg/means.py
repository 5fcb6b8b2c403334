"""Smooth functions of weighted means, which one sweep resamples: the paper's lossless class."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bbdask.functionals.linalg.scatter import SLAB_CELLS, require_weight
from bbdask.functionals.protocol import Block, BucketNoise, Fit, Influence, Summands
from bbdask.records import record
from bbdask.rounds import Program, Sweep, add, ready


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


@record("averages")
@dataclass(frozen=True)
class Averages:
    """The total weight, and each variable's mean and Σw(x − x̄)²."""

    weight: float
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, weights: np.ndarray) -> "Averages":
        total = float(weights.sum())
        mean = weighted_mean(data, weights, total)
        squares = [
            np.square(row - centre) @ weights for row, centre in zip(data, mean, strict=True)
        ]
        return cls(total, mean, np.array(squares))

    def __add__(self, other: "Averages") -> "Averages":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = self.weight * other.weight / weight * gap**2
        mean = self.mean + gap * other.weight / weight
        return Averages(weight, mean, self.squares + other.squares + between)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.squares / self.weight)


def block_averages(block: Block) -> Averages:
    return Averages.of(block.data, block.weights.mean)


def sweep_averages(visit: Callable[[Block], Averages] = block_averages) -> Program[Averages]:
    """The averages of all blocks, or a `FitError` if no row has weight."""
    averages = yield Sweep(visit, "averages")
    require_weight(averages.weight)
    return averages


@dataclass(frozen=True, kw_only=True)
class MeansFit(Fit):
    """A function of the means of some features, each 0 on average under the mean weights."""

    averages: Averages
    #: float32 is faster, and safe where the features have unit scale and nothing cancels later.
    precision: type = np.float32

    @abstractmethod
    def features(self, data: Any) -> np.ndarray:
        """From a block's data, features × rows."""

    @abstractmethod
    def shift(self, means: np.ndarray) -> np.ndarray:
        """The roots, draws × terms, given the features' weighted means, draws × features."""

    @abstractmethod
    def slopes(self) -> np.ndarray:
        """The derivative of `shift` at 0, terms × features."""

    def feature_sds(self) -> np.ndarray:
        return np.ones(self.slopes().shape[1])

    def roots(self, draws: np.ndarray, light: BucketNoise | None = None) -> Program[np.ndarray]:
        sums = yield Sweep(partial(self._noise_sums, draws), "noise sums")
        sums = add(sums, light and light(draws))
        with np.errstate(all="ignore"):
            return self.shift(sums[:, 1:] / (self.averages.weight + sums[:, :1]))

    def _noise_sums(self, draws: np.ndarray, block: Block) -> np.ndarray:
        values = self._with_ones(block, self.precision)
        return block.weights.perturb(
            lambda rows: values[:, rows], len(values), draws, self.precision
        )

    def _with_ones(self, block: Block, dtype: type) -> np.ndarray:
        return np.vstack([np.ones(len(block)), self.features(block.data)], dtype=dtype)

    def summands(self) -> Program[Summands | None]:
        weight = self.averages.weight
        summands = Summands(
            of=self._summands,
            roots=self.roots,
            variances=np.append(1, self.feature_sds() ** 2) * weight,
            slopes=np.pad(self.slopes() / weight, ((0, 0), (1, 0))),
            precision=self.precision,
            sufficient=True,
        )
        return ready(summands)

    def _summands(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        return self._with_ones(block, np.float64), np.full(len(block), 1 / self.averages.weight)

    def influence(self) -> Program[Influence | None]:
        return ready(partial(self._influence, self.slopes() / self.averages.weight))

    def _influence(self, slopes: np.ndarray, block: Block) -> np.ndarray:
        return slopes @ self.features(block.data)
