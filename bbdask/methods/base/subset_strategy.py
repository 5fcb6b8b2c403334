"""How BLBB and SDBB differ, and the size and the forecast that follow from that."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from bbdask.methods.base.sized_method import SizedMethod
from bbdask.methods.planning.pilot import PilotCosts
from bbdask.methods.planning.planner import Forecast, Planner
from bbdask.methods.setup import memory
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.specification import Specification
from bbdask.methods.subsets.batches import subsets_at_once
from bbdask.methods.subsets.checking import CHECK_CELLS
from bbdask.methods.subsets.pooling import pooling_sweeps
from bbdask.methods.subsets.schedule import Subset
from bbdask.methods.subsets.shuffled import ShuffledRows, as_shuffled
from bbdask.runtime.engine import Engine

# The largest and the smallest γ that the paper tries.
DEFAULT_GAMMA, MIN_GAMMA = 0.8, 0.6
# The client's seconds for each subset and each root, as measured on the benchmarks' machine.
PER_SUBSET, PER_ROOT = 2.5e-4, 2e-7


@dataclass(frozen=True, kw_only=True)
class SubsetStrategy(SizedMethod):
    """Which subsets a method takes, and how many draws it makes in each."""

    sees_every_row = False
    #: Whether the subsets are disjoint, so that the run ends once it has seen every row.
    partitions: ClassVar[bool]

    coverage: float | None = None
    rare: str = "keep"

    @classmethod
    def refusal(cls, spec: Specification) -> str:
        return cls.refusal_in_subsets(spec)

    @classmethod
    def is_candidate(cls, spec: Specification) -> bool:
        """Only a pass over the data can tell whether absorbed effects allow subsets."""
        return super().is_candidate(spec) and not spec.absorbs

    @property
    @abstractmethod
    def draws_each(self) -> int: ...

    @property
    @abstractmethod
    def min_subsets(self) -> int:
        """The smallest answer of any use, which is finished whatever the limits."""

    @abstractmethod
    def max_subsets(self, available: int) -> int:
        """The most that the options allow, where a partition would have `available`."""

    @abstractmethod
    def subsets_in_order(self, rows: ShuffledRows, size: int) -> Iterator[Subset]:
        """The subsets, in an order fixed by the seed."""

    @abstractmethod
    def expected_coverage(self, count: int, size: int, units: int) -> float: ...

    @abstractmethod
    def share_for_coverage(self, coverage: float, native_will_do: bool) -> float | None:
        """The share of the units in a subset, for enough to come before that coverage is reached.

        None keeps a store's own size; `native_will_do` if there is one, within the coverage.
        """

    @abstractmethod
    def seconds_each(self, seconds: float, workers: int) -> float:
        """The time that a subset may take, for enough of them to end within `seconds`."""

    @abstractmethod
    def replay(self, count: int) -> dict[str, Any]:
        """The options that repeat a run of so many subsets."""

    def default_size(self, units: int, native: int | None, width: int) -> int:
        """A store's own size, or n^0.8, lowered to suit the coverage."""
        size = min(native or max(round(units**DEFAULT_GAMMA), 50 * width), units)
        if self.coverage is not None and self.coverage < 1:
            floor = min(_smallest_size(units, width), self.coverage * units / 2)
            native_will_do = native is not None and size <= self.coverage * units
            if share := self.share_for_coverage(self.coverage, native_will_do):
                size = min(size, math.ceil(max(share * units, floor)))
        return max(2, size)

    def size_in_memory(
        self, engine: Engine, problem: Problem, units: int, rows: int, native: int | None
    ) -> int:
        size = self.default_size(units, native, problem.width)
        return memory.units_that_fit(engine, problem, size, rows / units)

    def size_in_time(
        self, size: int, units: int, rows: int, costs: PilotCosts, seconds: float, workers: int
    ) -> int:
        """At most `size`, and small enough for several subsets to end within the time."""
        spare = self.seconds_each(seconds, workers) - costs.subset(0)
        affordable = spare / (costs.subset(1) - costs.subset(0)) * units / rows
        return max(2, int(min(size, max(affordable, _smallest_size(units, costs.terms)))))

    def forecast(self, planner: Planner) -> Forecast:
        engine, all_rows = planner.engine, planner.rows
        ready = as_shuffled(self.spec, planner.table, planner.reader, self.shuffled)
        units, native = (ready.index.units, ready.native_size) if ready else (all_rows, None)
        size, pilot = self.asked_size(units), planner.pilot(self.draws_each)
        guess = size or self.default_size(units, native, 1)
        costs = planner.costs(pilot, guess * all_rows // units)
        if not ready and self.spec.unit is not None:
            units = costs.units_among(all_rows)
            size = self.asked_size(max(units, self.subset_size or 0))
        before, problem = planner.setting_up(costs, shuffle=not ready), costs.problem
        if size is None:
            size = self.size_in_memory(engine, problem, units, all_rows, native)
            if self.budget is not None:
                left = self.budget - before
                size = self.size_in_time(size, units, all_rows, costs, left, planner.workers)
        rows = size * all_rows / units
        each = costs.subset(rows)
        at_once = subsets_at_once(problem, self.draws_each, planner.reader, rows)
        if repeats := min(16, int(2 * planner.seconds / (each * at_once))):
            rehearsed = pilot.rehearse(engine, planner.reader, int(rows), at_once, repeats)
            each = each if math.isnan(rehearsed) else rehearsed

        def total(count: int) -> float:
            seen = self.expected_coverage(count, size, units) * all_rows
            checked = min(seen, CHECK_CELLS / problem.width)
            reread = seen * pooling_sweeps(costs.fit_sweeps) + 1.5 * checked
            work = count * each + seen * costs.fit.per_row / costs.fit_sweeps
            serial = count * (PER_SUBSET + PER_ROOT * self.draws_each * costs.terms)
            return before + (work + reread * costs.sweep_per_row) / planner.cores(count) + serial

        count = self.max_subsets(math.ceil(units / size))
        while self.budget is not None and count > self.min_subsets and total(count) > self.budget:
            count = max(self.min_subsets, int(count * 0.98))
        needed = int(at_once * rows * memory.row_bytes(problem))
        coverage, draws = self.expected_coverage(count, size, units), count * self.draws_each
        return planner.forecast(total(count), needed, coverage, size, draws, self.budget)


def _smallest_size(units: int, terms: int) -> float:
    return max(min(units**MIN_GAMMA, 2500), 50 * terms)
