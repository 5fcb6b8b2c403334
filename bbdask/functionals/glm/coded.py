"""Logistic and Poisson regression on a design whose factors are codes.

A fit that does not converge soon is handed back, for the usual solver to find the cause.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bbdask.functionals.glm.draws import leverages
from bbdask.functionals.glm.families import Family
from bbdask.functionals.glm.steps import damped_newton, weigh_rows
from bbdask.functionals.linalg.coded import CodedRows, Pairs, cholesky_and_inverse
from bbdask.functionals.linalg.gather import gather, picked, scatter, side_by_side
from bbdask.functionals.linalg.products import batches
from bbdask.functionals.linalg.scatter import require_weight
from bbdask.functionals.protocol import (
    Block,
    BucketNoise,
    Fit,
    Influence,
    Layout,
    NeedsDummiesError,
    SparseInfluence,
    Summands,
)
from bbdask.rounds import Largest, Program, Sweep, ready

MAX_FIT_STEPS, MAX_DRAW_STEPS = 25, 100
# Under separation every step moves η by 1, however small it is beside the growing sd.
MAX_LAST_MOVE = 0.5
# The predicted errors at which the fit and a draw stop, in sds.
FIT_TOLERANCE, DRAW_TOLERANCE = 1e-7, 5e-5


def fit_coded_glm(layout: Layout, family: Family) -> Program[Fit]:
    visit = partial(_first_sums, layout, family)
    products, across, weight, outcome = yield Sweep(visit, "coded sums")
    require_weight(weight)
    inverse, average = cholesky_and_inverse(np.triu(products))[1], outcome / weight
    family, pairs = family.for_average(average), Pairs.of(products)
    constant = math.log(average / (1 - average) if family.binary else average)
    model = _CodedModel(layout, family, pairs, inverse @ across @ [constant, -1])
    hessian = np.empty(0)

    def next_steps(_: Any, points: Any, sums: list[np.ndarray], moved: np.ndarray) -> Program[Any]:
        nonlocal hessian, inverse
        hessian = sums[1][:, 0]
        inverse = cholesky_and_inverse(np.triu(pairs.matrix(hessian).toarray()))[1]
        steps = inverse @ sums[0][:, 0]
        sds = np.sqrt(np.diag(inverse) / max(family.unit, 1))[:, None]
        small = _predicted_error(steps / sds, moved) <= FIT_TOLERANCE
        return ready((steps, small & (moved < MAX_LAST_MOVE)))

    start = np.zeros((layout.regressors, 1))
    found = yield from damped_newton(
        partial(model.evaluate, None), next_steps, start, MAX_FIT_STEPS
    )
    if np.isnan(found).any():
        raise NeedsDummiesError
    model = _CodedModel(layout, family, pairs, model.origin + found[:, 0])
    terms = layout.parts["terms"]
    return _CodedGLMFit(
        terms=terms, estimate=model.origin, model=model, hessian=hessian, inverse=inverse
    )


def _first_sums(layout: Layout, family: Family, block: Block) -> tuple[Any, ...]:
    rows, mean = CodedRows.of(layout, block.data), block.weights.mean
    family.check(block.data[-1])
    across = rows.matrix.T @ np.column_stack([mean, mean * family.offset(block.data)])
    return rows.cross_products(mean), across, float(mean.sum()), float(mean @ block.data[-1])


def _predicted_error(steps: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """What a step leaves is in proportion to its move of η, which is about the last one squared."""
    return np.abs(steps).max(axis=0) * np.minimum(moved, 1) ** 2


@dataclass(frozen=True)
class _CodedModel:
    """A likelihood whose points are coefficients less `origin`."""

    layout: Layout
    family: Family
    pairs: Pairs
    origin: np.ndarray

    def open(self, block: Block) -> tuple[CodedRows, np.ndarray]:
        """The rows, and their η at the origin."""
        rows = CodedRows.of(self.layout, block.data)
        return rows, rows.matrix @ self.origin + self.family.offset(block.data)

    def evaluate(
        self, draws: np.ndarray | None, at: np.ndarray, points: np.ndarray, moves: np.ndarray
    ) -> Program[tuple[Any, ...]]:
        """Its sums are the scores and the Hessians' pairs."""
        visit = partial(self._sums, picked(draws, at), points, moves)
        loss, extremes, *sums = yield Sweep(visit, "coded derivatives")
        return loss, extremes.value, sums

    def _sums(
        self, draws: np.ndarray | None, points: np.ndarray, moves: np.ndarray, block: Block
    ) -> tuple[Any, ...]:
        (rows, eta), ones = self.open(block), np.ones((1, len(block)))

        def sums(lanes: slice) -> tuple[np.ndarray, ...]:
            tables = points[:, lanes].copy(), moves[:, lanes].copy()
            count = tables[0].shape[1]
            scores, hessians = np.zeros((rows.size, 1, count)), np.zeros((len(self.pairs), count))
            loss, extremes = np.zeros(count), np.zeros((2, count))
            for some, tile in block.weights.by_row(picked(draws, lanes)):
                shifts, moved = np.zeros((2, *tile.shape))
                for out, table in zip((shifts, moved), tables, strict=True):
                    gather(out, table, rows.places, rows.values, some.start)
                y = block.data[-1, some]
                weigh_rows(self.family, eta[some], y, (tile, shifts, moved), loss, extremes)
                scatter(scores, rows.places, rows.values, ones, shifts, some.start)
                self.pairs.add(hessians, rows, tile, some.start)
            return loss, extremes, scores, hessians

        loss, extremes, scores, hessians = side_by_side(sums, points.shape[1])
        return loss, Largest(extremes), scores, hessians


@dataclass(frozen=True, kw_only=True)
class _CodedGLMFit(Fit):
    model: _CodedModel
    #: The Hessian's pairs, and its inverse.
    hessian: np.ndarray
    inverse: np.ndarray

    def roots(self, draws: np.ndarray, light: BucketNoise | None = None) -> Program[np.ndarray]:
        origin, found = np.zeros((len(self.terms), 1)), []
        evaluate: Any = self.model.evaluate
        if light is not None:
            _, _, (score, hessian) = yield from self.model.evaluate(None, origin, origin, origin)
            evaluate = partial(self._with_light, light, score[:, 0], self.hessian - hessian[:, 0])
        for run in batches(len(draws), len(self.hessian)):
            start, own = np.tile(origin, len(draws[run])), partial(evaluate, draws[run])
            found.append((yield from damped_newton(own, self._next_steps, start, MAX_DRAW_STEPS)).T)
        return np.concatenate(found)

    def _with_light(
        self,
        light: BucketNoise,
        seen_score: np.ndarray,
        unseen_hessian: np.ndarray,
        draws: np.ndarray,
        at: np.ndarray,
        points: np.ndarray,
        moves: np.ndarray,
    ) -> Program[tuple[Any, ...]]:
        """`evaluate`, with a quadratic for the rows that the sweeps do not visit."""
        loss, extremes, (scores, hessians) = yield from self.model.evaluate(
            draws, at, points, moves
        )
        at_zero = light(draws[at]).T - seen_score
        lost = self.model.pairs.matrix(unseen_hessian) @ points
        sums = [scores + (at_zero - lost)[:, None], hessians + unseen_hessian[:, None]]
        return loss - ((at_zero - lost / 2) * points).sum(axis=0), extremes, sums

    def _next_steps(
        self, _: Any, points: np.ndarray, sums: list[np.ndarray], moved: np.ndarray
    ) -> Program[tuple[np.ndarray, np.ndarray]]:
        steps = self.model.pairs.solve(sums[1], sums[0])[:, 0]
        sds = np.sqrt(np.diag(self.inverse))[:, None]
        # With so many terms, one draw shows how far the model's sds are from the posterior's.
        scale = np.maximum(np.median(np.abs(points + steps) / sds, axis=0), 1e-7)
        return ready((steps, _predicted_error(steps / sds, moved) <= DRAW_TOLERANCE * scale))

    def influence(self) -> Program[Influence | None]:
        return ready(SparseInfluence(self._scores, self.inverse))

    def _scores(self, block: Block) -> sparse.csr_array:
        return self._summands(block)[0]

    def summands(self) -> Program[Summands | None]:
        summands = Summands(
            of=self._summands,
            roots=self.roots,
            variances=self.model.pairs.matrix(self.hessian).diagonal() / self.model.family.unit,
            slopes=self.inverse,
            precision=np.float64,
            rank_one=True,
            curved=True,
            coded=True,
        )
        return ready(summands)

    def _summands(self, block: Block) -> tuple[sparse.csr_array, np.ndarray]:
        rows, eta = self.model.open(block)
        residual, variance = self.model.family.residuals(eta, block.data[-1])
        return rows.times(residual[None]), leverages(rows.squared_lengths(self.inverse), variance)
