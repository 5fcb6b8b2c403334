"""The run that BLBB and SDBB share: subsets in seed order, until the first limit is reached."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice, tee
from typing import Any

import numpy as np

from bbdask.data.table import Table
from bbdask.errors import FitError, InputError
from bbdask.methods import bias, diagnose, memory, trust
from bbdask.methods.arrangement import Shuffled, as_shuffled, require_usable_size, shuffle_if_needed
from bbdask.methods.batched import little_for, subsets_at_once
from bbdask.methods.grouped import Fits, fitted
from bbdask.methods.little import Little, Outcome
from bbdask.methods.options import SCHEDULE, Common
from bbdask.methods.pilot import Trial
from bbdask.methods.pooling import Tally
from bbdask.methods.problem import Problem, set_up
from bbdask.methods.rare import find_rare
from bbdask.methods.report import estimates_of, relative_error, report
from bbdask.methods.roles import Roles
from bbdask.methods.rows import reader_for
from bbdask.methods.schedule import Ruler, Subset, partition, resampling, size_of
from bbdask.methods.sizing import Subsetting
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.runtime import lazy, progress
from bbdask.runtime.engine import Engine
from bbdask.runtime.process import tuned_process
from bbdask.runtime.waves import dealt, waves

# A run gives up once this many subsets have failed and none has not.
HOPELESS = 20
LAZY_TASK_CELLS = 2**26  # rows × draws in a task of a lazy graph, whose pace is unknown


@dataclass(frozen=True)
class _Prepared:
    little: Little
    size: int
    checks: list[Check]
    elapsed: float = 0.0


@dataclass(frozen=True)
class Approximation:
    common: Common
    how: Subsetting
    reason: str = ""

    def run(self, engine: Engine, table: Table) -> Posterior:
        with tuned_process(), ExitStack() as stack:
            problem, reader = set_up(engine, self.common, table)
            self._refuse_early(engine, problem, table)
            rows, moved = shuffle_if_needed(
                stack, engine, problem, table, reader, self.how.shuffled
            )
            slow_start = engine.elapsed if moved or table.identity is None else None
            state = self._prepare(engine, problem, rows, self._size(engine, problem, table, rows))
            tally, steps, ending = self._work(engine, rows, state)
            return self._finish(engine, rows, state, tally, steps, ending, slow_start, moved)

    def _refuse_early(self, engine: Engine, problem: Problem, table: Table) -> None:
        """What can be refused before a shuffle."""
        facts = asdict(self.how)
        del facts["method"], facts["budget"]  # a resumed run may be given more time
        problem.claim_checkpoint(engine, self.how.method, facts)
        if self.common.unit is None:
            ruler = Ruler(sum(problem.census.lengths))
            if (size := self.how.asked_size(ruler.units, "row")) is not None:
                require_usable_size(engine, problem, ruler, size)

    def _size(self, engine: Engine, problem: Problem, table: Table, rows: Shuffled) -> int:
        how, units, view = self.how, rows.ruler.units, problem.view
        size = how.asked_size(units, problem.common.noun)
        if size is None and engine.checkpoint is not None:
            size = engine.checkpoint.recall("size")
        if size is None:
            size = how.default_size(units, rows.native_size, view.width)
            size = memory.units_that_fit(engine, view, size, rows.ruler.rows / units)
            if how.budget is not None:
                seconds = how.budget / 100
                trial = Trial(self.common, view.roles, table.schema, how.draws_each, seconds)
                try:
                    costs = trial.run(
                        engine, rows.reader, min(2**15, size * rows.ruler.rows // units)
                    )
                except InputError:
                    pass  # the sample is unfit; if the subsets are too, they will say why
                else:
                    left = how.budget - engine.elapsed
                    size = how.affordable_size(
                        size, units, rows.ruler.rows, costs, left, engine.workers
                    )
        if engine.checkpoint is not None:
            engine.checkpoint.require({"size": size})
        return size

    def _prepare(self, engine: Engine, problem: Problem, rows: Shuffled, size: int) -> _Prepared:
        require_usable_size(engine, problem, rows.ruler, size)
        available = len(rows.edges(size)) - 1 if self.how.subsets is not None else 0
        if self.how.subsets is not None and self.how.subsets > available:
            raise InputError(
                f"subsets={self.how.subsets:,} is more than the {available:,} subsets of {size:,} "
                "that the data makes"
            )
        if self.how.draws is not None and not (self.how.budget or self.how.tolerance):
            count = self.how.subsets or (len(rows.edges(size)) - 1) * (self.how.coverage or 1)
            draws = int(self.how.draws * (max(count, 1) if self.how.method == "blbb" else 1))
            memory.require_room_for_draws(
                draws, problem.view.group_count * problem.view.least_terms
            )
        checks = (
            [trust.looks_shuffled(engine, rows.reader, rows.ruler.rows)] if rows.declared else []
        )
        kept = None
        if self.how.rare == "keep":
            try:
                kept = find_rare(engine, problem, rows.reader, rows.ruler, size)
            except InputError as error:
                if checks and checks[0].status == "doubtful":
                    raise InputError(checks[0].message) from error
                raise
        little = little_for(problem, rows.ruler.units, self.how.draws_each, kept)
        return _Prepared(little, size, checks, engine.elapsed)

    def _schedule(self, rows: Shuffled, size: int) -> Iterator[Subset]:
        """The subsets up to every limit that does not depend on the results or the clock."""
        how, key = self.how, self.common.key(SCHEDULE)
        if how.method == "blbb":
            subsets = iter(partition(rows.edges(size), key)[: how.subsets])
        else:
            subsets = islice(resampling(rows.ruler, size, key, how.coverage), how.most_sdbb_draws)
        seen = 0
        for subset in subsets:
            yield subset
            seen += size_of(subset.fresh)
            covered = how.coverage is not None and seen >= how.coverage * rows.ruler.grains
            if covered and subset.number + 1 >= how.least_subsets:
                return

    def _work(
        self, engine: Engine, rows: Shuffled, state: _Prepared
    ) -> tuple[Tally, list[Step], str]:
        how, tally = self.how, Tally(state.little, rows.ruler)
        steps: list[Step] = []
        to_run, to_tally = tee(self._schedule(rows, state.size))
        workers, next_look = engine.workers, max(4, how.least_subsets)

        def time_left(more: int) -> float:
            if how.budget is None:
                return np.inf
            finishing = tally.seconds_to_finish(workers, more, on_cluster=engine.client is not None)
            return how.budget - engine.elapsed - finishing

        little, subset_rows = state.little, state.size * rows.ruler.rows / rows.ruler.units
        at_once = subsets_at_once(
            self.common, little.problem.view, little.draws, rows.reader, subset_rows
        )
        piece_of, source = partial(rows.piece, at_once=at_once), rows.reader.graph
        first_fit = next(self.common.functional.fit(little.problem.view.encoder.layout))
        request = (
            list(islice(self._schedule(rows, state.size), 2)),
            little.draws,
            little.kept and little.kept.chunk.positions,
            first_fit,
        )
        stream = waves(
            engine,
            little,
            to_run,
            piece_of,
            source,
            request=request,
            least=how.least_subsets,
            time_left=time_left,
        )
        with progress.bar(how.method, engine.progress) as show:
            for outcomes in stream:
                for outcome in outcomes:
                    tally.add(next(to_tally), outcome)
                    # Looks come at fixed counts, so that the end does not depend on the waves.
                    if how.tolerance is not None and len(tally) == next_look:
                        next_look += 1 + next_look // 5
                        if tally.terms and relative_error(self._sample(tally)) <= how.tolerance:
                            return tally, steps, f"It reached tolerance={how.tolerance:g}."
                if not tally.terms and len(tally) >= HOPELESS:
                    return tally, steps, ""
                if tally.terms and (not steps or engine.elapsed > 1.1 * steps[-1].elapsed):
                    memory.require_room_for_draws(len(tally) * how.draws_each, tally.width)
                    steps.append(self._step(engine.elapsed, tally))
                show(self._share_done(engine, tally))
        if next(to_tally, None) is not None:
            return tally, steps, f"It used its budget of {how.budget:g} s."
        covered = how.coverage and tally.seen_grains >= how.coverage * rows.ruler.grains
        return tally, steps, f"It reached coverage={how.coverage:g}." if covered else ""

    def _share_done(self, engine: Engine, tally: Tally) -> float:
        how, covered = self.how, tally.seen_grains / tally.ruler.grains
        shares = [engine.elapsed / (how.budget or np.inf), len(tally) / (how.subsets or np.inf)]
        if how.method == "sdbb":
            shares.append(len(tally) / how.most_sdbb_draws)
        if how.method == "blbb" or how.coverage is not None:
            shares.append(covered / (how.coverage or 1))
        return max(shares)

    def _step(self, elapsed: float, tally: Tally) -> Step:
        centre = tally.running_center() if self.how.center == "pooled" else None
        ratio = np.sqrt(tally.center_variance(pooled=centre is not None))
        centre = tally.average() if centre is None else centre
        return Step(
            elapsed=elapsed,
            coverage=tally.coverage,
            draws=len(tally) * self.how.draws_each,
            estimate=centre,
            center_ratio=np.full(centre.shape, ratio),
        )

    def _sample(self, tally: Tally) -> Sample:
        """The roots so far, around the average of the subsets."""
        roots = tally.stack("roots", self.how.draws_each)
        return Sample(
            terms=tally.terms,
            by=self.common.by,
            groups=tally.problem.view.by_values,
            estimate=tally.average(),
            roots=roots.reshape(-1, *roots.shape[2:]),
            subset_sizes=tally.sizes if self.how.method == "blbb" else None,
            subset_estimates=tally.stack("estimate"),
        )

    def _finish(
        self,
        engine: Engine,
        rows: Shuffled,
        state: _Prepared,
        tally: Tally,
        steps: list[Step],
        ending: str,
        slow_start: float | None = None,
        moved: bool = False,
    ) -> Posterior:
        problem, how, poolable = tally.problem, self.how, self.common.functional.out_of_core
        fits: Fits = tally.pooled_fits(engine, rows.reader) if poolable else {}
        if not tally.terms:
            _explain_failure(tally, fits, state)
        sample, pooled = self._sample(tally), poolable and how.center == "pooled"
        fits |= _never_fitted(tally, sample, fits)
        sandwich, share = None, np.ones_like(sample.estimate)
        if poolable:
            problem.require_a_fit(fits)
            # Beside a shuffle, one more pass costs little, and no outlier can then hide.
            measure = partial(tally.sandwich, engine, rows, fits)
            sandwich = measure(thorough=moved and how.budget is None)
            if state.little.kept is not None:  # the intervals may not depend on that choice
                seen = measure(thorough=False) if moved and how.budget is None else sandwich
                share = np.nan_to_num(seen.sampled_share, nan=1.0)
            exact = estimates_of(problem, fits, tally.terms)
            centre = exact if pooled else np.where(np.isnan(exact), np.nan, sample.estimate)
            sample = replace(sample, estimate=centre, roots=sample.roots + 0 * centre)
        sample = replace(sample, center_ratio=np.sqrt(tally.center_variance(pooled) * share))
        checks = [
            *state.checks,
            *diagnose.of_any_run(problem, sample, fits),
            *trust.of_subsets(tally, sample, sandwich),
        ]
        if not poolable and state.size < rows.ruler.units:
            checks.append(bias.from_halves(engine, rows, tally, sample))
        elif not pooled and state.size < rows.ruler.units:
            checks.append(bias.from_pooled(problem, sample, exact))
        checks += [
            *diagnose.of_tolerance(sample, how.tolerance),
            *diagnose.of_budget(how.budget, engine.elapsed, slow_start),
            *diagnose.of_checkpoint(engine.checkpoint),
        ]
        last = Step(
            elapsed=engine.elapsed,
            coverage=tally.coverage,
            draws=len(sample.roots),
            estimate=sample.estimate,
            center_ratio=sample.center_ratio,
        )
        steps = [*(step for step in steps if step.draws < last.draws), last]
        reason = f"{self.reason} {ending}".strip()
        return report(
            problem, sample, checks, how.method, self._replay(tally, state), steps, reason
        )

    def _replay(self, tally: Tally, state: _Prepared) -> dict[str, Any]:
        how, replay = self.how, {"subset_size": state.size}
        if how.method == "blbb":
            replay |= {"draws": how.draws_each, "subsets": len(tally)}
        else:
            replay |= {"draws": len(tally)}
        usual = Subsetting(method=how.method)
        # SDBB's coverage also decides where the draws that come after it are taken from.
        names = ["shuffled", "center", "rare", *["coverage"] * (how.method == "sdbb")]
        return replay | {n: getattr(how, n) for n in names if getattr(how, n) != getattr(usual, n)}

    def delayed(self, table: Table) -> Any:
        how = self.how
        if how.budget is not None:
            raise InputError("budget runs from the call, so it cannot go with compute=False")
        reader = reader_for(table, Roles.of(self.common, table.schema).columns)
        rows = as_shuffled(self.common, table, reader, how.shuffled)
        size = rows and (how.asked_size(rows.ruler.units, "unit") or rows.native_size)
        staged = how.tolerance is None and self.common.checkpoint is None
        staged &= how.coverage is None or bool(how.subset_size or how.gamma)
        if rows is None or not size or not staged or not lazy.can_stage(reader.graph):
            return lazy.deferred(lambda: self.run(self.common.engine(), table))
        items = list(self._schedule(rows, size))
        cells = size * rows.ruler.rows / rows.ruler.units * (how.draws_each + 100) * len(items)
        tasks = int(min(len(items), 1 + cells // LAZY_TASK_CELLS))
        pieces = list(map(rows.piece, dealt(items, tasks)))
        prepare, finish = partial(self._start, table, rows, size), partial(self._resume, rows)
        return lazy.staged(prepare, _little_of, pieces, reader.graph, finish)

    def _start(self, table: Table, rows: Shuffled, size: int) -> _Prepared:
        engine = Engine()
        return self._prepare(engine, set_up(engine, self.common, table)[0], rows, size)

    def _resume(self, rows: Shuffled, state: _Prepared, outcomes: list[Outcome]) -> Posterior:
        tally = Tally(state.little, rows.ruler)
        for subset, outcome in zip(self._schedule(rows, state.size), outcomes, strict=True):
            tally.add(subset, outcome)
        return self._finish(Engine(), rows, state, tally, [], "")


def _little_of(state: _Prepared) -> Little:
    return state.little


def _never_fitted(tally: Tally, sample: Sample, fits: Fits) -> Fits:
    """The groups that have no draw at all, unless the pooled fit already tells why."""
    lost = np.flatnonzero(np.isnan(sample.roots).all(axis=(0, 2))).tolist()
    reasons = tally.outcomes[0].errors
    return {
        group: FitError(f"in every subset, {reasons.get(group, 'the draws failed')}")
        for group in lost
        if not isinstance(fits.get(group), FitError)
    }


def _explain_failure(tally: Tally, pooled: Fits, state: _Prepared) -> None:
    """Raise the reason why no subset could be fitted."""
    advice = "".join(f". {check.message}" for check in state.checks if check.status == "doubtful")
    if pooled and not fitted(pooled):
        tally.problem.require_a_fit(pooled, advice=advice)
    errors: Fits = {group: FitError(error) for group, error in tally.outcomes[0].errors.items()}
    advice = advice or "; raise subset_size, or use lossless"
    tally.problem.require_a_fit(errors, f"no subset of {state.size:,} could be fitted: ", advice)
