"""Weights that sum, in every draw, to the number of units in each stratum.

In a stratum of m units they are m·Dirichlet(a), with a = (m − 2)/m. That gives a total the variance
that it has under the design, of which Dirichlet(1) would give only (m − 1)/(m + 1). At m = 2 one
unit has all the weight, as in Rao and Wu's bootstrap.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bbdask.weights.compiling import kernel
from bbdask.weights.tiles import KeyedWeights, derive_key, slab_size

# Past this, a = 1 makes an sd under 0.1% short, and its variates are much quicker to make.
MAX_SMALL = 1000
# No unit weighs less, so that a level or a group with few of them has a fit in every draw.
LEAST = 2.0**-16


@dataclass(frozen=True)
class Strata:
    fixed_by_facts: ClassVar[bool] = True  # as a checkpoint's facts cover it

    #: By stratum, the hash of its label, rising; and its number of units.
    ids: np.ndarray
    sizes: np.ndarray
    #: Whether the variates are Exp(1), however small a stratum.
    plain: bool
    #: Draws × strata: the sum of the units' variates.
    totals: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class StratifiedWeights(KeyedWeights):
    by_row_fields: ClassVar[tuple[str, ...]] = (*KeyedWeights.by_row_fields, "stratum")

    strata: Strata
    #: Each row's place among the `strata`.
    stratum: np.ndarray

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def one_per_row(self) -> bool:
        return False  # a stratum's weights depend on one another

    def take(self, rows: np.ndarray | slice) -> "StratifiedWeights":
        own = {n: v[rows] for n in self.by_row_fields if (v := getattr(self, n)) is not None}
        return replace(self, **own)

    def noise(self, rows: slice, draws: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        totals, sizes = self.strata.totals, self.strata.sizes
        assert totals is not None
        stratum, scale = np.array(self.stratum[rows]), np.array(self.mean[rows])
        for at, tile in () if self.still else self._variates(rows, draws):
            _normalise(tile, totals, np.array(draws[at]), sizes, stratum, scale, self.strata.plain)
            yield at, tile

    def variate_sums(self, count: int) -> np.ndarray:
        """These rows' share of `Strata.totals`, if each is a unit of its own."""
        sums, draws = np.zeros((count, len(self.strata.ids))), np.arange(count)
        for rows in self.slabs(slab_size(count)):
            stratum, observations = np.array(self.stratum[rows]), np.array(self.mean[rows])
            for at, tile in self._variates(rows, draws):
                _add_variates(sums[at], tile, stratum, observations)
        return sums

    def _variates(self, rows: slice, draws: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Tiles of each row's variate less 1."""
        units, sizes = self.units[rows], self.strata.sizes[self.stratum[rows]]
        counts = None if self.own_counts is None else self.own_counts[rows]
        exponential = KeyedWeights(units, self.key, counts=counts, apart=self.apart)
        small = np.flatnonzero((sizes > 2) & (sizes <= MAX_SMALL) & (not self.strata.plain))
        shapes = (1 - 2 / sizes[small]).astype(np.float32)
        # Gamma(a) is Gamma(a + 1)·exp(−Exp(1)/a).
        larger = KeyedWeights(
            units[small], derive_key(self.key, 0), counts=shapes + 1.0, apart=True
        )
        for at, tile in exponential.noise(slice(None), draws):
            tile = np.ascontiguousarray(tile)
            for some, gammas in larger.noise(slice(None), draws[at]) if len(small) else ():
                factors = np.exp((tile[some, small] + 1) / -shapes)
                tile[some, small] = (gammas + 1) * (shapes + 1) * factors - 1
            yield at, tile


@kernel
def _add_variates(
    sums: np.ndarray, tile: np.ndarray, stratum: np.ndarray, observations: np.ndarray
) -> None:
    for d in range(len(tile)):
        total, last = 0.0, stratum[0]
        for i in range(len(stratum)):
            if stratum[i] != last:
                sums[d, last] += total
                total, last = 0.0, stratum[i]
            total += (tile[d, i] + 1.0) * observations[i]
        sums[d, last] += total


@kernel
def _normalise(
    tile: np.ndarray,
    totals: np.ndarray,
    draws: np.ndarray,
    sizes: np.ndarray,
    stratum: np.ndarray,
    scale: np.ndarray,
    plain: bool,
) -> None:
    """From variates less 1 to noise. In float64, as a factor's rounding would add up over rows."""
    for d in range(len(tile)):
        own = totals[draws[d]]
        for i in range(len(stratum)):
            size = sizes[stratum[i]]
            weight = (tile[d, i] + 1.0) * size / own[stratum[i]]
            if size == 2 and not plain:
                weight = 2.0 - LEAST if weight > 1 else LEAST
            tile[d, i] = (max(weight, 0.0 if plain else LEAST) - 1) * scale[i]
