"""Which bucket a row or cluster falls in, and the loop that adds rows to their buckets."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bbdask.data.identity import GOLDEN
from bbdask.functionals.protocol import Block
from bbdask.weights.compiling import inline, kernel, prefetch
from bbdask.weights.tiles import KeyedWeights

# A row with this share of a fit's curvature, or of its variance, is worth keeping whole.
HEAVY = 2.5e-4
_HALF, _AHEAD, _PAGE = np.uint64(32), np.uint64(32), 2**21


@dataclass(frozen=True)
class Buckets:
    """`count` buckets. One key hashes the units to them, and the other gives their weights."""

    count: int
    hash_key: int
    weight_key: int

    def of(self, units: np.ndarray) -> np.ndarray:
        found = np.empty(len(units), np.uint64)
        _fill_buckets(found, _plain(units, np.uint64), np.uint64(self.hash_key), self.count)
        return found

    @property
    def weights(self) -> KeyedWeights:
        return KeyedWeights(np.arange(self.count, dtype=np.uint64), self.weight_key)

    def reweighted(self, block: Block) -> Block:
        """The rows, each with its bucket's weight. A prior's atoms keep their own."""
        if not isinstance(block.weights, KeyedWeights):
            return block
        units = self.of(block.weights.units)
        return replace(block, weights=replace(block.weights, units=units, key=self.weight_key))

    def new_table(self, width: int) -> np.ndarray:
        """For each bucket: its summands, its leverage and its rows. Then Σ leverage·summands."""
        shape = self.count + 1, width + 2
        if not _PAGE // 4 <= 8 * math.prod(shape) <= 2 * _PAGE:
            return np.zeros(shape)
        # Rows land all over it, so it pays to be on the huge pages of NumPy's large arrays.
        memory = np.empty(3 * _PAGE, np.uint8)
        table: np.ndarray = np.ndarray(shape, np.float64, memory, -memory.ctypes.data % _PAGE)
        table[:] = 0
        return table

    def add_rows(
        self,
        table: np.ndarray,
        summands: tuple[Any, np.ndarray],
        variances: np.ndarray,
        units: np.ndarray,
        weights: np.ndarray,
        positions: np.ndarray,
        share: float,
        priorities: np.ndarray,
    ) -> None:
        """Add weighted rows to the table, and write their priorities to be kept and to be sampled.

        `share` is that of the table's rows in the fit behind the summands, which are overwritten.
        """
        (values, leverages), places = summands, None
        if sparse.issparse(values):
            places = _plain(values.indices.reshape(len(units), -1).T, np.uint64)
            values = values.data.reshape(len(units), -1).T
        _add_rows(
            table,
            places,
            *(_plain(each, np.float64) for each in (values, leverages, weights)),
            share / np.where(variances > 0, variances, np.inf),
            *(_plain(ids, np.uint64) for ids in (units, positions)),
            np.uint64(self.hash_key),
            float(share),
            *priorities,
        )


def _plain(values: np.ndarray, dtype: type) -> np.ndarray:
    """One type of array, so that a kernel compiles once."""
    return np.require(values, dtype, ["C", "W"])


@inline
def _hash(unit: Any, key: Any) -> Any:
    """SplitMix64. Dealing rows to buckets in turn would make the sums of sorted data cancel."""
    word = unit * GOLDEN + key
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def _bucket(unit: Any, key: Any, count: int) -> Any:
    return (_hash(unit, key) >> _HALF) * np.uint64(count) >> _HALF


@kernel
def _fill_buckets(out: np.ndarray, units: np.ndarray, key: np.uint64, count: int) -> None:
    for i in range(len(units)):
        out[i] = _bucket(units[i], key, count)


@kernel
def _add_rows(
    table: np.ndarray,
    places: np.ndarray | None,
    values: np.ndarray,
    leverages: np.ndarray,
    weights: np.ndarray,
    precisions: np.ndarray,
    units: np.ndarray,
    positions: np.ndarray,
    key: np.uint64,
    share: float,
    to_keep: np.ndarray,
    to_sample: np.ndarray,
) -> None:
    """In several plain loops, as all but the scattering one then vectorise.

    `places`, if given, says which summand each of the `values` is.
    """
    count, (width, rows) = len(table) - 1, values.shape
    buckets = np.zeros(rows + int(_AHEAD), np.uint64)
    squares, own = np.zeros(rows), np.empty(rows)
    for i in range(rows):
        buckets[i] = _bucket(units[i], key, count)
        own[i] = leverages[i] * abs(weights[i]) * share if weights[i] else 0.0
    for j in range(width):
        row, precision = values[j], precisions[j]
        for i in range(rows):
            row[i] = row[i] * weights[i] if weights[i] else 0.0  # it may be anything at weight 0
            if places is not None:
                precision = precisions[places[j, i]]
                table[count, places[j, i]] += row[i] * own[i]
            squares[i] += row[i] * row[i] * precision
    if places is None:
        table[count, :width] += values @ own
    last, start, stride = np.uint64(len(precisions)), table.ctypes.data, np.uint64(table.strides[0])
    for i in range(np.uint64(rows)):
        # The table outgrows the cache, and waiting for each bucket would take most of the time.
        soon = start + buckets[i + _AHEAD] * stride
        prefetch(soon)
        prefetch(soon + stride // np.uint64(2))
        prefetch(soon + stride - np.uint64(1))
        bucket = buckets[i]
        for j in range(np.uint64(width)):
            if places is None:
                table[bucket, j] += values[j, i]
            else:
                table[bucket, places[j, i]] += values[j, i]
        table[bucket, last] += math.copysign(own[i], weights[i])
        table[bucket, last + np.uint64(1)] += (weights[i] > 0) - (weights[i] < 0)
    for i in range(rows):
        uniform = (np.int64(_hash(positions[i], ~key) >> _HALF) + 0.5) * 2.0**-32
        # Outliers never crowd out rows of high leverage. Place, not rounding, breaks ties.
        outlying = 4 * HEAVY * squares[i] / (4 * HEAVY + squares[i])
        to_keep[i] = max(own[i], outlying) * (1 + 1e-3 * uniform)
        to_sample[i] = own[i] / uniform
