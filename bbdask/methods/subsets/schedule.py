"""Which rows of a shuffled table make up each subset, in an order fixed by the seed."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from bbdask.data.chunking import Span, edges_of, even_lengths, pieces_of, size_of

# By default an SDBB subset is this many blocks of consecutive rows: few enough to read cheaply.
BLOCKS = 2


@dataclass(frozen=True)
class ClusterIndex:
    """Maps grains to ranges of rows, so that a subset holds whole clusters.

    A grain is the least that a subset can take: a row, a cluster or, past 2²⁰ clusters, a few.
    """

    grains: int
    row_edges: np.ndarray | None = None
    unit_edges: np.ndarray | None = None

    @classmethod
    def of(cls, rows: int, clustered: tuple[np.ndarray, np.ndarray] | None) -> "ClusterIndex":
        return cls(rows) if clustered is None else cls(len(clustered[0]) - 1, *clustered)

    @property
    def units(self) -> int:
        return self.units_in([(0, self.grains)])

    @property
    def rows(self) -> int:
        return size_of(self.rows_of([(0, self.grains)]))

    def units_in(self, spans: Iterable[Span]) -> int:
        return size_of(_through(self.unit_edges, spans))

    def rows_of(self, spans: Iterable[Span]) -> list[Span]:
        return _through(self.row_edges, spans)

    def grain_of(self, row: int) -> int:
        return row if self.row_edges is None else int(self.row_edges.searchsorted(row, "right")) - 1

    def grains_for(self, units: int) -> int:
        return max(1, units * self.grains // self.units)

    def batches(self, spans: Iterable[Span], rows: int) -> list[list[Span]]:
        """Spans of grains as lists of row spans, each list of about so many rows."""
        most = max(1, rows * self.grains // self.rows)
        batches: list[list[Span]] = []
        room = 0
        for start, stop in spans:
            while start < stop:
                if room == 0:
                    batches.append([])
                    room = most
                end = min(stop, start + room)
                batches[-1].append((start, end))
                start, room = end, room - (end - start)
        return [self.rows_of(batch) for batch in batches]


def _through(edges: np.ndarray | None, spans: Iterable[Span]) -> list[Span]:
    return list(spans) if edges is None else [(int(edges[a]), int(edges[b])) for a, b in spans]


@dataclass(frozen=True)
class Subset:
    """`spans` are in grains. `fresh` are the parts of them that no earlier subset had."""

    number: int
    spans: list[Span]
    fresh: list[Span]


class SpanSet:
    """A union of spans."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._ends: list[int] = []  # start, stop, start, stop, …
        for span in spans:
            self.add(span)

    def add(self, span: Span) -> list[Span]:
        """Take in a span, and give the parts of it that are new."""
        start, stop = span
        left, right = bisect_left(self._ends, start), bisect_right(self._ends, stop)
        cuts = [start, *self._ends[left:right], stop]
        gaps = list(pairwise(cuts))[left % 2 :: 2]
        self._ends[left:right] = [start][left % 2 :] + [stop][right % 2 :]
        return [(a, b) for a, b in gaps if a < b]

    @property
    def spans(self) -> list[Span]:
        return list(zip(self._ends[::2], self._ends[1::2], strict=True))


def even_edges(index: ClusterIndex, size: int) -> list[int]:
    """The fewest subsets of at most `size` units, with sizes that differ by at most one grain."""
    return edges_of(even_lengths(index.grains, index.grains_for(size)))


def partition(edges: Sequence[int], key: int) -> list[Subset]:
    """BLBB: the stretches between edges, in random order."""
    spans = [(start, stop) for start, stop in pairwise(edges) if start < stop]
    order = np.argsort(np.random.default_rng(key).random(len(spans)))
    return [Subset(number, [spans[at]], [spans[at]]) for number, at in enumerate(order)]


def resampling(
    index: ClusterIndex, size: int, key: int, coverage: float | None, blocks: int = BLOCKS
) -> Iterator[Subset]:
    """SDBB: without end, `size` distinct units, every unit being equally likely to be among them.

    Once `coverage` is reached, later subsets come from the rows already seen.
    """
    rng, grains = np.random.default_rng(key), index.grains_for(size)
    seen, covered = SpanSet(), 0
    pool, pool_edges = [(0, index.grains)], [0, index.grains]
    for number in count():
        spans = _random_runs(rng, pool_edges[-1], grains, blocks)
        if pool_edges[-1] < index.grains:
            runs = pieces_of(spans, pool_edges)
            spans = [(pool[at][0] + a, pool[at][0] + b) for at, a, b in runs]
        unseen = spans if covered < index.grains else ()
        fresh = [part for span in unseen for part in seen.add(span)]
        yield Subset(number, spans, fresh)
        covered += size_of(fresh)
        if fresh and coverage is not None and covered >= coverage * index.grains:
            pool = seen.spans
            pool_edges = edges_of(stop - start for start, stop in pool)


def _random_runs(rng: np.random.Generator, total: int, size: int, runs: int) -> list[Span]:
    """Rising runs that do not overlap, on a circle of `total` places turned by a random angle."""
    turn, free = rng.random(), total - size
    if runs == BLOCKS:  # as released, so that a seed keeps its draws
        shifts = np.sort(rng.random(runs) * (free + 1)).astype(np.int64)
    else:  # every placing is as likely, so runs of one row are a simple random sample
        runs = min(runs, size)
        shifts = np.sort(rng.choice(free + runs, runs, replace=False)) - np.arange(runs)
    edges = size * np.arange(runs + 1) // runs
    starts = (int(turn * total) + shifts + edges[:-1]) % total
    stops = starts + edges[1:] - edges[:-1]
    wrapped = 0, int(stops.max()) - total
    spans = zip(starts.tolist(), np.minimum(stops, total).tolist(), strict=True)
    return sorted(span for span in (wrapped, *spans) if span[0] < span[1])


def averaging_error(subsets: Sequence[Subset], grains: int) -> float:
    """The variance of a mean of subset means about the full mean, in units of the latter's own."""
    ends = np.array([span for subset in subsets for span in subset.spans])
    order = np.argsort(ends.ravel(), kind="stable")
    times = np.cumsum(np.tile([1.0, -1.0], len(ends))[order])[:-1]
    lengths = np.diff(ends.ravel()[order])
    return max(0.0, float(grains * (times**2 @ lengths) / (times @ lengths) ** 2 - 1))
