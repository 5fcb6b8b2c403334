"""Means, totals, variances, covariances, correlations and ratios."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bbdask.errors import FitError
from bbdask.functionals import checks
from bbdask.functionals.linalg.means import Averages, MeansFit, sweep_averages
from bbdask.functionals.linalg.scatter import block_scatter, require_weight
from bbdask.functionals.protocol import Block, Fit, Functional, Layout, Numbers
from bbdask.rounds import Program, Sweep


class _OfColumns(Functional):
    def __init__(self, *columns: str) -> None:
        listed = len(columns) == 1 and isinstance(columns[0], list | tuple)
        self.columns = checks.name_list(columns[0] if listed else columns, "columns") or ()
        self.inputs = Numbers(self.columns)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.columns))})"


class _OfPair(Functional):
    def __init__(self, a: str, b: str) -> None:
        self.a, self.b = checks.text(a, "a"), checks.text(b, "b")
        self.inputs = Numbers((a, b))


class Mean(_OfColumns):
    """The mean of each column: Σ wᵢxᵢ / Σ wᵢ.

    Parameters
    ----------
    *columns : str
        With none named, every numeric column.

    Examples
    --------
    >>> import bbdask as bb
    >>> post = bb.lossless(bb.Mean("x"), {"x": [1.0, 2.0, 3.0, 6.0] * 25}, seed=0)
    >>> float(post.summary().loc["x", "estimate"])
    3.0
    """

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        averages = yield from sweep_averages()
        return _MeanFit(terms=layout.names, estimate=averages.mean, averages=averages)


class Total(_OfColumns):
    """The total of each column: Σ wᵢxᵢ, on the scale of the sampling weights.

    In every draw the random weights sum to the number of rows or clusters, in each stratum. So
    that number is taken as fixed, while a group's share of it varies.

    Parameters
    ----------
    *columns : str
        With none named, every numeric column.

    Examples
    --------
    >>> import bbdask as bb
    >>> sample = {"x": [1.0, 2.0, 3.0, 6.0] * 25, "w": [2.5] * 100}
    >>> float(bb.lossless(bb.Total("x"), sample, weights="w").summary().loc["x", "estimate"])
    750.0
    """

    absolute = True

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        averages = yield from sweep_averages()
        return _TotalFit(terms=layout.names, estimate=averages.mean * averages.weight)


class _TotalFit(Fit):
    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        return (yield Sweep(partial(_noise_totals, draws), "noise totals"))


def _noise_totals(draws: np.ndarray, block: Block) -> np.ndarray:
    data = block.data
    return block.weights.perturb(lambda rows: data[:, rows], len(data), draws, np.float64)


class Variance(_OfColumns):
    """The variance of each column: Σ wᵢ(xᵢ − x̄)² / Σ wᵢ, with x̄ the weighted mean.

    Parameters
    ----------
    *columns : str
        With none named, every numeric column.

    Examples
    --------
    >>> import bbdask as bb
    >>> post = bb.lossless(bb.Variance("x"), {"x": [0.0, 1.0, 3.0, 4.0] * 25}, seed=0)
    >>> float(post.summary().loc["x", "estimate"].round(6))
    2.5
    """

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        averages = yield from sweep_averages()
        variances = averages.squares / averages.weight
        return _VarianceFit(terms=layout.names, estimate=variances, averages=averages)


class Covariance(_OfPair):
    """The covariance of two columns: Σ wᵢ(aᵢ − ā)(bᵢ − b̄) / Σ wᵢ. Its term is ``cov(a, b)``.

    Examples
    --------
    >>> import bbdask as bb
    >>> data = {"a": [0.0, 1.0, 2.0, 3.0] * 25, "b": [0.0, 2.0, 2.0, 4.0] * 25}
    >>> post = bb.lossless(bb.Covariance("a", "b"), data, seed=0)
    >>> float(post.summary().loc["cov(a, b)", "estimate"].round(6))
    1.5
    """

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        return _fit_pair(f"cov({self.a}, {self.b})", layout, correlation=False)


class Correlation(_OfPair):
    """Pearson's correlation: cov(a, b) / √(var a · var b). Its term is ``corr(a, b)``.

    Examples
    --------
    >>> import bbdask as bb
    >>> data = {"a": [0.0, 1.0, 2.0, 3.0] * 25, "b": [0.0, 2.0, 2.0, 4.0] * 25}
    >>> post = bb.lossless(bb.Correlation("a", "b"), data, seed=0)
    >>> float(post.summary().loc["corr(a, b)", "estimate"].round(3))
    0.949
    """

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        return _fit_pair(f"corr({self.a}, {self.b})", layout, correlation=True)


class Ratio(_OfPair):
    """A ratio of totals, such as revenue per visit: Σ wᵢaᵢ / Σ wᵢbᵢ. Its term is ``a / b``.

    Examples
    --------
    >>> import bbdask as bb
    >>> data = {"clicks": [0, 1, 2, 1] * 25, "views": [2, 4, 6, 4] * 25}
    >>> post = bb.lossless(bb.Ratio("clicks", "views"), data, seed=0)
    >>> float(post.summary().loc["clicks / views", "estimate"])
    0.25
    """

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        averages = yield from sweep_averages()
        top, bottom = averages.mean
        if abs(bottom) <= 1e-14 * averages.sd[1]:
            raise FitError(f"the denominator {self.b!r} sums to zero, so there is no ratio")
        term = f"{self.a} / {self.b}"
        return _RatioFit(terms=(term,), estimate=np.array([top / bottom]), averages=averages)


class _StandardisedFit(MeansFit):
    """A fit whose features are made of the columns, centred and divided by `unit`."""

    @property
    def unit(self) -> np.ndarray:
        return np.where(self.averages.sd > 0, self.averages.sd, 1.0)

    def features(self, data: np.ndarray) -> np.ndarray:
        return (data - self.averages.mean[:, None]) * (1 / self.unit[:, None])


class _MeanFit(_StandardisedFit):
    def shift(self, means: np.ndarray) -> np.ndarray:
        return means * self.unit

    def slopes(self) -> np.ndarray:
        return np.diag(self.unit)

    def model_covariance(self) -> Program[np.ndarray]:
        scatter = yield Sweep(block_scatter, "scatter")
        return scatter.triangular.T @ scatter.triangular / scatter.weight / max(scatter.rows - 1, 1)


class _VarianceFit(_StandardisedFit):
    def features(self, data: np.ndarray) -> np.ndarray:
        values = super().features(data)
        return np.vstack([values, values**2 - (self.averages.sd > 0)[:, None]])

    def shift(self, means: np.ndarray) -> np.ndarray:
        first, second = np.hsplit(means, 2)
        return np.maximum((second - first**2) * self.unit**2, -self.estimate)

    def slopes(self) -> np.ndarray:
        return np.hstack([np.zeros((len(self.terms), len(self.terms))), np.diag(self.unit**2)])


class _RatioFit(_StandardisedFit):
    @property
    def _scale(self) -> float:
        """A bound on the sd of a − estimate·b."""
        return float(self.averages.sd[0] + abs(self.estimate[0]) * self.averages.sd[1]) or 1.0

    def features(self, data: np.ndarray) -> np.ndarray:
        top, bottom = data - self.averages.mean[:, None]
        return np.array([(top - self.estimate[0] * bottom) / self._scale, bottom / self.unit[1]])

    def shift(self, means: np.ndarray) -> np.ndarray:
        return means[:, :1] * self._scale / (self.averages.mean[1] + means[:, 1:] * self.unit[1])

    def slopes(self) -> np.ndarray:
        return np.array([[self._scale / self.averages.mean[1], 0.0]])


@dataclass(frozen=True, kw_only=True)
class _PairFit(_StandardisedFit):
    product: float
    correlation: bool

    def features(self, data: np.ndarray) -> np.ndarray:
        a, b = super().features(data)
        squares = [a * a - 1, b * b - 1] if self.correlation else []
        return np.array([a, b, a * b - self.product, *squares])

    def shift(self, means: np.ndarray) -> np.ndarray:
        a, b, product, *squares = means.T
        if not self.correlation:
            return ((product - a * b) * self.unit.prod())[:, None]
        spread = np.sqrt((1 + squares[0] - a * a) * (1 + squares[1] - b * b))
        return (np.clip((self.product + product - a * b) / spread, -1, 1) - self.product)[:, None]

    def slopes(self) -> np.ndarray:
        if not self.correlation:
            return np.array([[0, 0, self.unit.prod()]])
        return np.array([[0, 0, 1, -self.product / 2, -self.product / 2]])


def _fit_pair(term: str, layout: Layout, *, correlation: bool) -> Program[Fit]:
    scatter = yield Sweep(block_scatter, "scatter")
    require_weight(scatter.weight)
    gram = scatter.triangular.T @ scatter.triangular
    averages = Averages(scatter.weight, scatter.mean, np.diag(gram))
    covariance, sd = gram / scatter.weight, averages.sd
    if correlation and not sd.all():
        raise FitError(f"column {layout.names[sd.argmin()]!r} is constant: it has no correlation")
    product = float(np.clip(covariance[0, 1] / (sd.prod() or 1.0), -1, 1))
    return _PairFit(
        terms=(term,),
        estimate=np.array([product if correlation else covariance[0, 1]]),
        averages=averages,
        precision=np.float64,  # near ±1, the features all but cancel
        product=product,
        correlation=correlation,
    )
