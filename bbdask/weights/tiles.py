"""The weights of a block of rows, made a cache-sized tile at a time and never stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bbdask.records import record
from bbdask.weights.compiling import kernel
from bbdask.weights.dots import MAX_COLUMNS, aligned
from bbdask.weights.variates import add_noise_sums, fill_exponential, fill_first_gammas, fill_gamma

# 2 MB of float32: within a last-level cache, and long work between two turns at the GIL.
TILE_CELLS = 2**19
SLAB_ROWS = 512
# Rows are summed by cluster first where that leaves this many times fewer weights to make, for
# at least so many draws, in sums of at most so many numbers.
MIN_CLUSTER_ROWS, MIN_CLUSTER_DRAWS, MAX_CLUSTER_SUMS = 2, 16, 2**23
# From a run of rows, values of some features: width × rows.
Features: TypeAlias = Callable[[slice], np.ndarray]


def derive_key(seed: int, *path: int) -> int:
    """A 64-bit key for one purpose. Neighbouring seeds and paths give unrelated keys."""
    return int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)[0])


class Weights(ABC):
    """Row i weighs `mean[i] + noise[d, i]` in draw d."""

    @property
    @abstractmethod
    def mean(self) -> np.ndarray:
        """Each row's weight in the plain fit: float64, never negative, possibly 0."""

    @property
    def one_per_row(self) -> bool:
        """True only if no two rows share their variate."""
        return True

    @abstractmethod
    def slabs(self, size: int = SLAB_ROWS) -> Iterator[slice]:
        """Runs of at most `size` rows that cover the block."""

    @abstractmethod
    def noise(self, rows: slice, draws: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """For one slab, pairs of a slice of `draws` (rising) and its float32 draws × rows tile.

        Draws that no pair covers have no noise. A tile is the caller's to overwrite, and is
        valid until the next one.
        """

    @abstractmethod
    def take(self, rows: np.ndarray) -> "Weights":
        """The weights of the rows at these rising positions."""

    def dense(self, draws: np.ndarray) -> np.ndarray:
        """The whole weights, draws × rows in float64. Mind the size."""
        out = np.tile(self.mean, (len(draws), 1))
        for rows in self.slabs(slab_size(len(draws))):
            for at, tile in self.noise(rows, draws):
                out[at, rows] += tile
        # Rounding must not take the smallest weights to zero or below.
        return np.maximum(out, self.mean * 2.0**-25, out=out)

    def perturb(self, features: Features, width: int, draws: np.ndarray, dtype: type) -> np.ndarray:
        """Σᵢ noise[d, i]·features[:, i], draws × width in float64.

        Tiles are multiplied in `dtype`, so for float32 the features must be centred and scaled.
        """
        total = np.zeros((len(draws), width))
        for rows in self.slabs(slab_size(len(draws), width)):
            values: np.ndarray | None = None
            for at, tile in self.noise(rows, draws):
                values = features(rows).astype(dtype, copy=False) if values is None else values
                total[at] += tile.astype(dtype, copy=False) @ values.T
        return total


def slab_size(draws: int, width: int = 1) -> int:
    """Rows per slab, so that neither a tile of weights nor the features leave the cache."""
    return max(SLAB_ROWS, TILE_CELLS // max(draws, width, 16) // 64 * 64)


@record("keyed-weights")
@dataclass(frozen=True)
class KeyedWeights(Weights):
    """scale·Gamma(shape), a pure function of (key, unit, draw). Equal units share a variate."""

    units: np.ndarray
    key: int
    shape: float = 1.0
    scale: np.ndarray | None = None
    #: Held at their mean in every draw.
    still: bool = False

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> "KeyedWeights":
        """The rows of several, which differ in nothing else."""
        scale = None if parts[0].scale is None else np.concatenate([part.scale for part in parts])
        return replace(parts[0], units=np.concatenate([part.units for part in parts]), scale=scale)

    @cached_property
    def mean(self) -> np.ndarray:
        if self.scale is None:
            return np.full(len(self.units), float(self.shape))
        return self.scale * self.shape

    @property
    def one_per_row(self) -> bool:
        return bool((self.units[1:] > self.units[:-1]).all())

    def slabs(self, size: int = SLAB_ROWS) -> Iterator[slice]:
        count = len(self.units)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def noise(self, rows: slice, draws: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        if self.still:
            return
        (units, scale), key = self._for_kernels(rows), np.uint64(self.key)
        height = max(4, TILE_CELLS // len(units) // 4 * 4)
        buffer = np.empty((0, len(units)), np.float32)
        for start in range(0, len(draws), height):
            wanted = draws[start : start + height]
            quads, picks = _quads(wanted)
            if len(buffer) < 4 * len(quads):
                buffer = np.empty((4 * len(quads), len(units)), np.float32)
            if self.shape == 1:
                fill_exponential(buffer, units, scale, quads, key)
            else:
                needed = picks.stop if isinstance(picks, slice) else 4 * len(quads)
                fill_gamma(buffer, units, scale, quads, key, float(self.shape), needed)
            yield slice(start, start + len(wanted)), buffer[picks]

    def perturb(self, features: Features, width: int, draws: np.ndarray, dtype: type) -> np.ndarray:
        if len(draws) < MIN_CLUSTER_DRAWS or self.still or self.one_per_row:
            return self._perturb_rows(features, width, draws, dtype)
        codes, clusters = pd.factorize(self.units)
        if len(clusters) > min(len(codes) // MIN_CLUSTER_ROWS, MAX_CLUSTER_SUMS // width):
            return self._perturb_rows(features, width, draws, dtype)
        sums, scale = np.zeros((len(clusters), width)), self.mean / self.shape
        for rows in self.slabs(slab_size(8 * width)):
            values: np.ndarray = np.require(features(rows), dtype, ["C", "W"])
            _add_by_code(sums, values, codes[rows], scale[rows])
        by_cluster = KeyedWeights(clusters, self.key, self.shape)
        return by_cluster._perturb_rows(lambda some: sums[some].T, width, draws, dtype)

    def _perturb_rows(
        self, features: Features, width: int, draws: np.ndarray, dtype: type
    ) -> np.ndarray:
        # A tile or two gain too little to be worth compiling another loop for.
        few = len(draws) < 4 or len(self.units) * len(draws) <= 2 * TILE_CELLS
        if few or self.still or dtype is not np.float32 or width > MAX_COLUMNS:
            return super().perturb(features, width, draws, dtype)
        quads, picks = _quads(draws)
        total = np.zeros((4 * len(quads), width))
        tile, slab = aligned((32, SLAB_ROWS), np.float32), aligned((width, SLAB_ROWS), np.float32)
        key = np.uint64(self.key)
        law = (True, None) if self.shape == 1 else (None, float(self.shape))
        for rows in self.slabs(slab_size(1, width)):
            values = np.require(features(rows), np.float32, ["C", "W"])
            add_noise_sums(total, values, *self._for_kernels(rows), quads, key, *law, tile, slab)
        return total[picks]

    def _for_kernels(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Units and scales as arrays of one type each, so that a kernel compiles once."""
        units = np.array(self.units[rows], np.uint64)
        if self.scale is None:
            return units, np.ones(len(units), np.float32)
        return units, self.scale[rows].astype(np.float32)

    def first_noise(
        self, ranges: np.ndarray, keys: Sequence[int], shapes: Sequence[float]
    ) -> np.ndarray:
        """Draw 0's noise for one range of rows after the other, each under its key and shape."""
        if min(shapes) == 1:
            tiles = [np.empty(0, np.float32)]
            for (start, stop), key, shape in zip(ranges, keys, shapes, strict=True):
                if start < stop:
                    weights, rows = replace(self, key=key, shape=shape), slice(start, stop)
                    tiles += [tile[0] for _, tile in weights.noise(rows, np.arange(1))]
            return np.concatenate(tiles)
        out = np.empty(np.diff(ranges).sum(), np.float32)
        tile, quads = np.empty((1, 2 * SLAB_ROWS), np.float32), np.zeros(1, np.uint64)
        scale = (np.ones(tile.size) if self.scale is None else self.scale).astype(np.float32)
        units = np.require(self.units, np.uint64, ["C", "W"])
        fill_first_gammas(
            out, units, scale, ranges, np.array(keys, np.uint64), np.array(shapes), tile, quads
        )
        return out

    def take(self, rows: np.ndarray | slice) -> "KeyedWeights":
        scale = None if self.scale is None else self.scale[rows]
        return KeyedWeights(self.units[rows], self.key, self.shape, scale, self.still)

    def as_exponential(self) -> "KeyedWeights":
        """The same mean with Exp(1) variates, so √shape times the noise."""
        return KeyedWeights(self.units, self.key, 1.0, self.mean)


@kernel
def _add_by_code(
    sums: np.ndarray, values: np.ndarray, codes: np.ndarray, scale: np.ndarray
) -> None:
    for i in range(len(codes)):
        row = sums[codes[i]]
        for j in range(len(row)):
            row[j] += values[j, i] * scale[i]


def _quads(draws: np.ndarray) -> tuple[np.ndarray, slice | np.ndarray]:
    """The quads (draws 4k to 4k + 3) that hold these draws, and the draws' places among them."""
    first, last = int(draws[0]), int(draws[-1])
    if last - first + 1 == len(draws):
        quads = np.arange(first // 4, last // 4 + 1, dtype=np.uint64)
        return quads, slice(first % 4, first % 4 + len(draws))
    quads, place = np.unique(draws // 4, return_inverse=True)
    return quads.astype(np.uint64), 4 * place + draws % 4


@record("atom-weights")
@dataclass(frozen=True)
class AtomWeights(Weights):
    """A prior's atoms: row i has `mass[i]` in the draw `owner[i]` (rising), and none elsewhere."""

    owner: np.ndarray
    mass: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return np.zeros(len(self.mass))

    def slabs(self, size: int = SLAB_ROWS) -> Iterator[slice]:
        edges = [0, *(np.flatnonzero(np.diff(self.owner)) + 1).tolist(), len(self.owner)]
        for start, stop in pairwise(edges):
            yield from (slice(at, min(at + size, stop)) for at in range(start, stop, size))

    def noise(self, rows: slice, draws: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        owner = self.owner[rows.start]
        at = int(np.searchsorted(draws, owner))
        if at < len(draws) and draws[at] == owner:
            yield slice(at, at + 1), self.mass[None, rows].astype(np.float32)

    def take(self, rows: np.ndarray) -> "AtomWeights":
        return AtomWeights(self.owner[rows], self.mass[rows])
