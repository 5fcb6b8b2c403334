"""The full Bayesian bootstrap, exact and out of core."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from bbdask.data.sources import table as as_table
from bbdask.data.table import Reader, Table
from bbdask.errors import FitError
from bbdask.functionals.protocol import Functional
from bbdask.methods import diagnose, memory, options
from bbdask.methods.grouped import Fits, Name, fitted, resumed, stacked, together
from bbdask.methods.options import Common
from bbdask.methods.prior import DirichletProcess, typical_atoms
from bbdask.methods.problem import set_up
from bbdask.methods.report import relative_error, report, sample_of
from bbdask.methods.roles import Roles
from bbdask.methods.rows import chunk_pieces, open_and_visit, reader_for
from bbdask.methods.spread import Spread, measure_spread
from bbdask.methods.whole import WholeTable, whole_table
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.rounds import Program, Sweep
from bbdask.runtime import lazy
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Piece, Work
from bbdask.runtime.process import tuned_process

DRAWS = 1000
ATOMS_PER_PIECE = 2**17


@options.explains_options
def lossless(
    functional: Functional,
    data: Any,
    *,
    draws: int | None = None,
    seed: int | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    by: str | None = None,
    prior: DirichletProcess | None = None,
    missing: Literal["drop", "raise"] = "drop",
    tolerance: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    compute: bool = True,
) -> Any:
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
    common, _ = Common.among(locals())
    job = Lossless(common, options.draw_count(draws), options.relative_error(tolerance))
    if options.flag(compute, "compute"):
        return job.run(common.engine(), as_table(data))
    return job.delayed(as_table(data))


@dataclass(frozen=True)
class _Fitted:
    whole: WholeTable
    fits: Fits
    checks: list[Check]
    #: The seconds already spent, when the rest runs in another task.
    elapsed: float = 0.0

    def resample(self, draws: range) -> Program[dict[Name, Any]]:
        """These draws' roots and, with the first of them, the spread that the checks need."""
        fits, clustered = fitted(self.fits), self.whole.problem.common.unit is not None
        programs: dict[Name, Program[Any]] = {}
        for group, fit in fits.items():
            programs[group, "roots"] = fit.roots(np.arange(draws.start, draws.stop))
            if draws.start == 0:
                spread = measure_spread(fit, clustered=clustered, whole=self.whole.gathered)
                programs[group, "spread"] = spread
        return together(programs)


@dataclass(frozen=True)
class Lossless:
    common: Common
    draws: int | None
    tolerance: float | None = None
    #: Lossless cannot stop early; this only says when to warn.
    budget: float | None = None
    reason: str = ""

    def run(self, engine: Engine, table: Table) -> Posterior:
        with tuned_process():
            problem, reader = set_up(engine, self.common, table)
            asked = {"draws": self.draws, "tolerance": self.tolerance}
            problem.claim_checkpoint(engine, "lossless", asked)
            gather = self.common.functional.subjects
            with whole_table(engine, problem, table, reader, gather) as (whole, reader):
                return self._finish(engine, reader, _Fitted(whole, *whole.fit(engine, reader)))

    def delayed(self, table: Table) -> Any:
        columns = Roles.of(self.common, table.schema).columns
        plain = self.common.functional.subjects is None and self.common.checkpoint is None
        if plain and self.tolerance is None:
            reader = reader_for(table, columns)
            if lazy.can_stage(reader.graph):
                return lazy.staged(
                    partial(self._prepare, table),
                    self._first_work,
                    [*chunk_pieces(reader), *self._prior_pieces(self.first_draws)],
                    reader.graph,
                    partial(self._resume, reader),
                )
        return lazy.deferred(lambda: self.run(self.common.engine(), table))

    def _prepare(self, table: Table) -> _Fitted:
        engine = Engine()
        problem, reader = set_up(engine, self.common, table)
        with whole_table(engine, problem, table, reader, None) as (whole, reader):
            return _Fitted(whole, *whole.fit(engine, reader), engine.elapsed)

    def _first_work(self, state: _Fitted) -> Work:
        request = next(state.resample(self.first_draws))
        assert isinstance(request, Sweep)
        return partial(open_and_visit, state.whole.open, request.visit)

    def _resume(self, reader: Reader, state: _Fitted, total: Any) -> Posterior:
        return self._finish(Engine(), reader, state, total)

    @property
    def first_draws(self) -> range:
        if self.tolerance is None:
            return range(self.draws or DRAWS)
        # A normal posterior's sd has the relative error 1/√(2·draws).
        return range(min(self.draws or options.MAX_DRAWS, max(200, int(0.5 / self.tolerance**2))))

    def _prior_pieces(self, draws: range) -> list[Piece]:
        if self.common.prior is None:
            return []
        step = max(1, ATOMS_PER_PIECE // typical_atoms(self.common.prior))
        return [Piece(draws[at : at + step]) for at in range(0, len(draws), step)]

    def _finish(
        self, engine: Engine, reader: Reader, state: _Fitted, first_total: Any = None
    ) -> Posterior:
        problem, fits = state.whole.problem, dict(state.fits)
        terms, groups = problem.require_a_fit(fits).terms, problem.view.group_count
        rows, draws = state.whole.sweeper(engine, reader), self.first_draws
        roots, steps = [], []
        spreads: dict[int, Spread] = {}
        while draws:
            memory.require_room_for_draws(draws.stop, groups * len(terms))
            program = state.resample(draws)
            if first_total is not None:
                program = resumed(program, first_total)
            sweeper = replace(rows, pieces=[*rows.pieces, *self._prior_pieces(draws)])
            found = sweeper.run(program, "drawing", save=True)
            own = {group: value for (group, what), value in found.items() if what == "roots"}
            fits |= {group: error for group, error in own.items() if isinstance(error, FitError)}
            problem.require_a_fit(fits)
            spreads |= {
                group: value[1.0]
                for (group, what), value in found.items()
                if what == "spread" and isinstance(value, dict)
            }
            roots.append(stacked(own, groups, (len(draws), len(terms))))
            sample = sample_of(problem, fits, np.concatenate(roots))
            elapsed = state.elapsed + engine.elapsed
            steps.append(
                Step(elapsed=elapsed, coverage=1.0, draws=draws.stop, estimate=sample.estimate)
            )
            draws = self._further_draws(sample)
        checks = [
            *diagnose.of_any_run(problem, sample, fits),
            *state.checks,
            *diagnose.of_exact_run(problem, sample, spreads),
            *diagnose.of_tolerance(sample, self.tolerance),
            *diagnose.of_budget(self.budget, steps[-1].elapsed, None),
            *diagnose.of_checkpoint(engine.checkpoint),
        ]
        replay = {"draws": len(sample.roots)}
        return report(problem, sample, checks, "lossless", replay, steps, self.reason)

    def _further_draws(self, sample: Sample) -> range:
        done = len(sample.roots)
        if self.tolerance is None or (error := relative_error(sample)) <= self.tolerance:
            return range(0)
        wanted = int(done * min(4, 1.1 * (error / self.tolerance) ** 2))
        return range(done, min(wanted, self.draws or options.most_draws_for(self.tolerance)))
