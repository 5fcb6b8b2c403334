"""Exact quantiles of a column, and of its distinct values, in bounded memory."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bbdask.data.formula.summaries import Values
from bbdask.errors import InputError
from bbdask.rounds import Program, Sweep

BINS = 2**17
PAGE = 2**22
MAX_DISTINCT = 10**8
_MARKS_PER_PAGE = 4096
_SKETCH = 4096
_SIGN = np.uint64(2**63)


def quantiles(shares: np.ndarray, lower: float, upper: float) -> Program[np.ndarray]:
    """`np.quantile` of the values between the bounds.

    Each pass counts by the leading bits of the floats, and the next looks only inside the bins
    that hold a wanted rank. Two passes are enough for most columns.
    """
    bins = max(BINS, 16 * len(shares))
    visit = partial(_histogram, bins, lower, upper)
    histogram = yield Sweep(partial(visit, 0, None))
    ranks, fractions = _ranks(shares, 0 if histogram is None else int(histogram.counts.sum()))
    while True:
        ends = np.cumsum(histogram.counts)
        holding = np.searchsorted(ends, ranks, side="right")
        if histogram.shift == 0:
            return _interpolated(_floats(histogram.keys[holding]), fractions)
        kept = np.unique(holding)
        kept_ends = np.cumsum(histogram.counts[kept])[np.searchsorted(kept, holding)]
        ranks = ranks - ends[holding] + kept_ends
        histogram = yield Sweep(partial(visit, histogram.shift, histogram.keys[kept]))


def distinct_quantiles(shares: np.ndarray, lower: float, upper: float) -> Program[np.ndarray]:
    """`np.quantile` of the distinct values between the bounds.

    Counts of distinct values do not add up, so each pass lists one page of them, in order.
    """
    page, hashes = yield Sweep(partial(_first_page, lower, upper))
    if len(page.values) < PAGE:
        ranks, fractions = _ranks(shares, len(page.values))
        return _interpolated(page.values[ranks], fractions)
    estimate = len(hashes.values) * 2.0**64 / float(hashes.values[-1])
    if estimate > MAX_DISTINCT:
        raise InputError(
            f"its knots are quantiles of about {estimate:.1e} distinct values, and the limit is "
            f"{MAX_DISTINCT:,}; give knots=[...], round the column, or use bs"
        )
    step = max(PAGE // _MARKS_PER_PAGE, 1)
    count, marks = 0, []
    while True:
        marks.append(page.values[-count % step :: step].copy())
        count += len(page.values)
        if len(page.values) < PAGE:
            break
        page = yield Sweep(partial(_page, np.nextafter(page.values[-1], np.inf), upper))
    ranks, fractions = _ranks(shares, count)
    edges = np.concatenate([*marks, [np.inf]])
    kept = np.unique(ranks // step)
    near = yield Sweep(partial(_between_marks, edges[kept], edges[kept + 1], upper, step))
    positions = np.searchsorted(kept, ranks // step) * step + ranks % step
    return _interpolated(near.values[positions], fractions)


def _ranks(shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ranks on either side of each quantile, and how far it lies between them."""
    if count == 0:
        raise InputError("no value lies between its bounds; widen them")
    position = (count - 1) * shares
    below = np.floor(position).astype(np.int64)
    return np.stack([below, np.minimum(below + 1, count - 1)], axis=1), position - below


def _interpolated(pairs: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    return np.array([np.quantile(*pair) for pair in zip(pairs, fractions, strict=True)])


def _keys(values: np.ndarray) -> np.ndarray:
    """Integers in the same order as the floats."""
    bits = (values + 0.0).view(np.uint64)  # −0 becomes 0
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _floats(keys: np.ndarray) -> np.ndarray:
    return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(np.float64)


@dataclass(frozen=True)
class Histogram:
    """Counts by `key >> shift`, with the least shift that leaves at most `bins` of them."""

    bins: int
    shift: int
    keys: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, bins: int, shift: int, keys: np.ndarray, counts: np.ndarray | None) -> "Histogram":
        if counts is None:
            keys, counts = np.sort(keys), np.ones(len(keys), np.int64)
        else:
            order = np.argsort(keys, kind="stable")
            keys, counts = keys[order], counts[order]
        changes = keys[1:] ^ keys[:-1]
        more = int(np.partition(changes, -bins)[-bins]).bit_length() if len(keys) > bins else 0
        starts = np.concatenate([[0], np.flatnonzero(changes >> more) + 1])
        return cls(bins, shift + more, keys[starts] >> more, np.add.reduceat(counts, starts))

    def __add__(self, other: "Histogram") -> "Histogram":
        shift = max(self.shift, other.shift)
        keys = np.concatenate([one.keys >> (shift - one.shift) for one in (self, other)])
        return Histogram.of(self.bins, shift, keys, np.concatenate([self.counts, other.counts]))


def _histogram(
    bins: int, lower: float, upper: float, shift: int, kept: np.ndarray | None, column: Values
) -> Histogram | None:
    column = column.within(lower, upper)
    if kept is not None:
        column = column.take(np.isin(_keys(column.values) >> shift, kept))
    keys = _keys(column.values)
    return Histogram.of(bins, 0, keys, column.counts) if len(keys) else None


@dataclass(frozen=True)
class Smallest:
    """The `size` smallest distinct values, in order."""

    size: int
    values: np.ndarray

    @classmethod
    def of(cls, size: int, values: np.ndarray) -> "Smallest":
        values = np.sort(values)
        fresh = np.ones(len(values), bool)
        fresh[1:] = values[1:] != values[:-1]
        return cls(size, values[np.flatnonzero(fresh)[:size]])

    def __add__(self, other: "Smallest") -> "Smallest":
        return Smallest.of(self.size, np.concatenate([self.values, other.values]))


def _page(lower: float, upper: float, column: Values) -> Smallest:
    return Smallest.of(PAGE, column.within(lower, upper).values)


def _first_page(lower: float, upper: float, column: Values) -> tuple[Smallest, Smallest]:
    """Also the smallest hashes, whose size tells how many distinct values there are."""
    hashes = pd.util.hash_array(column.within(lower, upper).values)
    return _page(lower, upper, column), Smallest.of(_SKETCH, hashes)


def _between_marks(
    starts: np.ndarray, stops: np.ndarray, upper: float, step: int, column: Values
) -> Smallest:
    values = column.within(starts[0], upper).values
    inside = values < stops[np.searchsorted(starts, values, side="right") - 1]
    return Smallest.of(step * len(starts), values[inside])
