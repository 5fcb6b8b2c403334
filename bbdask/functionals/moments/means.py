"""Smooth functions of weighted means, which one sweep resamples: the paper's lossless class."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bbdask.functionals.linalg.scatter import weighted_mean
from bbdask.functionals.protocol import Block, Fit, Influence
from bbdask.records import record
from bbdask.rounds import Program, Sweep, ready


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


@dataclass(frozen=True, kw_only=True)
class MeansFit(Fit):
    """A function of the means of `width` features, each 0 on average under the mean weights."""

    weight: float
    width: int
    #: float32 is faster, and safe where the features have unit scale and nothing cancels later.
    precision: type = np.float32

    @abstractmethod
    def features(self, data: Any) -> np.ndarray:
        """A block's features, width × rows."""

    @abstractmethod
    def shift(self, means: np.ndarray) -> np.ndarray:
        """The roots, draws × terms, given the features' weighted means, draws × width."""

    @abstractmethod
    def slopes(self) -> np.ndarray:
        """The derivative of `shift` at 0, terms × width."""

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        sums = yield Sweep(partial(self._noise_sums, draws), "noise sums")
        with np.errstate(all="ignore"):
            return self.shift(sums[:, 1:] / (self.weight + sums[:, :1]))

    def _noise_sums(self, draws: np.ndarray, block: Block) -> np.ndarray:
        values: np.ndarray = np.ones((1 + self.width, len(block)), self.precision)
        values[1:] = self.features(block.data)
        return block.weights.perturb(
            lambda rows: values[:, rows], len(values), draws, self.precision
        )

    def influence(self) -> Program[Influence | None]:
        return ready(partial(self._influence, self.slopes() / self.weight))

    def _influence(self, slopes: np.ndarray, block: Block) -> np.ndarray:
        return slopes @ self.features(block.data)
