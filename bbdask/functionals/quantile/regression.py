"""Quantile regression."""

from dataclasses import dataclass

import numpy as np

from bbdask.functionals import checks
from bbdask.functionals.protocol import Block, Fit, Formula, Functional, Layout
from bbdask.functionals.quantile import draws as quantile_draws
from bbdask.functionals.quantile.band import Design, Plane
from bbdask.functionals.quantile.density import (
    QUARTILES,
    Window,
    bandwidth,
    densities,
    no_density,
)
from bbdask.functionals.quantile.order_statistics import quantiles
from bbdask.functionals.quantile.quantiles import check_level
from bbdask.functionals.quantile.search import search, survey
from bbdask.functionals.quantile.spacing import QuantileInfluence
from bbdask.rounds import Program, Sweep


class QuantileRegression(Functional):
    """Quantile regression: the β that minimises Σ wᵢ·ρ(yᵢ − xᵢᵀβ), where ρ(r) = r·(q − 1(r < 0)).

    Every draw is solved exactly, with only the rows near the fit in memory. Where several β
    share the minimum, a fixed rule picks one, favouring the lowest fitted values.

    Parameters
    ----------
    formula : str
        Such as ``"log(wage) ~ age + I(age**2) + region"``.
    q : float
        The level, strictly between 0 and 1. The default is the median.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> x = np.arange(100.0)
    >>> data = {"x": x, "y": 2 * x + np.sin(x)}
    >>> post = bb.lossless(bb.QuantileRegression("y ~ x", q=0.9), data, seed=0)
    >>> post.summary()["mean"].round(1).to_dict()
    {'Intercept': 0.9, 'x': 2.0}
    """

    smooth = False

    def __init__(self, formula: str, q: float = 0.5) -> None:
        self.formula = checks.text(formula, "formula")
        self.q = check_level(q)
        self.inputs = Formula(formula)

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        terms = layout.parts["terms"]
        scatter, sample = yield Sweep(survey, "scatter and sample")
        scatter.require_full_rank(terms)
        design = Design.of(scatter, self.q)
        if start is None or not np.isfinite(start).all():
            root = scatter.uncentred()
            start = np.linalg.solve(root[:-1, :-1], root[:-1, -1])
        plane, give = yield from search(design, sample, start)
        return _QuantileRegressionFit(
            terms=terms,
            estimate=plane.coefficients,
            design=design,
            plane=plane,
            give=give,
            outcome_sd=float(np.linalg.norm(scatter.root[:, -1]) / np.sqrt(scatter.weight)),
        )


@dataclass(frozen=True, kw_only=True)
class _QuantileRegressionFit(Fit):
    design: Design
    plane: Plane
    give: np.ndarray
    outcome_sd: float

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        return quantile_draws.roots(self.design, self.plane, self.give, draws)

    def _residuals(self, block: Block) -> np.ndarray:
        return self.plane.residuals(block.data)

    def _read(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        return self._residuals(block), self.design.regressors(block.data)

    def influence(self) -> Program[QuantileInfluence | None]:
        level, rows = self.design.level, self.design.rows
        quartiles = (yield from quantiles(self._residuals, QUARTILES)).values
        width = bandwidth(level, rows, self.outcome_sd, quartiles) if rows > len(self.terms) else 0
        windows = [Window(self._read, level, width)]
        sums = yield from densities(windows, rows)
        return None if sums is None else QuantileInfluence(windows, sums, self.design.turn)

    def model_covariance(self) -> Program[np.ndarray]:
        influence, design = (yield from self.influence()), self.design
        if influence is None:
            raise no_density()
        ((height, _),) = influence.densities
        variance = design.level * (1 - design.level) * (design.weight / height) ** 2
        return variance / design.rows * design.turn.T @ design.turn
