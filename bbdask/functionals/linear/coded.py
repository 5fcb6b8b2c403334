"""Least squares, in one stage or two, on a design whose factors are codes.

The *sides* are what is regressed: the endogenous terms, if any, and then the outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from bbdask.functionals.linalg.coded import CodedRows, Pairs, cholesky_and_inverse
from bbdask.functionals.linalg.gather import picked, scatter, side_by_side
from bbdask.functionals.linalg.least_squares import LeastSquaresFit
from bbdask.functionals.linalg.products import batches, solve_each
from bbdask.functionals.linalg.scatter import Scatter, require_weight
from bbdask.functionals.protocol import (
    Block,
    BucketNoise,
    Fit,
    Influence,
    Layout,
    SparseInfluence,
    Summands,
)
from bbdask.rounds import Program, Sweep, ready


def fit_coded(layout: Layout, solve: Callable[[Layout, Scatter], LeastSquaresFit]) -> Program[Fit]:
    """The normal equations, and a second sweep that wins back the digits which they lose."""
    products, across, weight, rows = yield Sweep(partial(_first_sums, layout), "coded sums")
    require_weight(weight)
    factor, inverse = cholesky_and_inverse(np.triu(products))
    slopes = inverse @ across
    across, left = yield Sweep(partial(_residual_sums, layout, slopes), "coded residuals")
    slopes = slopes + inverse @ across
    size, sides = slopes.shape
    below = np.hstack([np.zeros((sides, size)), left.uncentred() * np.sqrt(weight)])
    triangular = np.vstack([np.hstack([factor, factor @ slopes]), below])
    plain = solve(layout, Scatter(rows, weight, np.zeros(size + sides), triangular))

    # The draws regress the endogenous terms net of the exogenous ones, and the fit's residual.
    known, pairs = len(layout.parts["terms"]), Pairs.of(products)
    to_sides = np.vstack([np.zeros((size, sides)), np.eye(sides)])
    across = factor.T @ triangular[:size]
    to_sides[:known, :-1] = -cho_solve((factor[:known, :known], False), across[:known, size:-1])
    to_sides[:known, -1], to_sides[size:-1, -1] = np.split(-plain.estimate, [known])
    to_residuals = np.hstack([np.vstack([-slopes, np.eye(sides)])[:, :-1], to_sides[:, -1:]])
    return _CodedFit(
        terms=plain.terms,
        estimate=plain.estimate,
        doubts=plain.doubts,
        notes=plain.notes,
        layout=layout,
        pairs=pairs,
        mean_sums=(products[pairs.first, pairs.second], across @ to_sides),
        to_sides=to_sides,
        to_residuals=to_residuals,
        residual_sds=np.linalg.norm(triangular @ to_residuals, axis=0) / np.sqrt(weight),
        inverse=inverse,
        slopes=plain.score_slopes(),
    )


def _first_sums(layout: Layout, block: Block) -> tuple[np.ndarray, np.ndarray, float, int]:
    rows, mean = CodedRows.of(layout, block.data), block.weights.mean
    across = rows.matrix.T @ (rows.others * mean).T
    return rows.cross_products(mean), across, float(mean.sum()), block.weights.observations


def _residual_sums(layout: Layout, slopes: np.ndarray, block: Block) -> tuple[np.ndarray, Scatter]:
    rows, mean = CodedRows.of(layout, block.data), block.weights.mean
    residuals = np.ascontiguousarray(rows.others - (rows.matrix @ slopes).T)
    return rows.matrix.T @ (residuals * mean).T, Scatter.of(residuals, mean)


def _combined(rows: CodedRows, matrix: np.ndarray) -> np.ndarray:
    """The rows' variables times a matrix, as its columns × rows."""
    regressors, others = np.split(matrix, [rows.size])
    return np.ascontiguousarray(others.T @ rows.others + (rows.matrix @ regressors).T)


def _draw_sums(
    layout: Layout, pairs: Pairs, to_sides: np.ndarray, draws: np.ndarray | None, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """Under the whole weights, the pairs' sums and those of each regressor with each side."""
    rows = CodedRows.of(layout, block.data)
    sides = _combined(rows, to_sides)

    def sums(lanes: slice) -> tuple[np.ndarray, np.ndarray]:
        count = 1 if draws is None else len(draws[lanes])
        products, across = np.zeros((len(pairs), count)), np.zeros((rows.size, len(sides), count))
        for some, tile in block.weights.by_row(picked(draws, lanes)):
            pairs.add(products, rows, tile, some.start)
            scatter(across, rows.places, rows.values, sides, tile, some.start)
        return products, across

    return side_by_side(sums, 1 if draws is None else len(draws))


@dataclass(frozen=True, kw_only=True)
class _CodedFit(Fit):
    layout: Layout
    pairs: Pairs
    #: What `_draw_sums` gives under the mean weights.
    mean_sums: tuple[np.ndarray, np.ndarray]
    #: From the variables to the sides; and to the first stage's residuals and the fit's.
    to_sides: np.ndarray
    to_residuals: np.ndarray
    residual_sds: np.ndarray
    #: Of the regressors' cross-products.
    inverse: np.ndarray
    #: The estimate's derivative in the sums of regressor·residual.
    slopes: np.ndarray

    def roots(self, draws: np.ndarray, light: BucketNoise | None = None) -> Program[np.ndarray]:
        visit, found = partial(_draw_sums, self.layout, self.pairs, self.to_sides), []
        if light is not None:
            kept = (yield Sweep(partial(visit, None), "coded products")) or (0.0, 0.0)
            unseen = [
                every[..., None] - own for every, own in zip(self.mean_sums, kept, strict=True)
            ]
        for run in batches(len(draws), len(self.pairs) + self.to_sides.size):
            sums = yield Sweep(partial(visit, draws[run]), "coded products")
            products, across = sums or np.zeros((2, len(draws[run])))
            if light is not None:
                noise = light(draws[run]).reshape(len(draws[run]), -1, len(self.inverse)).T
                products, across = products + unseen[0], across + unseen[1] + noise
            found.append(self._solve(products, across))
        return np.concatenate(found)

    def _solve(self, products: np.ndarray, across: np.ndarray) -> np.ndarray:
        known = len(self.layout.parts["terms"])
        short = self.pairs.solve(products, across[:known]) if known else across[:0]
        if known == len(self.terms):
            return short[:, 0].T
        long = self.pairs.solve(products, across)
        # What the excluded instruments explain of the sides, beyond the exogenous terms.
        explained = across.T @ long.T.mT - across[:known].T @ short.T.mT
        roots = solve_each(explained[:, :-1, :-1], explained[:, :-1, -1:])
        stage = short.T.mT[..., :-1] - self.to_sides[:known, :-1]
        return np.hstack([short[:, -1].T - (stage @ roots)[..., 0], roots[..., 0]])

    def influence(self) -> Program[Influence | None]:
        return ready(SparseInfluence(self._scores, self.slopes))

    def _scores(self, block: Block) -> sparse.csr_array:
        rows = CodedRows.of(self.layout, block.data)
        return rows.times(_combined(rows, self.to_residuals[:, -1:]))

    def summands(self) -> Program[Summands | None]:
        variances = np.square(np.outer(self.residual_sds, self.pairs.sizes)).ravel()
        summands = Summands(
            of=self._summands,
            roots=self.roots,
            variances=variances,
            slopes=np.pad(self.slopes, ((0, 0), (len(variances) - len(self.inverse), 0))),
            precision=np.float64,
            rank_one=True,
            coded=True,
        )
        return ready(summands)

    def _summands(self, block: Block) -> tuple[sparse.csr_array, np.ndarray]:
        rows = CodedRows.of(self.layout, block.data)
        return rows.times(_combined(rows, self.to_residuals)), rows.squared_lengths(self.inverse)
