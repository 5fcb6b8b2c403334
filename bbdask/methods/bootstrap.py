"""The front door: the exact answer where it can be had, else the best approximation."""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, Literal, Unpack, overload

from dask.delayed import Delayed
from dask.utils import format_bytes, format_time

from bbdask.data.table import Table
from bbdask.errors import option, warn
from bbdask.functionals.joint import Model
from bbdask.methods.base.method import DRAWS, Method, ranked_methods
from bbdask.methods.base.public import public
from bbdask.methods.passes.sweeper import reader_for
from bbdask.methods.planning.planner import PILOT_SECONDS, Forecast, Planner
from bbdask.methods.setup import memory
from bbdask.methods.setup.options import RunOptions
from bbdask.posterior.result import Posterior
from bbdask.runtime.engine import Engine

# A method of better rank has the more accurate widths, so another must see this many times the
# rows, with this many draws, to be chosen for its better centre.
COVERAGE_GAIN, ENOUGH_DRAWS = 1.5, 300
# A method that cannot stop early must be forecast to leave some of the budget spare.
MARGIN = 1.15
# With no budget, a run of so many weights gets a pilot, and a word if it could save this long.
MIN_WEIGHTS_TO_ADVISE, SECONDS_WORTH_SAVING = 2e8, 120


class BootstrapOptions(RunOptions, total=False):
    budget: float | None
    tolerance: float | None
    shuffled: bool


@dataclass(frozen=True, kw_only=True)
class Bootstrap(Method):
    name, keeps_design = "bootstrap", True

    shuffled: bool = False

    def run(self, engine: Engine, table: Table) -> Posterior:
        chosen = self._choose(engine, table)
        if self.budget is None and chosen.rank == 0:
            self._advise(engine, table)
        return chosen.run(engine, table)

    def lazy(self, table: Table) -> Delayed:
        if self.spec.functional.out_of_core:  # then the choice reads nothing
            return self._choose(self.engine(), table).lazy(table)
        return super().lazy(table)

    @property
    def _methods(self) -> list[Method]:
        return [self._as(kind) for kind in ranked_methods(self.spec)]

    def _choose(self, engine: Engine, table: Table) -> Method:
        """The method to run, with its `reason`."""
        methods = self._methods
        exact = methods[0]
        if earlier := engine.checkpoint and engine.checkpoint.recall("method"):
            same = next((method for method in methods if method.name == earlier), exact)
            return replace(same, reason=f"The checkpoint is of {same.name}.")
        if self.budget is None and self._plainly_fits(engine, table):
            return replace(exact, reason="No budget was set, so it is exact.")

        seconds = PILOT_SECONDS if self.budget is None else min(PILOT_SECONDS, self.budget / 100)
        planner, costs, late = Planner(engine, self.spec, table, seconds), [], []
        for whole in (method for method in methods if method.sees_every_row):
            forecast, name = replace(whole, budget=None).forecast(planner), whole.name.capitalize()
            left = self.budget and max(self.budget - engine.elapsed, 1e-3)
            costs.append(f"{name} was forecast to take {forecast.seconds:.2g} s")
            if not forecast.feasible:
                costs[-1] = f"{name} would need {format_bytes(forecast.memory)} in one task"
            elif left is None or MARGIN * forecast.seconds <= left:
                return replace(whole, reason=f"{'. '.join(costs)}, which fits.")
            else:
                late.append((forecast.seconds, whole))
        others = {method.name: method for method in methods if not method.sees_every_row}
        forecasts = {n: replace(each, budget=left).forecast(planner) for n, each in others.items()}
        why, cost = "", ". ".join(costs)
        quickest = min(late, key=itemgetter(0), default=None)
        if not others:
            reason = f"{cost}, and this run needs every row."
            return replace(quickest[1] if quickest else exact, reason=reason)
        best, *challengers = others
        for challenger in challengers:
            best, why = _better(best, challenger, forecasts)
        # The others' forecasts include any shuffle, so none is begun that costs more than this.
        if quickest and quickest[0] <= MARGIN * forecasts[best].seconds:
            reason = f"{cost}, and no part of the rows would be much quicker than all of them."
            return replace(quickest[1], reason=reason)
        return replace(others[best], reason=f"{cost}. {why}")

    def _advise(self, engine: Engine, table: Table) -> None:
        """Before a long exact run, name any method on every row that would save minutes."""
        exact, *others = (method for method in self._methods if method.sees_every_row)
        columns, draws = self.columns(table), self.draws or DRAWS
        reader = reader_for(table, columns) if others else None
        if reader is None or not reader.edges or reader.edges[-1] * draws < MIN_WEIGHTS_TO_ADVISE:
            return
        planner = Planner(engine, self.spec, table, PILOT_SECONDS)
        slow = exact.forecast(planner).seconds
        quick, name = min((method.forecast(planner).seconds, method.name) for method in others)
        if slow - quick >= SECONDS_WORTH_SAVING:
            warn(
                f"The exact posterior is forecast to take {format_time(slow)}, and has begun. "
                f"{name.capitalize()} would use every row too, in about {format_time(quick)}: ask "
                f"for it by name, or set a {option('budget')}."
            )

    def _as(self, kind: type[Method]) -> Method:
        options = {name: value for name, value in vars(self).items() if hasattr(kind, name)}
        options["draws"] = self.draws if kind.draws_are_total else None
        return kind(spec=self.spec, **options)

    def _plainly_fits(self, engine: Engine, table: Table) -> bool:
        """True where no pilot is needed to tell that the exact method has the memory."""
        if self.spec.functional.out_of_core:
            return True
        return memory.fits(engine, len(table) * 8 * ((1 + memory.COPIES) * len(table.columns) + 4))


def _better(first: str, second: str, forecasts: dict[str, Forecast]) -> tuple[str, str]:
    """Which of two approximations to take, the first being of better rank, and why."""
    (one, two), a, b = (first.upper(), second.upper()), forecasts[first], forecasts[second]
    shares = f"{one} would see {a.coverage:.0%} of the rows and {two} {b.coverage:.0%}"
    if a.feasible != b.feasible:
        name = first if a.feasible else second
        return name, f"Only {name.upper()} could give an answer in time."
    if b.coverage < COVERAGE_GAIN * a.coverage:
        return first, f"{shares}, and {one}'s widths are the more accurate."
    if b.draws < ENOUGH_DRAWS:
        return first, f"{shares}, but {two} would get only {b.draws} draws."
    return second, f"{shares}, so {two}'s centre is the better known."


@overload
def bootstrap(
    functional: Model,
    data: Any,
    *,
    compute: Literal[True] = True,
    **options: Unpack[BootstrapOptions],
) -> Posterior: ...
@overload
def bootstrap(
    functional: Model,
    data: Any,
    *,
    compute: Literal[False],
    **options: Unpack[BootstrapOptions],
) -> Delayed: ...
@overload
def bootstrap(
    functional: Model, data: Any, *, compute: bool, **options: Unpack[BootstrapOptions]
) -> Posterior | Delayed: ...
@public(Bootstrap)
def bootstrap(
    functional: Model, data: Any, *, compute: bool = True, **options: Unpack[BootstrapOptions]
) -> Posterior | Delayed:
    """The Bayesian bootstrap by the best method that fits the time and the memory.

    That is `lossless` if it can finish, and else `bucketed`. It is `blbb` or `sdbb` only where they
    are quicker than reading the table, as on a shuffled store. The result's `reason` says why, and
    its `replay` is the call that repeats it. With no budget it is `lossless`, with a warning at
    the start if `bucketed` would save minutes.

    Parameters
    ----------
    functional, data
        As for `lossless`.
    budget : float, optional
        Seconds, from the call.
    draws : int, optional
        For all but `blbb`, which takes 100 in each subset.
    shuffled : bool, default False
        As for `blbb`.
    tolerance, seed, cluster, weights, counts, strata, by, where, prior
        As for `lossless`.
    missing, checkpoint, progress, compute
        As for `lossless`.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> bb.bootstrap(bb.Mean(), np.arange(1000.0), seed=0).method
    'lossless'
    """
    return Bootstrap.of(functional, options).call(data, compute)
