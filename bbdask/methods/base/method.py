"""What a method is: a run, and optionally a forecast of it and a lazy form."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any, ClassVar, Self

from dask.delayed import Delayed

from bbdask.data.formula.new_rows import design_at
from bbdask.data.formula.state import design_state
from bbdask.data.table import Reader, Table
from bbdask.errors import InputError, Message, option, warn
from bbdask.functionals.joint import Joint, Model
from bbdask.methods import NAMES
from bbdask.methods.diagnostics import general
from bbdask.methods.passes import first, preview
from bbdask.methods.passes.fits import Fits
from bbdask.methods.planning.planner import Forecast, Planner
from bbdask.methods.setup.fingerprint import claim_checkpoint
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.setup.specification import Specification
from bbdask.posterior.diagnostics import Check, Diagnostics
from bbdask.posterior.record import Run, Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.runtime import lazy
from bbdask.runtime.checkpoint.folder import Checkpoint
from bbdask.runtime.engine import Engine
from bbdask.runtime.process import tuned_process

DRAWS = 1000
# The fields that a resumed run may change. All others are among a checkpoint's facts.
_FREE = ("spec", "budget", "checkpoint", "progress", "reason")


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """One call of a method. A subclass adds a field for each option of its own."""

    #: That of its file and of its public function.
    name: ClassVar[str]
    #: With a `forecast`: its place in `plan`. `bootstrap` tries those that see every row in this
    #: order, and then the others.
    rank: ClassVar[int | None] = None
    #: False if it can stop early, and so keep to a budget, by seeing only part of the rows.
    sees_every_row: ClassVar[bool] = True
    #: False if `draws` counts those of each subset, so that `bootstrap` does not pass it on.
    draws_are_total: ClassVar[bool] = True
    #: True if it keeps to strata, and can give a `Total`.
    keeps_design: ClassVar[bool] = False

    spec: Specification
    draws: int | None = None
    budget: float | None = None
    tolerance: float | None = None
    checkpoint: str | None = None
    progress: bool | None = None
    #: Why `bootstrap` chose it.
    reason: str = ""

    def __post_init__(self) -> None:
        if reason := self.refusal(self.spec):
            raise InputError(reason)
        if self.spec.has_design and not self.keeps_design:
            what = f"keep to {option('strata=')}" if self.spec.strata else "give a Total"
            raise InputError(f"{self.name} cannot {what}; use lossless")

    @abstractmethod
    def run(self, engine: Engine, table: Table) -> Posterior:
        """Do the work, from `set_up` to `report`."""

    def forecast(self, planner: Planner) -> Forecast:
        """What `run` would take. Only a method with a `rank` is asked."""
        raise NotImplementedError

    def lazy(self, table: Table) -> Delayed:
        """`run` as a graph that has read nothing yet. By default it is a single task."""
        self.columns(table)  # an unknown column is refused now, not later
        return lazy.deferred(lambda: self.run(self.engine(), table))

    @classmethod
    def refusal(cls, spec: Specification) -> str:
        """Why the method cannot serve this functional with these options; or ""."""
        return ""

    @classmethod
    def is_candidate(cls, spec: Specification) -> bool:
        """Whether `plan` and `bootstrap` consider it."""
        return not cls.refusal(spec) and (cls.keeps_design or not spec.has_design)

    def columns(self, table: Table) -> list[str]:
        return ColumnRoles.of(self.spec, table.schema).columns

    @classmethod
    def of(cls, functional: Model, options: Mapping[str, Any]) -> Self:
        """The call with those of these checked options that it has."""
        return cls(spec=specification(functional, options), **_fields_among(cls, options))

    def call(self, data: Any, compute: bool) -> Posterior | Delayed:
        engine, table = self.engine(), self.spec.rows_of(data)  # the budget runs from here
        if compute:
            with tuned_process():
                return self.run(engine, table)
        if self.budget is not None:
            raise InputError("budget runs from the call, so it cannot go with compute=False")
        return self.lazy(table)

    def engine(self) -> Engine:
        checkpoint = None if self.checkpoint is None else Checkpoint(self.checkpoint)
        return Engine(checkpoint=checkpoint, progress=self.progress)

    def set_up(self, engine: Engine, table: Table) -> tuple[Problem, Reader]:
        """Count the rows, fix the formula, and make sure that a checkpoint is of this run."""
        problem, reader = first.set_up(engine, self.spec, table)
        self.claim_checkpoint(engine, problem)
        return problem, reader

    def set_up_ahead(self, engine: Engine, table: Table) -> tuple[Problem, Reader, Any]:
        """`set_up`, and the first total for `fit_whole` if the count could share its pass.

        With a checkpoint it does not, as that total could not be saved.
        """
        if engine.checkpoint is not None:
            return *self.set_up(engine, table), None
        problem, reader, ahead = preview.set_up_ahead(engine, self.spec, table)
        return problem, reader, ahead.first_total

    def claim_checkpoint(self, engine: Engine, problem: Problem) -> None:
        if engine.checkpoint is not None:
            own = {name: value for name, value in vars(self).items() if name not in _FREE}
            if engine.checkpoint.recall("method") == self.name:
                # The version that began it ran with the default of any option that it lacked.
                newer = (own | self.spec.options()).keys() - engine.checkpoint.facts.keys()
                engine.checkpoint.facts |= {name: getattr(type(self), name, None) for name in newer}
            claim_checkpoint(engine.checkpoint, problem, {"method": self.name, **own})

    def report(
        self,
        engine: Engine,
        problem: Problem,
        fits: Fits,
        sample: Sample,
        checks: Iterable[Check] = (),
        *,
        replay: Mapping[str, Any] | None = None,
        steps: Sequence[Step] = (),
        shuffling_seconds: float | None = None,
    ) -> Posterior:
        """The result, with the checks of any run added, and one warning for all that is doubtful.

        `replay` holds the method's own options that repeat the run; by default, `draws` and those
        that were set. The last of the `steps` is its end.
        """
        draws = len(sample.roots)
        end = Step(elapsed=engine.elapsed, coverage=1.0, draws=draws, estimate=sample.estimate)
        steps = steps or [end]
        diagnostics = Diagnostics(
            [
                *general.of_any_run(problem, sample, fits),
                *checks,
                *general.of_tolerance(sample, self.tolerance),
                *general.of_budget(problem, self.budget, steps[-1].elapsed, shuffling_seconds),
                *general.of_checkpoint(engine.checkpoint),
            ]
        )
        shared = {name: value for name, value in self.spec.options().items() if value is not None}
        own = vars(self).keys() - {field.name for field in fields(Method)}
        changed = {n: v for n, v in vars(self).items() if n in own and v != getattr(type(self), n)}
        run = Run(
            method=self.name,
            model=str(self.spec),
            seed=self.spec.seed,
            n=problem.census.observations,
            n_dropped=problem.census.dropped,
            sample_coverage=steps[-1].coverage,
            elapsed=steps[-1].elapsed,
            options={**(replay or {"draws": draws, **changed}), **shared},
            reason=self.reason,
            with_prior=self.spec.prior is not None,
            steps=tuple(steps),
            n_each={name: own.observations for name, own in problem.census.members.items()},
            design=design_state(problem.functional, problem.encoder, problem.roles.offered),
        )
        if diagnostics.doubtful:
            warn("\n".join(Message(check.message).marked for check in diagnostics.doubtful))
        return Posterior(sample, run, diagnostics, design_at)


def specification(functional: Model, options: Mapping[str, Any]) -> Specification:
    """From checked options. A seed is chosen if need be."""
    seed, checkpoint = options.get("seed"), options.get("checkpoint")
    if seed is None and checkpoint is not None:
        seed = Checkpoint(checkpoint).recall("seed")
    given = {**options, "seed": secrets.randbits(32) if seed is None else seed}
    functional = Joint(functional) if isinstance(functional, Mapping) else functional
    return Specification(functional=functional, **_fields_among(Specification, given))


def ranked_methods(spec: Specification) -> list[type[Method]]:
    """The methods that can be forecast for this run, the exact one first."""
    modules = (import_module(f"bbdask.methods.{name}") for name in NAMES)
    found = (value for module in modules for value in vars(module).values())
    kinds = {kind for kind in found if isinstance(kind, type) and issubclass(kind, Method)}
    usable = (kind for kind in kinds if kind.rank is not None and kind.is_candidate(spec))
    return sorted(usable, key=lambda kind: kind.rank or 0)


def _fields_among(kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: options[field.name] for field in fields(kind) if field.name in options}
