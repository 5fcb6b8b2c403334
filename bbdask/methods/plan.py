"""Each method's forecast, side by side."""

from dataclasses import asdict
from typing import Any, Unpack

import pandas as pd

from bbdask.functionals.joint import Model
from bbdask.methods.base.method import ranked_methods, specification
from bbdask.methods.base.public import public
from bbdask.methods.blbb import BLBB
from bbdask.methods.planning.planner import PILOT_SECONDS, Planner
from bbdask.methods.setup.options import RowOptions, SizeOptions
from bbdask.runtime.engine import Engine
from bbdask.runtime.process import tuned_process


class PlanOptions(RowOptions, SizeOptions, total=False):
    budget: float | None
    draws: int | None


@public(BLBB)  # for its defaults
def plan(functional: Model, data: Any, **options: Unpack[PlanOptions]) -> pd.DataFrame:
    """Predict what each method would do with these arguments, on the present workers.

    A pilot times the fit and the draws on a sample of the rows, for about a second. If the
    sample cannot be fitted, the table is counted and random rows of its width are timed.

    Parameters
    ----------
    functional, data, cluster, weights, counts, strata, by, where, prior
        As for `lossless`.
    budget, draws, subset_size, gamma, shuffled
        As for the methods. Each method reads `draws` in its own way.

    Returns
    -------
    pandas.DataFrame
        A row for each of ``lossless``, ``blbb``, ``sdbb`` and, but for a `Statistic`,
        ``bucketed``: `seconds`, `memory` (bytes in one task), `coverage`, `subset_size`, `draws`
        (in all), and `feasible`, which is False if the method would overrun the budget or the
        memory.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> bb.plan(bb.Mean(), np.arange(10_000.0), gamma=0.75)["subset_size"].tolist()
    [10000, 1000, 1000, 10000]
    """
    methods = [
        kind.of(functional, options) for kind in ranked_methods(specification(functional, options))
    ]
    with tuned_process():
        planner = Planner(Engine(), methods[0].spec, methods[0].spec.rows_of(data), PILOT_SECONDS)
        forecasts = [asdict(method.forecast(planner)) for method in methods]
    return pd.DataFrame(forecasts, pd.Index([method.name for method in methods], name="method"))
