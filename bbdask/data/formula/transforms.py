"""Transforms with state: each learns from the whole table, then works row by row."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from formulaic.transforms import basis_spline, cyclic_cubic_spline, natural_cubic_spline

from bbdask.data.formula.levels import MAX_TERMS, Distinct, LevelCodes, in_order
from bbdask.data.formula.quantiles import distinct_quantiles, quantiles
from bbdask.data.formula.summaries import Quadrature, SumOfSquares, Values
from bbdask.data.formula.values import as_float, occurring
from bbdask.errors import FitError, InputError, did_you_mean, listing
from bbdask.rounds import MAX_TOGETHER, Largest, Program, Sweep, ready, together

MAX_DEGREE = 30
_EXTRAPOLATIONS = ("raise", "clip", "na", "zero", "extend")
_SPLINES = {"bs": basis_spline, "cr": natural_cubic_spline, "cc": cyclic_cubic_spline}


def in_same_sweeps(
    programs: Iterable[Program[Any]], prepare: Callable[[Any], Any] | None = None
) -> Program[list[Any]]:
    """The programs' results, from shared sweeps that visit each chunk or `prepare(chunk)`."""
    pending = list(programs)
    if len(pending) > MAX_TOGETHER:  # their totals are small, so nesting them saves passes
        parts = pending[:MAX_TOGETHER], pending[MAX_TOGETHER:]
        first, rest = yield from in_same_sweeps(map(in_same_sweeps, parts), prepare)
        return first + rest
    named = {(0, at): program for at, program in enumerate(pending)}
    results = list((yield from together(named, partial(_one_group, prepare))).values())
    if any(isinstance(result, FitError) for result in results):
        raise InputError("there are no rows without missing values to work on")
    return results


def _one_group(prepare: Callable[[Any], Any] | None, chunk: Any) -> dict[int, Any]:
    return {0: chunk if prepare is None else prepare(chunk)}


class Transform(ABC):
    #: True if what it learns gives several columns, and names them in `fields`.
    is_basis: ClassVar[bool] = False
    #: True if those columns add up to the intercept.
    include_intercept: bool = False

    def placeholder(self, values: Any) -> Any:
        """The values as `learn` wants them, which is also the kind of the result."""
        numbers = as_float(values)
        if not np.isfinite(numbers).all():
            raise InputError("its argument is not finite in some rows; remove or recode them")
        return numbers

    @abstractmethod
    def learn(self) -> Program[Callable[[Any], Any]]:
        """The row-wise function, from sweeps that visit `Values`."""


@dataclass(frozen=True)
class LevelCheck(Transform):
    """Changes nothing, but refuses text that is compared with a value it never takes."""

    wanted: tuple[Any, ...]

    def placeholder(self, values: Any) -> Any:
        return values

    def learn(self) -> Program[Callable[[Any], Any]]:
        found, seen = yield Sweep(self._find)
        for value, count in zip(self.wanted, found, strict=True):
            if not count:
                levels = in_order(seen.values, None)
                hint = did_you_mean(value, levels) or f"it has {listing(levels)}"
                raise InputError(f"the text never takes the value {value!r}; {hint}")
        return SeenLevels(in_order(seen.values, None) if len(seen.values) <= seen.most else None)

    def _find(self, column: Values) -> tuple[np.ndarray, Distinct]:
        levels = occurring(column.values)
        return np.array([value in levels for value in self.wanted], int), Distinct.of(1000, levels)


@dataclass(frozen=True)
class SeenLevels:
    """Changes nothing, but knows the values that compared text took, unless they were too many."""

    levels: tuple[Any, ...] | None
    #: Whether to refuse others. A fit does not, as a prior's rows may have them.
    strict: bool = False

    def __call__(self, values: Any) -> Any:
        if self.strict and self.levels is not None:
            LevelCodes(self.levels).codes(values)
        return values


@dataclass(frozen=True)
class Scale(Transform):
    center: bool | float = True
    scale: bool | float = True
    ddof: float = 1

    def learn(self) -> Program[Callable[[Any], Any]]:
        center, scale = float(self.center), float(1 if self.scale is False else self.scale)
        if self.center is not True and self.scale is not True:
            return Scaled(center, 0.0, scale)
        spread = yield Sweep(SumOfSquares.of)
        origin, shift = spread.origin, spread.total / spread.count
        squares = spread.squares
        if self.center is not True:
            squares += spread.count * (origin - center + shift) ** 2
            origin, shift = center, 0.0
        if self.scale is True:
            if not 0 < squares < np.inf or spread.count <= self.ddof:
                raise InputError("it has no spread to scale by; leave out a constant column")
            scale = np.sqrt(squares / (spread.count - self.ddof))
        return Scaled(origin, shift, scale)


def center() -> Scale:
    return Scale(scale=False)


def standardize(center: bool = True, rescale: bool = True, ddof: float = 0) -> Scale:
    return Scale(center, rescale, ddof)


@dataclass(frozen=True)
class Scaled:
    origin: float
    shift: float
    scale: float

    def __call__(self, values: Any) -> np.ndarray:
        return (as_float(values) - self.origin - self.shift) / self.scale

    def slope(self, values: Any) -> np.ndarray:
        return np.full(len(values), 1 / self.scale)


def _check_count(name: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, int) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


@dataclass(frozen=True)
class Poly(Transform):
    is_basis = True
    degree: int = 1
    raw: bool = False

    def __post_init__(self) -> None:
        _check_count("degree", self.degree, 1, MAX_DEGREE)

    def learn(self) -> Program[Callable[[Any], Any]]:
        if self.raw:
            return Powers(tuple(range(self.degree)))
        rule = yield Sweep(partial(Quadrature.of, self.degree + 1))
        diagonal, off_diagonal = rule.recurrence()
        if len(off_diagonal) < self.degree:
            raise InputError(
                f"degree {self.degree} needs more than the {len(diagonal)} distinct values that "
                "there are; lower it"
            )
        return Polynomials(rule.origin, rule.weights.sum(), diagonal, off_diagonal)


@dataclass(frozen=True)
class Powers:
    fields: tuple[int, ...]

    def __call__(self, values: Any) -> np.ndarray:
        return np.stack([as_float(values) ** (field + 1) for field in self.fields])

    def slope(self, values: Any) -> np.ndarray:
        return np.stack([(field + 1) * as_float(values) ** field for field in self.fields])


@dataclass(frozen=True)
class Polynomials:
    """Polynomials that are orthonormal over the table's rows, without the constant one."""

    origin: float
    count: float
    diagonal: np.ndarray
    off_diagonal: np.ndarray

    @property
    def fields(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.off_diagonal) + 1))

    def __call__(self, values: Any) -> np.ndarray:
        x = as_float(values) - self.origin
        basis = np.full((len(self.off_diagonal) + 1, len(x)), self.count**-0.5)
        for k, norm in enumerate(self.off_diagonal):
            earlier = self.off_diagonal[k - 1] * basis[k - 1] if k else 0
            basis[k + 1] = ((x - self.diagonal[k]) * basis[k] - earlier) / norm
        return basis[1:]

    def slope(self, values: Any) -> np.ndarray:
        x = as_float(values) - self.origin
        basis, slopes = [self.count**-0.5, *self(values)], np.zeros((len(self.fields) + 1, len(x)))
        for k, norm in enumerate(self.off_diagonal):
            earlier = self.off_diagonal[k - 1] * slopes[k - 1] if k else 0
            slopes[k + 1] = (basis[k] + (x - self.diagonal[k]) * slopes[k] - earlier) / norm
        return slopes[1:]


@dataclass(frozen=True)
class SplineBasis:
    """One of formulaic's spline bases, with its state fixed."""

    name: str
    options: Mapping[str, Any]
    state: Mapping[str, Any]

    @property
    def fields(self) -> tuple[int, ...]:
        return tuple(self._columns(np.empty(0)))

    def __call__(self, values: Any) -> np.ndarray:
        x = as_float(values)
        lower, upper = self.state["lower_bound"], self.state["upper_bound"]
        outside = (x < lower) | (x > upper)
        if self.options["extrapolation"] in ("raise", "na") and outside.any():
            raise InputError(
                f"{x[outside.argmax()]} is outside the spline's range, {lower} to {upper}; widen "
                "lower_bound and upper_bound, or pass extrapolation='extend' or 'clip'"
            )
        columns = list(self._columns(x).values())
        return np.array(columns, np.float64).reshape(len(columns), len(x))

    def slope(self, values: Any) -> np.ndarray:
        """By a central difference, which for a row within the bounds stays within them."""
        x, lower, upper = as_float(values), self.state["lower_bound"], self.state["upper_bound"]
        gap = np.diff(np.unique(self.state["knots"])).min()
        step, inside = np.maximum(1e-6 * gap, 1e-13 * np.abs(x)), (lower <= x) & (x <= upper)
        low, high = (np.where(inside, at.clip(lower, upper), at) for at in (x - step, x + step))
        return (self(high) - self(low)) / (high - low)

    def _columns(self, x: np.ndarray) -> Any:
        return _SPLINES[self.name](x, **self.options, _state=dict(self.state))

    def totals(self, column: Values) -> tuple[np.ndarray, float]:
        return self(column.values) @ column.weights, column.weights.sum()


class _SplineTransform(Transform):
    """What the two families of splines share."""

    is_basis = True
    df: int | None
    knots: list[float] | None
    lower_bound: float | None
    upper_bound: float | None
    extrapolation: str

    def _check(self, least_df: int) -> None:
        if self.df is not None:
            _check_count("df", self.df, least_df, MAX_TERMS)
            if self.knots is not None:
                raise InputError("give df or knots, not both")
        if self.knots is not None and np.ndim(self.knots) != 1:
            raise InputError(f"knots must be a list of numbers, not {self.knots!r}")
        if self.extrapolation not in _EXTRAPOLATIONS:
            raise InputError(f"extrapolation must be one of {listing(_EXTRAPOLATIONS)}")

    def _limits(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower_bound is None else float(self.lower_bound),
            np.inf if self.upper_bound is None else float(self.upper_bound),
        )

    def _bounds(self) -> Program[tuple[float, float]]:
        lower, upper = self._limits()
        if np.isinf([lower, upper]).any():
            least, most = (yield Sweep(_extremes)).value * [-1, 1]
            lower, upper = least if np.isinf(lower) else lower, most if np.isinf(upper) else upper
        if not lower < upper:
            raise InputError(f"a spline needs a range of values, not {lower} to {upper}")
        return float(lower), float(upper)

    def _knots(self, inner: Program[Any] | None) -> Program[tuple[float, list[float], float]]:
        """The lower bound, the inner knots (found by `inner`, or given) and the upper bound."""
        chosen = inner or ready(self.knots or [])
        (lower, upper), knots = yield from in_same_sweeps([self._bounds(), chosen])
        knots = sorted(map(float, knots))
        if knots and not lower <= knots[0] <= knots[-1] <= upper:
            raise InputError(f"the knots {knots} must lie in the range {lower} to {upper}")
        return lower, knots, upper


def _extremes(column: Values) -> Largest:
    return Largest(np.array([-column.values.min(), column.values.max()]))


@dataclass(frozen=True)
class BSpline(_SplineTransform):
    df: int | None = None
    knots: list[float] | None = None
    degree: int = 3
    include_intercept: bool = False
    lower_bound: float | None = None
    upper_bound: float | None = None
    extrapolation: str = "raise"

    def __post_init__(self) -> None:
        _check_count("degree", self.degree, 0, MAX_DEGREE)
        self._check(self.degree + bool(self.include_intercept))

    def learn(self) -> Program[Callable[[Any], Any]]:
        count = self.df - self.degree - bool(self.include_intercept) if self.df else 0
        limits = (-np.inf, np.inf) if self.extrapolation == "extend" else self._limits()
        inner = quantiles(np.linspace(0, 1, count + 2)[1:-1], *limits) if count else None
        lower, knots, upper = yield from self._knots(inner)
        options = {key: vars(self)[key] for key in ("degree", "include_intercept", "extrapolation")}
        padded = [lower] * (self.degree + 1) + knots + [upper] * (self.degree + 1)
        state = {"lower_bound": lower, "upper_bound": upper, "knots": padded}
        return SplineBasis("bs", options, state)


@dataclass(frozen=True)
class CubicSpline(_SplineTransform):
    df: int | None = None
    knots: list[float] | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    constraints: Any = None
    cyclic: bool = False
    extrapolation: str = "extend"

    def __post_init__(self) -> None:
        self._check(1 if self.cyclic else 3 if self.constraints is None else 2)
        if not (self.df or self.knots):
            raise InputError("give df or knots")
        if isinstance(self.constraints, str) and self.constraints != "center":
            raise InputError(f"constraints must be 'center' or a matrix, not {self.constraints!r}")

    def learn(self) -> Program[Callable[[Any], Any]]:
        constraints = None if self.constraints is None else np.atleast_2d(self.constraints)
        absorbed = 0 if constraints is None else len(constraints)
        count = self.df - 2 + absorbed + self.cyclic if self.df else 0
        shares = np.linspace(0, 100, count + 2)[1:-1] / 100
        inner = distinct_quantiles(shares, *self._limits()) if count else None
        lower, knots, upper = yield from self._knots(inner)
        knots = [lower, *sorted(set(knots)), upper]
        if len(set(knots)) < max(len(knots), count + 2):
            raise InputError("its knots and bounds are not all different; use fewer knots")
        name = "cc" if self.cyclic else "cr"
        state = {"lower_bound": lower, "upper_bound": upper, "knots": knots, "constraints": None}
        if self.constraints == "center":
            beyond = "clip" if self.extrapolation == "clip" else "extend"
            totals, rows = yield Sweep(SplineBasis(name, {"extrapolation": beyond}, state).totals)
            constraints = np.atleast_2d(totals / rows)
        if constraints is not None and constraints.shape[1] != len(knots) - self.cyclic:
            raise InputError(f"each constraint needs {len(knots) - self.cyclic} numbers")
        options = {"extrapolation": self.extrapolation}
        return SplineBasis(name, options, state | {"constraints": constraints})
