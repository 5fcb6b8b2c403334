"""Exact quantiles under the mean weights, in a few sweeps and bounded memory.

A sweep sketches the values between two bounds. The sketch either is exact, or gives bounds
that hold about a thousandth as much weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bbdask.functionals.linalg.scatter import require_weight
from bbdask.functionals.protocol import Block
from bbdask.records import record
from bbdask.rounds import Program, Sweep

QUARTILES = np.array([0.25, 0.75])
MAX_VALUES = 2**15
MAX_LANDMARKS = 256
_RUNGS = np.outer([-1, 1], [1, 2, *4.0 ** np.arange(1, 10)]).ravel()


@record("quantile-sketch")
@dataclass(frozen=True)
class Sketch:
    """Rising values and weights, whose cumulative weight is at most `slack` below the data's."""

    values: np.ndarray
    weights: np.ndarray
    slack: float = 0.0

    def __add__(self, other: "Sketch") -> "Sketch":
        values = np.concatenate([self.values, other.values])
        weights = np.concatenate([self.weights, other.weights])
        return Sketch(*_tally(values, weights), self.slack + other.slack).bounded()

    def bounded(self) -> "Sketch":
        return self if len(self.values) <= MAX_VALUES else self.thinned(MAX_VALUES // 4)

    def thinned(self, count: int) -> "Sketch":
        """About `count` values at even steps of weight. None that outweighs a step is lost."""
        if len(self.values) <= count:
            return self
        cumulative = np.cumsum(self.weights)
        steps = np.searchsorted(cumulative, cumulative[-1] / count * np.arange(1, count))
        kept = np.union1d(steps, [len(cumulative) - 1])
        weights = np.add.reduceat(self.weights, np.append(0, kept[:-1] + 1))
        moved = max(float((weights - self.weights[kept]).max()), np.finfo(float).tiny)
        return Sketch(self.values[kept], weights, self.slack + moved)


@dataclass(frozen=True)
class Quantiles:
    """The quantiles, and `landmarks`: rising values that cut the data into light pieces."""

    values: np.ndarray
    landmarks: np.ndarray
    weight: float
    rows: int
    #: Rising values: the quantiles, and those about 1, 2, 4, 16, 64, … sds to either side of each.
    ladder: np.ndarray


def quantiles(read: Callable[[Block], np.ndarray], levels: np.ndarray) -> Program[Quantiles]:
    """For each level q, the least of the values `read(block)` at which the CDF reaches q."""
    bounds = dict.fromkeys(range(len(levels)), (-np.inf, np.inf))
    found = np.empty(len(levels))
    landmarks: list[np.ndarray] = []
    rungs = np.full((len(levels), len(_RUNGS)), np.nan)
    while bounds:
        intervals = sorted(set(bounds.values()))
        rows, weight, pieces = yield Sweep(partial(_sketch, read, intervals), "sketch")
        require_weight(weight)
        # Rounding must not decide whether 7 rows of 100 reach the level 0.07.
        targets = weight * (levels - min(1e-10, 1e-4 / rows))
        count = min(MAX_LANDMARKS // (4 * len(pieces) if landmarks else 1), int(rows**0.5))
        landmarks += [sketch.thinned(count + 1).values for _, sketch in pieces]
        for j, (low, high) in list(bounds.items()):
            below, sketch = pieces[intervals.index((low, high))]
            cumulative = below + np.cumsum(sketch.weights)
            first, last = np.searchsorted(cumulative, [targets[j] - sketch.slack, targets[j]])
            wanted = targets[j] + _RUNGS * weight * np.sqrt(levels[j] * (1 - levels[j]) / rows)
            inside = (wanted > below) & (wanted <= cumulative.max(initial=below))
            rungs[j, inside] = sketch.values[np.searchsorted(cumulative, wanted[inside])]
            found[j] = sketch.values[last] if last < len(cumulative) else high
            if sketch.slack and last < len(cumulative):
                bounds[j] = (sketch.values[first - 1] if first else low, found[j])
            else:
                del bounds[j]
    ladder = np.union1d(found, rungs[np.isfinite(rungs)])
    return Quantiles(found, np.unique(np.concatenate([found, *landmarks])), weight, rows, ladder)


def _sketch(
    read: Callable[[Block], np.ndarray], intervals: list[tuple[float, float]], block: Block
) -> tuple[int, float, tuple[tuple[float, Sketch], ...]]:
    """Rows, weight, and for each open interval the weight below it and a sketch of its inside."""
    live = block.weights.mean > 0
    values, weights = read(block), block.weights.mean
    # Only the rows within the intervals' span need sorting.
    under = values <= intervals[0][0]
    near = np.flatnonzero(live & ~under & (values < max(high for _, high in intervals)))
    below, total, pieces = float(weights @ under), float(weights.sum()), []
    values, weights = _tally(values[near], weights[near])
    for low, high in intervals:
        start, stop = np.searchsorted(values, low, "right"), np.searchsorted(values, high)
        inside = Sketch(values[start:stop].copy(), weights[start:stop].copy())
        pieces.append((below + float(weights[:start].sum()), inside.bounded()))
    return int(np.count_nonzero(live)), total, tuple(pieces)


def _tally(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, rising, and the weight of each."""
    if not len(values):
        return values, weights
    if weights.min() == weights.max():
        distinct, counts = np.unique(values, return_counts=True)
        return distinct, counts * weights[0]
    order = np.argsort(values)
    values = values[order]
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return values[starts], np.add.reduceat(weights[order], starts)
