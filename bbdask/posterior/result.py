"""The object that every method returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bbdask.errors import InputTypeError, require, warn
from bbdask.posterior import archive, display, intervals
from bbdask.posterior.batches import Percentiles
from bbdask.posterior.curves import Plotted
from bbdask.posterior.diagnostics import Check, Diagnostics
from bbdask.posterior.labels import as_data_array, as_frame
from bbdask.posterior.record import PREDICT, DesignAt, Run, Sample
from bbdask.posterior.summaries import check_choice, summarize, summarize_steps, widened_roots

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Posterior:
    """The posterior of a functional, as a method or `bbdask.load` returns it.

    Each draw is the centre plus a root. The centre is the ordinary fit, with any sampling weights
    and no random ones. A root is the change in a fit that the random weights bring about.

    Examples
    --------
    >>> import bbdask as bb, pandas as pd
    >>> frame = pd.DataFrame({"x": range(101)})
    >>> post = bb.lossless(bb.Mean("x"), frame, draws=1000, seed=0)
    >>> post.method, post.n, post.seed
    ('lossless', 101, 0)
    >>> dict(post.draws.sizes)
    {'draw': 1000, 'term': 1}
    """

    def __init__(
        self, sample: Sample, run: Run, diagnostics: Diagnostics, design_at: DesignAt | None = None
    ) -> None:
        self._sample, self._run, self._diagnostics = sample, run, diagnostics
        self._design_at = design_at

    @property
    def draws(self) -> xr.DataArray:
        """The draws, with dims draw, term and the `by` columns.

        A failed draw is NaN, and so is a combination of `by` values that has no rows.
        They have the spread of the full-data posterior, and leave out the centre's error.
        """
        return as_data_array(self._sample, self._sample.estimate + self._sample.roots)

    @property
    def n(self) -> int:
        """The number of rows used; with several functionals, by any of them."""
        return self._run.n

    @property
    def n_each(self) -> dict[str, int]:
        """With several functionals, the number of rows that each used. Otherwise it is empty."""
        return dict(self._run.n_each)

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._run.n_dropped

    @property
    def sample_coverage(self) -> float:
        """The share of distinct rows that took part."""
        return self._run.sample_coverage

    @property
    def method(self) -> str:
        """The method that ran: "lossless", "bucketed", "blbb", "sdbb" or "asymptotic"."""
        return self._run.method

    @property
    def seed(self) -> int:
        """The seed, filled in if none was given."""
        return self._run.seed

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks that were made, by name."""
        return self._diagnostics

    @property
    def elapsed(self) -> float:
        """The seconds that the run took."""
        return self._run.elapsed

    @property
    def options(self) -> dict[str, Any]:
        """The keywords with which the method replays the run."""
        return deepcopy(dict(self._run.options))

    @property
    def reason(self) -> str:
        """Why `bootstrap` chose the method, or why the run ended."""
        return self._run.reason

    @property
    def subset_size(self) -> int | None:
        """The subset size that was used, or None if there were no subsets."""
        return self._run.options.get("subset_size")

    @property
    def replay(self) -> str:
        """The call that gives this result again, as text; `model`, `data` and `prior` are yours."""
        options = {**self._run.options, "seed": self.seed}
        keywords = ", ".join(f"{name}={value!r}" for name, value in options.items())
        keywords += ", prior=prior" if self._run.with_prior else ""
        applied = "".join(f".{f}" if f == PREDICT else f".apply({f})" for f in self._run.applied)
        return f"bb.{self.method}(model, data, {keywords}){applied}"

    @property
    def history(self) -> pd.DataFrame:
        """The 95% summaries as the run went on: a row per step, group and term."""
        return self._history.copy()

    @cached_property
    def _history(self) -> pd.DataFrame:
        sample, steps = self._sample, self._run.steps
        summaries = list(summarize_steps(sample, steps))
        step, group, term = np.indices((len(steps), *sample.estimate.shape)).reshape(3, -1)
        columns = {
            "elapsed": np.array([each.elapsed for each in steps], dtype=float)[step],
            "sample_coverage": np.array([each.coverage for each in steps], dtype=float)[step],
            "draws": np.array([each.draws for each in steps], dtype=int)[step],
        }
        if sample.by is not None:
            columns["group"] = pd.Index(sample.groups, tupleize_cols=False)[group]
        columns["term"] = pd.Index(sample.terms)[term]
        for name in ("mean", "sd", "lower", "upper", "center_se"):
            columns[name] = np.ravel([summary[name] for summary in summaries])
        return pd.DataFrame(columns)

    def summary(
        self, level: float = 0.95, *, percentiles: Percentiles = "normal_unbiased"
    ) -> pd.DataFrame:
        """Summarise each term. For BLBB, summaries are taken within subsets and averaged.

        The interval includes the centre's error: the draws' quantiles are stretched about
        the mean by √(1 + (center_se / sd)²).

        Parameters
        ----------
        level : float
            The probability inside the equal-tailed interval.
        percentiles : {"normal_unbiased", "linear"}
            NumPy's rule for quantiles. "linear" is the paper's, and is short with few draws.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, or by group and term. The columns are `mean`, `sd`, `lower`,
            `upper`, `center_se`, `estimate` (the fit without random weights), and the Monte
            Carlo errors `mean_mcse`, `sd_mcse`, `lower_mcse` and `upper_mcse`.

        Examples
        --------
        >>> import bbdask as bb, pandas as pd
        >>> post = bb.lossless(bb.Mean("x"), pd.DataFrame({"x": range(101)}), seed=0)
        >>> post.summary().loc["x", ["estimate", "sd"]].round().tolist()
        [50.0, 3.0]
        """
        columns = summarize(self._sample, level, percentiles)
        intervals.warn_of_few_draws(self._sample, level)
        return as_frame(self._sample, columns)

    def interval(self, level: float = 0.95, kind: intervals.IntervalKind = "equal") -> pd.DataFrame:
        """Credible intervals, with the centre's error included.

        Parameters
        ----------
        level : float
            The probability inside.
        kind : {"equal", "hdi", "simultaneous"}
            Equal tails; the shortest interval; or a band mean ± c·sd that holds every term
            of every group at once, c being a quantile of ``max |draw − mean| / sd``.

        Returns
        -------
        pandas.DataFrame
            The columns `lower` and `upper`, indexed like `summary`.

        Examples
        --------
        >>> import bbdask as bb, pandas as pd
        >>> post = bb.lossless(bb.Mean("x"), pd.DataFrame({"x": range(101)}), seed=0)
        >>> post.interval(0.99, kind="hdi").loc["x"].round(-1).to_dict()
        {'lower': 40.0, 'upper': 60.0}
        """
        check_choice("kind", kind, intervals.KINDS)
        lower, upper = intervals.KINDS[kind](self._sample, level)
        intervals.warn_of_few_draws(self._sample, level)
        return as_frame(self._sample, {"lower": lower, "upper": upper})

    def apply(self, f: Callable[[xr.DataArray], ArrayLike | Mapping[Any, ArrayLike]]) -> Posterior:
        """The posterior of a derived quantity: f of each draw, around f of the centre.

        Parameters
        ----------
        f : callable
            It gets an array like `draws`, and returns a DataArray, an array with one row per
            draw, or a dict of them. It is called several times, and must treat each draw
            alike and on its own. Results that are not finite are counted and reported.

        Examples
        --------
        >>> import bbdask as bb, pandas as pd
        >>> frame = pd.DataFrame({"x": range(101), "y": range(100, 201)})
        >>> post = bb.lossless(bb.Mean("x", "y"), frame, seed=0)
        >>> ratio = post.apply(lambda d: {"ratio": d.sel(term="y") / d.sel(term="x")})
        >>> ratio.summary()["estimate"].round(6).to_dict()
        {'ratio': 3.0}
        """
        from bbdask.posterior.derived import derive

        return self._derived(*derive(f, self._sample, self._run))

    def predict(self, frame: Any) -> Posterior:
        """The posterior of a regression's predicted mean, with one term for each row of `frame`.

        It is that of the mean, not of a new outcome. For `Mixed` it is the fixed part, and for
        `QuantileRegression` the quantile. With `by`, every group's fit predicts every row.

        Parameters
        ----------
        frame : table-like
            The columns on the formula's right side, and any offset's, with nothing missing and
            only levels that the fit saw. Its pandas index names the terms if that is unique, and
            else their positions do.

        Examples
        --------
        >>> import bbdask as bb, pandas as pd
        >>> data = {"x": [0, 0, 1, 1] * 50, "y": [0, 2, 1, 5] * 50}
        >>> post = bb.lossless(bb.Poisson("y ~ x"), data, seed=0)
        >>> rows = pd.DataFrame({"x": [0, 2]}, index=["low", "high"])
        >>> post.predict(rows).summary()["estimate"].round(4).to_dict()
        {'low': 1.0, 'high': 9.0}
        """
        from bbdask.posterior.predictions import predict

        return self._derived(*predict(frame, self._sample, self._run, self._design_at))

    def _derived(self, sample: Sample, run: Run, checks: list[Check]) -> Posterior:
        from bbdask.posterior.derived import inherited

        for check in checks:
            warn(check.message)
        earlier = inherited(self._diagnostics.values(), self._sample, sample)
        return Posterior(sample, run, Diagnostics([*earlier, *checks]))

    def to_xarray(self, *, center_error: bool = True) -> xr.Dataset:
        """The draws as a Dataset for ArviZ: `theta`, with dims chain, draw, term and `by`.

        Parameters
        ----------
        center_error : bool
            ArviZ knows nothing of `center_se`, so by default the draws are widened to
            include it, and their sd is √(sd² + center_se²). False gives `draws` as they are.
            With an exact centre the two are the same.

        Examples
        --------
        >>> import bbdask as bb, pandas as pd
        >>> post = bb.lossless(bb.Mean("x"), pd.DataFrame({"x": range(101)}), draws=200, seed=0)
        >>> dict(post.to_xarray()["theta"].sizes)
        {'chain': 1, 'draw': 200, 'term': 1}
        """
        sample = self._sample
        roots = widened_roots(sample) if center_error else sample.roots
        draws = as_data_array(sample, sample.estimate + roots, ("chain", "draw", "term", "theta"))
        dataset = draws.expand_dims(chain=[0]).copy().to_dataset(name="theta")
        facts = {"inference_library": "bbdask", "model": self._run.model, "method": self.method}
        return dataset.assign_attrs(facts, center_error="included" if center_error else "left out")

    def plot(
        self,
        kind: Literal["intervals", "density", "subsets", "history", "coverage"] = "intervals",
        *,
        terms: str | Sequence[str] | None = None,
        groups: Hashable | Sequence[Hashable] | None = None,
        compare: Posterior | Iterable[Posterior] | Mapping[str, Posterior] = (),
        level: float = 0.95,
    ) -> Figure:
        """Draw the posterior with Matplotlib, and return the figure.

        Parameters
        ----------
        kind : {"intervals", "density", "subsets", "history", "coverage"}
            Means with intervals; densities; each subset's own summaries; or the mean and
            interval as the run went on, against time or against sample coverage.
        terms, groups : list, optional
            The terms and the `by` values to show, in this order. All by default.
        compare : Posterior, or a list or dict of them
            Others to show alongside. A dict's keys are their labels.
        level : float
            The probability inside the intervals.

        Examples
        --------
        >>> import bbdask as bb, pandas as pd
        >>> post = bb.lossless(bb.Mean("x"), pd.DataFrame({"x": range(101)}), seed=0)
        >>> len(post.plot("density").axes)
        1
        """
        require("matplotlib.pyplot", "plot", "plotting")
        from bbdask.posterior.plots import plot

        named = compare.items() if isinstance(compare, Mapping) else None
        others = compare if isinstance(compare, Iterable) else [compare]
        sources = []
        for label, other in [(None, self), *(named or ((None, each) for each in others))]:
            if not isinstance(other, Posterior):
                raise InputTypeError(f"compare= takes posteriors, not {type(other).__name__}")
            name = other.method if label is None else str(label)
            sources.append(Plotted(name, other._sample, other._run, level))
        if named and any(other is self for _, other in named):
            del sources[0]
        return plot(kind, sources, terms, groups, level)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write everything to one file, which `bbdask.load` opens.

        The file appears whole or not at all, and replaces another only with `overwrite=True`.

        Examples
        --------
        >>> import bbdask as bb, pandas as pd, tempfile
        >>> post = bb.lossless(bb.Mean("x"), pd.DataFrame({"x": range(101)}), seed=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     post.save(f"{folder}/mean.bbdask")
        ...     bb.load(f"{folder}/mean.bbdask").draws.equals(post.draws)
        True
        """
        archive.write(path, (self._sample, self._run, self._diagnostics), overwrite)

    def __repr__(self) -> str:
        return display.text(self._sample, self._run, self._diagnostics)

    def _repr_html_(self) -> str:
        return display.html(self._sample, self._run, self._diagnostics)


def record_of(posterior: Posterior) -> tuple[Sample, Run]:
    """What a posterior holds, for bbdask's other layers. It is no part of the public API."""
    return posterior._sample, posterior._run
