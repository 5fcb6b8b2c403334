"""Tied rows merged into one, with their weights summed, so that they cost no more than one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bbdask.errors import InputError
from bbdask.records import record
from bbdask.weights.compiling import kernel
from bbdask.weights.tiles import (
    MIN_CLUSTER_DRAWS,
    MIN_CLUSTER_ROWS,
    AtomWeights,
    KeyedWeights,
    Weights,
    slab_size,
)

# The most that a band of rows may hold, in float64 cells (128 MB). Work on it takes a few copies.
MAX_CELLS = 2**24
_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


def max_rows(terms: int) -> int:
    return MAX_CELLS // (terms + 5)


def too_wide(terms: int) -> InputError:
    return InputError(
        f"quantile regression holds the rows on or near its fit in memory, and here over "
        f"{max_rows(terms):,} distinct ones are, the limit for {terms} terms; this comes of an "
        "outcome with a mass at one value beside continuous predictors, or of few large "
        "clusters. Round the predictors, or use blbb or sdbb with subsets below that size"
    )


@kernel
def _mix(keys: np.ndarray, words: np.ndarray) -> None:
    for k in range(len(words)):
        column = words[k]
        for i in range(len(keys)):
            key = (keys[i] ^ column[i] ^ (column[i] >> _HALF)) * _ODD
            key = (key ^ (key >> _HALF)) * _ODD
            keys[i] = key ^ (key >> _HALF)


def row_keys(data: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row's values."""
    keys = np.full(data.shape[1], _ODD)
    words = np.ascontiguousarray(data).view(np.uint64)
    words.flags.writeable = False  # one array type, so one compilation
    _mix(keys, words)
    return keys


@record("distinct-rows")
@dataclass(frozen=True)
class DistinctRows:
    """Distinct rows in the order of their keys, or past `capacity` a priority sample of them.

    A row stays if weight·size/u exceeds `threshold`, for a uniform u made from its key (Duffield,
    Lund and Thorup). So heavy ties and large `sizes` stay. At a threshold of 0, all rows did.
    """

    keys: np.ndarray
    data: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    capacity: int
    threshold: float = 0.0

    def __len__(self) -> int:
        return len(self.keys)

    def __add__(self, other: "DistinctRows") -> "DistinctRows":
        return DistinctRows(
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.data, other.data], axis=1),
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.sizes, other.sizes]),
            self.capacity,
            max(self.threshold, other.threshold),
        ).merged()

    def merged(self) -> "DistinctRows":
        """Sort, add up equal rows, and keep to the capacity."""
        order = np.argsort(self.keys)
        keys = self.keys[order]
        starts = np.flatnonzero(np.append(len(keys) > 0, keys[1:] != keys[:-1]))
        return self._keep(order[starts], np.add.reduceat(self.weights[order], starts))

    def thinned(self, capacity: int) -> "DistinctRows":
        return replace(self, capacity=capacity)._keep(np.arange(len(self)), self.weights)

    def _keep(self, places: np.ndarray, weights: np.ndarray) -> "DistinctRows":
        threshold = self.threshold
        if threshold or len(places) > self.capacity:
            chances = ((self.keys[places] >> _HALF) + 0.5) * 2.0**-32
            priority = weights * self.sizes[places] / chances
            if (spare := len(places) - self.capacity) > 0:
                highest_dropped = np.partition(priority, spare - 1)[spare - 1]
                threshold = max(threshold, highest_dropped, np.finfo(float).tiny)
            places, weights = places[priority > threshold], weights[priority > threshold]
        data = self.data.take(places, axis=1)
        return DistinctRows(
            self.keys[places], data, weights, self.sizes[places], self.capacity, float(threshold)
        )

    def adjusted_weights(self) -> np.ndarray:
        """Weights under which the sample stands for all the rows."""
        if not self.threshold:
            return self.weights
        return np.maximum(self.weights, self.threshold / self.sizes)


@kernel
def _add_tile(out: np.ndarray, tile: np.ndarray, bins: np.ndarray) -> None:
    for d in range(len(tile)):
        sums, noise = out[d], tile[d]
        for i in range(len(bins)):
            sums[bins[i]] += noise[i]


def binned_weights(
    parts: Iterable[tuple[Weights, np.ndarray]], count: int, draws: np.ndarray
) -> np.ndarray:
    """The weight in each bin, draws × count. A part is some rows' weights and their bins."""
    out, mean = np.zeros((len(draws), count)), np.zeros(count)
    for weights, bins in parts:
        mean += np.bincount(bins, weights.mean, count)
        if isinstance(weights, KeyedWeights) and len(draws) >= MIN_CLUSTER_DRAWS:
            weights, bins = _one_row_each(weights, bins, count)
        unsigned = bins.astype(np.uintp)  # spares the loop a test for negative indices
        for rows in weights.slabs(slab_size(len(draws))):
            for at, tile in weights.noise(rows, draws):
                _add_tile(out[at], np.ascontiguousarray(tile), unsigned[rows])
    out += mean
    return np.maximum(out, mean * 2.0**-25, out=out)  # the floor that `Weights.dense` has


def _one_row_each(
    weights: KeyedWeights, bins: np.ndarray, count: int
) -> tuple[KeyedWeights, np.ndarray]:
    """A cluster's rows in one bin as a single row, where that leaves far fewer."""
    if weights.apart or weights.one_per_row:
        return weights, bins
    codes, pairs = pd.factorize(pd.factorize(weights.units)[0] * count + bins)
    if len(pairs) * MIN_CLUSTER_ROWS > len(bins):
        return weights, bins
    scale = np.bincount(codes, weights.scale).astype(np.float64)
    return weights.merged(codes, len(pairs), scale), pairs % count


def may_weigh(weights: Weights, draws: np.ndarray) -> np.ndarray:
    """A mask without the rows that are known to weigh nothing in all of these draws."""
    if isinstance(weights, AtomWeights):
        return np.isin(weights.owner, draws)
    return weights.mean > 0 if isinstance(weights, KeyedWeights) else weights.mean >= 0
