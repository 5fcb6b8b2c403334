"""Two-stage least squares."""

from dataclasses import dataclass

import numpy as np

from bbdask.errors import FitError, InputError, listing
from bbdask.functionals.linalg.least_squares import LeastSquaresFit
from bbdask.functionals.linalg.products import solve_each
from bbdask.functionals.linalg.scatter import Scatter
from bbdask.functionals.linear.base import LeastSquares
from bbdask.functionals.protocol import Block, Layout

WEAK_BELOW = 10  # Staiger and Stock's rule of thumb


class IV(LeastSquares):
    """Two-stage least squares: β = (XᵀP X)⁻¹XᵀP y, with P = WZ(ZᵀWZ)⁻¹ZᵀW.

    Both stages are refitted in every draw. A Cragg–Donald F below 10 draws a warning.
    Redundant instruments are left out, with a note.

    Parameters
    ----------
    formula : str
        ``"y ~ x + [d ~ z1 + z2]"``: the endogenous terms, then their instruments, in brackets.
        Factors after a bar are absorbed, as for `Linear`.
    offset : str, optional
        A column or an expression whose coefficient is 1, like ``offset(...)`` in the formula.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> z, u = np.random.default_rng(0).normal(size=(2, 10_000))
    >>> data = {"z": z, "d": z + u, "y": 2 * (z + u) + u}
    >>> float(bb.lossless(bb.IV("y ~ [d ~ z]"), data, seed=0).summary().loc["d", "mean"].round(1))
    2.0
    """

    has_instruments = True

    def term_count(self, layout: Layout) -> int:
        return len(layout.parts["terms"]) + len(layout.parts["endogenous"])

    def solve(self, layout: Layout, scatter: Scatter) -> LeastSquaresFit:
        exogenous, excluded, endogenous = (
            layout.parts[part] for part in ("terms", "instruments", "endogenous")
        )
        if len(excluded) < len(endogenous):
            raise InputError(
                f"there are fewer instruments ({len(excluded)}) than endogenous terms "
                f"({listing(endogenous)}); each needs at least one of its own"
            )
        kept = _without_redundant(scatter, layout)
        redundant = [name for j, name in enumerate(layout.names) if j not in kept]
        terms, known = exogenous + endogenous, len(exogenous)
        width = len(kept) - len(endogenous) - 1
        if width < len(terms):
            raise FitError(
                f"without the redundant {listing(redundant)}, there are fewer instruments "
                f"({width - known}) than endogenous terms ({listing(endogenous)}); each needs one "
                "that is not a combination of the other instruments and the exogenous terms"
            )
        scatter, among = scatter.select(kept), [*range(known), *range(width, len(kept) - 1)]
        scatter.select(among).require_full_rank(terms)
        factor = scatter.uncentred()

        first_stage = _canonical_correlation(factor[known:-1, width:-1], width - known)
        if first_stage < 1e-7:
            raise FitError(f"the instruments tell nothing about {listing(endogenous)}")
        strength = (scatter.rows - width) / (width - known) / max(first_stage**-2 - 1, 1e-300)
        weak = (
            f"The instruments for {listing(endogenous)} are weak (first-stage F = {strength:.1f}, "
            f"below {WEAK_BELOW}), so the intervals are not reliable. Find stronger instruments."
        )
        left_out = (
            f"Redundant instruments were left out: {listing(redundant)}. Each is zero, or a "
            "combination of the other instruments and the exogenous terms, so the fit is the same."
        )

        basis, projected = np.linalg.qr(factor[:width, among])
        inverse = np.linalg.inv(projected)
        estimate = np.linalg.solve(projected, basis.T @ factor[:width, -1])
        residual = np.zeros(len(factor))
        residual[among], residual[-1] = -estimate, 1
        spread = float(np.linalg.norm(factor @ residual))
        unit = spread or 1.0

        # u = (whitened instruments, the whitened endogenous terms, unit residual)
        transform = np.zeros_like(factor)
        transform[:width, :width] = np.linalg.inv(factor[:width, :width]).T
        transform[width:-1, among] = inverse.T[known:]
        transform[-1] = residual / unit
        moments = np.zeros((width, len(factor)))
        moments[:, :width], moments[:, width:-1] = np.eye(width), basis[:, known:]
        moments[:, -1] = factor[:width, -1] - basis @ (basis.T @ factor[:width, -1])
        moments[:, -1] /= unit
        regressors = np.zeros((len(factor), len(terms)))
        regressors[:width, :known] = basis[:, :known]
        regressors[width:-1, known:] = np.eye(len(endogenous))
        return _TwoStageFit(
            terms=terms,
            estimate=estimate,
            doubts=(weak,) if strength < WEAK_BELOW else (),
            notes=(left_out,) if redundant else (),
            transform=transform @ np.eye(len(layout.names))[kept],
            basis=inverse * unit,
            exact=spread == 0,
            weight=scatter.weight,
            rows=scatter.rows,
            moments=moments,
            to_regressors=regressors,
        )


def _without_redundant(scatter: Scatter, layout: Layout) -> list[int]:
    """The numbers of all variables but the instruments that earlier variables span."""
    instruments = layout.span("instruments")
    kept, width = list(range(len(scatter.mean))), instruments.stop
    while (found := scatter.select(kept[:width]).collinearity(width)) is not None:
        if found.term >= scatter.rows:  # they span everything, for want of rows
            raise FitError(f"{scatter.rows} rows cannot fit {width} terms and instruments")
        if found.term < instruments.start or not found.exact:
            raise found.error([layout.names[j] for j in kept])
        del kept[found.term]
        width -= 1
    return kept


def _canonical_correlation(endogenous: np.ndarray, instruments: int) -> float:
    """The smallest one between endogenous terms and instruments, net of the exogenous terms."""
    basis = np.linalg.qr(endogenous)[0]
    return float(np.linalg.svd(basis[:instruments], compute_uv=False).min())


@dataclass(frozen=True, kw_only=True)
class _TwoStageFit(LeastSquaresFit):
    """`moments` is the mean of instruments·uᵀ; uᵀ·`to_regressors` are the whitened regressors."""

    moments: np.ndarray
    to_regressors: np.ndarray

    @property
    def regressors(self) -> int:
        return len(self.moments)

    def _regressors_and_residuals(self, block: Block) -> np.ndarray:
        """With the first stage's residuals, as the light rows leave the instruments' ZᵀZ still."""
        transform, width = self.transform.copy(), len(self.moments)
        transform[width:-1] -= self.moments[:, width:-1].T @ transform[:width]
        return transform @ block.data

    def solve(self, noise: np.ndarray) -> np.ndarray:
        width = len(self.moments)
        moments = self.moments + noise[:, :width] / self.weight
        sides = np.concatenate([moments @ self.to_regressors, moments[..., -1:]], axis=-1)
        normal = sides[..., :-1].mT @ solve_each(moments[..., :width], sides)
        return solve_each(normal[..., :-1], normal[..., -1:])[..., 0] @ self.basis.T

    def _sensitivity(self) -> np.ndarray:
        slopes = self.basis @ (self.moments @ self.to_regressors).T
        return np.pad(slopes, ((0, 0), (0, len(self.transform) - 1 - len(self.moments))))
