"""Every draw's weight in bins of rows, so that tied rows cost no more than one."""

from collections.abc import Iterable

import numpy as np

from bbdask.weights.compiling import kernel
from bbdask.weights.tiles import AtomWeights, KeyedWeights, Weights, slab_size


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
        unsigned = bins.astype(np.uintp)  # spares the loop a test for negative indices
        for rows in weights.slabs(slab_size(len(draws))):
            for at, tile in weights.noise(rows, draws):
                _add_tile(out[at], np.ascontiguousarray(tile), unsigned[rows])
    out += mean
    return np.maximum(out, mean * 2.0**-25, out=out)  # the floor that `Weights.dense` has


def may_weigh(weights: Weights, draws: np.ndarray) -> np.ndarray:
    """A mask without the rows that are known to weigh nothing in all of these draws."""
    if isinstance(weights, AtomWeights):
        return np.isin(weights.owner, draws)
    return weights.mean > 0 if isinstance(weights, KeyedWeights) else weights.mean >= 0
