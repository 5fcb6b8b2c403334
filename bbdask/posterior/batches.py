"""Statistics of roots that come in batches: one per BLBB subset, and else a single one.

A statistic is taken within each batch and averaged by the subsets' sizes. Arrays here are
columns × batches (× draws), where a column is one term of one group. Failed draws are NaN.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

# The a of Hyndman and Fan's plotting position (k − a) / (d + 1 − 2a), by NumPy's name for it.
PERCENTILES = {"normal_unbiased": 3 / 8, "linear": 1.0}
# Tukey's lambda distribution is close to normal at this shape, and has a closed-form quantile.
TUKEY = 0.14

Percentiles: TypeAlias = Literal["normal_unbiased", "linear"]
# A value per column, and the variance of its Monte Carlo error.
WithVariance: TypeAlias = tuple[np.ndarray, np.ndarray]


def draws_needed(tail: float) -> int:
    """The fewest draws whose smallest is expected at or below the `tail` quantile."""
    return int(np.ceil(0.625 / tail - 0.25))


def divide(top: np.ndarray, bottom: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """top / bottom, and `otherwise` where the bottom is not positive."""
    result = np.full(np.broadcast(top, bottom).shape, otherwise, dtype=float)
    return np.divide(top, bottom, out=result, where=bottom > 0)


@dataclass(frozen=True, eq=False)
class Batches:
    ordered: np.ndarray  # each batch sorted, with its failed draws last
    sizes: np.ndarray
    counts: np.ndarray  # of the draws that did not fail
    means: np.ndarray
    sds: np.ndarray
    kurtoses: np.ndarray

    @classmethod
    def of(cls, roots: np.ndarray, subset_sizes: np.ndarray | None = None) -> "Batches":
        """From roots of shape (draws, ...). Subsets of one draw each count as a single batch."""
        single = subset_sizes is None or len(roots) == len(subset_sizes)
        sizes = np.ones(1) if single else np.asarray(subset_sizes, dtype=float)
        ordered = np.array(roots.reshape(len(roots), -1).T, dtype=float, order="C")
        ordered = ordered.reshape(len(ordered), len(sizes), -1)
        ordered.sort()
        # Measuring from the smallest draw gives a constant an sd of exactly 0.
        spread = ordered - ordered[..., :1]
        failed = np.isnan(spread)
        counts = spread.shape[-1] - np.count_nonzero(failed, axis=-1)
        spread[failed] = 0
        shift = divide(spread.sum(-1), counts)
        spread -= shift[..., None]
        spread[failed] = 0
        squares = np.vecdot(spread, spread)
        spread *= spread
        spread *= divide(np.ones(1), squares, 0)[..., None]
        return cls(
            ordered=ordered,
            sizes=np.broadcast_to(sizes, counts.shape),
            counts=counts,
            means=ordered[..., 0] + shift,
            sds=np.sqrt(divide(squares, counts - 1)),
            kurtoses=counts * np.vecdot(spread, spread),
        )

    def head(self, count: int) -> "Batches":
        """The first batches."""
        return Batches(*(getattr(self, field.name)[:, :count] for field in fields(self)))

    @cached_property
    def pooled(self) -> "Batches":
        """The same draws as a single batch."""
        if self.counts.shape[1] == 1:
            return self
        return Batches.of(self.ordered.reshape(len(self.ordered), -1).T)

    def too_few(self, needed: int) -> np.ndarray:
        """The columns in which some batch has draws, but fewer than `needed`."""
        return np.count_nonzero((self.counts > 0) & (self.counts < needed), axis=1) > 0

    def average(self, values: np.ndarray, variances: np.ndarray | float = 0.0) -> WithVariance:
        """The size-weighted mean over the batches that have a value.

        Its variance comes from the spread between batches. Few batches may agree by luck,
        so it is never less than what the batches' own `variances` imply.
        """
        known = ~np.isnan(values)
        weights = np.where(known, self.sizes, 0)
        weights = divide(weights, weights.sum(1, keepdims=True))
        lowest = np.fmin.reduce(values, axis=1, keepdims=True)
        values = np.where(known, values - lowest, 0)
        mean = np.vecdot(weights, values)
        squared = weights**2
        between = np.vecdot(squared, (values - mean[:, None]) ** 2)
        between = divide(between, 1 - squared.sum(1), 0)
        within = np.vecdot(squared, np.where(known, variances, 0))
        return lowest[:, 0] + mean, np.where(between > 0, np.fmax(between, within), within)

    def mean(self) -> WithVariance:
        return self.average(self.means, divide(self.sds**2, self.counts))

    def sd(self) -> WithVariance:
        """The averaged sd, with no more small-sample bias than one sd of all the draws has."""
        freedom = np.maximum(self.counts - 1, 0)
        sds = self.sds * divide(_sd_bias(freedom.sum(1, keepdims=True)), _sd_bias(freedom))
        excess = np.maximum(self.kurtoses - divide(freedom - 2, freedom), 0)
        return self.average(sds, sds**2 * divide(excess, 4 * self.counts))

    def percentiles(self, probability: float, rule: str = "normal_unbiased") -> np.ndarray:
        """Each batch's own quantile."""
        return self._value_at(self._position(probability, rule))

    def quantile(self, probability: float, rule: str, stretch: np.ndarray) -> WithVariance:
        """mean + stretch · (quantile − mean), from the pooled draws where a batch has too few."""
        too_few = self.too_few(draws_needed(min(probability, 1 - probability)))
        value, variance = self.average(*self._stretched(probability, rule, stretch))
        if self.counts.shape[1] == 1 or not too_few.any():
            return value, variance
        pooled = self.pooled
        ends, variances = pooled._stretched(probability, rule, stretch)
        # Batches that disagree about the share below the quantile make it less certain.
        below = (self.ordered <= pooled.percentiles(probability, rule)[..., None]).sum(-1)
        between = self.average(divide(below, self.counts))[1]
        inflation = between * pooled.counts[:, 0] / (probability * (1 - probability))
        ends = ends[:, 0] + (1 - stretch) * (self.mean()[0] - pooled.means[:, 0])
        variances = variances[:, 0] * np.maximum(inflation, 1)
        return np.where(too_few, ends, value), np.where(too_few, variances, variance)

    def _position(self, probability: float, rule: str) -> np.ndarray:
        offset = PERCENTILES[rule]
        return self._clipped(probability * (self.counts + 1 - 2 * offset) + offset - 1)

    def _clipped(self, position: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(position, self.counts - 1), 0)

    def _score(self, position: np.ndarray) -> np.ndarray:
        """Proportional to the normal quantile that is expected at this position."""
        share = (position + 0.625) / (np.maximum(self.counts, 1) + 0.25)
        return share**TUKEY - (1 - share) ** TUKEY

    def _value_at(self, position: np.ndarray) -> np.ndarray:
        left, right = (
            np.take_along_axis(self.ordered, side(position).astype(int)[..., None], -1)[..., 0]
            for side in (np.floor, np.ceil)
        )
        return left + (position % 1) * (right - left)

    def _stretched(self, probability: float, rule: str, stretch: np.ndarray) -> WithVariance:
        """Each batch's stretched quantile and its variance, by the delta method."""
        position = self._position(probability, rule)
        quantile = self._value_at(position)
        # The rank of a quantile is binomial; the draws' spacing turns ranks into values. That
        # spacing changes fast in a tail, so it is measured against a normal sample's.
        rank_variance = self.counts * probability * (1 - probability)
        bandwidth = np.maximum(np.sqrt(rank_variance), 1)
        low, high = self._clipped(position - bandwidth), self._clipped(position + bandwidth)
        rise = self._value_at(high) - self._value_at(low)
        slope = divide(rise, self._score(high) - self._score(low))
        per_rank = TUKEY * (probability ** (TUKEY - 1) + (1 - probability) ** (TUKEY - 1))
        spacing = slope * per_rank / (self.counts + 2)
        variance = spacing**2 * rank_variance
        if (stretch == 1).all():
            return quantile, variance
        below = self.ordered <= quantile[..., None]
        shortfall = self.means * below.sum(-1) - self.ordered.sum(-1, where=below)
        covariance = spacing * divide(shortfall, self.counts)
        extra = stretch[:, None] - 1
        variance = (
            (1 + extra) ** 2 * variance
            - 2 * extra * (1 + extra) * covariance
            + extra**2 * divide(self.sds**2, self.counts)
        )
        return quantile + extra * (quantile - self.means), np.maximum(variance, 0)


def _sd_bias(freedom: np.ndarray) -> np.ndarray:
    """E[sd] / σ for normal draws: c₄, to 0.3% at two draws and 0.03% at ten."""
    return 4 * freedom / (4 * freedom + 1)
