"""Quantile regression."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bbdask.functionals import checks
from bbdask.functionals.protocol import Block, Fit, Formula, Functional, Layout, Summands
from bbdask.functionals.quantile.band import Objective, Region
from bbdask.functionals.quantile.draws import scores_by_row, solve_draws
from bbdask.functionals.quantile.influence import QuantileInfluence, Window, bandwidth, density_sums
from bbdask.functionals.quantile.order_statistics import QUARTILES, quantiles
from bbdask.functionals.quantile.quantiles import check_level
from bbdask.functionals.quantile.search import scatter_and_sample, search
from bbdask.rounds import Program, Sweep, ready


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
    link = "identity"

    def __init__(self, formula: str, q: float = 0.5) -> None:
        self.formula = checks.text(formula, "formula")
        self.q = check_level(q)
        self.inputs = Formula(formula)

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        terms = layout.parts["terms"]
        scatter, sample = yield Sweep(scatter_and_sample, "scatter and sample")
        scatter.require_full_rank(terms)
        objective = Objective.of(scatter, self.q)
        if start is None or not np.isfinite(start).all():
            factor = scatter.uncentred()
            start = np.linalg.solve(factor[:-1, :-1], factor[:-1, -1])
        region = yield from search(objective, sample, start)
        return _QuantileRegressionFit(
            terms=terms,
            estimate=region.plane.coefficients,
            region=region,
            outcome_sd=float(np.linalg.norm(scatter.triangular[:, -1]) / np.sqrt(scatter.weight)),
        )


@dataclass(frozen=True, kw_only=True)
class _QuantileRegressionFit(Fit):
    region: Region
    outcome_sd: float

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        return solve_draws(self.region, draws)

    def summands(self) -> Program[Summands | None]:
        summands = Summands(
            of=partial(scores_by_row, self.region),
            roots=partial(solve_draws, self.region),
            variances=np.full(len(self.terms), self.region.objective.weight),
            slopes=np.empty((0, len(self.terms))),
            precision=np.float64,
        )
        return ready(summands)

    def _residuals(self, block: Block) -> np.ndarray:
        return self.region.plane.residuals(block.data)

    def _read(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        return self._residuals(block), self.region.objective.regressors(block.data)

    def influence(self) -> Program[QuantileInfluence | None]:
        level, rows = self.region.objective.level, self.region.objective.rows
        quartiles = (yield from quantiles(self._residuals, QUARTILES)).values
        width = bandwidth(level, rows, self.outcome_sd, quartiles) if rows > len(self.terms) else 0
        windows = [Window(self._read, level, width)]
        return (yield from QuantileInfluence.of(windows, rows, self.region.objective.whiten))

    def model_covariance(self) -> Program[np.ndarray]:
        height, objective = density_sums((yield from self.influence()))[0], self.region.objective
        variance = objective.level * (1 - objective.level) * (objective.weight / height) ** 2
        return variance / objective.rows * objective.whiten.T @ objective.whiten
