"""The band of rows near a fitted plane: Portnoy and Koenker's preprocessing.

A `Region` is an ellipsoid of moves δ. By Cauchy and Schwarz, no move within it takes a row
outside the band across the plane. So a solution on the band that lies within the ellipsoid is
the solution on all rows, and checking that needs no look at them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bbdask.functionals.linalg.scatter import Scatter
from bbdask.functionals.quantile.simplex import Vertex, simplex
from bbdask.functionals.quantile.ties import DistinctRows, row_keys
from bbdask.records import record

_SLAB_CELLS = 2**16
_CHEAP_ROWS = 2**14


@dataclass(frozen=True)
class Objective:
    """The check loss at `level`, in orthonormal regressors z = whiten·(x − centre) + shift.

    A move δ adds whitenᵀδ to β. `tilt` is a tiny slope added to the loss, so that the optimum is
    one point however it is reached. Among equal fits it favours the lowest, like the inverse CDF.
    """

    level: float
    centre: np.ndarray
    whiten: np.ndarray
    shift: np.ndarray
    tilt: np.ndarray
    weight: float
    rows: int

    @classmethod
    def of(cls, scatter: Scatter, level: float) -> "Objective":
        factor = scatter.uncentred()[:-1, :-1]
        whiten = np.linalg.inv(factor * np.sign(np.diag(factor))[:, None]).T
        shift = whiten @ scatter.mean[:-1]
        jitter = 0.02 * np.sin(np.arange(1, len(whiten) + 1) ** 2) / np.sqrt(len(whiten))
        tilt = (shift + jitter) * scatter.weight * max(1e-6 / scatter.rows, 1e-12)
        return cls(level, scatter.mean[:-1], whiten, shift, tilt, scatter.weight, scatter.rows)

    def regressors(self, data: np.ndarray) -> np.ndarray:
        whitened = self.whiten @ (data[:-1] - self.centre[:, None])
        whitened += self.shift[:, None]
        return whitened

    def lengths(self, data: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
        """Each row's ‖axes·z‖, or ‖z‖."""
        whiten = self.whiten if axes is None else axes @ self.whiten
        out = np.empty(data.shape[1])
        for rows in _slabs(data):
            out[rows] = lengths(whiten @ data[:-1, rows])
        return out

    def total(self, data: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Σᵢ factorᵢ·zᵢ."""
        total = np.zeros(len(self.whiten))
        for rows in _slabs(data):
            total += (data[:-1, rows] - self.centre[:, None]) @ factors[rows]
        return self.whiten @ total + self.shift * factors.sum()

    def slopes(self, residuals: np.ndarray) -> np.ndarray:
        """ψ, the loss's slope in each residual."""
        return self.level - (residuals < 0)

    @property
    def min_score(self) -> float:
        """The change in the score that moves the fit across some twenty rows for each term."""
        return 10 * np.sqrt(len(self.whiten)) * self.weight / self.rows


def _slabs(data: np.ndarray) -> Iterator[slice]:
    step = max(2048, _SLAB_CELLS // len(data))
    return (slice(at, at + step) for at in range(0, data.shape[1], step))


def lengths(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


@dataclass(frozen=True)
class Plane:
    """Coefficients, and the typical size of a residual from them."""

    coefficients: np.ndarray
    scale: float = 1.0

    def residuals(self, data: np.ndarray) -> np.ndarray:
        """y − xᵀβ, and exactly 0 where that is within rounding."""
        # A row must keep its side in every sweep. BLAS and fused multiply-adds round a row
        # differently by its place in the array, so each product and difference is its own step.
        residuals = data[-1].copy()
        for rows in _slabs(data):
            left, parts = residuals[rows], self.coefficients[:, None] * data[:-1, rows]
            rounding = np.abs(left)
            for part in parts:
                left -= part
                rounding += np.abs(part, out=part)
            left[np.abs(left) <= 4e-16 * rounding] = 0
        return residuals

    def misses(self, data: np.ndarray) -> np.ndarray:
        """Which rows are clearly off the plane."""
        return np.abs(self.residuals(data)) > 1e-8 * self.scale

    def untied(self, data: np.ndarray, keys: np.ndarray | None = None) -> np.ndarray:
        """Residuals with a trace of noise, which breaks ties. It picks a basis and is dropped."""
        keys = row_keys(data) if keys is None else keys
        noise = keys.astype(np.uint32).view(np.int32) + 0.5
        return self.residuals(data) + noise * (1e-10 * 2.0**-31 * self.scale)


@record("band-nearest")
@dataclass(frozen=True)
class Nearest:
    """A partial result: the least distance of a row outside the band."""

    distance: float

    def __add__(self, other: "Nearest") -> "Nearest":
        return Nearest(min(self.distance, other.distance))


@dataclass(frozen=True)
class Region:
    """The moves axesᵀu from a plane, with ‖u‖ ≤ 1. They change a row's fit by at most ‖axes·z‖."""

    objective: Objective
    plane: Plane
    axes: np.ndarray

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.axes)

    def radius(self, moves: np.ndarray) -> np.ndarray:
        """By what factor the ellipsoid must grow to hold each move."""
        return np.linalg.norm(moves @ self.inverse, axis=-1)

    def distances(self, data: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """By what factor it must grow to touch each row."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmin(np.abs(residuals) / self.objective.lengths(data, self.axes), np.inf)

    def beyond(self, vertex: Vertex, clearance: float) -> np.ndarray:
        """A move to make room for, after one that left the radius `clearance` or found no end."""
        move, far = vertex.move, 4.1 * clearance
        if (size := self.radius(move)) > 0:
            move = move * min(1.6, far / size)
        if (size := self.radius(vertex.escape)) > 0:
            move = move + vertex.escape * (far / size)
        return move

    def touched(self, data: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, Nearest]:
        """Which of the `live` rows are in the band, and how far off the nearest other one is."""
        distances = self.distances(data, self.plane.untied(data))
        inside = distances <= 1
        nearest = np.where(live & ~inside, distances, np.inf).min()
        return np.flatnonzero(live & inside), Nearest(float(nearest))


@dataclass(frozen=True)
class Band:
    """Distinct rows, nearest first, ready for the solver. `order` gives their former places.

    `distances` has one more entry, for the nearest row that was left out.
    """

    region: Region
    order: np.ndarray
    data: np.ndarray
    regressors: np.ndarray
    sizes: np.ndarray
    residuals: np.ndarray
    distances: np.ndarray

    @classmethod
    def of(cls, region: Region, rows: DistinctRows, clearance: float) -> "Band":
        residuals = region.plane.untied(rows.data, rows.keys)
        distances = region.distances(rows.data, residuals)
        order = np.argsort(distances)
        data = rows.data.take(order, axis=1)
        regressors = region.objective.regressors(data)
        distances = np.append(distances[order], clearance)
        return cls(
            region, order, data, regressors, lengths(regressors), residuals[order], distances
        )

    def __len__(self) -> int:
        return len(self.order)

    @property
    def clearance(self) -> float:
        """A move of a smaller radius crosses no row that was left out."""
        return float(self.distances[-1])

    def wider(self, moves: np.ndarray) -> Region:
        """The region grown all round, more if the band is small, and stretched to hold `moves`."""
        growth = min(4.0, max(1.2, _CHEAP_ROWS / (1 + len(self)))) * self.clearance
        units, stretch = moves @ self.region.inverse, growth * np.eye(len(self.region.axes))
        for _ in range(len(units)):
            left = np.linalg.solve(stretch.T, units.T)
            farthest = left[:, lengths(left).argmax()]
            if (size := np.linalg.norm(farthest)) <= 1:
                break
            stretch += (1.05 * size - 1) / size**2 * np.outer(farthest, farthest @ stretch)
        return replace(self.region, axes=stretch @ self.region.axes)

    def only(self, rows: np.ndarray) -> "Band":
        """Without the other rows, which must weigh nothing."""
        return Band(
            self.region,
            self.order[rows],
            self.data.take(rows, axis=1),
            self.regressors.take(rows, axis=1),
            self.sizes[rows],
            self.residuals[rows],
            np.append(self.distances[rows], self.clearance),
        )

    def solve(self, weights: np.ndarray, score: np.ndarray, guess: float) -> tuple[Vertex, bool]:
        """The optimum, and whether it is that of all rows. Rows within `guess` are tried first."""
        objective, count = self.region.objective, int(np.searchsorted(self.distances[:-1], guess))
        rows = self.regressors, self.sizes, self.residuals
        flat = 1e-5 * float(np.abs(objective.tilt).max())
        while True:
            vertex = simplex(*rows, weights[:count], score - objective.tilt, objective.level, flat)
            exact = vertex.optimal and self.region.radius(vertex.move) < self.distances[count]
            if exact or count == len(self):
                return vertex, bool(exact)
            count = min(3 * count + 8 * len(score), len(self))
