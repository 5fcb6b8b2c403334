"""Least squares."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from bbdask.errors import FitError
from bbdask.functionals import checks
from bbdask.functionals.linalg.products import FEW_DRAWS, noise_products, solve_each, solve_products
from bbdask.functionals.linalg.scatter import block_scatter, invert_upper
from bbdask.functionals.linear.conjugate import MIN_TERMS, conjugate_solutions
from bbdask.functionals.linear.one_draw import MAX_TERMS, least_squares_once
from bbdask.functionals.protocol import Block, Fit, Formula, Functional, Influence, Layout, Shortcut
from bbdask.rounds import Program, Sweep, ready


class Linear(Functional):
    """Linear regression: β = (Σ wᵢxᵢxᵢᵀ)⁻¹ Σ wᵢxᵢyᵢ.

    Parameters
    ----------
    formula : str
        Such as ``"log(wage) ~ age + I(age**2) + region"``.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> x = np.arange(100.0)
    >>> post = bb.lossless(bb.Linear("y ~ x"), {"x": x, "y": 2 * x + np.sin(x)}, seed=0)
    >>> float(post.summary().loc["x", "mean"].round(1))
    2.0
    """

    def __init__(self, formula: str) -> None:
        self.formula = checks.text(formula, "formula")
        self.inputs = Formula(formula)

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        terms = layout.parts["terms"]
        scatter = yield Sweep(block_scatter, "scatter")
        scatter.require_full_rank(terms)
        root = scatter.uncentred()
        inverse = invert_upper(root[:-1, :-1])
        estimate = lapack.dtrtrs(root[:-1, :-1], root[:-1, -1])[0]
        spread = abs(root[-1, -1])
        unit = spread or 1.0
        transform = np.zeros_like(root)
        transform[:-1, :-1] = inverse.T
        transform[-1] = np.append(-estimate, 1) / unit
        return _LinearFit(
            terms=terms,
            estimate=estimate,
            transform=transform,
            back=inverse * unit,
            exact=spread == 0,
            weight=scatter.weight,
            rows=scatter.rows,
        )

    def shortcut(self, layout: Layout) -> Shortcut | None:
        terms = layout.parts["terms"]
        return least_squares_once if terms[0] == "Intercept" and len(terms) <= MAX_TERMS else None


@dataclass(frozen=True, kw_only=True)
class LeastSquaresFit(Fit):
    """`transform` takes a row to u = (orthonormal regressors, …, unit residual).

    Only the perturbation of Σwuuᵀ is computed per draw, and that is safe in float32.
    `back` takes a coefficient of the residual on those regressors to a root.
    """

    transform: np.ndarray
    back: np.ndarray
    exact: bool
    weight: float
    rows: int

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        products = partial(noise_products, self.transform)
        return solve_products(products, len(self.transform), draws, self._solve)

    def _solve(self, noise: np.ndarray) -> np.ndarray:
        gram = noise[:, :-1, :-1] + self.weight * np.eye(len(self.terms))
        return solve_each(gram, noise[:, :-1, -1:])[..., 0] @ self.back.T

    def influence(self) -> Program[Influence | None]:
        return ready(self._influence)

    def _influence(self, block: Block) -> np.ndarray:
        slopes = self._sensitivity() @ self.transform[:-1] / self.weight
        return (slopes @ block.data) * (self.transform[-1] @ block.data)

    def _sensitivity(self) -> np.ndarray:
        """The root's derivative in the mean of u·residual."""
        return self.back

    def model_covariance(self) -> Program[np.ndarray]:
        freedom = self.rows - len(self.terms)
        if freedom < 1:
            raise FitError(f"{self.rows} rows leave no residual variance for {self.rows} terms")
        return ready(self.back @ self.back.T * (not self.exact) / freedom)


class _LinearFit(LeastSquaresFit):
    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        if len(self.terms) < MIN_TERMS or len(draws) <= FEW_DRAWS:
            return (yield from super().roots(draws))
        solutions = yield from conjugate_solutions(self.transform, self.weight, self.back, draws)
        roots, left = solutions @ self.back.T, np.isnan(solutions).any(axis=1)
        if left.any():
            roots[left] = yield from super().roots(draws[left])
        return roots
