"""The sandwich variance, Σ ψ² over units, and how much of it single units carry."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bbdask.functionals.protocol import Block, Fit, Influence, LumpyInfluence, Spacing
from bbdask.records import record
from bbdask.rounds import Program, Sweep, add_all

# Clusters that may span blocks are summed in this many hashed bins, to bound the memory.
CLUSTER_BINS = 2**13


@record("influence-sums")
@dataclass(frozen=True)
class Spread:
    """Per term, the sum and the largest of the units' squared influences."""

    variance: np.ndarray
    largest: np.ndarray
    #: The root of Σψ⁴, which itself could overflow.
    tails: np.ndarray | float = 0.0
    units: int = 0
    #: Σψψᵀ, where it was asked for.
    covariance: np.ndarray | float = 0.0

    @classmethod
    def of(cls, influence: np.ndarray, *, joint: bool = False) -> "Spread":
        squares = np.square(influence)
        variance, largest = squares.sum(axis=1), squares.max(axis=1)
        squares /= np.where(largest > 0, largest, 1)[:, None]
        tails = largest * np.sqrt(np.vecdot(squares, squares))
        covariance = influence @ influence.T if joint else 0.0
        return cls(variance, largest, tails, influence.shape[1], covariance)

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.variance + other.variance,
            np.maximum(self.largest, other.largest),
            np.hypot(self.tails, other.tails),
            self.units + other.units,
            self.covariance + other.covariance,
        )

    @property
    def noise(self) -> np.ndarray:
        """The relative variance of an sd that is estimated from these units."""
        return np.maximum(np.square(self.tails / self.variance) - 1 / max(self.units, 1), 0) / 4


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
        return {1.0: Spread.of((yield Sweep(partial(_binned, influence), "binned influence sums")))}
    return (yield Sweep(partial(_spread, influence, clustered), "influence sums"))


def measure_sandwich(
    fit: Fit, *, clustered: bool
) -> Program[tuple[dict[float, Spread], Spacing | None, Influence] | None]:
    """The spreads as of `measure_spread` on whole clusters, the spacing, and the influence."""
    influence, spacing = (yield from fit.influence()), None
    if influence is None:
        return None
    lumpy = isinstance(influence, LumpyInfluence)
    spreads = yield Sweep(partial(_spread, influence, clustered, joint=lumpy), "influence sums")
    if isinstance(influence, LumpyInfluence):
        spacing = yield from influence.spacing(add_all(spreads.values()).covariance)
    return spreads, spacing, influence


def largest_square(influence: Influence, *, clustered: bool) -> Program[np.ndarray]:
    """By term, the largest squared influence of a unit."""
    return add_all(
        (yield Sweep(partial(_spread, influence, clustered), "influence sums")).values()
    ).largest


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
