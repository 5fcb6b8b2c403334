"""Functionals made of the user's own functions."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bbdask.errors import FitError, InputError, listing
from bbdask.functionals import checks
from bbdask.functionals.linalg.means import Averages, MeansFit, sweep_averages
from bbdask.functionals.linalg.scatter import require_weight
from bbdask.functionals.protocol import Block, Fit, Frame, Functional, Layout
from bbdask.rounds import Fanout, Program, Sweep

# What a numerical routine may raise on an extreme draw. Anything else is a bug, and propagates.
NUMERICAL_ERRORS = (ArithmeticError, np.linalg.LinAlgError, ValueError, RuntimeError)
_MAX_BATCHES = 64


class Moments(Functional):
    """A function of weighted means, g(Σ wᵢρ(xᵢ) / Σ wᵢ). It is exact and out of core.

    Parameters
    ----------
    rho : callable
        ``rho(frame)`` gives rows × k numbers, each row from that row of the frame alone.
    g : callable
        ``g(means)`` takes the k weighted means, and gives a number, an array or a dict.
    names : sequence of str, optional
        The names of the values of `g`.
    columns : sequence of str, optional
        The columns to read, and in which missing values count. By default, all.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> geometric = bb.Moments(lambda frame: np.log(frame["x"]), np.exp, names=["x"])
    >>> post = bb.lossless(geometric, {"x": [1.0, 4.0, 16.0] * 30}, seed=0)
    >>> float(post.summary().loc["x", "estimate"].round(6))
    4.0
    """

    def __init__(
        self,
        rho: Callable[[pd.DataFrame], Any],
        g: Callable[[np.ndarray], Any],
        names: Iterable[str] | None = None,
        *,
        columns: Iterable[str] | None = None,
    ) -> None:
        self.rho, self.g = checks.function(rho, "rho"), checks.function(g, "g")
        self.names = checks.name_list(names, "names")
        self.columns = checks.name_list(columns, "columns")
        self.inputs = Frame(self.columns)

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        averages = yield from sweep_averages(self._averages)
        terms, first = _first_value("g", self.names, self.g, averages.mean.copy())
        return _MomentsFit(
            terms=terms,
            estimate=first.numbers,
            first=first,
            precision=np.float64,  # g may magnify rounding, as in E x² − (E x)²
            functional=self,
            averages=averages,
        )

    def _averages(self, block: Block) -> Averages:
        values = self.evaluate(block.data)
        if len(block) > 2:
            half = len(block) // 2
            alone = self.evaluate(block.data.iloc[:half])
            if not np.allclose(alone, values[:, :half], 1e-6, 1e-9 * np.abs(values).max()):
                raise InputError(
                    "rho gives a row other values when its neighbours change, as with "
                    "frame['x'].mean(); it sees one block at a time, so move that step to g"
                )
        return Averages.of(values, block.weights.mean)

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        given = self.rho(frame.copy(deep=False))
        try:
            values = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"rho must give numbers, rows × k of them: {error}") from error
        if values.ndim not in (1, 2) or len(values) != len(frame):
            raise InputError(
                f"rho must give rows × k values, but gave shape {values.shape} for "
                f"{len(frame)} rows; np.column_stack builds that shape"
            )
        values = np.ascontiguousarray(values.reshape(len(frame), -1).T)
        if not np.isfinite(values).all():
            column = int(np.isfinite(values).all(axis=1).argmin())
            raise InputError(f"rho gave NaN or infinity in its column {column}")
        return values


@dataclass(frozen=True, kw_only=True)
class _MomentsFit(MeansFit):
    first: "_Value"
    functional: Moments

    def features(self, data: pd.DataFrame) -> np.ndarray:
        return self.functional.evaluate(data) - self.averages.mean[:, None]

    def feature_sds(self) -> np.ndarray:
        return self.averages.sd

    def shift(self, means: np.ndarray) -> np.ndarray:
        moved = self.averages.mean + means
        return np.array([_root(self.first, self.functional.g, row) for row in moved])

    def slopes(self) -> np.ndarray:
        size = 1e-6 * self.averages.sd + 1e-9 * np.abs(self.averages.mean)
        steps = np.diag(np.where(size > 0, size, 1e-9))
        return (self.shift(steps) - self.shift(-steps)).T / (2 * np.diag(steps))


class Statistic(Functional):
    """Any function of a weighted data set, called once per draw.

    `lossless` needs the data to fit in memory for this; `blbb` and `sdbb` need one subset to.

    Parameters
    ----------
    f : callable
        ``f(frame, weights)``, with weights that sum to 1, gives a number, an array or a dict.
    names : sequence of str, optional
        The names of the values of `f`.
    columns : sequence of str, optional
        The columns to read, and in which missing values count. By default, all.

    Examples
    --------
    >>> import bbdask as bb
    >>> share = bb.Statistic(lambda frame, w: w[frame["x"] > 2].sum(), names=["above 2"])
    >>> post = bb.lossless(share, {"x": [1, 2, 3, 4] * 25}, draws=100, seed=0)
    >>> float(post.summary().loc["above 2", "estimate"].round(6))
    0.5
    """

    out_of_core = False

    def __init__(
        self,
        f: Callable[[pd.DataFrame, np.ndarray], Any],
        names: Iterable[str] | None = None,
        *,
        columns: Iterable[str] | None = None,
    ) -> None:
        self.f = checks.function(f, "f")
        self.names = checks.name_list(names, "names")
        self.columns = checks.name_list(columns, "columns")
        self.inputs = Frame(self.columns)

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        blocks = yield Sweep(_gather, "gather rows")
        weights = np.concatenate([block.weights.mean for block in blocks])
        require_weight(weights.sum())
        frame = _one_frame(blocks)
        terms, first = _first_value("f", self.names, self.f, frame, weights / weights.sum())
        return _StatisticFit(terms=terms, estimate=first.numbers, first=first, f=self.f)


@dataclass(frozen=True, kw_only=True)
class _StatisticFit(Fit):
    first: "_Value"
    f: Callable[[pd.DataFrame, np.ndarray], Any]

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        blocks = yield Sweep(_gather, "gather rows")
        step = 4 * -(-len(draws) // (4 * _MAX_BATCHES))
        runs = np.split(draws, range(step, len(draws), step))
        return np.concatenate((yield Fanout(partial(self._refit, blocks), runs, "refit")))

    def _refit(self, blocks: list[Block], draws: np.ndarray) -> np.ndarray:
        frame, roots = _one_frame(blocks), []
        # Other draws' prior atoms are left out, rather than shown to f with no weight.
        always = np.concatenate([np.full(len(b), b.weights.mean.any()) for b in blocks])
        for start in range(0, len(draws), 4):
            for weights in np.hstack([b.weights.dense(draws[start : start + 4]) for b in blocks]):
                shown = always | (weights > 0)
                rows = (
                    frame.copy(deep=False) if shown.all() else frame[shown].reset_index(drop=True)
                )
                roots.append(_root(self.first, self.f, rows, weights[shown] / weights.sum()))
        return np.array(roots)


def _gather(block: Block) -> list[Block]:
    return [block]


def _one_frame(blocks: list[Block]) -> pd.DataFrame:
    return pd.concat([block.data for block in blocks], ignore_index=True)


@dataclass(frozen=True)
class _Value:
    """What the user's function gave. `labels` are a dict's or a Series' keys, or else empty."""

    numbers: np.ndarray
    labels: tuple[str, ...]

    @classmethod
    def of(cls, value: Any) -> "_Value":
        if not isinstance(value, Mapping | pd.Series):
            return cls(np.array(value, float).ravel(), ())
        pairs = list(value.items())
        numbers = np.array([number for _, number in pairs], float).ravel()
        return cls(numbers, tuple(str(key) for key, _ in pairs))

    def in_order_of(self, first: "_Value") -> np.ndarray:
        """Labels may come in another order under other weights, as after a sort."""
        if len(self.numbers) != len(first.numbers):
            raise InputError(
                f"the function gave {len(first.numbers)} values, and later {len(self.numbers)}"
            )
        if self.labels == first.labels:
            return self.numbers
        if sorted(self.labels) != sorted(set(first.labels)):
            raise InputError(
                f"the function named its values {listing(first.labels)}, and later "
                f"{listing(self.labels)}; give the same names every time, or a plain array"
            )
        rows = self.numbers.reshape(len(self.labels), -1)
        return rows[[self.labels.index(label) for label in first.labels]].ravel()


def _first_value(
    label: str, names: tuple[str, ...] | None, function: Callable[..., Any], *arguments: Any
) -> tuple[tuple[str, ...], _Value]:
    """The names and values of the ordinary fit."""
    try:
        value = function(*arguments)
    except NUMERICAL_ERRORS as error:
        raise FitError(f"{label} failed on the rows as given: {error!r}") from error
    try:
        first = _Value.of(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} must give numbers, not {type(value).__name__}") from error
    if not len(first.numbers) or not np.isfinite(first.numbers).all():
        raise FitError(f"{label} gave {value!r} on the rows as given, not finite numbers")
    if names is None and first.labels:
        names = checks.name_list(first.labels, f"the result of {label}")
    return checks.term_names(names, len(first.numbers)), first


def _root(first: _Value, function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    try:
        value = _Value.of(function(*arguments))
    except NUMERICAL_ERRORS:
        return np.full(len(first.numbers), np.nan)
    return value.in_order_of(first) - first.numbers
