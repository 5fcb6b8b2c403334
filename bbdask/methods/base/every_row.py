"""The run that `lossless` and `bucketed` share: fit every row, then draw until that is enough."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from bbdask.data.table import Reader, Table
from bbdask.errors import InputError, option
from bbdask.functionals.protocol import NeedsDummiesError
from bbdask.methods.base.method import DRAWS, Method
from bbdask.methods.diagnostics import general
from bbdask.methods.diagnostics.scarcity import scarcity
from bbdask.methods.passes import design
from bbdask.methods.passes.cells import Cell, FewUnits
from bbdask.methods.passes.fits import Fits, errors_among, require_a_fit, sample_of, stacked
from bbdask.methods.passes.sandwich import InfluenceSums
from bbdask.methods.passes.sweeper import Sweeper
from bbdask.methods.passes.whole import WholeTable, fit_whole, whole_table
from bbdask.methods.planning.pilot import PilotCosts
from bbdask.methods.planning.planner import Planner
from bbdask.methods.setup import memory
from bbdask.methods.setup.options import MAX_DRAWS, max_draws_for
from bbdask.methods.setup.problem import Problem
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.runtime.engine import Engine

# By group: some draws' roots or a `FitError`; and the influence sums for the checks, if made.
Drawn: TypeAlias = tuple[dict[int, Any], dict[int, InfluenceSums]]


@dataclass(frozen=True)
class FittedTable:
    """A run between its fit and its draws."""

    whole: WholeTable
    fits: Fits
    cells: dict[Cell, FewUnits]
    #: The seconds already spent, when the rest runs in another task.
    elapsed: float = 0.0


@contextmanager
def fitted_table(
    engine: Engine,
    problem: Problem,
    table: Table,
    reader: Reader,
    first_total: Any = None,
    starts: Mapping[int, np.ndarray] | None = None,
) -> Iterator[tuple[Sweeper[WholeTable], FittedTable]]:
    """The table ready to sweep, and its fit. Factors are codes if the fit can do with that."""
    # A checkpoint of format 1 holds sums of dummies, and cannot tell them from others.
    coded = problem if engine.checkpoint and engine.checkpoint.version == 1 else problem.coded()
    with whole_table(engine, coded, table, reader) as rows:
        try:
            found = fit_whole(rows, first_total, starts)
        except NeedsDummiesError:
            rows = replace(rows, context=replace(rows.context, problem=problem))
            found = fit_whole(rows)
        yield rows, FittedTable(rows.context, *found)


@dataclass(frozen=True, kw_only=True)
class EveryRowMethod(Method):
    """It cannot stop early, so a `budget` only says when to warn."""

    keeps_design = True

    def with_design(self, engine: Engine, problem: Problem, table: Table) -> Problem:
        if not self.spec.has_design:
            return problem
        if self.tolerance is not None and self.draws is None:
            raise InputError(
                f"{option('strata=')} and Total must know the most draws in advance; give "
                f"{option('draws=')} with {option('tolerance=')}"
            )
        return design.with_design(engine, problem, table, self.draws or DRAWS)

    @property
    def first_draws(self) -> range:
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

    def draw_and_report(
        self,
        engine: Engine,
        state: FittedTable,
        draw: Callable[[range], Drawn],
        own_checks: Callable[[Sample], Iterable[Check]] = lambda sample: (),
    ) -> Posterior:
        problem, fits, draws = state.whole.problem, dict(state.fits), self.first_draws
        terms, groups = require_a_fit(problem, fits).terms, problem.groups.count
        roots, steps = [], []
        sums: dict[int, InfluenceSums] = {}
        while draws:
            memory.require_room_for_draws(draws.stop, groups * len(terms))
            own, influences = draw(draws)
            fits, sums = fits | errors_among(own), sums | influences
            roots.append(stacked(own, groups, (len(draws), len(terms))))
            sample = sample_of(problem, fits, np.concatenate(roots))
            elapsed = state.elapsed + engine.elapsed
            steps.append(
                Step(elapsed=elapsed, coverage=1.0, draws=draws.stop, estimate=sample.estimate)
            )
            draws = self._further_draws(sample)
        checks = [*scarcity(problem, state.cells), *general.of_exact_run(problem, sample, sums)]
        checks += own_checks(sample)
        return self.report(engine, problem, fits, sample, checks, steps=steps)

    def pilot_costs(self, planner: Planner) -> tuple[PilotCosts, int]:
        """What the exact fit and draws cost, and for how many draws."""
        tried = min(len(self.first_draws), 1024 if self.spec.functional.out_of_core else 4)
        return planner.costs(planner.pilot(tried, exact=True), planner.rows), tried

    def must_gather(self, planner: Planner) -> bool:
        return self.spec.functional.subjects is not None and planner.table.cluster != self.spec.unit
