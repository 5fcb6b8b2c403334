"""Many programs, one for each group, served by the same sweeps."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bbdask.errors import FitError
from bbdask.functionals.protocol import Fit, Functional, Layout
from bbdask.methods.view import Chunk, View
from bbdask.rounds import Fanout, Program, Request, Sweep

T = TypeVar("T")
# A sweep's result holds every served program's, so this bounds its size.
MOST_AT_ONCE = 128

Name: TypeAlias = tuple[int, Any]  # a group's number, and what the program is for
Fits: TypeAlias = dict[int, Fit | FitError]


def together(programs: Mapping[Name, Program[Any]]) -> Program[dict[Name, Any]]:
    """Run programs over blocks as one program over chunks. One that cannot fit gives its error."""
    results: dict[Name, Any] = {}
    waiting: dict[Name, Request] = {}

    def advance(name: Name, reply: Any) -> None:
        waiting.pop(name, None)
        try:
            if isinstance(reply, FitError):
                raise reply
            waiting[name] = programs[name].send(reply)
        except StopIteration as end:
            results[name] = end.value
        except FitError as error:
            results[name] = error

    for name in programs:
        advance(name, None)
    while waiting:
        name, request = next(iter(waiting.items()))
        if isinstance(request, Fanout):
            advance(name, (yield request))
            continue
        sweeps = [(name, ask) for name, ask in waiting.items() if isinstance(ask, Sweep)]
        visits = dict(sweeps[:MOST_AT_ONCE])
        totals = (yield Sweep(partial(_visit_groups, visits))) or {}
        for name in visits:
            advance(name, totals.get(name, FitError("it has no rows")))
    return {name: results[name] for name in programs}


def _visit_groups(visits: Mapping[Name, Sweep], chunk: Chunk) -> dict[Name, Any]:
    return {
        name: sweep.visit(chunk.blocks[name[0]])
        for name, sweep in visits.items()
        if name[0] in chunk.blocks
    }


def fit_groups(functional: Functional, view: View) -> Program[Fits]:
    layout = view.encoder.layout
    fits = yield from together(
        {(g, "fit"): functional.fit(layout) for g in range(view.group_count)}
    )
    return {group: fit for (group, _), fit in fits.items()}


def fitted(fits: Fits) -> dict[int, Fit]:
    return {group: fit for group, fit in fits.items() if isinstance(fit, Fit)}


def first_sweep(functional: Functional, layout: Layout) -> Callable[[Any], Any]:
    request = next(functional.fit(layout))
    assert isinstance(request, Sweep)
    return request.visit


def resumed(program: Program[T], first_total: Any) -> Program[T]:
    """The rest of a program whose first request was answered elsewhere."""
    next(program)
    return (yield from _continued(program, first_total))


def alongside(program: Program[T], visit: Callable[[Any], Any]) -> Program[tuple[T, Any]]:
    """A program's result, and the total of another visit that shares its first sweep."""
    first = next(program)
    assert isinstance(first, Sweep)
    own, other = yield Sweep(partial(_visit_both, first, visit), "with cells")
    return (yield from _continued(program, own)), other


def _visit_both(first: Sweep, second: Callable[[Any], Any], block: Any) -> Any:
    return first.visit(block), second(block)


def _continued(program: Program[T], reply: Any) -> Program[T]:
    while True:
        try:
            request = program.send(reply)
        except StopIteration as end:
            return end.value
        reply = yield request


def stacked(values: Mapping[int, Any], groups: int, shape: tuple[int, ...]) -> np.ndarray:
    """Arrays by group as one array with a group axis next to last, NaN for what failed."""
    out = np.full((*shape[:-1], groups, shape[-1]), np.nan)
    for group, value in values.items():
        if isinstance(value, np.ndarray):
            out[..., group, :] = np.where(np.isfinite(value), value, np.nan)
    return out
