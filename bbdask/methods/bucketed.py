"""The full data's posterior from sums in random buckets, for about the price of the fit."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Unpack, overload

from dask.delayed import Delayed

from bbdask.data.table import Table
from bbdask.functionals.joint import Model
from bbdask.functionals.protocol import Summands
from bbdask.methods.base.every_row import Drawn, EveryRowMethod, FittedTable, fitted_table
from bbdask.methods.base.public import public
from bbdask.methods.buckets import draws as bucket_draws
from bbdask.methods.buckets.reduced import Reduced
from bbdask.methods.buckets.reduction import (
    BUCKETS,
    KEPT_ROWS,
    MAX_BUCKET_CELLS,
    MAX_KEPT_CELLS,
    EarlyPass,
    bucket_passes,
    reduced_groups,
    sum_buckets,
)
from bbdask.methods.buckets.sums import BucketPass, GroupSums
from bbdask.methods.diagnostics.buckets import MAX_ERROR, BucketErrors
from bbdask.methods.lossless import Lossless, LosslessOptions
from bbdask.methods.passes.fits import each_group, errors_among, fitted
from bbdask.methods.passes.preview import MAX_WIDTH, MIN_TABLE_ROWS, set_up_ahead
from bbdask.methods.passes.sweeper import Sweeper
from bbdask.methods.passes.whole import WholeTable
from bbdask.methods.planning.planner import Forecast, Planner
from bbdask.methods.setup import memory
from bbdask.methods.setup.specification import Specification
from bbdask.posterior.result import Posterior
from bbdask.runtime.engine import Engine

# Up to so many rows, or clusters, `lossless` is about as quick.
SMALL_ROWS, FEW_CLUSTERS = BUCKETS // 2, 1000


class BucketedOptions(LosslessOptions, total=False):
    buckets: int | None


class _NotByBucketsError(Exception):
    """The reason why `lossless` must take over."""


@dataclass(frozen=True, kw_only=True)
class Bucketed(EveryRowMethod):
    name, rank = "bucketed", 30

    buckets: int | None = None

    @classmethod
    def refusal(cls, spec: Specification) -> str:
        each = spec.members.values() or [spec.functional]
        if (functional := next((own for own in each if not own.out_of_core), None)) is None:
            return ""
        return (
            f"bucketed needs sums over rows, and {type(functional).__name__} has none; use "
            "lossless, blbb or sdbb, or write it as Moments or MEstimator"
        )

    def run(self, engine: Engine, table: Table) -> Posterior:
        if self.spec.has_design:
            return self._instead("Buckets cannot keep to strata or give a Total").run(engine, table)
        early = EarlyPass(self.buckets)
        if table.lengths is None:  # the same rows must get the same preview, whatever their source
            table = table.narrowed(self.columns(table)).with_lengths()
        problem, reader, ahead = set_up_ahead(engine, self.spec, table, early.rider_for)
        self.claim_checkpoint(engine, problem)
        starts = early.starts if ahead.first_total is not None else {}
        with fitted_table(engine, problem, table, reader, ahead.first_total, starts) as (
            rows,
            state,
        ):
            try:
                return self._draw(rows, state, early, ahead.rider_total)
            except _NotByBucketsError as cause:
                return self._instead(str(cause)).draw(rows, state)

    def _instead(self, cause: str) -> Lossless:
        reason = f"{self.reason} {cause}, so bucketed ran lossless."
        return replace(self._exact, reason=reason.lstrip())

    @property
    def _exact(self) -> Lossless:
        return Lossless(**{own.name: getattr(self, own.name) for own in fields(Lossless)})

    def _small(self, rows: int, units: int) -> str:
        """Why the default is to run `lossless` from the start, if it is."""
        if self.buckets is None and rows <= SMALL_ROWS:
            return f"The table has only {rows:,} rows"
        if self.buckets is None and units <= FEW_CLUSTERS:
            return f"The table has only {units:,} clusters"
        return ""

    def _draw(
        self,
        rows: Sweeper[WholeTable],
        state: FittedTable,
        early: EarlyPass,
        early_sums: GroupSums | None,
    ) -> Posterior:
        problem = rows.context.problem
        if small := self._small(problem.census.rows, problem.census.units):
            raise _NotByBucketsError(small)
        if problem.roles.counts and not (problem.clustered or problem.functional.smooth):
            raise _NotByBucketsError("A quantile's rows with counts cannot share a weight")
        programs = {group: fit.summands() for group, fit in fitted(state.fits).items()}
        summands: dict[int, Summands] = rows.run(each_group(programs), "fitting", save=True)
        if errors_among(summands) or None in summands.values():
            raise _NotByBucketsError("The functional's draws cannot be made from sums")
        passes = bucket_passes(problem, summands, self.buckets)
        count, width = passes[0].buckets.count, max(own.width for own in summands.values())
        what, advice = f"summing {width:,} numbers in {count:,} buckets", "ask for fewer buckets"
        memory.require_room(rows.engine, 8 * memory.COPIES * count * width, what, advice)
        drawer = _Drawer(rows, passes, early, early_sums, strict=self.buckets is None)
        return self.draw_and_report(
            rows.engine,
            state,
            drawer.draw,
            lambda sample: [drawer.errors.check(problem, sample, count)],
        )

    def forecast(self, planner: Planner) -> Forecast:
        exact, (costs, tried) = self._exact.forecast(planner), self.pilot_costs(planner)
        rows, problem, draws = planner.rows, costs.problem, exact.draws
        units = costs.units_among(rows) if problem.clustered else rows
        if self.spec.has_design or self._small(rows, units):
            return exact
        smooth, count = self.spec.functional.smooth, self.buckets or BUCKETS
        previewed = rows >= MIN_TABLE_ROWS and problem.width <= MAX_WIDTH and not self.spec.weights
        shared = previewed and smooth and costs.fit_sweeps == 1
        sweeps = costs.fit_sweeps + (not shared) + (0 if smooth else costs.root_sweeps - 1)
        work = sweeps * (costs.read(rows) + costs.encode(rows))
        work += costs.fit(rows) * (1 + 1.5 / costs.fit_sweeps)  # summing costs 1.5 of its sweeps
        seconds = work / planner.cores(len(planner.lengths)) + sweeps * costs.latency
        seconds += costs.roots(min(rows, 2 * KEPT_ROWS + count / 4)) * draws / tried
        if not previewed:
            seconds += planner.setting_up(costs, self.must_gather(planner))
        cells = min(count * (costs.terms + 2) * problem.groups.count, 2 * MAX_BUCKET_CELLS)
        cells += min(KEPT_ROWS * problem.width * problem.groups.count, MAX_KEPT_CELLS)
        needed = memory.sweep_bytes(problem, max(planner.lengths)) + 3 * 8 * cells
        return planner.forecast(seconds, needed, 1.0, rows, draws, self.budget)


@dataclass
class _Drawer:
    """Makes any draws, batch of groups by batch. A lone batch is reduced only once."""

    rows: Sweeper[WholeTable]
    passes: list[BucketPass]
    early: EarlyPass
    early_sums: GroupSums | None
    #: Whether too large an error ends the attempt.
    strict: bool
    errors: BucketErrors = field(default_factory=BucketErrors)
    _held: dict[int, Reduced] | None = None

    def draw(self, draws: range) -> Drawn:
        drawn: Drawn = {}, {}
        problem, (roots, influences) = self.rows.context.problem, drawn
        for one in self.passes:
            groups = self._held or self._reduce(one)
            if problem.functional.smooth:
                engine = self.rows.engine
                roots |= bucket_draws.from_kept_rows(engine, problem, one.buckets, groups, draws)
            else:
                roots |= bucket_draws.from_table(self.rows, one.buckets, groups, draws)
            influences |= {g: own.influences for g, own in groups.items() if own.influences}
            self._held = groups if len(self.passes) == 1 else None
        return drawn

    def _reduce(self, one: BucketPass) -> dict[int, Reduced]:
        summands, transfers = one.summands, self.early.transfers(self.early_sums, one)
        if transfers and self.early.made_by and self.early_sums:
            one, sums = self.early.made_by, self.early_sums
        else:
            sums = sum_buckets(self.rows, one)
        alone = len(self.passes) == 1
        groups = reduced_groups(self.rows, one, sums, summands, transfers or {}, alone)
        self.errors.add(groups)
        if self.strict and not self.errors.worst <= MAX_ERROR:
            raise _NotByBucketsError(
                f"Too much of the data is heavy: the buckets' error would be "
                f"{self.errors.worst:.1%} of an sd"
            )
        return groups


@overload
def bucketed(
    functional: Model,
    data: Any,
    *,
    compute: Literal[True] = True,
    **options: Unpack[BucketedOptions],
) -> Posterior: ...
@overload
def bucketed(
    functional: Model,
    data: Any,
    *,
    compute: Literal[False],
    **options: Unpack[BucketedOptions],
) -> Delayed: ...
@overload
def bucketed(
    functional: Model, data: Any, *, compute: bool, **options: Unpack[BucketedOptions]
) -> Posterior | Delayed: ...
@public(Bucketed)
def bucketed(
    functional: Model, data: Any, *, compute: bool = True, **options: Unpack[BucketedOptions]
) -> Posterior | Delayed:
    """The Bayesian bootstrap of every row, for little more than the price of the fit.

    Each row or cluster is hashed to one of K buckets, which sum the scores. A draw gives an Exp(1)
    weight to each bucket, and to each of a few thousand heavy rows that are kept whole. That puts a
    relative error of at most about 1/√(2K) on an sd. The ``buckets`` check gives the run's own
    error. The result does not depend on chunks, workers or the scheduler.

    Parameters
    ----------
    functional : Functional
        Any but `Statistic`.
    data : table-like
        Anything that `bbdask.table` takes, in any order.
    buckets : int, optional
        K, from 16 to 2²⁰. By default it is 32,768, or down to 8,192 for many terms or groups; and
        if the table is small, or the error would pass 1% of an sd, `lossless` runs instead and the
        result's `reason` says so. Given a number, the buckets are always used, with a warning if
        the error passes 1%.
    draws, tolerance, seed, cluster, weights, counts, strata, by, where, prior
        As for `lossless`.
    missing, checkpoint, progress, compute
        As for `lossless`.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> post = bb.bucketed(bb.Mean(), np.random.default_rng(0).normal(size=10**6), seed=0)
    >>> post.method, round(post.summary().loc["x0", "sd"], 4).item()
    ('bucketed', 0.001)
    """
    return Bucketed.of(functional, options).call(data, compute)
