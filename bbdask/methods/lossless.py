"""The full Bayesian bootstrap, exact and out of core."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np
from dask.delayed import Delayed

from bbdask.data.table import Table
from bbdask.functionals.protocol import Functional
from bbdask.methods.base.method import DRAWS, Method
from bbdask.methods.base.public import public
from bbdask.methods.diagnostics import general
from bbdask.methods.diagnostics.scarcity import scarcity
from bbdask.methods.passes.cells import Cell, FewUnits
from bbdask.methods.passes.fits import (
    Fits,
    errors_among,
    fitted,
    over_chunks,
    require_a_fit,
    resumed,
    sample_of,
    stacked,
)
from bbdask.methods.passes.sandwich import InfluenceSums, influence_sums
from bbdask.methods.passes.sweeper import Sweeper, open_and_visit, reader_for
from bbdask.methods.passes.whole import (
    WholeTable,
    fit_whole,
    prior_pieces,
    slice_rows,
    table_pieces,
    whole_table,
)
from bbdask.methods.planning.planner import Forecast, Planner
from bbdask.methods.setup import memory
from bbdask.methods.setup.options import MAX_DRAWS, RunOptions, max_draws_for
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.posterior.record import Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.rounds import Name, Program, Sweep
from bbdask.runtime import lazy
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Work


class LosslessOptions(RunOptions, total=False):
    tolerance: float | None


@dataclass(frozen=True)
class _FittedTable:
    """A run between its fit and its draws."""

    whole: WholeTable
    fits: Fits
    cells: dict[Cell, FewUnits]
    #: The seconds already spent, when the rest runs in another task.
    elapsed: float = 0.0

    def resample(self, draws: range) -> Program[dict[Name, Any]]:
        """These draws' roots and, with the first of them, the influence sums for the checks."""
        clustered, programs = self.whole.problem.clustered, dict[Name, Program[Any]]()
        for group, fit in fitted(self.fits).items():
            programs[group, "roots"] = fit.roots(np.arange(draws.start, draws.stop))
            if draws.start == 0:
                programs[group, "spread"] = influence_sums(fit, clustered, self.whole.gathered)
        return over_chunks(programs)


@dataclass(frozen=True, kw_only=True)
class Lossless(Method):
    """It cannot stop early, so a `budget` only says when to warn."""

    name, rank = "lossless", 0

    def run(self, engine: Engine, table: Table) -> Posterior:
        problem, reader = self.set_up(engine, table)
        with whole_table(engine, problem, table, reader) as rows:
            return self._draw(rows, _FittedTable(rows.context, *fit_whole(rows)))

    @property
    def _first_draws(self) -> range:
        if self.tolerance is None:
            return range(self.draws or DRAWS)
        # A normal posterior's sd has the relative error 1/√(2·draws).
        return range(min(self.draws or MAX_DRAWS, max(200, int(0.5 / self.tolerance**2))))

    def _further_draws(self, sample: Sample) -> range:
        done = len(sample.roots)
        if self.tolerance is None or (error := general.relative_error(sample)) <= self.tolerance:
            return range(0)
        wanted = int(done * min(4, 1.1 * (error / self.tolerance) ** 2))
        return range(done, min(wanted, self.draws or max_draws_for(self.tolerance)))

    def _draw(
        self, rows: Sweeper[WholeTable], state: _FittedTable, first_total: Any = None
    ) -> Posterior:
        """Make the draws and report. A lazy run has made their first sweep already."""
        problem, fits, draws = state.whole.problem, dict(state.fits), self._first_draws
        terms, groups = require_a_fit(problem, fits).terms, problem.groups.count
        roots, steps = [], []
        sums: dict[int, InfluenceSums] = {}
        while draws:
            memory.require_room_for_draws(draws.stop, groups * len(terms))
            program = state.resample(draws)
            if first_total is not None:
                program = resumed(program, first_total)
            sweeper = replace(rows, pieces=[*rows.pieces, *prior_pieces(self.spec.prior, draws)])
            found = sweeper.run(program, "drawing", save=True)
            own = {group: value for (group, what), value in found.items() if what == "roots"}
            fits |= errors_among(own)
            sums |= {g: value[1.0] for (g, _), value in found.items() if isinstance(value, dict)}
            roots.append(stacked(own, groups, (len(draws), len(terms))))
            sample = sample_of(problem, fits, np.concatenate(roots))
            elapsed = state.elapsed + rows.engine.elapsed
            steps.append(
                Step(elapsed=elapsed, coverage=1.0, draws=draws.stop, estimate=sample.estimate)
            )
            draws = self._further_draws(sample)
        checks = [*scarcity(problem, state.cells), *general.of_exact_run(problem, sample, sums)]
        return self.report(rows.engine, problem, fits, sample, checks, steps=steps)

    def lazy(self, table: Table) -> Delayed:
        """A task to fit, one for each chunk's share of the draws, and one to finish."""
        columns = ColumnRoles.of(self.spec, table.schema).columns
        if self.spec.functional.subjects or self.checkpoint or self.tolerance:
            return super().lazy(table)
        reader = reader_for(table, columns)
        if not lazy.can_stage(reader.graph):
            return super().lazy(table)

        def fit() -> _FittedTable:
            engine = Engine()
            problem, own_reader = self.set_up(engine, table)
            with whole_table(engine, problem, table, own_reader) as rows:
                return _FittedTable(rows.context, *fit_whole(rows), engine.elapsed)

        def finish(state: _FittedTable, total: Any) -> Posterior:
            return self._draw(state.whole.sweeper(Engine(), reader), state, total)

        pieces = [*table_pieces(reader), *prior_pieces(self.spec.prior, self._first_draws)]
        return lazy.staged(fit, self._first_work, pieces, reader.graph, finish)

    def _first_work(self, state: _FittedTable) -> Work:
        request = next(state.resample(self._first_draws))
        assert isinstance(request, Sweep)
        return partial(open_and_visit, state.whole, request.visit)

    def forecast(self, planner: Planner) -> Forecast:
        functional, rows, draws = self.spec.functional, planner.rows, len(self._first_draws)
        tried = min(draws, 1024 if functional.out_of_core else 4)
        costs = planner.costs(planner.pilot(tried, exact=True), rows)
        sweeps = costs.fit_sweeps + costs.root_sweeps
        # The checks cost about two sweeps of the fit.
        work = (
            sweeps * (costs.read(rows) + costs.encode(rows))
            + costs.fit(rows) * (1 + 2 / costs.fit_sweeps)
            + costs.roots(rows) * draws / tried
        )
        cores = planner.cores(len(planner.lengths)) if functional.out_of_core else planner.workers
        gather = functional.subjects is not None and planner.table.cluster != self.spec.unit
        seconds = planner.setting_up(costs, gather) + work / cores + sweeps * costs.latency
        problem, held = costs.problem, max(planner.lengths)
        needed = rows * memory.row_bytes(problem)
        if functional.out_of_core:
            sums = functional.draw_sums(problem.width, draws) * problem.groups.count
            needed = 8 * held * len(planner.roles.columns) + 3 * 8 * sums
            needed += min(held, slice_rows(problem)) * memory.row_bytes(problem)
        return planner.forecast(seconds, needed, 1.0, rows, draws, self.budget)


@overload
def lossless(
    functional: Functional,
    data: Any,
    *,
    compute: Literal[True] = True,
    **options: Unpack[LosslessOptions],
) -> Posterior: ...
@overload
def lossless(
    functional: Functional,
    data: Any,
    *,
    compute: Literal[False],
    **options: Unpack[LosslessOptions],
) -> Delayed: ...
@overload
def lossless(
    functional: Functional, data: Any, *, compute: bool, **options: Unpack[LosslessOptions]
) -> Posterior | Delayed: ...
@public(Lossless)
def lossless(
    functional: Functional, data: Any, *, compute: bool = True, **options: Unpack[LosslessOptions]
) -> Posterior | Delayed:
    """The exact Bayesian bootstrap: each draw refits under independent Exp(1) weights.

    A weight is a function of the seed, the draw, and the row's position (or its cluster's id),
    so the result does not depend on chunks, workers or the scheduler.

    Parameters
    ----------
    functional : Functional
        What to estimate, such as ``bb.Linear("y ~ x")``.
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
    by : str, optional
        A column with up to 1,000 values: one posterior for each, drawn jointly.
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
