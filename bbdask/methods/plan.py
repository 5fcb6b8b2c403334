"""Forecasts of each method's time, memory and coverage, from a short pilot."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from bbdask.data.chunking import lengths_of
from bbdask.data.sources import table as as_table
from bbdask.data.table import Table
from bbdask.errors import InputError
from bbdask.functionals.protocol import Functional
from bbdask.methods import memory, options
from bbdask.methods.arrangement import as_shuffled
from bbdask.methods.batched import subsets_at_once
from bbdask.methods.lossless import DRAWS
from bbdask.methods.options import Common
from bbdask.methods.pilot import Costs, Trial
from bbdask.methods.pooling import CHECK_CELLS, pooling_sweeps
from bbdask.methods.prior import DirichletProcess
from bbdask.methods.problem import Problem, set_up
from bbdask.methods.roles import Roles
from bbdask.methods.rows import reader_for
from bbdask.methods.sizing import Subsetting
from bbdask.methods.whole import slice_rows, whole_table
from bbdask.runtime.engine import Engine
from bbdask.runtime.process import tuned_process

PILOT_SECONDS = 0.15
SMALL_CELLS = 2**20
# The steps that a pilot does not run, in seconds, as measured on the benchmarks' machine.
SHUFFLE_PER_ROW, SHUFFLE_PER_CELL, COUNT_PER_CELL = 8e-8, 1.5e-8, 1.5e-9
PER_SUBSET, PER_ROOT = 2.5e-4, 2e-7


@options.explains_options
def plan(
    functional: Functional,
    data: Any,
    *,
    budget: float | None = None,
    draws: int | None = None,
    subset_size: int | None = None,
    gamma: float | None = None,
    shuffled: bool = False,
    cluster: str | None = None,
    weights: str | None = None,
    by: str | None = None,
    prior: DirichletProcess | None = None,
) -> pd.DataFrame:
    """Predict what each method would do with these arguments, on the present workers.

    A pilot times the fit and the draws on a sample of the rows, for about a second. If the
    sample cannot be fitted, the table is counted and random rows of its width are timed.

    Parameters
    ----------
    functional, data, budget, draws, subset_size, gamma, shuffled, cluster, weights, by, prior
        As for the methods. Each method reads `draws` in its own way.

    Returns
    -------
    pandas.DataFrame
        A row for each of ``lossless``, ``blbb`` and ``sdbb``: `seconds`, `memory` (bytes in
        one task), `coverage`, `subset_size`, `draws` (in all), and `feasible`, which is False
        if the method would overrun the budget or the memory.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> bb.plan(bb.Mean(), np.arange(10_000.0), gamma=0.75)["subset_size"].tolist()
    [10000, 1000, 1000]
    """
    common, own = Common.among(locals())
    table = as_table(own.pop("data"))
    how = Subsetting.checked("blbb", **own)
    with tuned_process():
        planner = Planner(Engine(), common, table, PILOT_SECONDS)
        forecasts = {
            "lossless": planner.lossless(how.draws or DRAWS, how.budget),
            **{name: planner.subsets(replace(how, method=name)) for name in ("blbb", "sdbb")},
        }
    rows = [asdict(forecast) for forecast in forecasts.values()]
    return pd.DataFrame(rows, index=pd.Index(list(forecasts), name="method"))


@dataclass(frozen=True, kw_only=True)
class Forecast:
    seconds: float
    memory: int
    coverage: float
    subset_size: int
    draws: int
    feasible: bool


class Planner:
    """Forecasts for one functional and table. Each runs a trial of about `seconds`."""

    def __init__(self, engine: Engine, common: Common, table: Table, seconds: float) -> None:
        self.engine, self.common, self.seconds = engine, common, seconds
        self.roles = Roles.of(common, table.schema)
        self.reader = reader_for(table, self.roles.columns)
        if self.reader.edges is None:
            table = table.narrowed(self.roles.columns).with_lengths()
            self.reader = reader_for(table, self.roles.columns)
        self.table, self.lengths = table, lengths_of(self.reader.edges or ())
        self.rows, self.workers = sum(self.lengths), engine.workers
        if not self.rows:
            raise InputError("the data has no rows")

    def _trial(self, draws: int, *, exact: bool = False) -> Trial:
        return Trial(self.common, self.roles, self.table.schema, draws, self.seconds, exact)

    def _costs(self, trial: Trial, rows: int) -> Costs:
        return trial.run(
            self.engine,
            self.reader,
            rows,
            in_memory=self.table.in_memory,
            whole=lambda: self._whole,
        )

    @cached_property
    def _whole(self) -> Problem:
        """The model on all rows. A small table is also fitted, to raise a fault that is real."""
        engine = Engine()  # with no checkpoint, whose rounds are the run's
        problem, reader = set_up(engine, self.common, self.table)
        if self.rows * problem.view.width <= SMALL_CELLS:
            gather = self.common.functional.subjects
            with whole_table(engine, problem, self.table, reader, gather) as (whole, reader):
                whole.fit(engine, reader)
        return problem

    def _cores(self, tasks: float) -> float:
        """The speed-up on tasks of one size."""
        return tasks / math.ceil(tasks / self.workers)

    def _preparing(self, costs: Costs, shuffle: bool) -> float:
        columns, cores = len(self.roles.columns), self._cores(len(self.lengths))
        seconds = 8 * costs.latency
        if self.table.profile(self.roles.columns) is None:
            seconds += self.rows * (costs.read.per_row + COUNT_PER_CELL * columns) / cores
        if shuffle:
            each = costs.read.per_row + SHUFFLE_PER_ROW + SHUFFLE_PER_CELL * columns
            seconds += self.rows * each / (1 if self.table.in_memory else cores)
        return seconds

    def _fits(self, needed: int, seconds: float, budget: float | None) -> bool:
        in_time = budget is None or seconds <= 1.1 * budget
        return in_time and (needed <= memory.ALWAYS_FITS or needed <= self.engine.task_memory)

    def lossless(self, draws: int, budget: float | None) -> Forecast:
        functional = self.common.functional
        tried = draws if functional.out_of_core else min(draws, 4)
        tried = min(tried, 1024)
        rows = self.rows
        costs = self._costs(self._trial(tried, exact=True), rows)
        sweeps = costs.fit_sweeps + costs.root_sweeps
        # The checks cost about two sweeps of the fit.
        work = (
            sweeps * (costs.read(rows) + costs.encode(rows))
            + costs.fit(rows) * (1 + 2 / costs.fit_sweeps)
            + costs.roots(rows) * draws / tried
        )
        cores = self._cores(len(self.lengths)) if functional.out_of_core else self.workers
        gather = functional.subjects is not None and self.table.cluster != self.common.unit
        seconds = self._preparing(costs, gather) + work / cores + sweeps * costs.latency
        view, held = costs.view, max(self.lengths)
        if functional.out_of_core:
            sums = functional.draw_sums(view.width, draws) * view.group_count
            needed = 8 * held * len(self.roles.columns) + 3 * 8 * sums
            needed += min(held, slice_rows(view)) * memory.row_bytes(view)
        else:
            needed = rows * memory.row_bytes(view)
        return Forecast(
            seconds=seconds,
            memory=needed,
            coverage=1.0,
            subset_size=rows,
            draws=draws,
            feasible=self._fits(needed, seconds, budget),
        )

    def subsets(self, how: Subsetting) -> Forecast:
        ready = as_shuffled(self.common, self.table, self.reader, how.shuffled)
        units = ready.ruler.units if ready else self.rows
        native = ready.native_size if ready else None
        size = how.asked_size(units, "unit")
        guess = size or how.default_size(units, native, 1)
        trial = self._trial(how.draws_each)
        costs = self._costs(trial, guess * self.rows // units)
        if not ready and self.common.unit is not None:
            units = costs.units_among(self.rows)
            size = how.asked_size(max(units, how.subset_size or 0), "unit")
        before = self._preparing(costs, shuffle=not ready)
        if size is None:
            size = how.default_size(units, native, costs.view.width)
            size = memory.units_that_fit(self.engine, costs.view, size, self.rows / units)
            if how.budget is not None:
                left = how.budget - before
                size = how.affordable_size(size, units, self.rows, costs, left, self.workers)
        rows, all_subsets = size * self.rows / units, math.ceil(units / size)
        most = all_subsets if how.method == "blbb" else how.most_sdbb_draws
        each = costs.subset(rows)
        at_once = subsets_at_once(self.common, costs.view, how.draws_each, self.reader, rows)
        if repeats := min(16, int(2 * self.seconds / (each * at_once))):
            rehearsed = trial.rehearse(self.engine, self.reader, int(rows), at_once, repeats)
            each = each if math.isnan(rehearsed) else rehearsed

        def covered(count: int) -> float:
            if how.method == "blbb":
                return count / all_subsets
            return 1 - (1 - size / units) ** count

        def total(count: int) -> float:
            seen, sweep = covered(count) * self.rows, costs.sweep_per_row
            after = seen * pooling_sweeps(costs.fit_sweeps) + 1.5 * min(
                seen, CHECK_CELLS / costs.view.width
            )
            work = count * each + seen * costs.fit.per_row / costs.fit_sweeps
            serial = count * (PER_SUBSET + PER_ROOT * how.draws_each * costs.terms)
            return before + (work + after * sweep) / self._cores(count) + serial

        count = most
        while how.budget is not None and count > how.least_subsets and total(count) > how.budget:
            count = max(how.least_subsets, int(count * 0.98))
        needed = int(at_once * rows * memory.row_bytes(costs.view))
        return Forecast(
            seconds=total(count),
            memory=needed,
            coverage=covered(count),
            subset_size=size,
            draws=count * how.draws_each,
            feasible=self._fits(needed, total(count), how.budget),
        )
