"""The sandwich variance, Σ ψ² over units, and how much of it single units carry."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bbdask.functionals.protocol import Block, Fit, Influence
from bbdask.rounds import Program, Sweep

# Clusters that may span blocks are summed in this many hashed bins, to bound the memory.
CLUSTER_BINS = 2**13


@dataclass(frozen=True)
class Spread:
    """Per term, the sum and the largest of the units' squared influences."""

    variance: np.ndarray
    largest: np.ndarray

    @classmethod
    def of(cls, influence: np.ndarray) -> "Spread":
        squares = np.square(influence)
        return cls(squares.sum(axis=1), squares.max(axis=1))

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(self.variance + other.variance, np.maximum(self.largest, other.largest))

    def scaled(self, factor: float) -> "Spread":
        return Spread(self.variance * factor, self.largest * factor)


def sum_by(codes: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(codes, row, count) for row in values])


def units_of(block: Block) -> np.ndarray | None:
    """Each row's unit, or None for a prior's atoms."""
    return getattr(block.weights, "units", None)


def measure_spread(
    fit: Fit, *, clustered: bool, whole: bool
) -> Program[dict[float, Spread] | None]:
    """The spread of the blocks of each Gamma shape. `whole` says that no cluster spans blocks."""
    influence = yield from fit.influence()
    if influence is None:
        return None
    if clustered and not whole:
        return {1.0: Spread.of((yield Sweep(partial(_binned, influence))))}
    return (yield Sweep(partial(_spread, influence, clustered)))


def _spread(influence: Influence, clustered: bool, block: Block) -> dict[float, Spread] | None:
    if (units := units_of(block)) is None:
        return None
    values = influence(block) * block.weights.mean
    if clustered:
        codes, distinct = pd.factorize(units)
        values = sum_by(codes, len(distinct), values)
    return {block.weights.shape: Spread.of(values)}  # type: ignore[attr-defined]


def _binned(influence: Influence, block: Block) -> np.ndarray | None:
    if (units := units_of(block)) is None:
        return None
    bins = (units % np.uint64(CLUSTER_BINS)).astype(np.intp)
    return sum_by(bins, CLUSTER_BINS, influence(block) * block.weights.mean)
