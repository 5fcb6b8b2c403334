"""Every draw's quantile regression, solved on a band that is widened until it is exact.

One sweep gives each draw's score at the fit, and so its move to first order. A second fetches
the rows that such moves can cross. The band's weights are made again where a draw is solved.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from bbdask.functionals.linalg.products import batches, solve_each
from bbdask.functionals.protocol import Block, BucketNoise
from bbdask.functionals.quantile import ties
from bbdask.functionals.quantile.band import Band, Nearest, Region
from bbdask.functionals.quantile.ties import DistinctRows, binned_weights, may_weigh, row_keys
from bbdask.records import record
from bbdask.rounds import Fanout, Program, Sweep
from bbdask.weights.tiles import Weights

MAX_WIDENINGS = 30
# Past this many rows in the band, their weights are summed where they lie and not fetched.
MAX_MEMBERS = 2**21
_MAX_TASKS = 32
_BATCH_CELLS = 2**20
# For each block, the weights of its rows in the band and their places there.
Members: TypeAlias = list[tuple[Weights, np.ndarray]]


def solve_draws(
    fitted: Region, draws: np.ndarray, light: BucketNoise | None = None
) -> Program[np.ndarray]:
    """Each draw's coefficients less the fit's, or NaN. `fitted` is what `search` gives."""
    if light is None:
        score, noise = yield Sweep(partial(_scores, fitted, draws), "scores")
    else:
        score, noise = light.total, light(draws)
    region, guesses = _first_region(fitted, noise)
    found, pending = np.full(noise.shape, np.nan), np.arange(len(draws))
    for _ in range(MAX_WIDENINGS):
        batch = _Batch(draws[pending], score + noise[pending], guesses[pending])
        found[pending], outside, wider = yield from _solve_on_band(region, batch)
        if wider is None:
            break
        pending, region = pending[outside], wider
        guesses[:] = np.inf
    return found


def scores_by_row(fitted: Region, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ψz. Leverages are not needed, as no row is taken to be light."""
    slopes = fitted.objective.slopes(fitted.plane.untied(block.data))
    return fitted.objective.regressors(block.data) * slopes, np.zeros(len(block))


def _scores(fitted: Region, draws: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Σwψz under the mean weights, and what each draw adds. In float32 a vertex could change."""
    objective = fitted.objective
    slopes = objective.slopes(fitted.plane.untied(block.data))

    def row_scores(rows: slice) -> np.ndarray:
        return objective.regressors(block.data[:, rows]) * slopes[rows]

    noise = block.weights.perturb(row_scores, len(objective.whiten), draws, np.float64)
    return objective.total(block.data, block.weights.mean * slopes), noise


def _first_region(fitted: Region, noise: np.ndarray) -> tuple[Region, np.ndarray]:
    """An ellipsoid around the linearised moves, and the radius that each draw is likely to need."""
    (count, terms), objective = noise.shape, fitted.objective
    spread = noise.T @ noise
    spread += np.eye(terms) * (2 * np.trace(spread) / count + count * objective.min_score**2 / 100)
    factor = np.linalg.cholesky(spread, upper=True)
    inverse = np.linalg.inv(factor)
    radii = 1.15 * np.linalg.norm(noise @ inverse, axis=1)
    radii += objective.min_score * np.linalg.norm(inverse) / np.sqrt(terms)
    widest = 1.3 * radii.max()
    return replace(fitted, axes=widest * factor @ fitted.axes), radii / widest


@dataclass(frozen=True)
class _Batch:
    """Some draws, with their scores, likely radii and, if already summed, weights on the band."""

    draws: np.ndarray
    scores: np.ndarray
    guesses: np.ndarray
    weights: np.ndarray | None = None

    def part(self, run: slice) -> "_Batch":
        weights = None if self.weights is None else self.weights[run]
        return _Batch(self.draws[run], self.scores[run], self.guesses[run], weights)

    def split(self) -> list["_Batch"]:
        count = len(self.draws)
        return [self.part(run) for run in batches(count, 1, max(16, count // _MAX_TASKS))]


@record("band-rows")
@dataclass(frozen=True)
class _BandRows:
    """The band's distinct rows and, while they are few, its `members`' weights and keys."""

    rows: DistinctRows
    members: tuple[tuple[Weights, np.ndarray], ...] | None

    def __add__(self, other: "_BandRows") -> "_BandRows":
        mine, theirs = self.members, other.members
        members = None if mine is None or theirs is None else mine + theirs
        return _BandRows(self.rows + other.rows, members).bounded()

    def bounded(self) -> "_BandRows":
        if self.rows.threshold:
            raise ties.too_wide(len(self.rows.data) - 1)
        if self.members and sum(len(keys) for _, keys in self.members) > MAX_MEMBERS:
            return _BandRows(self.rows, None)
        return self


def _fetch(region: Region, draws: np.ndarray, block: Block) -> tuple[_BandRows, Nearest]:
    places, nearest = region.touched(block.data, may_weigh(block.weights, draws))
    near, capacity = block.take(places), ties.max_rows(len(region.axes))
    keys = row_keys(near.data)
    rows = DistinctRows(keys, near.data, near.weights.mean, np.ones(len(keys)), capacity).merged()
    return _BandRows(rows, ((near.weights, keys),) if len(keys) else ()).bounded(), nearest


def _solve_on_band(
    region: Region, batch: _Batch
) -> Program[tuple[np.ndarray, np.ndarray, Region | None]]:
    """The roots, which draws left the band, and if any did, the region to try for them."""
    fetched, nearest = yield Sweep(partial(_fetch, region, batch.draws), "fetch rows")
    band = Band.of(region, fetched.rows, nearest.distance)
    keys, ranks = fetched.rows.keys, np.argsort(band.order)
    members = [(w, ranks[np.searchsorted(keys, own)]) for w, own in fetched.members or ()]
    summed, work = fetched.members is None, partial(_solve, band, members)
    del fetched
    if not summed:
        solved = yield Fanout(work, batch.split(), "solve on band")
    else:
        solved = []
        for run in batches(len(batch.draws), len(band)):
            part = batch.part(run)
            weights = yield Sweep(partial(_sum_weights, keys, ranks, part.draws), "sum weights")
            solved += yield Fanout(work, replace(part, weights=weights).split(), "solve on band")
    found, wanted = (np.concatenate(parts) for parts in zip(*solved, strict=True))
    outside = np.flatnonzero(wanted.any(axis=1))
    return found, outside, band.wider(wanted[outside]) if len(outside) else None


def _sum_weights(
    keys: np.ndarray, ranks: np.ndarray, draws: np.ndarray, block: Block
) -> np.ndarray | None:
    """The block's weight on each row of the band, draws × rows."""
    own = row_keys(block.data)
    places = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
    rows = np.flatnonzero(keys[places] == own)
    if not len(rows):
        return None
    return binned_weights([(block.weights.take(rows), ranks[places[rows]])], len(keys), draws)


def _solve(band: Band, members: Members, batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
    """The roots, NaN where not found, and for those that left the band a move to make room for."""
    if batch.weights is None:
        band, members = _without_idle_rows(band, members, batch.draws)
    found, wanted = np.full(batch.scores.shape, np.nan), np.zeros(batch.scores.shape)
    bases = {}
    for run in batches(len(batch.draws), max(1, len(band)), _BATCH_CELLS):
        part = batch.part(run)
        weights = part.weights
        weights = binned_weights(members, len(band), part.draws) if weights is None else weights
        for d, own in enumerate(weights, run.start):
            vertex, exact = band.solve(np.array(own), batch.scores[d], batch.guesses[d])
            if exact:
                bases[d] = vertex.basis
            elif np.isfinite(band.clearance):
                wanted[d] = band.region.beyond(vertex, band.clearance)
    if bases:
        # From the rows as given, so that a coefficient that stays has a root of exactly 0.
        rows = band.data.take(np.concatenate(list(bases.values())), axis=1)
        terms = len(rows) - 1
        sides = band.region.plane.residuals(rows).reshape(-1, terms, 1)
        found[list(bases)] = solve_each(rows[:-1].T.reshape(-1, terms, terms), sides)[..., 0]
    return found, wanted


def _without_idle_rows(band: Band, members: Members, draws: np.ndarray) -> tuple[Band, Members]:
    """Drop the prior atoms of other draws, which may far outnumber the data."""
    live = [np.flatnonzero(may_weigh(weights, draws)) for weights, _ in members]
    if all(len(rows) == len(bins) for rows, (_, bins) in zip(live, members, strict=True)):
        return band, members
    members = [(w.take(rows), bins[rows]) for rows, (w, bins) in zip(live, members, strict=True)]
    kept = np.unique(np.concatenate([bins for _, bins in members]))
    return band.only(kept), [(w, np.searchsorted(kept, bins)) for w, bins in members if len(bins)]
