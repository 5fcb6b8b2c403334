"""Products with a design whose rows name their few variables: a gather, or a scatter.

The draws lie along the last axis of every array, so the inner loops vectorise across them.
`places` is entries × rows, unsigned; its `values` may be None, for all 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bbdask.weights.compiling import inline, kernel, prefetch
from bbdask.weights.tiles import LANES

CACHE_BYTES = 2**19
# The numbers that a batch of draws may carry from sweep to sweep.
MAX_STATE = 2**24


def draw_batches(count: int, state_per_draw: int) -> list[slice]:
    """Runs of as many draws as lie side by side or, if their state is large, of at least four."""
    step = min(LANES, max(4, MAX_STATE // state_per_draw // 4 * 4))
    return [slice(at, at + step) for at in range(0, count, step)]


def side_by_side(work: Callable[[slice], tuple[np.ndarray, ...]], count: int) -> Any:
    """`work` on so many draws, in runs whose sums stay in the cache. Its arrays are joined."""
    parts = [work(slice(at, at + LANES)) for at in range(0, count, LANES)]
    if len(parts) == 1:
        return parts[0]
    return tuple(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))


def picked(draws: np.ndarray | None, some: Any) -> np.ndarray | None:
    """Some of the draws. None, which stands for the mean weights, stays None."""
    return None if draws is None else draws[some]


@inline
def fetch_ahead(table: np.ndarray, places: np.ndarray, row: int) -> None:
    """Start to load what a later row needs. With many levels, waiting would take the longest."""
    size = np.uint64(table.strides[0])
    soon = min(row + (16 if size <= 64 else 2), places.shape[1] - 1)
    if len(table) * size > CACHE_BYTES:
        for a in range(len(places)):
            if places[a, soon] != places[a, row]:
                start = table.ctypes.data + places[a, soon] * size
                for line in range(np.uint64(0), size, np.uint64(64)):
                    prefetch(start + line)


@kernel
def gather(
    out: np.ndarray, table: np.ndarray, places: np.ndarray, values: np.ndarray | None, first: int
) -> None:
    """out[i] += Σₐ values[a, first + i]·table[places[a, first + i]]."""
    for i in range(len(out)):
        fetch_ahead(table, places, first + i)
        for a in range(len(places)):
            place, value = places[a, first + i], 1.0 if values is None else values[a, first + i]
            for d in range(out.shape[1]):
                out[i, d] += value * table[place, d]


@kernel
def scatter(
    total: np.ndarray,
    places: np.ndarray,
    values: np.ndarray | None,
    factors: np.ndarray,
    tile: np.ndarray,
    first: int,
) -> None:
    """total[place, j] += value·factors[j]·tile[i], for each entry of the row first + i."""
    for i in range(len(tile)):
        fetch_ahead(total, places, first + i)
        for a in range(len(places)):
            place, value = places[a, first + i], 1.0 if values is None else values[a, first + i]
            for j in range(len(factors)):
                factor = value * factors[j, first + i]
                if tile.shape[1] == 1:  # spares the fit the vector loop's set-up
                    total[place, j, 0] += factor * tile[i, 0]
                    continue
                for d in range(tile.shape[1]):
                    total[place, j, d] += factor * tile[i, d]
