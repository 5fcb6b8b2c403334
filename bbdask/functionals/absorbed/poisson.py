"""Poisson regression with absorbed effects, for the fit and the draws alike.

A point is the effects and then the coefficients, less those that the rows' offset already holds.
Each Newton step demeans the regressors and the working residual under the weights w·μ.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.errors import FitError, listing
from bbdask.functionals.absorbed import demeaning as demean
from bbdask.functionals.absorbed.demeaning import Demeaning
from bbdask.functionals.absorbed.fit import AbsorbedFit
from bbdask.functionals.absorbed.levels import LevelRows, find_levels
from bbdask.functionals.absorbed.solver import (
    Equations,
    dots,
    explained_products,
    in_a_draw,
    reciprocal,
)
from bbdask.functionals.glm import separation
from bbdask.functionals.glm.draws import GLMFit, likelihood
from bbdask.functionals.glm.families import Family
from bbdask.functionals.glm.steps import damped_newton, scale_by_mean, weigh_rows
from bbdask.functionals.linalg.gather import fetch_ahead, picked, scatter
from bbdask.functionals.linalg.products import pair_count, pair_products, solve_each, unpack
from bbdask.functionals.linalg.scatter import Scatter, require_weight
from bbdask.functionals.protocol import Block, Fit, Layout
from bbdask.rounds import Largest, Program, Sweep, on_prepared
from bbdask.weights.compiling import kernel
from bbdask.weights.tiles import Tiles

MAX_STEPS = 100
# The fit ends with a step that leaves this error in the scores, in their sds under the model; and
# whose Σ Δη² from the terms is below the second, which tells it from a step towards infinity.
FIT_TOLERANCE, LAST_MOVE = 1e-5, 1e-6
# The share of its squared residuals that a step's demeaning may leave, in the fit and in a draw.
FIT_FORCING, DRAW_FORCING = 1e-10, 1e-2
# Terms are separated if the rows that tell of them have a μ below this share of the average.
MIN_CURVATURE = 1e-7


def fit_absorbed_poisson(layout: Layout, family: Family) -> Program[Fit]:
    terms, count = layout.parts["terms"], len(layout.parts["terms"])
    given = yield Sweep(partial(_checked_scatter, family, len(layout.levels)), "scatter")
    require_weight(given.weight)
    family = family.for_average(float(given.mean[-1]))
    levels, report = yield from find_levels(layout, drop_zeros=True)
    start, left = yield from demean.demeaned(layout.without_effects(), levels, given, count)

    # From here on a row is (whitened regressors, offset, outcome).
    whiten, matrix = (
        np.linalg.inv(left.uncentred()[:count, :count]).T,
        np.zeros((count + 2, len(left.mean))),
    )
    matrix[:count, :count], matrix[-2, -2], matrix[-1, -1] = whiten, family.has_offset, 1
    model = _Model(replace(family, has_offset=True), start.then(matrix), None)
    point = np.zeros((len(levels) + count, 1))
    point[levels.factors[0]] = np.log(family.unit) - family.has_offset * left.mean[-2]
    for _ in range(2):
        point = yield from model.scaled_to_totals(point)

    def next_steps(at: Any, points: Any, sums: list[np.ndarray], _: Any) -> Program[Any]:
        weakest = max(1 / left.rows, 1e-6)
        steps, sizes, curvature = yield from model.step(at, points, sums, FIT_FORCING, 0, weakest)
        if not np.isfinite(steps).all():
            raise demean.too_weakly_connected()
        values, vectors = np.linalg.eigh(curvature[0])
        if values[0] < MIN_CURVATURE * left.weight:
            shares = (
                np.abs(vectors[:, 0] @ whiten) * np.linalg.norm(left.triangular, axis=0)[:count]
            )
            culprits = listing(np.array(terms)[shares >= 0.15 * shares.max()])
            raise separation.error(family, culprits + " and the absorbed effects", "some")
        moved = np.square(steps[-count:]).sum() * left.rows
        return steps, (sizes * left.rows**0.5 / left.weight <= FIT_TOLERANCE) & (moved <= LAST_MOVE)

    point = yield from damped_newton(model.evaluate, next_steps, point, MAX_STEPS)
    if np.isnan(point).any():
        raise FitError(
            f"the fit did not converge in {MAX_STEPS} steps; look for near separation, extreme "
            "values or weakly connected levels"
        )
    effects, beta = np.split(point[:, 0], [len(levels)])
    into_offset = np.eye(count + 2)
    into_offset[-2, :count] = beta
    fitted = model.demeaning.then(into_offset).less(-effects[:, None], count)
    origin, enough = np.zeros(point.shape), demean.TOLERANCE * left.weight
    equations = replace(model, demeaning=fitted).equations(np.arange(1), origin)
    fitted = yield from demean.without_effects(fitted, count, equations, lambda _: enough)

    # The terms' own coefficients are then 0 in the plain fit, whose roots are the same.
    into_terms = np.eye(count + 2)
    into_terms[:count, :count] = np.linalg.inv(whiten)
    rows, zeros = fitted.then(into_terms), np.zeros(count)
    visit = partial(likelihood, model.family, whiten, zeros, zeros)
    _, hessian, _, _ = yield Sweep(partial(on_prepared, rows, visit), "likelihood")
    basis = np.linalg.solve(np.linalg.cholesky(hessian / left.weight), whiten).T
    plain = GLMFit(
        terms=terms,
        estimate=zeros,
        basis=basis,
        family=model.family,
        weight=left.weight,
        hessian_error=0.0,
    )
    fit = _AbsorbedPoisson(
        terms=terms,
        estimate=beta @ whiten,
        doubts=report.doubts,
        notes=report.notes,
        demeaning=rows,
        plain=plain,
    )
    return (yield from fit.probed())


def _checked_scatter(family: Family, factors: int, block: Block) -> Scatter:
    family.check(block.data[-1])
    return demean.dense_scatter(factors, block)


@dataclass(frozen=True, kw_only=True)
class _AbsorbedPoisson(AbsorbedFit):
    plain: GLMFit

    def score_parts(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        residuals, curvature = self.plain.family.residuals(data[-2].copy(), data[-1])
        return self.plain.basis.T @ data[:-2], residuals / self.plain.weight, curvature

    def equations(self) -> Equations:
        origin = np.zeros((len(self.demeaning.levels) + len(self.terms), 1))
        return _Model(self.plain.family, self.demeaning, None).equations(np.arange(1), origin)

    def batch_roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        count, whiten = len(self.terms), np.eye(len(self.terms) + 2)
        whiten[:count, :count] = self.plain.basis.T
        model = _Model(self.plain.family, self.demeaning.then(whiten), draws)
        allowed = self.score_error(*(yield Sweep(self._score_variances, "score variances")))
        weakest = in_a_draw(self.demeaning.connectivity)
        forcing = DRAW_FORCING * weakest**0.5

        def next_steps(at: Any, points: Any, sums: list[np.ndarray], _: Any) -> Program[Any]:
            steps, sizes, _ = yield from model.step(at, points, sums, forcing, allowed / 4, weakest)
            return steps, sizes <= allowed

        start = np.zeros((len(self.demeaning.levels) + count, len(draws)))
        start = yield from model.scaled_to_totals(start)
        points = yield from damped_newton(model.evaluate, next_steps, start, MAX_STEPS)
        return (self.plain.basis @ points[-count:]).T

    def _score_variances(self, block: Block) -> tuple[np.ndarray, float]:
        rows: Any = self.demeaning(block)
        z, residuals, _ = self.score_parts(rows.data)
        variances = rows.weights.spread**2 / rows.weights.shape
        return np.square(z * residuals * self.plain.weight) @ variances, variances.sum() / 1e6


@dataclass(frozen=True)
class _Model:
    """The likelihood of some draws, or with none of the mean weights."""

    family: Family
    demeaning: Demeaning
    draws: np.ndarray | None

    def scaled_to_totals(self, points: np.ndarray) -> Program[np.ndarray]:
        """Factor by factor, the effects that give each level its total. Newton is slow at that."""
        factors = enumerate(self.demeaning.levels.factors)
        for number, own in sorted(factors, key=lambda each: each[1].stop - each[1].start):
            observed, expected = yield Sweep(partial(self._totals, number, points), "level totals")
            points = points.copy()
            points[own] += np.log(np.maximum(observed * reciprocal(expected), 1e-100))
        return points

    def step(
        self,
        at: np.ndarray,
        points: np.ndarray,
        sums: list[np.ndarray],
        forcing: float,
        allowed: float,
        weakest: float,
    ) -> Program[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Newton's steps; a bound on the scores' errors after them; the coefficients' Hessians.

        The demeaning ends at the share `forcing`, or where it errs by less than is `allowed`.
        """
        (by_level, products), count = sums, len(self.demeaning.matrix) - 2
        sides, diagonal = by_level[:, :-1], by_level[:, -1]
        lengths = dots(sides, sides * reciprocal(diagonal)[:, None])
        least, rounding = allowed * weakest, demean.DEEP_TOLERANCE * diagonal.sum(axis=0)
        enough = np.maximum(forcing * lengths, np.maximum(least, rounding))
        # A score errs by the product of the regressor's error and the residual's.
        needed = np.maximum(least**2 / enough[:-1].max(axis=0), rounding)
        enough[-1] = np.maximum(forcing * lengths[-1], needed)
        found = yield from self.equations(at, points).solve(sides, diagonal, lambda _: enough)
        explained = explained_products(found, sides)
        hessians = unpack(products[:-count].T, count) - explained[:, :-1, :-1]
        scores = products[-count:].T - explained[:, :-1, -1]
        moves = solve_each(hessians, scores[..., None])[..., 0]
        effects = found.effects[:, -1] - np.einsum("ljd,dj->ld", found.effects[:, :-1], moves)
        errors = found.lengths / weakest
        sizes = explained[:, -1, -1] + np.vecdot(moves, scores) + errors[-1]
        sizes = np.maximum(sizes, np.sqrt(errors[:-1].max(axis=0) * errors[-1]))
        return np.where(found.converged, np.vstack([effects, moves.T]), np.nan), sizes, hessians

    def equations(self, at: np.ndarray, points: np.ndarray) -> Equations:
        tiles = partial(replace(self, draws=picked(self.draws, at))._curvatures, points)
        return Equations(len(self.demeaning.levels.factors), self.demeaning.open, tiles)

    def _curvatures(
        self, points: np.ndarray, rows: LevelRows, at: np.ndarray, dtype: type
    ) -> Tiles:
        own: np.ndarray = points.take(at, axis=1).astype(dtype, copy=False)
        eta = (rows.block.data[-2] - np.log(self.family.unit)).astype(dtype)
        for some, tile in rows.block.weights.by_row(picked(self.draws, at), dtype):
            scale_by_mean(tile, eta[some], _shifts(rows, some, own))
            yield some, tile

    def evaluate(
        self, at: np.ndarray, points: np.ndarray, moves: np.ndarray
    ) -> Program[tuple[Any, ...]]:
        """Its sums: by level Σwμ·x, the score and Σwμ; then Σwμ·xxᵀ's pairs, and x's scores."""
        visit = partial(self._sums, picked(self.draws, at), points, moves)
        loss, extremes, *sums = yield Sweep(visit, "level derivatives")
        return loss, extremes.value, sums

    def _sums(
        self, draws: np.ndarray | None, points: np.ndarray, moves: np.ndarray, block: Block
    ) -> tuple[Any, ...]:
        rows, ones = self.demeaning.open(block), np.ones((1, len(block)))
        x, (eta, y) = rows.block.data[:-2], rows.block.data[-2:]
        values, size, count = np.vstack([x, ones]), len(self.demeaning.levels), points.shape[1]
        points, moves, has_moved = points.copy(), moves.copy(), moves.any()
        curved, scores = np.zeros((size, len(values), count)), np.zeros((size, 1, count))
        pairs, direct = np.zeros((pair_count(len(x)), count)), np.zeros((len(x), count))
        loss, extremes = np.zeros(count), np.zeros((2, count))
        for some, tile in rows.block.weights.by_row(draws):
            shifts = _shifts(rows, some, points)
            moved = _shifts(rows, some, moves) if has_moved else np.zeros(tile.shape)
            weigh_rows(self.family, eta[some], y[some], (tile, shifts, moved), loss, extremes)
            scatter(curved, rows.codes, None, values, tile, some.start)
            scatter(scores, rows.codes, None, ones, shifts, some.start)
            pairs += pair_products(x[:, some].copy()) @ tile
            direct += x[:, some] @ shifts
        by_level = np.concatenate([curved[:, :-1], scores, curved[:, -1:]], axis=1)
        return loss, Largest(extremes), by_level, np.vstack([pairs, direct])

    def _totals(self, factor: int, points: np.ndarray, block: Block) -> np.ndarray:
        """Σwy and Σwμ in each level of one factor, in the family's units."""
        rows, own = self.demeaning.open(block), self.demeaning.levels.factors[factor]
        codes, points = rows.codes[[factor]] - np.uint32(own.start), points.astype(np.float32)
        eta = (rows.block.data[-2] - np.log(self.family.unit)).astype(np.float32)
        y = rows.block.data[-1:] / self.family.unit
        totals, ones = np.zeros((2, own.stop - own.start, 1, points.shape[1])), np.ones(y.shape)
        for some, tile in rows.block.weights.by_row(self.draws, np.float32):
            scatter(totals[0], codes, None, y, tile, some.start)
            scale_by_mean(tile, eta[some], _shifts(rows, some, points))
            scatter(totals[1], codes, None, ones, tile, some.start)
        return totals[:, :, 0]


def _shifts(rows: LevelRows, some: slice, points: np.ndarray) -> np.ndarray:
    """What the points add to the η of some rows, as rows × draws."""
    shifts = np.empty((some.stop - some.start, points.shape[1]), points.dtype)
    _fill_shifts(shifts, points, rows.codes, rows.block.data, some.start)
    return shifts


@kernel
def _fill_shifts(
    out: np.ndarray, points: np.ndarray, codes: np.ndarray, data: np.ndarray, first: int
) -> None:
    slopes = points[2 - len(data) :]
    for i in range(len(out)):
        row = first + i
        fetch_ahead(points, codes, row)
        level, value = codes[0, row], out.dtype.type(data[0, row])
        for d in range(out.shape[1]):
            out[i, d] = points[level, d] + value * slopes[0, d]
        for level in codes[1:, row]:
            for d in range(out.shape[1]):
                out[i, d] += points[level, d]
        for j in range(1, len(slopes)):
            value = out.dtype.type(data[j, row])
            for d in range(out.shape[1]):
                out[i, d] += value * slopes[j, d]
