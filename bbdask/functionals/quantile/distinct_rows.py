"""Distinct rows with their summed weights, merged across blocks in bounded memory."""

from dataclasses import dataclass, replace

import numpy as np

from bbdask.records import record
from bbdask.weights.compiling import kernel

_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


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
class Rows:
    """Distinct rows in the order of their keys, or past `capacity` a priority sample of them.

    A row stays if weight·size/u exceeds `bar`, for a uniform u made from its key (Duffield,
    Lund and Thorup). So heavy ties and large `sizes` stay, and a `bar` of 0 means that all did.
    """

    keys: np.ndarray
    data: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    capacity: int
    bar: float = 0.0

    def __len__(self) -> int:
        return len(self.keys)

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.data, other.data], axis=1),
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.sizes, other.sizes]),
            self.capacity,
            max(self.bar, other.bar),
        ).merged()

    def merged(self) -> "Rows":
        """Sort, add up equal rows, and keep to the capacity."""
        order = np.argsort(self.keys)
        keys = self.keys[order]
        starts = np.flatnonzero(np.append(len(keys) > 0, keys[1:] != keys[:-1]))
        return self._keep(order[starts], np.add.reduceat(self.weights[order], starts))

    def thinned(self, capacity: int) -> "Rows":
        return replace(self, capacity=capacity)._keep(np.arange(len(self)), self.weights)

    def _keep(self, places: np.ndarray, weights: np.ndarray) -> "Rows":
        bar = self.bar
        if bar or len(places) > self.capacity:
            chances = ((self.keys[places] >> _HALF) + 0.5) * 2.0**-32
            priority = weights * self.sizes[places] / chances
            if (spare := len(places) - self.capacity) > 0:
                bar = max(bar, np.partition(priority, spare - 1)[spare - 1], np.finfo(float).tiny)
            places, weights = places[priority > bar], weights[priority > bar]
        data = self.data.take(places, axis=1)
        return Rows(self.keys[places], data, weights, self.sizes[places], self.capacity, float(bar))

    def standing(self) -> np.ndarray:
        """Weights under which the sample stands for all the rows."""
        return np.maximum(self.weights, self.bar / self.sizes) if self.bar else self.weights
