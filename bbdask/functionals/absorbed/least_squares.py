"""Least squares with absorbed effects. By Frisch, Waugh and Lovell, a draw demeans every variable.

The cross-products of demeaned variables err only by the product of two errors in the effects, so
those need little accuracy, and a few sweeps do.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.functionals.absorbed.demeaning import demeaned, dense_scatter
from bbdask.functionals.absorbed.fit import AbsorbedFit
from bbdask.functionals.absorbed.levels import find_levels
from bbdask.functionals.absorbed.solver import (
    Equations,
    explained_products,
    in_a_draw,
    plain_tiles,
    products_of,
    reciprocal,
)
from bbdask.functionals.linalg.gather import scatter
from bbdask.functionals.linalg.least_squares import LeastSquaresFit
from bbdask.functionals.linalg.products import pair_count, pair_products, unpack
from bbdask.functionals.linalg.scatter import Scatter
from bbdask.functionals.protocol import Block, Fit, Layout
from bbdask.rounds import Program, Sweep


def fit_absorbed(
    layout: Layout, solve: Callable[[Layout, Scatter], LeastSquaresFit]
) -> Program[Fit]:
    given = yield Sweep(partial(dense_scatter, len(layout.levels)), "scatter")
    levels, report = yield from find_levels(layout, drop_zeros=False)
    layout = layout.without_effects()
    demeaning, left = yield from demeaned(layout, levels, given, len(layout.names))
    # This may count some effects twice, which can only make instruments look weaker.
    plain = solve(layout, replace(left, rows=max(left.rows - len(levels), len(layout.names))))
    factor = left.uncentred() @ plain.transform.T
    fit = _AbsorbedLeastSquares(
        terms=plain.terms,
        estimate=plain.estimate,
        doubts=report.doubts + plain.doubts,
        notes=report.notes + plain.notes,
        demeaning=demeaning,
        plain=plain,
        products=left.weight * factor.T @ factor,
    )
    return (yield from fit.probed())


@dataclass(frozen=True, kw_only=True)
class _AbsorbedLeastSquares(AbsorbedFit):
    plain: LeastSquaresFit
    #: Σwuuᵀ of the whitened variables u, under the mean weights.
    products: np.ndarray

    def score_parts(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        whitened = self.plain.transform @ data
        return whitened[: self.plain.regressors], whitened[-1], 1.0

    def equations(self, draws: np.ndarray | None = None) -> Equations:
        levels = self.demeaning.levels
        return Equations(len(levels.factors), levels.open, partial(plain_tiles, draws))

    def batch_roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        levels = self.demeaning.levels
        sums, pairs, squares, weight = yield Sweep(partial(self._sums, draws), "level sums")
        # One step with the diagonal alone needs no sweep, and leaves at most this of the `lengths`.
        left = max(
            1 / in_a_draw(self.demeaning.connectivity) - 1, 1 - 1 / (len(levels.factors) + 1)
        )
        enough = self.score_error(squares, weight) / left
        found = yield from self.equations(draws).solve(sums[:, :-1], sums[:, -1], lambda _: enough)
        products = unpack(pairs.T, len(self.products)) - explained_products(found, sums[:, :-1])
        products -= products_of(found.residuals, found.residuals * reciprocal(sums[:, -1:]))
        return np.where(
            found.converged[:, None], self.plain.solve(products - self.products), np.nan
        )

    def _sums(self, draws: np.ndarray, block: Block) -> tuple[Any, ...]:
        """By draw, the levels' sums of u and 1, and Σwuuᵀ. Then what `score_error` takes."""
        rows = self.demeaning.open(block)
        weights: Any = rows.block.weights
        values = np.vstack([self.plain.transform @ rows.block.data, np.ones(len(block))])
        total = np.zeros((len(self.demeaning.levels), len(values), len(draws)))
        pairs = np.zeros((pair_count(len(values) - 1), len(draws)))
        for some, tile in weights.by_row(draws):
            scatter(total, rows.codes, None, values, tile, some.start)
            pairs += pair_products(values[:-1, some].copy()) @ tile
        variances = weights.spread**2 / weights.shape
        squares = np.square(values[: self.plain.regressors] * values[-2]) @ variances
        return total, pairs, squares, float(variances.sum())
