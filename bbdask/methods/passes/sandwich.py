"""All sums of influences. The sandwich covariance is Σψψᵀ, with ψ a unit's pull on the estimate."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from bbdask.data.identity import GOLDEN, mix
from bbdask.functionals.linalg.products import batches
from bbdask.functionals.protocol import (
    Block,
    Fit,
    Influence,
    LumpyInfluence,
    Spacing,
    SparseInfluence,
)
from bbdask.methods.passes.chunks import Chunk, keyed
from bbdask.records import record
from bbdask.rounds import Largest, Program, Sweep, add_all
from bbdask.weights.tiles import KeyedWeights

# Clusters that may span blocks are summed in this many hashed bins, to bound the memory.
CLUSTER_BINS = 2**13


@record("influence-sums")
@dataclass(frozen=True)
class InfluenceSums:
    """Per term, the sum and the largest of the units' squared influences."""

    variance: np.ndarray
    largest: np.ndarray
    #: √Σψ⁴, as Σψ⁴ itself could overflow.
    tails: np.ndarray | float = 0.0
    units: int = 0
    #: Σψψᵀ, where it was asked for.
    covariance: np.ndarray | float = 0.0

    @classmethod
    def of(
        cls, influence: np.ndarray, *, joint: bool = False, counts: np.ndarray | None = None
    ) -> "InfluenceSums":
        """`counts` are the like units that each column of `influence` stands for."""
        squares = np.square(influence)
        variance, largest = squares.sum(axis=1), _largest(squares, counts)
        squares /= np.where(largest > 0, largest, 1)[:, None]
        tails = largest * np.sqrt(np.vecdot(squares, squares))
        covariance = influence @ influence.T if joint else 0.0
        return cls(variance, largest, tails, influence.shape[1], covariance)

    def __add__(self, other: "InfluenceSums") -> "InfluenceSums":
        return InfluenceSums(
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


# By the Gamma shape of the rows' weights, which tells a subset's rare rows from its others.
SumsByShape: TypeAlias = dict[float, InfluenceSums]


def influence_sums(fit: Fit, clustered: bool, gathered: bool) -> Program[SumsByShape | None]:
    """None if the fit has no influence function. `gathered` says that no cluster spans blocks."""
    influence = yield from fit.influence()
    if influence is None:
        return None
    if isinstance(influence, SparseInfluence):  # then no row needs a number for every term
        bins, singly = yield Sweep(partial(_binned_scores, influence), "binned scores")
        sums = InfluenceSums.of(influence.slopes @ bins.T)
        if singly is not None:
            sums = replace(sums, largest=np.square(influence.slopes @ singly.T).max(axis=1))
        return {1.0: sums}
    if clustered and not gathered:
        bins = yield Sweep(partial(_binned, influence), "binned influence sums")
        return {1.0: InfluenceSums.of(bins)}
    return (yield _summing(influence, clustered))


def sums_and_spacing(
    fit: Fit, clustered: bool
) -> Program[tuple[SumsByShape, Spacing | None, Influence] | None]:
    """For gathered clusters: the sums, what the rows beside a quantile show, and the influence."""
    influence = yield from fit.influence()
    if influence is None:
        return None
    if not isinstance(influence, LumpyInfluence):
        return (yield _summing(influence, clustered)), None, influence
    sums = yield _summing(influence, clustered, joint=True)
    return sums, (yield from influence.spacing(add_all(sums.values()).covariance)), influence


def largest_square(influence: Influence, clustered: bool) -> Program[np.ndarray]:
    """By term, the largest squared influence of a unit."""
    return add_all((yield _summing(influence, clustered)).values()).largest


def joint_sandwich(influences: dict[int, Influence], clustered: bool) -> Program[Any]:
    """Over chunks: Σψψᵀ by pair of groups, and by group the `Largest` ψ².

    Only a cluster that is in two groups makes them covary; other pairs are left out.
    """
    return (yield Sweep(partial(_cross_products, influences, clustered), "sandwich"))


def _summing(influence: Influence, clustered: bool, joint: bool = False) -> Sweep:
    return Sweep(partial(_block_sums, influence, clustered, joint), "influence sums")


def by_unit(influence: Influence, clustered: bool, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """ψ, as terms × units, and the units."""
    values, units = influence(block) * keyed(block).spread, keyed(block).units
    if not clustered:
        return values, units
    codes, distinct = pd.factorize(units)
    return _sum_by(codes, len(distinct), values), distinct


def _sum_by(codes: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(codes, row, count) for row in values])


def _block_sums(
    influence: Influence, clustered: bool, joint: bool, block: Block
) -> SumsByShape | None:
    if not isinstance(block.weights, KeyedWeights):
        return None  # a prior's atoms
    return {block.weights.shape: unit_sums(influence, clustered, block, joint)}


def unit_sums(
    influence: Influence, clustered: bool, block: Block, joint: bool = False
) -> InfluenceSums:
    """The sums over a block that holds whole units."""
    weights = keyed(block)
    if not isinstance(influence, SparseInfluence):
        values = by_unit(influence, clustered, block)[0]
        return InfluenceSums.of(values, joint=joint, counts=weights.own_counts)
    codes, units = pd.factorize(weights.units)
    scores, parts = _summed(influence.scores(block), weights.spread, codes, len(units)), []
    for run in batches(len(units), len(influence.slopes), 2**20):
        counts = None if weights.own_counts is None else weights.own_counts[run]
        parts.append(InfluenceSums.of(influence.slopes @ scores[run].T, joint=joint, counts=counts))
    return add_all(parts)


def _summed(scores: Any, weights: np.ndarray, codes: np.ndarray, count: int) -> sparse.csr_array:
    members = sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))
    return members.tocsr() @ scores


def _binned_scores(influence: SparseInfluence, block: Block) -> tuple[np.ndarray, Any]:
    """The rows' scores by bin; and with counts, the same for one observation of each row."""
    weights, scores = keyed(block), influence.scores(block)
    bins = (mix(weights.units + GOLDEN) % np.uint64(CLUSTER_BINS)).astype(np.intp)
    every = _summed(scores, weights.spread, bins, CLUSTER_BINS).toarray()
    if weights.own_counts is None:
        return every, None
    return every, _summed(scores, weights.mean / weights.own_counts, bins, CLUSTER_BINS).toarray()


def _largest(squares: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    return (squares if counts is None else squares / counts).max(axis=1)


def _binned(influence: Influence, block: Block) -> np.ndarray | None:
    if not isinstance(block.weights, KeyedWeights):
        return None
    values, units = by_unit(influence, False, block)
    return _sum_by((units % np.uint64(CLUSTER_BINS)).astype(np.intp), CLUSTER_BINS, values)


def _cross_products(influences: dict[int, Influence], clustered: bool, chunk: Chunk) -> Any:
    values, units = {}, {}
    for group in sorted(influences.keys() & chunk.blocks.keys()):
        values[group], units[group] = by_unit(influences[group], clustered, chunk.blocks[group])
    products = {(group, group): value @ value.T for group, value in values.items()}
    for a, b in combinations(units, 2) if clustered else ():
        _, in_a, in_b = np.intersect1d(units[a], units[b], assume_unique=True, return_indices=True)
        if len(in_a):
            products[a, b] = values[a][:, in_a] @ values[b][:, in_b].T
            products[b, a] = products[a, b].T
    counts = {group: keyed(chunk.blocks[group]).own_counts for group in values}
    return products, {g: Largest(_largest(np.square(values[g]), counts[g])) for g in values}
