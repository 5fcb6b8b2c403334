"""A group's rows reduced to what its draws need, and the error that this puts on them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bbdask.functionals.protocol import Block, Influence, SparseInfluence, Summands
from bbdask.methods.buckets.hashing import Buckets
from bbdask.methods.buckets.sums import BucketPass, BucketSums, TopRows
from bbdask.methods.buckets.transfer import Transfer
from bbdask.methods.passes.chunks import keyed
from bbdask.methods.passes.sandwich import InfluenceSums, unit_sums
from bbdask.rounds import add


@dataclass(frozen=True, kw_only=True)
class Reduced:
    summands: Summands
    #: Summands × buckets, and their total before any centring.
    sums: np.ndarray
    total: np.ndarray
    #: What the light rows' own noise in the curvature adds to every draw's sums, on average.
    bias: Any = 0.0
    #: With the weights that `lossless` gives them.
    kept: Block | None = None
    #: Light rows that stand for all the others, with no noise.
    stand_ins: Block | None = None
    influences: InfluenceSums | None = None
    #: By term, in sds: the standard error from the buckets, and the error from the light rows.
    bucket_error: Any
    light_error: Any = 0.0

    @property
    def blocks(self) -> list[Block]:
        return [block for block in (self.kept, self.stand_ins) if block is not None]


def lumpy(summands: Summands, sums: BucketSums) -> Reduced:
    """For a quantile: the cluster bootstrap whose clusters are the buckets, with no row kept."""
    values = sums.table[:-1, :-2].T
    error = (2 * values.shape[1]) ** -0.5
    return Reduced(summands=summands, sums=values, total=values.sum(axis=1), bucket_error=error)


def of_rows(
    made_by: BucketPass, group: int, sums: BucketSums, final: Summands, transfer: Transfer | None
) -> Reduced:
    """Without clusters: the heavy rows leave their buckets."""
    table, heavy, sample = sums.table.copy(), sums.heavy, sums.sample
    if heavy is not None:
        made_by.add(table, group, heavy.block, heavy.positions, -1)
        table[np.flatnonzero(table[:-1, -1] == 0)] = 0  # not even rounding is left
        sample = sample and sample.only(~np.isin(sample.positions, heavy.positions))
    light = _Light(final, table, np.ones(len(table) - 1, bool), transfer)
    return light.reduced(heavy.block if heavy else None, sample, clustered=False)


def of_clusters(
    buckets: Buckets,
    sums: BucketSums,
    final: Summands,
    transfer: Transfer | None,
    heavy: np.ndarray,
    kept: Block | None,
) -> Reduced:
    """With clusters: the buckets marked `heavy` are emptied, and `kept` holds their rows."""
    sample = sums.sample
    sample = sample and sample.only(~heavy[buckets.of(keyed(sample.block).units)])
    return _Light(final, sums.table, ~heavy, transfer).reduced(kept, sample, clustered=True)


def excess_leverage(sums: BucketSums) -> np.ndarray:
    """By bucket, the leverage beyond what chance gives one: at least that is a single unit's."""
    return _excess(sums.table[:-1, -2])


def cluster_error(sums: BucketSums, summands: Summands, heavy: np.ndarray) -> float:
    """The worst error from the light clusters, if the `heavy` buckets were kept whole."""
    variance = np.square(summands.slopes @ _centred(sums.table[:-1, :-2].T)).sum(axis=1)
    return float(_Light(summands, sums.table, ~heavy, None).error(variance, True).max())


def _excess(leverages: np.ndarray) -> np.ndarray:
    gaps = leverages - np.median(leverages)
    return np.maximum(gaps - 7.5 * np.median(np.abs(gaps)), 0)  # five sds


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-1, keepdims=True) if values.size else values


class _Light:
    """The `live` buckets of a table.

    Centred, their squares and products estimate those of the light units, whatever these sum to.
    """

    def __init__(
        self, summands: Summands, table: np.ndarray, live: np.ndarray, transfer: Transfer | None
    ) -> None:
        self.summands, self.live = summands, live
        values, self.pulls = table[:-1, :-2][live].T, table[-1, :-2]
        self.transfer_error = transfer.error if transfer else 0.0
        if transfer is not None:
            values, self.pulls = transfer.matrix @ values, transfer.matrix @ self.pulls
        self.pulls = self.pulls * ~np.isin(np.arange(summands.width), summands.averaged)
        self.total, self.values = values.sum(axis=1), _centred(values)
        self.leverages = table[:-1, -2][live]
        self.influences = summands.slopes @ self.values

    def reduced(self, kept: Block | None, sample: TopRows | None, clustered: bool) -> Reduced:
        summands, buckets = self.summands, len(self.live)
        sums = np.zeros((summands.width, buckets))
        sums[:, self.live] = self.values
        light = every = InfluenceSums.of(np.pad(self.influences, ((0, 0), (0, 1))))
        if kept is not None:
            influence: Influence = self._influence
            if summands.coded:
                influence = SparseInfluence(lambda block: summands.of(block)[0], summands.slopes)
            every = add(every, unit_sums(influence, clustered, kept))
        corrected = summands.rank_one and not clustered
        return Reduced(
            summands=summands,
            sums=sums,
            total=self.total,
            bias=-self.pulls if corrected else 0.0,
            kept=kept,
            stand_ins=self._stand_ins(sample) if summands.curved else None,
            influences=every,
            bucket_error=_ratio(light.variance, every.variance) / np.sqrt(2 * buckets),
            light_error=np.hypot(self.error(every.variance, clustered), summands.error),
        )

    def _influence(self, block: Block) -> np.ndarray:
        values = self.summands.of(block)[0]
        return self.summands.slopes @ np.where(block.weights.mean > 0, values, 0.0)

    def _stand_ins(self, sample: TopRows | None) -> Block | None:
        if sample is None or not len(sample.block):
            return None
        weights = keyed(sample.block)
        chances = np.minimum(weights.mean * self.summands.of(sample.block)[1] / sample.threshold, 1)
        scale = weights.mean / chances
        return replace(sample.block, weights=replace(weights, scale=scale, still=True))

    def error(self, variance: np.ndarray, clustered: bool) -> np.ndarray:
        """By term, in sds, what comes of holding the light units' curvature still.

        With h a unit's leverage and ψ its influence, the draws' mean would move by −Σhψ, and their
        variance V by 3V·Σh² − 4Σhψ², where Σh² is that along the term. This is second order.
        """
        summands, leverages = self.summands, _centred(self.leverages)
        if summands.sufficient or not len(leverages):
            return np.zeros(len(variance)) + self.transfer_error
        squares = leverages @ leverages
        own = _ratio(np.square(self.influences) @ leverages, variance)
        width = np.maximum(np.abs(1.5 * squares / summands.total_leverage - 2 * own), own / 2)
        width += 1.5 * _excess(leverages).max() ** 2 + self.transfer_error
        if clustered:  # the buckets give Σhψ only up to their own noise
            shift = np.abs(_ratio(self.influences @ leverages, np.sqrt(variance)))
            return np.hypot(width, np.maximum(shift - 3.5 * np.sqrt(squares / len(leverages)), 0))
        shift = _ratio(summands.slopes @ self.pulls, np.sqrt(variance))
        return width if summands.rank_one else np.hypot(width, shift)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
