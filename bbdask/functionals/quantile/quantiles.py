"""Quantiles of one column.

One sweep sums each draw's weights between and on a few hundred landmark values. That places
every draw on a landmark, as heavy ties are, or in a gap, whose rows a second sweep fetches.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from bbdask.errors import InputError, InputTypeError, option
from bbdask.functionals import checks
from bbdask.functionals.linalg.means import sweep_averages
from bbdask.functionals.linalg.products import batches
from bbdask.functionals.protocol import (
    Block,
    BucketNoise,
    Fit,
    Functional,
    Layout,
    Numbers,
    Summands,
)
from bbdask.functionals.quantile.influence import QuantileInfluence, Window, bandwidth, density_sums
from bbdask.functionals.quantile.order_statistics import QUARTILES, Quantiles, quantiles
from bbdask.functionals.quantile.ties import binned_weights, may_weigh
from bbdask.rounds import Fanout, Program, Sweep, ready

# Gaps that together hold more rows than this are fetched in several sweeps.
MAX_ROWS = 2**22


def check_level(value: Any) -> float:
    q = option("q")
    if not isinstance(value, Real):
        raise InputTypeError(f"{q} must be a number, such as 0.5 for the median, not {value!r}")
    if not 0 < float(value) < 1:
        raise InputError(f"{q} must lie strictly between 0 and 1, as 0.9 does, but is {value}")
    return float(value)


class Quantile(Functional):
    """Quantiles of a column: the least x with Σ wᵢ·1(xᵢ ≤ x) ≥ q·Σ wᵢ.

    Every draw is a value of the column, so under heavy ties the posterior may be one point.

    Parameters
    ----------
    column : str
        The column's name.
    q : float or sequence of float
        Distinct levels, strictly between 0 and 1. The terms keep their order.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> post = bb.lossless(bb.Quantile("x", [0.9, 0.25]), {"x": np.arange(1, 101)}, seed=0)
    >>> post.summary()["estimate"].to_dict()
    {'x q0.9': 90.0, 'x q0.25': 25.0}
    """

    smooth = False

    def __init__(self, column: str, q: float | Iterable[float] = 0.5) -> None:
        self.column = checks.text(column, "column")
        given: Any = q.tolist() if isinstance(q, np.ndarray) else q
        several = isinstance(given, Iterable) and not isinstance(given, str)
        self.q = tuple(check_level(level) for level in (given if several else [given]))
        if not self.q:
            raise InputError("q is empty; give at least one level, such as 0.5 for the median")
        checks.name_list(self._labels(), "q")
        self.inputs = Numbers((column,))

    def _labels(self) -> list[str]:
        return [f"{level:.12g}" for level in self.q]

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        levels = np.array(self.q)
        found = yield from quantiles(_values, levels)
        terms = tuple(f"{self.column} q{label}" for label in self._labels())
        return _QuantileFit(terms=terms, estimate=found.values, levels=levels, plain=found)


@dataclass(frozen=True, kw_only=True)
class _QuantileFit(Fit):
    """Bin 2k + 1 is landmark k, and bin 2k the gap below it."""

    levels: np.ndarray
    plain: Quantiles

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        found, landmarks = [], self.plain.landmarks
        for run in batches(len(draws), 2 * len(landmarks) + 1):
            sizes, weights = yield Sweep(partial(_bin_sums, landmarks, draws[run]), "bin sums")
            found.append((yield from self._locate(landmarks, draws[run], sizes, weights)))
        return np.concatenate(found) - self.estimate

    def summands(self) -> Program[Summands | None]:
        """Which bin a row is in, among landmarks that thin out away from the quantiles."""
        landmarks = self.plain.ladder
        count = 2 * len(landmarks) + 1
        summands = Summands(
            of=partial(_bin_indicators, landmarks),
            roots=partial(self._roots_from_sums, landmarks),
            variances=np.full(count, self.plain.weight),
            slopes=np.empty((0, count)),
            precision=np.float64,
        )
        return ready(summands)

    def _roots_from_sums(
        self, landmarks: np.ndarray, draws: np.ndarray, light: BucketNoise
    ) -> Program[np.ndarray]:
        weights = np.maximum(light.total + light(draws), light.total * 2.0**-25)
        return (yield from self._locate(landmarks, draws, light.total, weights)) - self.estimate

    def _locate(
        self, landmarks: np.ndarray, draws: np.ndarray, sizes: np.ndarray, weights: np.ndarray
    ) -> Program[np.ndarray]:
        """The quantiles, given each bin's rough number of rows and its weight in each draw."""
        cumulative = np.cumsum(weights, axis=1)
        targets = cumulative[:, -1:] * self.levels
        bins = np.stack([(cumulative < target[:, None]).sum(axis=1) for target in targets.T], 1)
        missing = targets - np.take_along_axis(cumulative - weights, bins, axis=1)
        found = landmarks.take(bins // 2, mode="clip")
        for gaps in _gap_batches(np.unique(bins[bins % 2 == 0]), sizes):
            fetched = yield Sweep(partial(_fetch, landmarks, gaps, draws), "fetch rows")
            places = [np.nonzero(bins == gap) for gap in gaps]
            searches = [
                (fetched[gap], draws[place[0]], missing[place])
                for gap, place in zip(gaps, places, strict=True)
            ]
            searched = yield Fanout(_search, searches, "search gaps")
            for place, values in zip(places, searched, strict=True):
                found[place] = values
        return found

    def influence(self) -> Program[QuantileInfluence | None]:
        quartiles = (yield from quantiles(_values, QUARTILES)).values
        sd, rows = (yield from sweep_averages()).sd[0], self.plain.rows
        windows = [
            Window(partial(_residuals, centre), level, bandwidth(level, rows, sd, quartiles))
            for centre, level in zip(self.estimate, self.levels, strict=True)
        ]
        return (yield from QuantileInfluence.of(windows, rows, np.eye(1)))

    def model_covariance(self) -> Program[np.ndarray]:
        density = density_sums((yield from self.influence())) / self.plain.weight
        bridge = np.minimum.outer(self.levels, self.levels) - np.outer(self.levels, self.levels)
        return bridge / np.outer(density, density) / self.plain.rows


def _values(block: Block) -> np.ndarray:
    return block.data[0]


def _residuals(centre: float, block: Block) -> tuple[np.ndarray, np.ndarray]:
    return block.data[0] - centre, np.ones_like(block.data)


def _bins(landmarks: np.ndarray, values: np.ndarray) -> np.ndarray:
    above = np.searchsorted(landmarks, values)
    return 2 * above + (landmarks.take(above, mode="clip") == values)


def _bin_indicators(landmarks: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    indicators = np.zeros((2 * len(landmarks) + 1, len(block)))
    indicators[_bins(landmarks, block.data[0]), np.arange(len(block))] = 1
    return indicators, np.zeros(len(block))


def _bin_sums(
    landmarks: np.ndarray, draws: np.ndarray, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    bins, count = _bins(landmarks, block.data[0]), 2 * len(landmarks) + 1
    sizes = np.bincount(bins[may_weigh(block.weights, draws)], minlength=count)
    return sizes, binned_weights([(block.weights, bins)], count, draws)


def _gap_batches(gaps: np.ndarray, sizes: np.ndarray) -> Iterator[list[int]]:
    """The gaps, in runs of about as many rows as may be held at once."""
    loads = np.cumsum(sizes[gaps]) // MAX_ROWS
    return (gaps[loads == load].tolist() for load in np.unique(loads))


def _fetch(
    landmarks: np.ndarray, gaps: list[int], draws: np.ndarray, block: Block
) -> dict[int, list[Block]]:
    values, edges = block.data[0], np.concatenate([[-np.inf], landmarks, [np.inf]])
    near = (values > edges[gaps[0] // 2]) & (values < edges[gaps[-1] // 2 + 1])
    rows = np.flatnonzero(near & may_weigh(block.weights, draws))
    bins = _bins(landmarks, values[rows])
    return {int(gap): [block.take(rows[bins == gap])] for gap in np.intersect1d(gaps, bins)}


def _search(search: tuple[list[Block], np.ndarray, np.ndarray]) -> np.ndarray:
    """For pairs of a draw and a weight, the value at which the gap's rows add up to it."""
    blocks, draws, missing = search
    values = np.unique(np.concatenate([block.data[0] for block in blocks]))
    parts = [(block.weights, np.searchsorted(values, block.data[0])) for block in blocks]
    found = np.empty(len(draws))
    for run in batches(len(draws), len(values), 2**20):
        distinct, place = np.unique(draws[run], return_inverse=True)
        cumulative = np.cumsum(binned_weights(parts, len(values), distinct), axis=1)[place]
        targets = np.minimum(missing[run], cumulative[:, -1])  # the two sweeps round differently
        found[run] = values[(cumulative < targets[:, None]).sum(axis=1)]
    return found
