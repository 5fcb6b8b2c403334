"""Least squares."""

import numpy as np
from scipy.linalg import lapack

from bbdask.functionals.linalg.least_squares import LeastSquaresFit
from bbdask.functionals.linalg.products import FEW_DRAWS
from bbdask.functionals.linalg.scatter import Scatter
from bbdask.functionals.linear.base import LeastSquares
from bbdask.functionals.linear.conjugate import MIN_TERMS, conjugate_solutions
from bbdask.functionals.linear.one_draw import MAX_TERMS, least_squares_once
from bbdask.functionals.protocol import BucketNoise, Layout, Shortcut
from bbdask.rounds import Program


class Linear(LeastSquares):
    """Linear regression: β = (Σ wᵢxᵢxᵢᵀ)⁻¹ Σ wᵢxᵢyᵢ.

    Parameters
    ----------
    formula : str
        Such as ``"log(wage) ~ age + I(age**2) + region"``. Factors after a bar are absorbed:
        ``"log(wage) ~ union | worker + state:year"`` has an effect for each of their levels,
        which is estimated in every draw and not reported.
    offset : str, optional
        A column or an expression whose coefficient is 1, like ``offset(...)`` in the formula.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> x = np.arange(100.0)
    >>> post = bb.lossless(bb.Linear("y ~ x"), {"x": x, "y": 2 * x + np.sin(x)}, seed=0)
    >>> float(post.summary().loc["x", "mean"].round(1))
    2.0
    """

    def solve(self, layout: Layout, scatter: Scatter) -> LeastSquaresFit:
        terms = layout.parts["terms"]
        scatter.require_full_rank(terms)
        factor = scatter.uncentred()
        inverse = lapack.dtrtri(factor[:-1, :-1])[0]
        estimate = lapack.dtrtrs(factor[:-1, :-1], factor[:-1, -1])[0]
        spread = abs(factor[-1, -1])
        unit = spread or 1.0
        transform = np.zeros_like(factor)
        transform[:-1, :-1] = inverse.T
        transform[-1] = np.append(-estimate, 1) / unit
        return _LinearFit(
            terms=terms,
            estimate=estimate,
            transform=transform,
            basis=inverse * unit,
            exact=spread == 0,
            weight=scatter.weight,
            rows=scatter.rows,
        )

    def shortcut(self, layout: Layout) -> Shortcut | None:
        terms = layout.parts["terms"]
        return least_squares_once if terms[0] == "Intercept" and len(terms) <= MAX_TERMS else None


class _LinearFit(LeastSquaresFit):
    """With many terms, conjugate gradients solve the draws that they can."""

    def roots(self, draws: np.ndarray, light: BucketNoise | None = None) -> Program[np.ndarray]:
        if len(self.terms) < MIN_TERMS or len(draws) <= FEW_DRAWS:
            return (yield from super().roots(draws, light))
        solutions = yield from conjugate_solutions(
            self.transform, self.weight, self.basis, draws, light(draws) if light else 0.0
        )
        roots, left = solutions @ self.basis.T, np.isnan(solutions).any(axis=1)
        if left.any():
            roots[left] = yield from super().roots(draws[left], light)
        return roots
