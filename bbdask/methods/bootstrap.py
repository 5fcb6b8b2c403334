"""The front door: the exact answer where it can be had, else the better approximation."""

import os
from dataclasses import replace
from typing import Any, Literal

from dask.utils import format_bytes

from bbdask.data.sources import table as as_table
from bbdask.data.table import Table
from bbdask.errors import InputError
from bbdask.functionals.protocol import Functional
from bbdask.methods import memory, options
from bbdask.methods.approximate import Approximation
from bbdask.methods.lossless import Lossless
from bbdask.methods.options import Common
from bbdask.methods.plan import PILOT_SECONDS, Forecast, Planner
from bbdask.methods.prior import DirichletProcess
from bbdask.methods.sizing import Subsetting
from bbdask.runtime import lazy
from bbdask.runtime.engine import Engine
from bbdask.runtime.process import tuned_process

# BLBB's widths are the more accurate, so SDBB must see this many times the rows, with this
# many draws, to be chosen for its better centre.
SDBB_COVERAGE_GAIN, SDBB_ENOUGH_DRAWS = 1.5, 300
# Lossless cannot stop early, so its forecast must leave some of the budget spare.
LOSSLESS_MARGIN = 1.15


@options.explains_options
def bootstrap(
    functional: Functional,
    data: Any,
    *,
    budget: float | None = None,
    draws: int | None = None,
    tolerance: float | None = None,
    shuffled: bool = False,
    seed: int | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    by: str | None = None,
    prior: DirichletProcess | None = None,
    missing: Literal["drop", "raise"] = "drop",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    compute: bool = True,
) -> Any:
    """The Bayesian bootstrap by the best method that fits the time and the memory.

    That is `lossless` if it can finish. Otherwise a pilot chooses `blbb` or `sdbb`. The result's
    `reason` says why, and its `replay` is the call that repeats it.

    Parameters
    ----------
    functional, data
        As for `lossless`.
    budget : float, optional
        Seconds, from the call.
    draws : int, optional
        For `lossless` and `sdbb`. `blbb` takes 100 in each subset.
    shuffled : bool, default False
        As for `blbb`.
    tolerance, seed, cluster, weights, by, prior, missing, checkpoint, progress, compute
        As for `lossless`.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> bb.bootstrap(bb.Mean(), np.arange(1000.0), seed=0).method
    'lossless'
    """
    common, own = Common.among(locals())
    engine, table = common.engine(), as_table(own.pop("data"))
    compute = options.flag(own.pop("compute"), "compute")
    how = Subsetting.checked("sdbb", **own)
    if compute:
        return _choose(engine, common, table, how).run(engine, table)
    if budget is not None:
        raise InputError("budget runs from the call, so it cannot go with compute=False")
    if functional.out_of_core:
        return _choose(engine, common, table, how).delayed(table)

    def later() -> Any:
        engine = common.engine()
        return _choose(engine, common, table, how).run(engine, table)

    return lazy.deferred(later)


def _choose(
    engine: Engine, common: Common, table: Table, how: Subsetting
) -> Lossless | Approximation:
    exact = Lossless(common, how.draws, how.tolerance, how.budget)
    subsets = {"blbb": replace(how, method="blbb", draws=None), "sdbb": how}
    earlier = engine.checkpoint and engine.checkpoint.recall("method")
    if earlier in subsets:
        return Approximation(common, subsets[earlier], f"The checkpoint is of {earlier}.")
    if earlier or (how.budget is None and _fits_in_memory(engine, common, table)):
        reason = (
            "The checkpoint is of lossless." if earlier else "No budget was set, so it is exact."
        )
        return replace(exact, reason=reason)

    seconds = PILOT_SECONDS if how.budget is None else min(PILOT_SECONDS, how.budget / 100)
    with tuned_process():
        planner = Planner(engine, common, table, seconds)
        whole = planner.lossless(len(exact.first_draws), None)
        left = how.budget and max(how.budget - engine.elapsed, 1e-3)
        cost = f"Lossless was forecast to take {whole.seconds:.2g} s"
        if whole.feasible and (left is None or LOSSLESS_MARGIN * whole.seconds <= left):
            return replace(exact, reason=f"{cost}, which fits.")
        forecasts = {
            name: planner.subsets(replace(of, budget=left)) for name, of in subsets.items()
        }
    name, why = _better(forecasts["blbb"], forecasts["sdbb"])
    if not whole.feasible:
        cost = f"Lossless would need {format_bytes(whole.memory)} in one task"
    elif not forecasts[name].feasible and whole.seconds <= forecasts[name].seconds:
        return replace(exact, reason=f"{cost}, and nothing else would be quicker.")
    return Approximation(common, subsets[name], f"{cost}. {why}")


def _fits_in_memory(engine: Engine, common: Common, table: Table) -> bool:
    """True where it is plain without a pilot."""
    if common.functional.out_of_core:
        return True
    needed = len(table) * 8 * ((1 + memory.COPIES) * len(table.columns) + 4)
    return needed <= memory.ALWAYS_FITS or needed <= engine.task_memory


def _better(blbb: Forecast, sdbb: Forecast) -> tuple[str, str]:
    shares = f"BLBB would see {blbb.coverage:.0%} of the rows and SDBB {sdbb.coverage:.0%}"
    if blbb.feasible != sdbb.feasible:
        name = "blbb" if blbb.feasible else "sdbb"
        return name, f"Only {name.upper()} could give an answer in time."
    if sdbb.coverage < SDBB_COVERAGE_GAIN * blbb.coverage:
        return "blbb", f"{shares}, and BLBB's widths are the more accurate."
    if sdbb.draws < SDBB_ENOUGH_DRAWS:
        return "blbb", f"{shares}, but SDBB would get only {sdbb.draws} draws."
    return "sdbb", f"{shares}, so SDBB's centre is the better known."
