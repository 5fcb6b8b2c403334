"""The sandwich variance, Σ ψ² over units, and how much of it single units carry."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bbdask.functionals.protocol import Block, Fit, Influence, LumpyInfluence, Spacing
from bbdask.rounds import Program, Sweep, add_all

# Clusters that may span blocks are summed in this many hashed bins, to bound the memory.
CLUSTER_BINS = 2**13


@dataclass(frozen=True)
class Spread:
    """Per term, the sum and the largest of the units' squared influences, and their 4th powers."""

    variance: np.ndarray
    largest: np.ndarray
    fourth: np.ndarray | float = 0.0
    units: int = 0
    #: Σψψᵀ, where it was asked for.
    covariance: np.ndarray | float = 0.0

    @classmethod
    def of(cls, influence: np.ndarray, *, joint: bool = False) -> "Spread":
        squares = np.square(influence)
        return cls(
            squares.sum(axis=1),
            squares.max(axis=1),
            np.vecdot(squares, squares),
            influence.shape[1],
            influence @ influence.T if joint else 0.0,
        )

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.variance + other.variance,
            np.maximum(self.largest, other.largest),
            self.fourth + other.fourth,
            self.units + other.units,
            self.covariance + other.covariance,
        )

    @property
    def noise(self) -> np.ndarray:
        """The relative variance of an sd that is estimated from these units."""
        return np.maximum(self.fourth / np.square(self.variance) - 1 / max(self.units, 1), 0) / 4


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


def measure_spread_and_spacing(
    fit: Fit, *, clustered: bool
) -> Program[tuple[dict[float, Spread], Spacing | None] | None]:
    """As `measure_spread` on whole clusters, and for a quantile what the rows beside it show."""
    influence = yield from fit.influence()
    if influence is None:
        return None
    lumpy = isinstance(influence, LumpyInfluence)
    spreads = yield Sweep(partial(_spread, influence, clustered, joint=lumpy))
    if not isinstance(influence, LumpyInfluence):
        return spreads, None
    return spreads, (yield from influence.spacing(add_all(spreads.values()).covariance))


def _spread(
    influence: Influence, clustered: bool, block: Block, *, joint: bool = False
) -> dict[float, Spread] | None:
    if (units := units_of(block)) is None:
        return None
    values = influence(block) * block.weights.mean
    if clustered:
        codes, distinct = pd.factorize(units)
        values = sum_by(codes, len(distinct), values)
    return {block.weights.shape: Spread.of(values, joint=joint)}  # type: ignore[attr-defined]


def _binned(influence: Influence, block: Block) -> np.ndarray | None:
    if (units := units_of(block)) is None:
        return None
    bins = (units % np.uint64(CLUSTER_BINS)).astype(np.intp)
    return sum_by(bins, CLUSTER_BINS, influence(block) * block.weights.mean)
