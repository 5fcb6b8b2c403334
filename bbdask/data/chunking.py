"""Arithmetic on runs of rows. *Edges* are rising row numbers from 0 to the row count."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np

from bbdask.weights.compiling import kernel

Span: TypeAlias = tuple[int, int]
#: A part's number, and a start and a stop within it.
Segment: TypeAlias = tuple[int, int, int]

MEMORY_CHUNK_ROWS = 2**18
FILE_CHUNK_ROWS = 2**19


def ceil_div(total: int, size: int) -> int:
    return -(-total // size)


def edges_of(lengths: Iterable[int]) -> list[int]:
    return list(accumulate(lengths, initial=0))


def lengths_of(edges: Iterable[int]) -> tuple[int, ...]:
    return tuple(stop - start for start, stop in pairwise(edges))


def even_lengths(rows: int, max_rows: int) -> tuple[int, ...]:
    """The fewest chunks of at most this size, differing by at most one row."""
    count = max(1, ceil_div(rows, max_rows))
    return lengths_of(rows * index // count for index in range(count + 1))


def fixed_lengths(rows: int, size: int) -> tuple[int, ...]:
    """Chunks of exactly this size, and then the rest."""
    return lengths_of([*range(0, max(rows, 1), size), rows])


def regrouped(lengths: Iterable[int], target: int) -> tuple[int, ...]:
    """Merge neighbours up to the target, and split what is over twice as long."""
    chunks: list[int] = []
    for length in lengths:
        if length > 2 * target:
            chunks += even_lengths(length, 2 * target)
        elif chunks and chunks[-1] + length <= target:
            chunks[-1] += length
        elif length:
            chunks.append(length)
    return tuple(chunks) or (0,)


def cut_at(allowed: np.ndarray, lengths: Sequence[int]) -> tuple[int, ...]:
    """Move the ends of chunks on to the next allowed edge."""
    return lengths_of(np.unique(allowed[np.searchsorted(allowed, edges_of(lengths))]).tolist())


def pieces_of(spans: Iterable[Span], edges: Sequence[int]) -> list[Segment]:
    """Split spans where they cross the edges of parts."""
    pieces = []
    for start, stop in spans:
        while start < stop:
            part = bisect_right(edges, start) - 1
            first, end = edges[part], min(stop, edges[part + 1])
            pieces.append((part, start - first, end - first))
            start = end
    return pieces


def size_of(spans: Iterable[Span]) -> int:
    return sum(stop - start for start, stop in spans)


def positions_of(spans: Sequence[Span]) -> np.ndarray:
    positions = np.empty(size_of(spans), np.uint64)
    _count_through(positions, np.array(spans, np.int64).reshape(-1, 2))
    return positions


@kernel
def _count_through(out: np.ndarray, spans: np.ndarray) -> None:
    for number in range(len(spans)):
        start, count = spans[number, 0], spans[number, 1] - spans[number, 0]
        for i in range(count):
            out[i] = start + i
        out = out[count:]
