"""The weights of a block of rows, made a cache-sized tile at a time and never stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from bbdask.records import record
from bbdask.weights.compiling import kernel
from bbdask.weights.dots import MAX_COLUMNS, aligned
from bbdask.weights.variates import (
    add_noise_sums,
    fill_exponential,
    fill_exponential_rows,
    fill_first_gammas,
    fill_gamma,
)

# 2 MB of float32: within a last-level cache, and long work between two turns at the GIL.
TILE_CELLS = 2**19
SLAB_ROWS = 512
# A tile that is laid out by row has at most so many draws and rows.
LANES, LANE_ROWS = 64, 1024
# Rows are summed by cluster first where that leaves this many times fewer weights to make, for
# at least so many draws, in sums of at most so many numbers.
MIN_CLUSTER_ROWS, MIN_CLUSTER_DRAWS, MAX_CLUSTER_SUMS = 2, 16, 2**23
# From a run of rows, values of some features: width × rows.
Features: TypeAlias = Callable[[slice], np.ndarray]
Tiles: TypeAlias = Iterator[tuple[slice, np.ndarray]]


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

    @property
    def observations(self) -> int:
        """How many have weight."""
        return int(np.count_nonzero(self.mean))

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

    def scaled(self, factors: np.ndarray) -> "Weights":
        """These weights, each row's times its factor."""
        raise NotImplementedError

    def dense(self, draws: np.ndarray) -> np.ndarray:
        """The whole weights, draws × rows in float64. Mind the size."""
        out = np.tile(self.mean, (len(draws), 1))
        for rows in self.slabs(slab_size(len(draws))):
            for at, tile in self.noise(rows, draws):
                out[at, rows] += tile
        # Rounding must not take the smallest weights to zero or below.
        return np.maximum(out, self.mean * 2.0**-25, out=out)

    def by_row(self, draws: np.ndarray | None, dtype: type = np.float64) -> Tiles:
        """Runs of rows, each with its whole weights as rows × draws.

        For work that goes row by row, with up to `LANES` draws side by side. With no `draws` there
        is one column, the mean. A tile is the caller's to overwrite, and valid until the next one.
        """
        for rows in self.slabs(LANE_ROWS if draws is not None else LANE_ROWS * LANES):
            if draws is None:
                yield rows, self.mean[rows, None].astype(dtype)
            else:
                tile = self.take(np.arange(rows.start, rows.stop)).dense(draws)
                yield rows, tile.T.astype(dtype, order="C")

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

    by_row_fields: ClassVar[tuple[str, ...]] = ("units", "scale", "counts")

    units: np.ndarray
    key: int
    shape: float = 1.0
    scale: np.ndarray | None = None
    #: Held at their mean in every draw.
    still: bool = False
    #: The observations that each row stands for. `scale` is that of them all together.
    counts: np.ndarray | None = None
    #: Whether each of those has a variate of its own, so that a row's is Gamma(count)/count.
    apart: bool = False

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> "KeyedWeights":
        """The rows of several, which differ in nothing else."""
        by_row = (name for name in parts[0].by_row_fields if getattr(parts[0], name) is not None)
        joined: Any = {name: np.concatenate([getattr(p, name) for p in parts]) for name in by_row}
        return replace(parts[0], **joined)

    @cached_property
    def mean(self) -> np.ndarray:
        if self.scale is None:
            return np.full(len(self.units), float(self.shape))
        return self.scale * self.shape

    @property
    def is_plain(self) -> bool:
        """Whether the noise is just that of scale·Gamma(shape), which the fused loops make."""
        return not (self.still or self.apart)

    @property
    def own_counts(self) -> np.ndarray | None:
        """The independent observations in each row, if that is not one."""
        return self.counts if self.apart else None

    @property
    def observations(self) -> int:
        weighted = self.mean > 0
        return int(np.count_nonzero(weighted) if self.counts is None else self.counts @ weighted)

    @property
    def spread(self) -> np.ndarray:
        """By row, the sd of its weight in a whole table. A sandwich multiplies the scores by it."""
        return self.mean if self.own_counts is None else self.mean / np.sqrt(self.own_counts)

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
                if self.own_counts is not None:
                    _count_in(buffer, self.own_counts[rows], units, scale, quads, key)
            else:
                needed = picks.stop if isinstance(picks, slice) else 4 * len(quads)
                fill_gamma(buffer, units, scale, quads, key, float(self.shape), needed)
            yield slice(start, start + len(wanted)), buffer[picks]

    def by_row(self, draws: np.ndarray | None, dtype: type = np.float64) -> Tiles:
        if draws is None or not self.is_plain or self.shape != 1:
            yield from super().by_row(draws, dtype)
            return
        (quads, picks), key, scale = _quads(draws), np.uint64(self.key), np.array(self.mean)
        tile = aligned((min(LANE_ROWS, len(scale)), 4 * len(quads)), dtype)
        columns = np.arange(tile.shape[1])[picks]
        if by_cluster := self._clusters(tile.shape[1]):
            codes, clusters = by_cluster
            table: np.ndarray = np.empty((len(clusters), tile.shape[1]), dtype)
            fill_exponential_rows(table, clusters, np.ones(len(clusters)), quads, key)
        for rows in self.slabs(LANE_ROWS):
            own = tile[: rows.stop - rows.start]
            if by_cluster:
                _fill_by_code(own, table, codes[rows], scale[rows])
            else:
                fill_exponential_rows(own, np.array(self.units[rows]), scale[rows], quads, key)
            yield rows, own if len(draws) == own.shape[1] else own.take(columns, axis=1)

    def _clusters(self, width: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Each row's cluster and the clusters' units, if `width` numbers for each save much."""
        if self.still or self.apart or self.one_per_row:
            return None
        codes, clusters = pd.factorize(self.units)
        few = len(clusters) <= min(len(codes) // MIN_CLUSTER_ROWS, MAX_CLUSTER_SUMS // width)
        return (codes, clusters) if few else None

    def perturb(self, features: Features, width: int, draws: np.ndarray, dtype: type) -> np.ndarray:
        if len(draws) < MIN_CLUSTER_DRAWS or not (by_cluster := self._clusters(width)):
            return self._perturb_rows(features, width, draws, dtype)
        codes, clusters = by_cluster
        sums, scale = np.zeros((len(clusters), width)), self.mean / self.shape
        for rows in self.slabs(slab_size(8 * width)):
            values: np.ndarray = np.require(features(rows), dtype, ["C", "W"])
            _add_by_code(sums, values, codes[rows], scale[rows])
        one_each = self.merged(codes, len(clusters), None)
        return one_each._perturb_rows(lambda some: sums[some].T, width, draws, dtype)

    def _perturb_rows(
        self, features: Features, width: int, draws: np.ndarray, dtype: type
    ) -> np.ndarray:
        # A tile or two gain too little to be worth compiling another loop for.
        few = len(draws) < 4 or len(self.units) * len(draws) <= 2 * TILE_CELLS
        if few or not self.is_plain or dtype is not np.float32 or width > MAX_COLUMNS:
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
        scale, counts = (None if own is None else own[rows] for own in (self.scale, self.counts))
        units = self.units[rows]
        return KeyedWeights(units, self.key, self.shape, scale, self.still, counts, self.apart)

    def merged(self, codes: np.ndarray, count: int, scale: np.ndarray | None) -> "KeyedWeights":
        """One row, of this scale, for each set of a unit's rows that share a code."""
        rows = np.empty(count, np.intp)
        rows[codes] = np.arange(len(codes))
        return replace(self.take(rows), scale=scale, counts=None)

    def scaled(self, factors: np.ndarray) -> "KeyedWeights":
        return replace(self, scale=factors * (1.0 if self.scale is None else self.scale))

    def as_exponential(self) -> "KeyedWeights":
        """The same mean with Exp(1) variates, so √shape times the noise."""
        return KeyedWeights(self.units, self.key, 1.0, self.mean)


def _count_in(
    noise: np.ndarray,
    counts: np.ndarray,
    units: np.ndarray,
    scale: np.ndarray,
    quads: np.ndarray,
    key: np.uint64,
) -> None:
    """Give the rows that stand for several observations the noise of their sum."""
    if len(several := np.flatnonzero(counts > 1)):
        shapes, own = counts[several], np.empty((4 * len(quads), len(several)), np.float32)
        each = (scale[several] / shapes).astype(np.float32)
        fill_gamma(own, units[several], each, quads, key, 1.0, len(own), shapes)
        noise[: len(own), several] = own


@kernel
def _add_by_code(
    sums: np.ndarray, values: np.ndarray, codes: np.ndarray, scale: np.ndarray
) -> None:
    for i in range(len(codes)):
        row = sums[codes[i]]
        for j in range(len(row)):
            row[j] += values[j, i] * scale[i]


@kernel
def _fill_by_code(out: np.ndarray, table: np.ndarray, codes: np.ndarray, scale: np.ndarray) -> None:
    for i in range(len(codes)):
        row, own, factor = out[i], table[codes[i]], scale[i]
        for d in range(len(row)):
            row[d] = own[d] * factor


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
