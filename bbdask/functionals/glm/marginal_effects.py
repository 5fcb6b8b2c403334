"""Average marginal effects: a regression's fit, and then an average over the rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.errors import InputTypeError
from bbdask.functionals import checks
from bbdask.functionals.glm.margins import RowEffects
from bbdask.functionals.glm.regressions import Logistic, Poisson
from bbdask.functionals.linalg.means import Averages
from bbdask.functionals.linear.least_squares import Linear
from bbdask.functionals.protocol import (
    Block,
    BucketNoise,
    Fit,
    Functional,
    Influence,
    Layout,
    Summands,
)
from bbdask.rounds import Program, Sweep, through


class MarginalEffects(Functional):
    """A regression's average marginal effects, on the scale of its predicted mean μ.

    A number's effect is its average slope, Σ wᵢ·∂μᵢ/∂x / Σ wᵢ, through every term that it enters.
    A factor or a boolean has an effect for each level but the reference: the average change in μ
    if every row went from the reference to that level. Each draw refits the model, and takes the
    average under the same weights.

    Parameters
    ----------
    model : Linear, Logistic or Poisson
        It may not absorb effects.
    *columns : str
        Columns of the data, such as ``"age"`` for a formula with ``log(age)``. By default, all on
        the formula's right side, but for those that are only in an offset. A column that enters
        through a step, such as ``I(age > 40)``, is refused.

    Examples
    --------
    >>> import bbdask as bb
    >>> data = {"arm": ["a", "a", "b", "b", "b", "b"] * 40, "y": [0, 1, 0, 1, 1, 1] * 40}
    >>> post = bb.lossless(bb.MarginalEffects(bb.Logistic("y ~ arm")), data, seed=0)
    >>> post.summary()["estimate"].round(4).to_dict()  # from a half to three quarters
    {'arm[T.b]': 0.25}
    """

    def __init__(self, model: Linear | Logistic | Poisson, *columns: str) -> None:
        if not isinstance(model, Linear | Logistic | Poisson):
            raise InputTypeError(
                f"MarginalEffects takes a Linear, Logistic or Poisson model, not {model!r}"
            )
        self.model, self.trials = model, model.trials
        self.columns = checks.name_list(columns, "columns") or ()
        why = "MarginalEffects cannot absorb effects, as predicted means need them"
        self.inputs = replace(model.inputs, margins=self.columns, cannot_absorb=why)

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        """`start` is of no use, as effects do not tell the coefficients."""
        effects = RowEffects(self.model.link, layout)
        model = yield from through(self.model.fit(layout.without_margins()), effects.model_block)
        averages, gradient = yield _summing(effects, model)
        return _MarginalFit(
            terms=effects.terms,
            estimate=averages.mean,
            doubts=model.doubts,
            notes=model.notes,
            effects=effects,
            model=model,
            averages=averages,
            gradient=gradient / averages.weight,
        )

    def term_count(self, layout: Layout) -> int:
        return sum(len(margin.terms) for margin in layout.margins)

    def min_rows(self, layout: Layout) -> int:
        return self.model.min_rows(layout.without_margins())

    def cells(self, layout: Layout, data: Any) -> Mapping[str, np.ndarray]:
        return self.model.cells(layout.without_margins(), data[layout.span("margins").stop :])

    def __repr__(self) -> str:
        return f"MarginalEffects({', '.join(map(repr, (self.model, *self.columns)))})"


def _summing(effects: RowEffects, model: Fit) -> Sweep:
    """For the effects' `Averages` at the fit, and the derivative of their sums in β."""
    return Sweep(partial(_sums, effects, np.append(model.estimate, 1)), "marginal effects")


def _sums(effects: RowEffects, beta: np.ndarray, block: Block) -> tuple[Averages, np.ndarray]:
    averages = Averages.of(effects.by_row(beta, block.data), block.weights.mean)
    return averages, effects.gradient(beta, block)[:, :-1]


@dataclass(frozen=True, kw_only=True)
class _MarginalFit(Fit):
    effects: RowEffects
    model: Fit
    averages: Averages
    #: The estimate's derivative in the model's coefficients.
    gradient: np.ndarray

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        moves = yield from through(self.model.roots(draws), self.effects.model_block)
        sums = yield from self._draw_sums(draws, moves)
        return sums[:, 1:] / sums[:, :1]

    def _draw_sums(self, draws: np.ndarray, moves: np.ndarray) -> Program[np.ndarray]:
        """By draw, Σw and Σw·(effect − estimate), with the coefficients moved so far."""
        betas = np.column_stack([self.model.estimate + np.nan_to_num(moves), np.ones(len(draws))])
        sums = yield Sweep(partial(self.effects.draw_sums, draws, betas), "effects by draw")
        if sums is None:
            sums = np.zeros((len(draws), 1 + len(self.terms)))
        centred = sums - sums[:, :1] * np.append(0, self.estimate)
        return np.where(np.isfinite(moves).all(axis=1, keepdims=True), centred, np.nan)

    def _deviations(self, block: Block) -> np.ndarray:
        beta = np.append(self.model.estimate, 1)
        return self.effects.by_row(beta, block.data) - self.estimate[:, None]

    def influence(self) -> Program[Influence | None]:
        own = yield from through(self.model.influence(), self.effects.model_block)
        return own and partial(self._influence, own)

    def _influence(self, of_model: Influence, block: Block) -> np.ndarray:
        through_model = self.gradient @ of_model(self.effects.model_block(block))
        return through_model + self._deviations(block) / self.averages.weight

    def model_covariance(self) -> Program[np.ndarray]:
        """The delta method. As in the textbook, the regressors are taken as fixed."""
        own = yield from through(self.model.model_covariance(), self.effects.model_block)
        return self.gradient @ own @ self.gradient.T

    def summands(self) -> Program[Summands | None]:
        """The model's own, then 1, then the effects less their estimate."""
        own = yield from through(self.model.summands(), self.effects.model_block)
        if own is None:
            return None
        count, weight = len(self.terms), self.averages.weight
        return replace(
            own,
            of=partial(self._summands, own),
            roots=partial(self._bucket_roots, own),
            variances=np.concatenate([own.variances, [weight], self.averages.squares]),
            slopes=np.hstack([self.gradient @ own.slopes, np.eye(count, count + 1, 1) / weight]),
            averaged=tuple(range(own.width, own.width + count + 1)),
            parameters=len(self.model.terms),
        )

    def _summands(self, own: Summands, block: Block) -> tuple[np.ndarray, np.ndarray]:
        scores, leverages = own.of(self.effects.model_block(block))
        return np.vstack([scores, np.ones(len(block)), self._deviations(block)]), leverages

    def _bucket_roots(
        self, own: Summands, draws: np.ndarray, light: BucketNoise
    ) -> Program[np.ndarray]:
        scores = BucketNoise(light.values[:, : own.width], light.first, light.total[: own.width])
        moves = yield from through(own.roots(draws, scores), self.effects.model_block)
        sums = (yield from self._draw_sums(draws, moves)) + light(draws)[:, own.width :]
        # The rows that were not visited are all less those that were, taken as linear in β.
        sums[:, 0] += self.averages.weight
        sums[:, 1:] += self.averages.weight * moves @ self.gradient.T
        if visited := (yield _summing(self.effects, self.model)):
            seen, gradient = visited
            sums[:, 0] -= seen.weight
            sums[:, 1:] -= seen.weight * (seen.mean - self.estimate) + moves @ gradient.T
        return sums[:, 1:] / sums[:, :1]
