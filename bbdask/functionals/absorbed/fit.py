"""What fits with absorbed effects share: to first order, they are fits to the demeaned rows."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.errors import InputError, option
from bbdask.functionals.absorbed.demeaning import Demeaning
from bbdask.functionals.absorbed.solver import reciprocal
from bbdask.functionals.linalg.gather import draw_batches, scatter
from bbdask.functionals.protocol import Block, BucketNoise, Fit, Influence, Summands
from bbdask.rounds import Program, Sweep, on_prepared, through

# What the effects' errors may add to a draw, in sds. It is a bound, and seldom comes near.
TOLERANCE = 5e-4
# The error of holding the effects still is measured in so many draws, on so many levels a factor.
PROBE_DRAWS, PROBE_LEVELS = 32, 2**14


@dataclass(frozen=True, kw_only=True)
class AbsorbedFit(Fit):
    demeaning: Demeaning
    #: The fit to the demeaned rows, whose roots hold the effects still.
    plain: Fit

    @abstractmethod
    def batch_roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        """`roots`, for as many draws as memory holds at once."""

    @abstractmethod
    def score_parts(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Of demeaned rows: regressors z, residuals r and curvatures. z·r are the last summands."""

    @property
    def state_per_draw(self) -> int:
        return self.demeaning.effects.size + len(self.demeaning.levels)

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        found = []
        for run in draw_batches(len(draws), self.state_per_draw):
            found.append((yield from self.batch_roots(draws[run])))
        return np.concatenate(found)

    def score_error(self, squares: np.ndarray, weight: float) -> float:
        """What the scores' errors may be, given their variances when each is about `weight`."""
        return TOLERANCE * np.sqrt(max(squares.min(), 1e-6 * weight) / len(squares))

    def model_covariance(self) -> Program[np.ndarray]:
        raise InputError(
            f"with absorbed effects, {option('cov', 'model')} would need to know how many of them "
            f"are redundant; use {option('cov', 'sandwich')}"
        )

    def influence(self) -> Program[Influence | None]:
        influence = yield from through(self.plain.influence(), self.demeaning)
        return influence and partial(on_prepared, self.demeaning, influence)

    def summands(self) -> Program[Summands | None]:
        plain = yield from through(self.plain.summands(), self.demeaning)
        assert plain is not None
        shift, error = yield from self._second_order(plain.slopes)
        of, roots = (
            partial(on_prepared, self.demeaning, plain.of),
            partial(self._still, plain, shift),
        )
        return replace(plain, of=of, roots=roots, error=error)

    def _still(
        self, plain: Summands, shift: np.ndarray, draws: np.ndarray, light: BucketNoise
    ) -> Program[np.ndarray]:
        return (yield from through(plain.roots(draws, light), self.demeaning)) + shift

    def _second_order(self, slopes: np.ndarray) -> Program[tuple[np.ndarray, np.ndarray]]:
        """By term: the mean of what re-estimating the effects adds to a draw, and the error left.

        That is about −Σ Z·R/M over the levels, with Z, R and M the weighted sums of regressors,
        residuals and curvature. Its share of the variance stands for the error of the sd. Its mean
        is known if rows have their own weights, and else counts as error where the probes show it.
        """
        levels, nothing = self.demeaning.levels, np.zeros(len(self.terms))
        mixed = [np.flatnonzero(levels.mixed[own]) + own.start for own in levels.factors]
        steps = [-(-len(own) // PROBE_LEVELS) for own in mixed]
        probed = np.concatenate([own[:: step or 1] for own, step in zip(mixed, steps, strict=True)])
        if not len(probed):
            return nothing, nothing
        places = np.full(len(levels), len(probed), np.uint32)
        places[probed] = np.arange(len(probed))
        visit = partial(self._probe, places, len(probed))
        sums, scores, curvatures, pulls = yield Sweep(visit, "probe effects")
        slopes, inverse = slopes[:, -len(scores) :], reciprocal(curvatures)
        stands_for = np.repeat(
            steps, [len(own[:: s or 1]) for own, s in zip(mixed, steps, strict=True)]
        )
        products = sums[:-1, :-1] * (sums[:-1, -1] * inverse[probed, None])[:, None]
        variance = np.square(slopes @ scores).mean(axis=1)
        second = slopes @ np.tensordot(np.sqrt(stands_for), products, 1)
        error = second.var(axis=1) * reciprocal(variance)
        if pulls is not None:
            return -slopes @ (inverse @ pulls), error
        second = slopes @ products[stands_for == 1].sum(axis=0)
        shown = np.abs(second.mean(axis=1)) - 3.5 * second.std(axis=1) / np.sqrt(PROBE_DRAWS)
        return nothing, np.hypot(error, np.maximum(shown, 0) * np.sqrt(reciprocal(variance)))

    def _probe(self, places: np.ndarray, count: int, block: Block) -> tuple[Any, ...]:
        """Z and R of the probed levels and the scores, by draw; M; and by level Σ Var(w)·z·r·μ′."""
        rows = self.demeaning.open(block)
        weights: Any = rows.block.weights
        z, residuals, curvature = self.score_parts(rows.block.data)
        values, scores = np.vstack([z * curvature, residuals]), z * residuals
        sums, total = np.zeros((count + 1, len(values), PROBE_DRAWS)), 0.0
        varying = places[rows.codes]
        varying = np.ascontiguousarray(varying[(varying < count).any(axis=1)])
        for some, tile in weights.by_row(np.arange(PROBE_DRAWS)):
            scatter(sums, varying, None, values, tile, some.start)
            total = total + scores[:, some] @ tile
        pulls = scores * weights.spread**2 if weights.one_per_row else scores[:0]
        by_level = np.zeros((len(places), 1 + len(pulls), 1))
        values = np.vstack([weights.mean, pulls]) * curvature
        scatter(by_level, rows.codes, None, values, np.ones((len(block), 1)), 0)
        return sums, total, by_level[:, 0, 0], by_level[:, 1:, 0] if len(pulls) else None
