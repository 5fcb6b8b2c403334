"""Every draw's quantile regression, solved on a band that is widened until it is exact.

One sweep gives each draw's score at the fit, and so its move to first order. A second fetches
the rows that such moves can cross. The band's weights are made again where a draw is solved.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bbdask.functionals.linalg.products import batches, solve_each
from bbdask.functionals.protocol import Block
from bbdask.functionals.quantile.band import (
    Band,
    Design,
    Nearest,
    Plane,
    Reach,
    band_rows,
    most_rows,
    too_wide,
)
from bbdask.functionals.quantile.binning import binned_weights, may_weigh
from bbdask.functionals.quantile.distinct_rows import Rows, row_keys
from bbdask.records import record
from bbdask.rounds import Fanout, Program, Sweep
from bbdask.weights.tiles import Weights

MAX_WIDENINGS = 30
# Past this many rows in the band, their weights are summed where they lie and not fetched.
MAX_MEMBERS = 2**21
_MAX_TASKS = 32
_BATCH_CELLS = 2**20


def roots(design: Design, plane: Plane, give: np.ndarray, draws: np.ndarray) -> Program[np.ndarray]:
    score, noise = yield Sweep(partial(_scores, design, plane, draws), "scores")
    reach, guesses = _first_reach(design, give, noise)
    found, pending = np.full(noise.shape, np.nan), np.arange(len(draws))
    for _ in range(MAX_WIDENINGS):
        job = _Job(draws[pending], score + noise[pending], guesses[pending])
        found[pending], outside, wider = yield from _solve_on_band(design, plane, reach, job)
        if wider is None:
            break
        pending, reach = pending[outside], wider
        guesses[:] = np.inf
    return found


def _scores(
    design: Design, plane: Plane, draws: np.ndarray, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """Σwψz under the mean weights, and what each draw adds. In float32 a vertex could change."""
    slopes = design.slopes(plane.untied(block.data))

    def pulls(rows: slice) -> np.ndarray:
        return design.regressors(block.data[:, rows]) * slopes[rows]

    noise = block.weights.perturb(pulls, len(design.turn), draws, np.float64)
    return design.total(block.data, block.weights.mean * slopes), noise


def _first_reach(design: Design, give: np.ndarray, noise: np.ndarray) -> tuple[Reach, np.ndarray]:
    """An ellipsoid around the linearised moves, and the radius that each draw is likely to need."""
    count, terms = noise.shape
    spread = noise.T @ noise
    spread += np.eye(terms) * (2 * np.trace(spread) / count + count * design.least_force**2 / 100)
    root = np.linalg.cholesky(spread, upper=True)
    inverse = np.linalg.inv(root)
    radii = 1.15 * np.linalg.norm(noise @ inverse, axis=1)
    radii += design.least_force * np.linalg.norm(inverse) / np.sqrt(terms)
    widest = 1.3 * radii.max()
    return Reach(widest * root @ give), radii / widest


@dataclass(frozen=True)
class _Job:
    """Some draws, with their scores, likely radii and, if already summed, weights on the band."""

    draws: np.ndarray
    scores: np.ndarray
    guesses: np.ndarray
    weights: np.ndarray | None = None

    def part(self, run: slice) -> "_Job":
        weights = None if self.weights is None else self.weights[run]
        return _Job(self.draws[run], self.scores[run], self.guesses[run], weights)

    def split(self) -> list["_Job"]:
        count = len(self.draws)
        return [self.part(run) for run in batches(count, 1, max(16, count // _MAX_TASKS))]


@record("band-rows")
@dataclass(frozen=True)
class _Haul:
    """The band's distinct rows and, while they are few, its `members`' weights and keys."""

    rows: Rows
    members: tuple[tuple[Weights, np.ndarray], ...] | None

    def __add__(self, other: "_Haul") -> "_Haul":
        neither = self.members is None or other.members is None
        members = None if neither else (*(self.members or ()), *(other.members or ()))
        return _Haul(self.rows + other.rows, members).bounded()

    def bounded(self) -> "_Haul":
        if self.rows.bar:
            raise too_wide(len(self.rows.data) - 1)
        if self.members and sum(len(keys) for _, keys in self.members) > MAX_MEMBERS:
            return _Haul(self.rows, None)
        return self


def _fetch(
    design: Design, plane: Plane, reach: Reach, draws: np.ndarray, block: Block
) -> tuple[_Haul, Nearest]:
    places, nearest = band_rows(design, plane, reach, block.data, may_weigh(block.weights, draws))
    near, capacity = block.take(places), most_rows(len(design.turn))
    keys = row_keys(near.data)
    rows = Rows(keys, near.data, near.weights.mean, np.ones(len(keys)), capacity).merged()
    return _Haul(rows, ((near.weights, keys),) if len(keys) else ()).bounded(), nearest


def _solve_on_band(
    design: Design, plane: Plane, reach: Reach, job: _Job
) -> Program[tuple[np.ndarray, np.ndarray, Reach | None]]:
    """The roots, which draws left the band, and if any did, the reach to try for them."""
    haul, nearest = yield Sweep(partial(_fetch, design, plane, reach, job.draws), "fetch rows")
    band = Band.of(design, plane, reach, haul.rows, nearest.distance)
    keys, ranks = haul.rows.keys, np.argsort(band.order)
    members = [(weights, ranks[np.searchsorted(keys, own)]) for weights, own in haul.members or ()]
    summed, work = haul.members is None, partial(_solve, plane, band, members)
    del haul
    if not summed:
        solved = yield Fanout(work, job.split(), "solve on band")
    else:
        solved = []
        for run in batches(len(job.draws), len(band)):
            part = job.part(run)
            weights = yield Sweep(partial(_sum_weights, keys, ranks, part.draws), "sum weights")
            solved += yield Fanout(
                work, _Job(part.draws, part.scores, part.guesses, weights).split(), "solve on band"
            )
    found, wanted = (np.concatenate(parts) for parts in zip(*solved, strict=True))
    outside = np.flatnonzero(wanted.any(axis=1))
    return found, outside, band.wider(wanted[outside]) if len(outside) else None


def _sum_weights(
    keys: np.ndarray, ranks: np.ndarray, draws: np.ndarray, block: Block
) -> np.ndarray | None:
    own = row_keys(block.data)
    places = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
    rows = np.flatnonzero(keys[places] == own)
    if not len(rows):
        return None
    return binned_weights([(block.weights.take(rows), ranks[places[rows]])], len(keys), draws)


def _solve(
    plane: Plane, band: Band, members: list[tuple[Weights, np.ndarray]], job: _Job
) -> tuple[np.ndarray, np.ndarray]:
    """The roots, NaN where not found, and for those that left the band a move to make room for."""
    if job.weights is None:
        band, members = _without_idle_rows(band, members, job.draws)
    found, wanted = np.full(job.scores.shape, np.nan), np.zeros(job.scores.shape)
    bases = {}
    for run in batches(len(job.draws), max(1, len(band)), _BATCH_CELLS):
        part = job.part(run)
        weights = part.weights
        weights = binned_weights(members, len(band), part.draws) if weights is None else weights
        for d, own in enumerate(weights, run.start):
            vertex, exact = band.solve(np.array(own), job.scores[d], job.guesses[d])
            if exact:
                bases[d] = vertex.basis
            elif np.isfinite(band.clear):
                wanted[d] = band.reach.beyond(vertex, band.clear)
    if bases:
        # From the rows as given, so that a coefficient that stays has a root of exactly 0.
        rows = band.data.take(np.concatenate(list(bases.values())), axis=1)
        terms = len(rows) - 1
        sides = plane.residuals(rows).reshape(-1, terms, 1)
        found[list(bases)] = solve_each(rows[:-1].T.reshape(-1, terms, terms), sides)[..., 0]
    return found, wanted


def _without_idle_rows(
    band: Band, members: list[tuple[Weights, np.ndarray]], draws: np.ndarray
) -> tuple[Band, list[tuple[Weights, np.ndarray]]]:
    """Drop the prior atoms of other draws, which may far outnumber the data."""
    live = [np.flatnonzero(may_weigh(weights, draws)) for weights, _ in members]
    if all(len(rows) == len(bins) for rows, (_, bins) in zip(live, members, strict=True)):
        return band, members
    members = [(w.take(rows), bins[rows]) for rows, (w, bins) in zip(live, members, strict=True)]
    kept = np.unique(np.concatenate([bins for _, bins in members]))
    return band.only(kept), [(w, np.searchsorted(kept, bins)) for w, bins in members if len(bins)]
