"""A fit for each `by` group, with all the groups' programs served by the same sweeps."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bbdask import rounds
from bbdask.errors import FitError, InputError, message_of
from bbdask.functionals.protocol import Fit
from bbdask.methods.setup.problem import Problem
from bbdask.posterior.record import Sample
from bbdask.rounds import Name, Program, Sweep

T = TypeVar("T")
Fits: TypeAlias = dict[int, Fit | FitError]


def over_chunks(programs: Mapping[Name, Program[Any]]) -> Program[dict[Name, Any]]:
    """Programs over a group's blocks, as one program over chunks."""
    return rounds.together(programs, attrgetter("blocks"))


def each_group(programs: Mapping[int, Program[Any]], purpose: Any = 0) -> Program[dict[int, Any]]:
    """By group, its program's result or its `FitError`. Checkpoints hold `purpose`."""
    found = yield from over_chunks({(group, purpose): each for group, each in programs.items()})
    return {group: value for (group, _), value in found.items()}


def fit_groups(problem: Problem, starts: Mapping[int, np.ndarray] | None = None) -> Program[Fits]:
    fit, groups, starts = problem.functional.fit, range(problem.groups.count), starts or {}
    programs = {group: fit(problem.layout, starts.get(group)) for group in groups}
    return problem.functional.aligned((yield from each_group(programs, "fit")))


def fitted(fits: Fits) -> dict[int, Fit]:
    return {group: fit for group, fit in fits.items() if isinstance(fit, Fit)}


def errors_among(results: Mapping[int, Any]) -> dict[int, FitError]:
    return {group: error for group, error in results.items() if isinstance(error, FitError)}


def require_a_fit(problem: Problem, fits: Fits, context: str = "", advice: str = "") -> Fit:
    """Any group's fit, or the reason why there is none."""
    if good := list(fitted(fits).values()):
        if len({fit.terms for fit in good}) > 1:
            raise InputError("the function gives different terms in different groups")
        return good[0]
    group, error = next(iter(errors_among(fits).items()))
    if problem.spec.by is not None:
        context += f"no group can be fitted; in {problem.groups.name(group)}, "
    if problem.spec.weights is not None:
        advice += f" (with weights from column {problem.spec.weights!r})"
    raise FitError(f"{context}{message_of(error).marked}{advice}") from error.__cause__


def stacked(values: Mapping[int, Any], groups: int, shape: tuple[int, ...]) -> np.ndarray:
    """Arrays by group as one array with a group axis next to last, NaN for what failed."""
    out = np.full((*shape[:-1], groups, shape[-1]), np.nan)
    for group, value in values.items():
        if isinstance(value, np.ndarray):
            out[..., group, :] = np.where(np.isfinite(value), value, np.nan)
    return out


def estimates_of(problem: Problem, fits: Fits, terms: Sequence[str]) -> np.ndarray:
    values = {group: fit.estimate for group, fit in fitted(fits).items()}
    return stacked(values, problem.groups.count, (len(terms),))


def sample_of(problem: Problem, fits: Fits, roots: np.ndarray, **rest: Any) -> Sample:
    """The fits with their roots, draws × groups × terms. `rest` are other fields of `Sample`."""
    terms, groups = require_a_fit(problem, fits).terms, problem.groups
    rest = {"estimate": estimates_of(problem, fits, terms)} | rest
    if (unfitted := np.isnan(rest["estimate"])).any():
        roots = np.where(unfitted, np.nan, roots)
        if rest.get("normal_sd") is not None:
            rest["normal_sd"] = np.where(unfitted, np.nan, rest["normal_sd"])
    return Sample(terms=terms, by=groups.by, groups=groups.values, roots=roots, **rest)


def first_sweep(problem: Problem) -> Sweep:
    request = next(problem.functional.fit(problem.layout))
    assert isinstance(request, Sweep)
    return request


def resumed(program: Program[T], first_total: Any) -> Program[T]:
    """The rest of a program whose first request was answered elsewhere; given None, all of it."""
    if first_total is not None:
        next(program)
    return (yield from rounds.continued(program, first_total))


def alongside(program: Program[T], visit: Callable[[Any], Any]) -> Program[tuple[T, Any]]:
    """A program's result, and the total of another visit that shares its first sweep."""
    first = next(program)
    assert isinstance(first, Sweep)
    own, other = yield Sweep(partial(_visit_both, first, visit), "with cells")
    return (yield from rounds.continued(program, own)), other


def _visit_both(first: Sweep, second: Callable[[Any], Any], block: Any) -> Any:
    return first.visit(block), second(block)
