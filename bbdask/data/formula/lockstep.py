"""Several programs that share their passes over the data."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias

from bbdask.errors import InputError
from bbdask.rounds import Program, Sweep

Visit: TypeAlias = Callable[[Any], Any]


def together(programs: Iterable[Program[Any]], prepare: Visit | None = None) -> Program[list[Any]]:
    """Run programs that only sweep, in as many sweeps as the longest of them makes.

    With `prepare`, their sweeps visit `prepare(block)`.
    """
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
        replies = yield Sweep(partial(_visit_all, visits, prepare))
        if replies is None:
            raise InputError("there are no rows without missing values to work on")


def _visit_all(visits: Mapping[int, Visit], prepare: Visit | None, block: Any) -> dict[int, Any]:
    prepared = block if prepare is None else prepare(block)
    return {index: visit(prepared) for index, visit in visits.items()}
