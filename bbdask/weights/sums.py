"""Noise times features for all draws in one call, with each tile used as soon as it is made.

A call for each tile would pass the GIL between threads thousands of times a second.
"""

import numpy as np

from bbdask.weights.compiling import kernel
from bbdask.weights.dots import add_dots, aligned
from bbdask.weights.variates import fill_exponential, fill_gamma

_TILE = 32, 512  # draws × rows


def add_noise_sums(
    total: np.ndarray,
    values: np.ndarray,
    units: np.ndarray,
    scale: np.ndarray,
    quads: np.ndarray,
    key: int,
    shape: float,
) -> None:
    """total[d, j] += Σᵢ noise[d, i]·values[j, i], for the four draws of each quad in turn."""
    tile, slab = aligned(_TILE, np.float32), aligned((len(values), _TILE[1]), np.float32)
    values = np.require(values, np.float32, ["C", "W"])
    law = (True, None) if shape == 1 else (None, float(shape))
    _add(total, values, units, scale, quads, np.uint64(key), *law, tile, slab)


@kernel
def _add(
    total: np.ndarray,
    values: np.ndarray,
    units: np.ndarray,
    scale: np.ndarray,
    quads: np.ndarray,
    key: np.uint64,
    exponential: bool | None,
    gamma: float | None,
    tile: np.ndarray,
    slab: np.ndarray,
) -> None:
    """One of `exponential` and `gamma` is None, and Numba does not compile that one's branch."""
    height, step = tile.shape
    for at in range(0, len(units), step):
        own = units[at:][:step]
        for j in range(len(values)):
            source, target = values[j, at:], slab[j]
            for i in range(len(own)):
                target[i] = source[i]
        for first in range(0, 4 * len(quads), height):
            some = quads[first // 4 :][: height // 4]
            if exponential is not None:
                fill_exponential(tile, own, scale[at:], some, key)
            if gamma is not None:
                fill_gamma(tile, own, scale[at:], some, key, gamma, height)
            add_dots(total[first:], tile[: 4 * len(some)], slab, len(own), np.bool_(False))
