"""M-estimators: the solutions of the user's own estimating equations."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bbdask.errors import FitError, InputError, InputTypeError
from bbdask.functionals import checks
from bbdask.functionals.custom.equations import DIFFERENCE, Score, solve_equations, weighted_rows
from bbdask.functionals.linalg.newton import Derivatives, NewtonFit
from bbdask.functionals.linalg.products import batches
from bbdask.functionals.linalg.scatter import require_weight
from bbdask.functionals.protocol import Block, Fit, Frame, Functional, Influence, Layout, Summands
from bbdask.rounds import Program, Sweep, ready

WEIGHT_CELLS = 2**20
# The step of a second difference, in standard errors.
SECOND_DIFFERENCE = 1e-2


class MEstimator(Functional):
    """The θ with Σ wᵢ·score(rowᵢ, θ) = 0. It is exact and out of core.

    The score must be continuous in θ, and may have kinks. It is differentiated numerically.

    Parameters
    ----------
    score : callable
        ``score(frame, theta)`` gives rows × len(theta) numbers, each row from that row of the
        frame alone. `theta` is a one-dimensional array.
    start : float or sequence of float
        Where the search begins. If there are several solutions, it decides which is found.
    names : sequence of str, optional
        The names of the parameters.
    columns : sequence of str, optional
        The columns to read, and in which missing values count. By default, all.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> huber = bb.MEstimator(lambda frame, t: np.clip(frame["x"] - t[0], -2, 2), 0, ["centre"])
    >>> post = bb.lossless(huber, {"x": [1.0, 2.0, 3.0, 2.0, 500.0] * 20}, draws=100, seed=0)
    >>> float(post.summary().loc["centre", "estimate"].round(6))
    2.5
    """

    def __init__(
        self,
        score: Callable[[pd.DataFrame, np.ndarray], Any],
        start: ArrayLike,
        names: Iterable[str] | None = None,
        *,
        columns: Iterable[str] | None = None,
    ) -> None:
        self.score = checks.function(score, "score")
        self.start = _starting_values(start)
        self.names = checks.name_list(names, "names")
        self.columns = checks.name_list(columns, "columns")
        self.inputs = Frame(self.columns)
        if self.names is not None and len(self.names) != len(self.start):
            raise InputError(
                f"names has {len(self.names)} entries, but start has {len(self.start)}"
            )

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        terms, score = checks.term_names(self.names, len(self.start)), Score(self.score)
        given = np.array(self.start)
        rows, weight = yield Sweep(partial(_check_score, score, terms, given), "check score")
        require_weight(weight)
        if rows < len(terms):
            raise FitError(f"{rows} rows cannot fit {len(terms)} parameters")
        try:
            solution = yield from solve_equations(score, terms, given if start is None else start)
        except FitError:
            if start is None:
                raise
            solution = yield from solve_equations(score, terms, given)
        theta, basis, inverse = solution
        whiten = np.linalg.solve(basis, inverse) / weight
        return _EquationsFit(terms=terms, estimate=theta, basis=basis, score=score, whiten=whiten)


def _starting_values(start: ArrayLike) -> tuple[float, ...]:
    try:
        values = np.atleast_1d(np.asarray(start, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"start must be a number or a list of them, not {start!r}") from error
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"start must hold one finite number per parameter, not {start!r}")
    return tuple(values.tolist())


def _check_score(
    score: Score, terms: tuple[str, ...], start: np.ndarray, whole: Block
) -> tuple[int, float]:
    if (block := weighted_rows(whole)) is None:
        return 0, 0.0
    values, half = score.strictly(block.data, start), len(block) // 2
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise InputError(
            f"score gave NaN or infinity at start, in its column for {terms[finite.argmin()]!r}; "
            "give a start at which it is defined for every row"
        )
    if half > 1:
        gap = np.abs(score.strictly(block.data.iloc[:half], start) - values[:, :half])
        if not (gap.max(axis=1) <= 1e-6 * np.abs(values).max(axis=1)).all():
            raise InputError(
                "score gives a row other values when its neighbours change, as with "
                "frame['x'].std(); it sees one block at a time, so make that a parameter"
            )
    return len(block), float(block.weights.mean.sum())


@dataclass(frozen=True, kw_only=True)
class _EquationsFit(NewtonFit):
    """`whiten` takes a weighted sum of scores to Newton's step in δ."""

    score: Score
    whiten: np.ndarray
    rounding = 0.0  # all is float64
    resolution = 1e-7

    @np.errstate(all="ignore")
    def linearised(self, draws: np.ndarray, block: Block) -> tuple[np.ndarray, ...]:
        size, mean = len(self.terms), block.weights.mean
        features = np.zeros((2 * size + 1, len(block)))
        features[:size] = self.whiten @ self.score(block.data, self.estimate)
        for j, axis in enumerate(self.axes):
            moved = self.score(block.data, self.estimate + DIFFERENCE * self.basis @ axis)
            features[size + j] = (axis @ features[:size] - axis @ self.whiten @ moved) / DIFFERENCE
        if mean.any():
            features[:, mean == 0] = 0.0
        noise = block.weights.perturb(
            lambda rows: features[:, rows], len(features), draws, np.float64
        )
        return features[:size] @ mean, self._curvature_gradients(block), noise

    def _curvature_gradients(self, whole: Block) -> np.ndarray:
        """By mixed differences: it is the other terms that push a rare level into the tails."""
        size = len(self.terms)
        if (block := weighted_rows(whole)) is None:
            return np.zeros((size, size))

        def total(move: np.ndarray | float) -> np.ndarray:
            return self.whiten @ (self.score(block.data, self.estimate + move) @ block.weights.mean)

        steps, second = SECOND_DIFFERENCE * self.basis.T, np.empty((size, size, size))
        here, along = total(0.0), [total(step) for step in steps]
        for j, k in combinations_with_replacement(range(size), 2):
            second[j, k] = second[k, j] = total(steps[j] + steps[k]) - along[j] - along[k] + here
        return np.einsum("ji,jk,kli->jl", self.axes, self.axes, second) / -(SECOND_DIFFERENCE**2)

    def _curvature_bound(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The worst for a move so long: gradients that cancel at the estimate may not further out.

        Checkpoints may hold gradients of 0. Those must give 1, or the sweeps would not replay.
        """
        return np.exp(-np.outer(np.linalg.norm(points, axis=1), np.linalg.norm(gradients, axis=1)))

    def scores(
        self, draws: np.ndarray, points: np.ndarray, at_zero: np.ndarray
    ) -> Program[np.ndarray]:
        return (yield Sweep(partial(self._scores, draws, points), "scores"))

    @np.errstate(all="ignore")
    def _scores(self, draws: np.ndarray, points: np.ndarray, block: Block) -> np.ndarray:
        thetas, totals = self.estimate + points @ self.basis.T, np.zeros(points.shape)
        for at, frame, weights in _weighted_frames(block, draws):
            totals[at] = self.score(frame, thetas[at]) @ weights
        return totals @ self.whiten.T

    @np.errstate(all="ignore")
    def derivatives(
        self, draws: np.ndarray, points: np.ndarray, moves: np.ndarray, block: Block
    ) -> Derivatives:
        thetas, totals = self.estimate + points @ self.basis.T, np.zeros(points.shape)
        slopes = np.zeros((*points.shape, len(self.terms)))
        for at, frame, weights in _weighted_frames(block, draws):
            totals[at] = self.score(frame, thetas[at]) @ weights
            for j, step in enumerate(DIFFERENCE * self.basis.T):
                slopes[at, :, j] = self.score.difference(frame, thetas[at], step) @ weights
        return totals @ self.whiten.T, self.whiten @ slopes / -DIFFERENCE, None, None

    def influence(self) -> Program[Influence | None]:
        return ready(self._influence)

    def _influence(self, block: Block) -> np.ndarray:
        values = self.score(block.data, self.estimate)
        values = np.where(np.isfinite(values) | (block.weights.mean > 0), values, 0.0)
        return self.basis @ (self.whiten @ values)

    def summands(self) -> Program[Summands | None]:
        ones = np.ones(len(self.terms))  # δ is in standard errors
        summands = Summands(
            of=self._summands, roots=self.roots, variances=ones, slopes=self.basis, curved=True
        )
        return ready(summands)

    @np.errstate(all="ignore")
    def _summands(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """A row's leverage is the size of its Jacobian."""
        squares = np.zeros(len(block))
        for step in DIFFERENCE * self.basis.T:
            slopes = self.whiten @ self.score.difference(block.data, self.estimate, step)
            squares += np.square(slopes).sum(axis=0)
        return self.whiten @ self.score(block.data, self.estimate), np.sqrt(squares) / DIFFERENCE


def _weighted_frames(
    whole: Block, draws: np.ndarray
) -> Iterator[tuple[int, pd.DataFrame, np.ndarray]]:
    """Each draw's place, and the rows that have weight in it, with those weights."""
    block = weighted_rows(whole) or whole
    for run in batches(len(draws), len(block), WEIGHT_CELLS):
        for at, weights in enumerate(block.weights.dense(draws[run]), run.start):
            if weights.all():
                yield at, block.data, weights
            elif len(rows := np.flatnonzero(weights)):
                yield at, block.data.take(rows).reset_index(drop=True), weights[rows]
