"""Several programs that share their passes over the data."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from bbdask.errors import InputError
from bbdask.rounds import Program, Sweep


def together(programs: Iterable[Program[Any]]) -> Program[list[Any]]:
    """Run programs that only sweep, in as many sweeps as the longest of them makes."""
    running = dict(enumerate(programs))
    results: list[Any] = [None] * len(running)
    replies = dict.fromkeys(running)
    while True:
        visits = {}
        for index, reply in replies.items():
            try:
                request = running[index].send(reply)
            except StopIteration as end:
                results[index] = end.value
            else:
                assert isinstance(request, Sweep)
                visits[index] = request.visit
        if not visits:
            return results
        replies = yield Sweep(partial(_visit_all, visits))
        if replies is None:
            raise InputError("there are no rows without missing values to work on")


def _visit_all(visits: Mapping[int, Callable[[Any], Any]], block: Any) -> dict[int, Any]:
    return {index: visit(block) for index, visit in visits.items()}


def through(prepare: Callable[[Any], Any], program: Program[Any]) -> Program[Any]:
    """Run a program whose sweeps visit `prepare(block)`."""
    reply = None
    while True:
        try:
            request = program.send(reply)
        except StopIteration as end:
            return end.value
        assert isinstance(request, Sweep)
        reply = yield Sweep(partial(_visit_prepared, prepare, request.visit))


def _visit_prepared(prepare: Callable[[Any], Any], visit: Callable[[Any], Any], block: Any) -> Any:
    return visit(prepare(block))
