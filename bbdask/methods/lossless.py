"""The full Bayesian bootstrap, exact and out of core."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np
from dask.delayed import Delayed

from bbdask.data.table import Table
from bbdask.functionals.joint import Model
from bbdask.functionals.linalg.gather import draw_batches
from bbdask.methods.base.every_row import Drawn, EveryRowMethod, FittedTable, fitted_table
from bbdask.methods.base.public import public
from bbdask.methods.passes.fits import fitted, over_chunks, resumed
from bbdask.methods.passes.sandwich import influence_sums
from bbdask.methods.passes.sweeper import Sweeper, open_and_visit, reader_for
from bbdask.methods.passes.whole import WholeTable, prior_pieces, table_pieces
from bbdask.methods.planning.planner import Forecast, Planner
from bbdask.methods.setup import memory
from bbdask.methods.setup.options import RunOptions
from bbdask.posterior.result import Posterior
from bbdask.rounds import Name, Program, Sweep
from bbdask.runtime import lazy
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Work


class LosslessOptions(RunOptions, total=False):
    tolerance: float | None


def _resample(state: FittedTable, draws: range) -> Program[dict[Name, Any]]:
    """These draws' roots and, with the first of them, the influence sums for the checks."""
    clustered, programs = state.whole.problem.clustered, dict[Name, Program[Any]]()
    for group, fit in fitted(state.fits).items():
        programs[group, "roots"] = fit.roots(np.arange(draws.start, draws.stop))
        if draws.start == 0 and state.whole.problem.spec.strata is None:  # they know no strata
            programs[group, "spread"] = influence_sums(fit, clustered, state.whole.gathered)
    return over_chunks(programs)


@dataclass(frozen=True, kw_only=True)
class Lossless(EveryRowMethod):
    name, rank = "lossless", 0

    def run(self, engine: Engine, table: Table) -> Posterior:
        problem, reader, first_total = self.set_up_ahead(engine, table)
        problem = self.with_design(engine, problem, table)
        with fitted_table(engine, problem, table, reader, first_total) as (rows, state):
            return self.draw(rows, state)

    def draw(
        self, rows: Sweeper[WholeTable], state: FittedTable, first_total: Any = None
    ) -> Posterior:
        """Make the draws and report. A lazy run has made their first sweep already."""

        carried = sum(fit.state_per_draw for fit in fitted(state.fits).values())

        def batch(draws: range) -> dict[Name, Any]:
            program = resumed(_resample(state, draws), first_total)
            sweeper = replace(rows, pieces=[*rows.pieces, *prior_pieces(self.spec.prior, draws)])
            if not carried:
                return sweeper.run(program, "drawing", save=True)
            request = "draws", draws.start, draws.stop, state.fits
            return rows.engine.once(request, partial(sweeper.run, program, "drawing"))

        def some(draws: range) -> Drawn:
            runs = draw_batches(len(draws), carried) if carried else [slice(None)]
            first, *others = (batch(draws[run]) for run in runs)
            roots = {
                group: np.concatenate([value, *(one[group, what] for one in others)])
                if others
                else value
                for (group, what), value in first.items()
                if what == "roots"
            }
            return roots, {g: sums[1.0] for (g, _), sums in first.items() if isinstance(sums, dict)}

        return self.draw_and_report(rows.engine, state, some)

    def lazy(self, table: Table) -> Delayed:
        """A task to fit, one for each chunk's share of the draws, and one to finish."""
        columns = self.columns(table)
        staged = not (self.spec.functional.subjects or self.spec.absorbs or self.spec.has_design)
        if not staged or self.checkpoint or self.tolerance:
            return super().lazy(table)
        reader = reader_for(table, columns)
        if not lazy.can_stage(reader.graph):
            return super().lazy(table)

        def fit() -> FittedTable:
            engine = Engine()
            problem, own_reader = self.set_up(engine, table)
            with fitted_table(engine, problem, table, own_reader) as (_, state):
                return replace(state, elapsed=engine.elapsed)

        def finish(state: FittedTable, total: Any) -> Posterior:
            return self.draw(state.whole.sweeper(Engine(), reader), state, total)

        pieces = [*table_pieces(reader), *prior_pieces(self.spec.prior, self.first_draws)]
        return lazy.staged(fit, self._first_work, pieces, reader.graph, finish)

    def _first_work(self, state: FittedTable) -> Work:
        request = next(_resample(state, self.first_draws))
        assert isinstance(request, Sweep)
        return partial(open_and_visit, state.whole, request.visit)

    def forecast(self, planner: Planner) -> Forecast:
        functional, rows, draws = self.spec.functional, planner.rows, len(self.first_draws)
        costs, tried = self.pilot_costs(planner)
        sweeps = costs.fit_sweeps + costs.root_sweeps
        # The checks cost about two sweeps of the fit.
        work = (
            sweeps * (costs.read(rows) + costs.encode(rows))
            + costs.fit(rows) * (1 + 2 / costs.fit_sweeps)
            + costs.roots(rows) * draws / tried
        )
        cores = planner.cores(len(planner.lengths)) if functional.out_of_core else planner.workers
        seconds = planner.setting_up(costs, self.must_gather(planner))
        seconds += work / cores + sweeps * costs.latency
        problem = costs.problem
        needed = rows * memory.row_bytes(problem)
        if functional.out_of_core:
            sums = functional.draw_sums(problem.width, draws) * problem.groups.count
            needed = memory.sweep_bytes(problem, max(planner.lengths)) + 3 * 8 * sums
        return planner.forecast(seconds, needed, 1.0, rows, draws, self.budget)


@overload
def lossless(
    functional: Model,
    data: Any,
    *,
    compute: Literal[True] = True,
    **options: Unpack[LosslessOptions],
) -> Posterior: ...
@overload
def lossless(
    functional: Model,
    data: Any,
    *,
    compute: Literal[False],
    **options: Unpack[LosslessOptions],
) -> Delayed: ...
@overload
def lossless(
    functional: Model, data: Any, *, compute: bool, **options: Unpack[LosslessOptions]
) -> Posterior | Delayed: ...
@public(Lossless)
def lossless(
    functional: Model, data: Any, *, compute: bool = True, **options: Unpack[LosslessOptions]
) -> Posterior | Delayed:
    """The exact Bayesian bootstrap: each draw refits under independent Exp(1) weights.

    A weight is a function of the seed, the draw, and the row's position (or its cluster's id),
    so the result does not depend on chunks, workers or the scheduler.

    Parameters
    ----------
    functional : Functional, or a dict of them
        What to estimate, such as ``bb.Linear("y ~ x")``. Those of a dict are drawn jointly and in
        the same passes, each on its own complete rows, with terms named ``"name: term"``.
    data : table-like
        Anything that `bbdask.table` takes.
    draws : int, default 1000
        The number of posterior draws; with `tolerance`, the most.
    seed : int, optional
        If not given, one is chosen and recorded in the result.
    cluster : str, optional
        A column whose equal values share a weight.
    weights : str, optional
        A column of sampling weights, which multiply the random ones.
    counts : str, optional
        A column with the number of separate observations that each row stands for. The posterior
        is that of the table with the rows repeated.
    strata : str, optional
        A column whose values are a survey's strata. Rows, or clusters, are resampled within each.
    by : str or list of str, optional
        Columns with up to 1,000 combinations of values: one posterior for each, drawn jointly.
    where : str, optional
        A condition, such as ``"(age >= 18) & ~bot"``. Only the rows in which it holds are used.
    prior : DirichletProcess, optional
        Without one, the prior has no weight.
    missing : {"drop", "raise"}
        What to do with rows that lack a needed value. Dropped rows are counted.
    tolerance : float, optional
        Draw until the Monte Carlo errors of the sd and the interval are at most this share
        of the sd and the interval's length.
    checkpoint : path, optional
        A folder for finished work. The same call resumes from it.
    progress : bool, optional
        By default, a bar shows in terminals and notebooks.
    compute : bool, default True
        If False, read nothing and give a Dask `Delayed` that computes to the result.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> post = bb.lossless(bb.Mean(), np.arange(101.0), seed=0)
    >>> post.draws.shape, round(post.summary().loc["x0", "sd"])
    ((1000, 1), 3)
    """
    return Lossless.of(functional, options).call(data, compute)
