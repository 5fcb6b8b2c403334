"""What every method's forecast needs: the table's shape, pilots, and the cost of setting up."""

import math
from dataclasses import dataclass
from functools import cached_property

from bbdask.data.chunking import lengths_of
from bbdask.data.table import Table
from bbdask.errors import InputError
from bbdask.methods.passes.first import set_up
from bbdask.methods.passes.sweeper import reader_for
from bbdask.methods.passes.whole import fit_whole, whole_table
from bbdask.methods.planning.pilot import Pilot, PilotCosts
from bbdask.methods.setup import memory
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.setup.specification import Specification
from bbdask.runtime.engine import Engine

PILOT_SECONDS = 0.15
SMALL_CELLS = 2**20
# The steps that a pilot does not run, in seconds, as measured on the benchmarks' machine.
SHUFFLE_PER_ROW, SHUFFLE_PER_CELL, COUNT_PER_CELL = 8e-8, 1.5e-8, 1.5e-9


@dataclass(frozen=True)
class Forecast:
    """A row of `plan`'s table."""

    seconds: float
    memory: int
    coverage: float
    subset_size: int
    draws: int
    feasible: bool


class Planner:
    """Serves the forecasts for one functional and table. A pilot takes about `seconds`."""

    def __init__(self, engine: Engine, spec: Specification, table: Table, seconds: float) -> None:
        self.engine, self.spec, self.seconds = engine, spec, seconds
        self.roles = ColumnRoles.of(spec, table.schema)
        self.reader = reader_for(table, self.roles.columns)
        if self.reader.edges is None:
            table = table.narrowed(self.roles.columns).with_lengths()
            self.reader = reader_for(table, self.roles.columns)
        self.table, self.lengths = table, lengths_of(self.reader.edges or ())
        self.rows, self.workers = sum(self.lengths), engine.workers
        self._costs: dict[tuple[int, bool, int], PilotCosts] = {}
        if not self.rows:
            raise InputError("the data has no rows")

    def pilot(self, draws: int, *, exact: bool = False) -> Pilot:
        return Pilot(self.spec, self.roles, draws, self.seconds, exact)

    def costs(self, pilot: Pilot, rows: int) -> PilotCosts:
        """What the pilot finds on up to about so many rows."""
        if (key := (pilot.draws, pilot.exact, rows)) not in self._costs:
            in_memory = self.table.in_memory
            found = pilot.run(self.engine, self.reader, rows, in_memory, lambda: self._whole)
            self._costs[key] = found
        return self._costs[key]

    @cached_property
    def _whole(self) -> Problem:
        """The model on all rows. A small table is also fitted, to raise a fault that is real."""
        engine = Engine()  # with no checkpoint, whose rounds are the run's
        problem, reader = set_up(engine, self.spec, self.table)
        if self.rows * problem.width <= SMALL_CELLS:
            with whole_table(engine, problem, self.table, reader) as rows:
                fit_whole(rows)
        return problem

    def cores(self, tasks: float) -> float:
        """The speed-up on tasks of one size."""
        return tasks / math.ceil(tasks / self.workers)

    def setting_up(self, costs: PilotCosts, shuffle: bool) -> float:
        """The seconds to count the rows, and to shuffle them if need be."""
        columns, cores = len(self.roles.columns), self.cores(len(self.lengths))
        seconds = 8 * costs.latency
        if self.table.profile(self.roles.columns) is None:
            seconds += self.rows * (costs.read.per_row + COUNT_PER_CELL * columns) / cores
        if shuffle:
            each = costs.read.per_row + SHUFFLE_PER_ROW + SHUFFLE_PER_CELL * columns
            seconds += self.rows * each / (1 if self.table.in_memory else cores)
        return seconds

    def forecast(
        self,
        seconds: float,
        needed: int,
        coverage: float,
        size: int,
        draws: int,
        budget: float | None,
    ) -> Forecast:
        """The forecast of a run that needs so many bytes in one task."""
        feasible = (budget is None or seconds <= 1.1 * budget) and memory.fits(self.engine, needed)
        return Forecast(seconds, needed, coverage, size, draws, feasible)
