"""Many programs, one for each group, served by the same sweeps."""

from collections.abc import Callable, Mapping
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bbdask import rounds
from bbdask.errors import FitError
from bbdask.functionals.protocol import Fit, Functional, Layout
from bbdask.methods.view import View
from bbdask.rounds import Name, Program, Sweep

T = TypeVar("T")
Fits: TypeAlias = dict[int, Fit | FitError]


def together(programs: Mapping[Name, Program[Any]]) -> Program[dict[Name, Any]]:
    """Run programs over blocks as one program over chunks. One that cannot fit gives its error."""
    return rounds.together(programs, attrgetter("blocks"))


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
