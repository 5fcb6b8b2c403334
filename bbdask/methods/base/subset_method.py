"""The run that BLBB and SDBB share: subsets in seed order, until the first limit is reached."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, tee
from operator import attrgetter

import numpy as np
from dask.delayed import Delayed

from bbdask.data.chunking import size_of
from bbdask.data.table import Table
from bbdask.errors import FitError, InputError, Message, option
from bbdask.methods.base.subset_strategy import SubsetStrategy
from bbdask.methods.diagnostics import bias, general
from bbdask.methods.diagnostics import subsets as subset_checks
from bbdask.methods.passes.fits import Fits, estimates_of, first_sweep, fitted, require_a_fit
from bbdask.methods.passes.sweeper import reader_for
from bbdask.methods.planning.pilot import Pilot
from bbdask.methods.setup import memory
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.subsets import checking, pooling
from bbdask.methods.subsets.batches import fitter_for, subsets_at_once
from bbdask.methods.subsets.finished import FinishedSubsets
from bbdask.methods.subsets.fitter import SubsetFitter, SubsetResult
from bbdask.methods.subsets.rare import find_rare
from bbdask.methods.subsets.schedule import ClusterIndex, Subset
from bbdask.methods.subsets.shuffled import (
    ShuffledRows,
    as_shuffled,
    require_usable_size,
    shuffled_rows,
)
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.runtime import lazy, progress
from bbdask.runtime.engine import Engine
from bbdask.runtime.waves import dealt, waves

# A run gives up once this many subsets have failed and none has not.
HOPELESS = 20
LAZY_TASK_CELLS = 2**26  # rows × draws in a task of a lazy graph, whose pace is unknown


@dataclass(frozen=True)
class _Prepared:
    """A run just before its first subset."""

    fitter: SubsetFitter
    size: int
    checks: list[Check]


@dataclass(frozen=True, kw_only=True)
class SubsetMethod(SubsetStrategy):
    """`run` reads from the top: prepare, work through the subsets, and finish."""

    def run(self, engine: Engine, table: Table) -> Posterior:
        problem, reader = self.set_up(engine, table)
        if self.spec.absorbs:
            units = problem.census.units
            usual = self.default_size(units, table.subset_size, problem.width)
            self.require_panels(engine, problem, reader, self.asked_size(units) or usual)
        if not problem.clustered:  # refuse what can be refused before a shuffle
            index = ClusterIndex(sum(problem.census.lengths))
            if (size := self.asked_size(index.units)) is not None:
                require_usable_size(engine, problem, index, size)
        with shuffled_rows(engine, problem, table, reader, self.shuffled) as rows:
            shuffling = engine.elapsed if rows.temporary or table.identity is None else None
            state = self._prepare(engine, problem, rows, self._size(engine, problem, rows))
            done, steps, ending = self._work(engine, rows, state)
            method = replace(self, reason=f"{self.reason} {ending}".strip())
            return method._finish(engine, rows, state, done, steps, shuffling)

    def _size(self, engine: Engine, problem: Problem, rows: ShuffledRows) -> int:
        units, all_rows = rows.index.units, rows.index.rows
        size = self.asked_size(units) or (engine.checkpoint and engine.checkpoint.recall("size"))
        if not size:
            size = self.size_in_memory(engine, problem, units, all_rows, rows.native_size)
            if self.budget is not None:
                pilot = Pilot(self.spec, problem.roles, self.draws_each, self.budget / 100)
                with suppress(InputError):  # if the subsets are unfit too, they will say why
                    costs = pilot.run(engine, rows.reader, min(2**15, size * all_rows // units))
                    left = self.budget - engine.elapsed
                    size = self.size_in_time(size, units, all_rows, costs, left, engine.workers)
        if engine.checkpoint is not None:
            engine.checkpoint.require({"size": size})
        return size

    def _prepare(
        self, engine: Engine, problem: Problem, rows: ShuffledRows, size: int
    ) -> _Prepared:
        require_usable_size(engine, problem, rows.index, size)
        draws = self._max_subsets(rows, size) * self.draws_each
        if self.draws is not None and not (self.budget or self.tolerance):
            memory.require_room_for_draws(draws, problem.groups.count * problem.term_count)
        checks, rare = subset_checks.of_declared_order(engine, rows), None
        try:
            if self.rare == "keep":
                rare = find_rare(engine, problem, rows.reader, rows.index, size)
        except InputError as error:
            if checks and checks[0].status == "doubtful":
                raise InputError(checks[0].message) from error
            raise
        return _Prepared(fitter_for(problem, rows.index.units, self.draws_each, rare), size, checks)

    def _max_subsets(self, rows: ShuffledRows, size: int) -> int:
        return self.max_subsets(len(rows.edges(size)) - 1 if self.partitions else 0)

    def _schedule(self, rows: ShuffledRows, size: int) -> Iterator[Subset]:
        """The subsets up to every limit that does not depend on the results or the clock."""
        seen = 0
        for subset in self.subsets_in_order(rows, size):
            yield subset
            seen += size_of(subset.fresh)
            if self._covers(seen, rows.index) and subset.number + 1 >= self.min_subsets:
                return

    def _covers(self, grains: int, index: ClusterIndex) -> bool:
        return self.coverage is not None and grains >= self.coverage * index.grains

    def _work(
        self, engine: Engine, rows: ShuffledRows, state: _Prepared
    ) -> tuple[FinishedSubsets, list[Step], str]:
        """The subsets that were finished, the run's history, and a sentence on why it ended."""
        fitter, index, workers = state.fitter, rows.index, engine.workers
        done, steps = FinishedSubsets(fitter, index), list[Step]()
        to_run, to_record = tee(self._schedule(rows, state.size))
        next_look, most = max(4, self.min_subsets), self._max_subsets(rows, state.size)

        def time_left(more: int) -> float:
            if self.budget is None:
                return np.inf
            finishing = checking.seconds_to_finish(done, more, workers, engine.client is not None)
            return self.budget - engine.elapsed - finishing

        subset_rows = state.size * index.rows / index.units
        at_once = subsets_at_once(fitter.problem, fitter.draws, rows.reader, subset_rows)
        first_two = list(islice(self._schedule(rows, state.size), 2))
        kept = fitter.rare and fitter.rare.chunk.positions
        stream = waves(
            engine,
            fitter,
            to_run,
            partial(rows.piece, at_once=at_once),
            rows.reader.graph,
            request=(first_two, fitter.draws, kept, first_sweep(fitter.problem)),
            least=self.min_subsets,
            time_left=time_left,
        )
        with progress.bar(self.name, engine.progress) as show:
            for results in stream:
                for result in results:
                    done.add(next(to_record), result)
                    # Looks come at fixed counts, so that the end does not depend on the waves.
                    if self.tolerance is not None and len(done) == next_look:
                        next_look += 1 + next_look // 5
                        sample = done.terms and done.sample(self.partitions)
                        if sample and general.relative_error(sample) <= self.tolerance:
                            return done, steps, f"It reached tolerance={self.tolerance:g}."
                if not done.terms and len(done) >= HOPELESS:
                    return done, steps, ""
                if done.terms and (not steps or engine.elapsed > 1.1 * steps[-1].elapsed):
                    memory.require_room_for_draws(len(done) * fitter.draws, done.width)
                    steps.append(self._step(engine, done))
                covered = done.seen_grains / index.grains / (self.coverage or np.inf)
                show(max(len(done) / most, covered, engine.elapsed / (self.budget or np.inf)))
        if next(to_record, None) is not None:
            return done, steps, f"It used its budget of {self.budget:g} s."
        if self._covers(done.seen_grains, index):
            return done, steps, f"It reached coverage={self.coverage:g}."
        return done, steps, ""

    def _step(self, engine: Engine, done: FinishedSubsets) -> Step:
        pooled = pooling.running_center(done) if self.center == "pooled" else None
        centre = done.average() if pooled is None else pooled
        ratio = np.full(centre.shape, np.sqrt(done.center_variance(pooled is not None)))
        return done.step(engine.elapsed, centre, ratio)

    def _finish(
        self,
        engine: Engine,
        rows: ShuffledRows,
        state: _Prepared,
        done: FinishedSubsets,
        steps: list[Step],
        shuffling_seconds: float | None = None,
    ) -> Posterior:
        """Find the centre, make the checks, and report."""
        problem, poolable = done.problem, self.spec.functional.out_of_core
        fits: Fits = pooling.pooled_fits(engine, rows, done) if poolable else {}
        if not done.terms:
            _explain_failure(done, fits, state)
        sample, pooled = done.sample(self.partitions), poolable and self.center == "pooled"
        fits |= _never_fitted(done, sample, fits)
        sandwich, share = None, np.ones_like(sample.estimate)
        if poolable:
            require_a_fit(problem, fits)
            # Beside a shuffle, one more pass costs little, and no outlier can then hide.
            # But rows that were not seen may have levels whose effects are unknown.
            thorough = rows.temporary and self.budget is None and not self.spec.absorbs
            sandwich = checking.sandwich_of(engine, rows, done, fits, thorough)
            if done.fitter.rare is not None:  # the intervals may not depend on that choice
                seen = checking.sandwich_of(engine, rows, done, fits) if thorough else sandwich
                share = np.nan_to_num(seen.sampled_share, nan=1.0)
            exact = estimates_of(problem, fits, done.terms)
            centre = exact if pooled else np.where(np.isnan(exact), np.nan, sample.estimate)
            sample = replace(sample, estimate=centre, roots=sample.roots + 0 * centre)
        sample = replace(sample, center_ratio=np.sqrt(done.center_variance(pooled) * share))
        checks = [*state.checks, *subset_checks.of_subsets(done, sample, sandwich)]
        if not poolable and state.size < rows.index.units:
            checks.append(bias.from_halves(engine, rows, done, sample))
        elif not pooled and state.size < rows.index.units:
            checks.append(bias.from_pooled(problem, sample, exact))
        last = done.step(engine.elapsed, sample.estimate, sample.center_ratio)
        steps = [*(step for step in steps if step.draws < last.draws), last]
        replay = {"subset_size": state.size, **self.replay(len(done))}
        for name in ("shuffled", "center", "rare"):
            if getattr(self, name) != getattr(SubsetMethod, name):
                replay[name] = getattr(self, name)
        return self.report(
            engine, problem, fits, sample, checks,
            replay=replay, steps=steps, shuffling_seconds=shuffling_seconds,
        )  # fmt: skip

    def lazy(self, table: Table) -> Delayed:
        """A task to prepare, tasks for the subsets and one to finish, if those are known now."""
        reader = reader_for(table, ColumnRoles.of(self.spec, table.schema).columns)
        rows = as_shuffled(self.spec, table, reader, self.shuffled)
        size = rows and (self.asked_size(rows.index.units) or rows.native_size)
        staged = self.tolerance is None and self.checkpoint is None and not self.spec.absorbs
        staged &= self.coverage is None or bool(self.subset_size or self.gamma)
        if rows is None or not size or not staged or not lazy.can_stage(reader.graph):
            return super().lazy(table)

        def prepare() -> _Prepared:
            engine = Engine()
            return self._prepare(engine, self.set_up(engine, table)[0], rows, size)

        def finish(state: _Prepared, results: list[SubsetResult]) -> Posterior:
            done = FinishedSubsets(state.fitter, rows.index)
            for subset, result in zip(self._schedule(rows, size), results, strict=True):
                done.add(subset, result)
            return self._finish(Engine(), rows, state, done, [])

        subsets = list(self._schedule(rows, size))
        cells = size * rows.index.rows / rows.index.units * (self.draws_each + 100) * len(subsets)
        tasks = dealt(subsets, int(min(len(subsets), 1 + cells // LAZY_TASK_CELLS)))
        pieces = list(map(rows.piece, tasks))
        return lazy.staged(prepare, attrgetter("fitter"), pieces, reader.graph, finish)


def _never_fitted(done: FinishedSubsets, sample: Sample, fits: Fits) -> Fits:
    """The groups that have no draw at all, unless the pooled fit already tells why."""
    lost = np.flatnonzero(np.isnan(sample.roots).all(axis=(0, 2))).tolist()
    reasons = done.results[0].errors
    return {
        group: FitError(f"in every subset, {reasons.get(group, 'the draws failed')}")
        for group in lost
        if not isinstance(fits.get(group), FitError)
    }


def _explain_failure(done: FinishedSubsets, pooled: Fits, state: _Prepared) -> None:
    """Raise the reason why no subset could be fitted."""
    doubts = (Message(check.message) for check in state.checks if check.status == "doubtful")
    advice = "".join(f". {doubt.marked}" for doubt in doubts)
    if pooled and not fitted(pooled):
        require_a_fit(done.problem, pooled, advice=advice)
    errors: Fits = {group: FitError(error) for group, error in done.results[0].errors.items()}
    advice = advice or f"; raise {option('subset_size')}, or use {done.problem.spec.cures}"
    require_a_fit(done.problem, errors, f"no subset of {state.size:,} could be fitted: ", advice)
