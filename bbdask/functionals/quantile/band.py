"""The band of rows near a fitted plane: Portnoy and Koenker's preprocessing.

A `Reach` is an ellipsoid of moves δ. By Cauchy and Schwarz, no move within it takes a row
outside the band across the plane. So a solution on the band that lies within the ellipsoid is
the solution on all rows, and checking that needs no look at them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bbdask.errors import InputError
from bbdask.functionals.linalg.scatter import Scatter
from bbdask.functionals.quantile.distinct_rows import Rows, row_keys
from bbdask.functionals.quantile.simplex import Vertex, descend
from bbdask.records import record

# The most that a band may hold, in float64 cells (128 MB). Working on it takes a few copies.
MAX_CELLS = 2**24
_SLAB_CELLS = 2**16
_CHEAP_ROWS = 2**14


def most_rows(terms: int) -> int:
    return MAX_CELLS // (terms + 5)


def too_wide(terms: int) -> InputError:
    return InputError(
        f"quantile regression holds the rows on or near its fit in memory, and here over "
        f"{most_rows(terms):,} distinct ones are, the limit for {terms} terms; this comes of an "
        "outcome with a mass at one value beside continuous predictors, or of few large "
        "clusters. Round the predictors, or use blbb or sdbb with subsets below that size"
    )


@dataclass(frozen=True)
class Design:
    """Orthonormal regressors z = turn·(x − centre) + shift; a move δ adds turnᵀδ to β.

    `tilt` is a tiny slope added to the loss, so that the optimum is one point however it is
    reached. Among equal fits it favours the lowest, as the inverse CDF does.
    """

    level: float
    centre: np.ndarray
    turn: np.ndarray
    shift: np.ndarray
    tilt: np.ndarray
    weight: float
    rows: int

    @classmethod
    def of(cls, scatter: Scatter, level: float) -> "Design":
        root = scatter.uncentred()[:-1, :-1]
        turn = np.linalg.inv(root * np.sign(np.diag(root))[:, None]).T
        shift = turn @ scatter.mean[:-1]
        askew = 0.02 * np.sin(np.arange(1, len(turn) + 1) ** 2) / np.sqrt(len(turn))
        tilt = (shift + askew) * scatter.weight * max(1e-6 / scatter.rows, 1e-12)
        return cls(level, scatter.mean[:-1], turn, shift, tilt, scatter.weight, scatter.rows)

    def regressors(self, data: np.ndarray) -> np.ndarray:
        whitened = self.turn @ (data[:-1] - self.centre[:, None])
        whitened += self.shift[:, None]
        return whitened

    def lengths(self, data: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
        """Each row's ‖axes·z‖, or ‖z‖."""
        turn = self.turn if axes is None else axes @ self.turn
        out = np.empty(data.shape[1])
        for rows in _slabs(data):
            out[rows] = lengths(turn @ data[:-1, rows])
        return out

    def total(self, data: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Σᵢ factorᵢ·zᵢ."""
        total = np.zeros(len(self.turn))
        for rows in _slabs(data):
            total += (data[:-1, rows] - self.centre[:, None]) @ factors[rows]
        return self.turn @ total + self.shift * factors.sum()

    def slopes(self, residuals: np.ndarray) -> np.ndarray:
        """ψ, the loss's slope in each residual."""
        return self.level - (residuals < 0)

    @property
    def least_force(self) -> float:
        """The change in the score that moves the fit across some twenty rows for each term."""
        return 10 * np.sqrt(len(self.turn)) * self.weight / self.rows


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


@dataclass(frozen=True)
class Reach:
    """The moves axesᵀu with ‖u‖ ≤ 1. They change a row's fit by at most ‖axes·z‖."""

    axes: np.ndarray

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.axes)

    def radius(self, moves: np.ndarray) -> np.ndarray:
        """By what factor the ellipsoid must grow to hold each move."""
        return np.linalg.norm(moves @ self._inverse, axis=-1)

    def distances(self, design: Design, data: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """By what factor it must grow to touch each row."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmin(np.abs(residuals) / design.lengths(data, self.axes), np.inf)

    def beyond(self, vertex: Vertex, clear: float) -> np.ndarray:
        """A move to make room for, after one that left the radius `clear` or found no end."""
        move, far = vertex.move, 4.1 * clear
        if (size := self.radius(move)) > 0:
            move = move * min(1.6, far / size)
        if (size := self.radius(vertex.escape)) > 0:
            move = move + vertex.escape * (far / size)
        return move

    def holding(self, moves: np.ndarray, growth: float) -> "Reach":
        """The ellipsoid grown all round, and then stretched until it holds these moves."""
        units, root = moves @ self._inverse, growth * np.eye(len(self.axes))
        for _ in range(len(units)):
            left = np.linalg.solve(root.T, units.T)
            farthest = left[:, lengths(left).argmax()]
            if (size := np.linalg.norm(farthest)) <= 1:
                break
            root = root + (1.05 * size - 1) / size**2 * np.outer(farthest, farthest @ root)
        return Reach(root @ self.axes)


@record("band-nearest")
@dataclass(frozen=True)
class Nearest:
    """A partial result: the least distance of a row outside the band."""

    distance: float

    def __add__(self, other: "Nearest") -> "Nearest":
        return Nearest(min(self.distance, other.distance))


def band_rows(
    design: Design, plane: Plane, reach: Reach, data: np.ndarray, live: np.ndarray
) -> tuple[np.ndarray, Nearest]:
    """Which of the `live` rows are in the band, and how far off the nearest other one is."""
    distances = reach.distances(design, data, plane.untied(data))
    inside = distances <= 1
    nearest = np.where(live & ~inside, distances, np.inf).min()
    return np.flatnonzero(live & inside), Nearest(float(nearest))


@dataclass(frozen=True)
class Band:
    """Distinct rows, nearest first, ready for the solver. `order` gives their places in `Rows`.

    `distances` has one more entry, for the nearest row that was left out.
    """

    design: Design
    reach: Reach
    order: np.ndarray
    data: np.ndarray
    regressors: np.ndarray
    sizes: np.ndarray
    residuals: np.ndarray
    distances: np.ndarray

    @classmethod
    def of(cls, design: Design, plane: Plane, reach: Reach, rows: Rows, clear: float) -> "Band":
        residuals = plane.untied(rows.data, rows.keys)
        distances = reach.distances(design, rows.data, residuals)
        order = np.argsort(distances)
        data = rows.data.take(order, axis=1)
        regressors = design.regressors(data)
        distances = np.append(distances[order], clear)
        sizes = lengths(regressors)
        return cls(design, reach, order, data, regressors, sizes, residuals[order], distances)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def clear(self) -> float:
        """A move of a smaller radius crosses no row that was left out."""
        return float(self.distances[-1])

    def wider(self, moves: np.ndarray) -> Reach:
        """A reach that holds these moves. While the band is small, it is generous."""
        growth = min(4.0, max(1.2, _CHEAP_ROWS / (1 + len(self))))
        return self.reach.holding(moves, growth * self.clear)

    def only(self, rows: np.ndarray) -> "Band":
        """Without the other rows, which must weigh nothing."""
        return Band(
            self.design,
            self.reach,
            self.order[rows],
            self.data.take(rows, axis=1),
            self.regressors.take(rows, axis=1),
            self.sizes[rows],
            self.residuals[rows],
            np.append(self.distances[rows], self.clear),
        )

    def solve(self, weights: np.ndarray, score: np.ndarray, guess: float) -> tuple[Vertex, bool]:
        """The optimum, and whether it is that of all rows. Rows within `guess` are tried first."""
        design, count = self.design, int(np.searchsorted(self.distances[:-1], guess))
        rows = self.regressors, self.sizes, self.residuals
        flat = 1e-5 * float(np.abs(design.tilt).max())
        while True:
            vertex = descend(*rows, weights[:count], score - design.tilt, design.level, flat)
            exact = vertex.optimal and self.reach.radius(vertex.move) < self.distances[count]
            if exact or count == len(self):
                return vertex, bool(exact)
            count = min(3 * count + 8 * len(score), len(self))
