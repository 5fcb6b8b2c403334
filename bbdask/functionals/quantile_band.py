"""The band of rows near a fitted plane: Portnoy and Koenker's preprocessing.

A `Reach` is an ellipsoid of moves δ. By Cauchy and Schwarz, no move within it takes a row
outside the band across the plane. So a solution on the band that lies within the ellipsoid is
the solution on all rows, and checking that needs no look at them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bbdask.errors import InputError
from bbdask.functionals.quantile_rows import Rows, frozen, row_keys
from bbdask.functionals.quantile_simplex import Vertex, descend
from bbdask.functionals.scatter import Scatter
from bbdask.weights.compiling import kernel

# The most that a band may hold, in float64 cells (128 MB). Working on it takes a few copies.
MOST_CELLS = 2**24
_SLAB_CELLS = 2**16


def most_rows(terms: int) -> int:
    return MOST_CELLS // (terms + 5)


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
        out, step = np.empty(data.shape[1]), max(256, _SLAB_CELLS // len(data))
        for at in range(0, len(out), step):
            out[at : at + step] = lengths(turn @ data[:-1, at : at + step])
        return out

    def total(self, data: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Σᵢ factorᵢ·zᵢ."""
        total, step = np.zeros(len(self.turn)), max(256, _SLAB_CELLS // len(data))
        for at in range(0, len(factors), step):
            total += (data[:-1, at : at + step] - self.centre[:, None]) @ factors[at : at + step]
        return self.turn @ total + self.shift * factors.sum()

    def slopes(self, residuals: np.ndarray) -> np.ndarray:
        """ψ, the loss's slope in each residual."""
        return self.level - (residuals < 0)

    @property
    def least_force(self) -> float:
        """The change in the score that moves the fit across some twenty rows for each term."""
        return 10 * np.sqrt(len(self.turn)) * self.weight / self.rows


def lengths(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


@kernel
def _subtract(out: np.ndarray, data: np.ndarray, coefficients: np.ndarray) -> None:
    # Not BLAS, whose rounding varies with a row's place: a row must keep its side in every sweep.
    outcome, rounding = data[len(coefficients)], np.empty(len(out))
    for i in range(len(out)):
        out[i], rounding[i] = outcome[i], abs(outcome[i])
    for k in range(len(coefficients)):
        column, coefficient = data[k], coefficients[k]
        for i in range(len(out)):
            out[i] -= coefficient * column[i]
            rounding[i] += abs(coefficient * column[i])
    for i in range(len(out)):
        out[i] = out[i] if abs(out[i]) > 4e-16 * rounding[i] else 0.0


@dataclass(frozen=True)
class Plane:
    """Coefficients, and the typical size of a residual from them."""

    coefficients: np.ndarray
    scale: float = 1.0

    def residuals(self, data: np.ndarray) -> np.ndarray:
        """y − xᵀβ, and exactly 0 where that is within rounding."""
        out = np.empty(data.shape[1])
        _subtract(out, frozen(data), np.array(self.coefficients))
        return out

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

    def holding(self, moves: np.ndarray) -> "Reach":
        """A larger ellipsoid, stretched towards these moves until it holds them."""
        units = moves @ self._inverse
        sizes = np.maximum(np.linalg.norm(units, axis=1), 1.0)
        ball, crowd = 1.3 * np.eye(len(self.axes)), 1.0
        for _ in range(3):
            # Moves that point one way share the stretch that one of them would need.
            root = np.linalg.qr(np.vstack([ball, units / crowd]), mode="r")
            radii = np.linalg.norm(units @ np.linalg.inv(root), axis=1)
            crowd = max(1.0, crowd / max(radii[sizes > 1].max(initial=0), 1 / len(moves)))
        return Reach(max(1.0, radii.max()) * root @ self.axes)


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
