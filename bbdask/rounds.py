"""Computations in rounds, written once and run anywhere.

A *program* is a generator. It yields a request, receives the answer, and in the end returns
its result. It never learns whether the blocks are one subset in memory or a cluster's chunks.
Programs are deterministic, so a checkpoint resumes one with the answers to the same requests.
"""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bbdask.errors import FitError
from bbdask.records import record

T = TypeVar("T")
Name: TypeAlias = tuple[int, Any]
# A shared sweep's total holds every served program's, so this bounds its size.
MAX_TOGETHER = 128


@dataclass(frozen=True)
class Sweep:
    """Ask for the sum, by `add`, of `visit(block)` over all blocks.

    `visit` must pickle: a module's function, a bound method, or a `partial` of either.
    It is never given an empty block, and must not write to the one it gets.
    A checkpoint knows the sweep by `name`, so that must change just when its meaning does.
    """

    visit: Callable[[Any], Any]
    name: str = ""


@dataclass(frozen=True)
class Fanout:
    """Ask for `[work(item) for item in items]`, which may run in parallel."""

    work: Callable[[Any], Any]
    items: Sequence[Any]
    name: str = ""


Request: TypeAlias = Sweep | Fanout
Program: TypeAlias = Generator[Request, Any, T]


def add(left: Any, right: Any) -> Any:
    """Combine two partial results, leaving both as they are.

    None is nothing, plain tuples add by position and dicts by key. All else uses `+`, so
    arrays sum, lists gather, and a small dataclass can define its own merge.
    """
    if left is None or right is None:
        return right if left is None else left
    if type(left) is tuple:
        return tuple(add(a, b) for a, b in zip(left, right, strict=True))
    if type(left) is dict:
        return {key: add(left.get(key), right.get(key)) for key in left | right}
    return left + right


def add_all(parts: Iterable[Any]) -> Any:
    return reduce(add, parts, None)


@record("largest")
@dataclass(frozen=True)
class Largest:
    """A partial result that keeps the elementwise maximum."""

    value: Any

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.value, other.value))


def run(program: Program[T], answer: Callable[[Request], Any]) -> T:
    """Drive a program to its end, with `answer` serving its requests."""
    reply = None
    while True:
        try:
            request = program.send(reply)
        except StopIteration as end:
            return end.value
        reply = answer(request)


def together(
    programs: Mapping[Name, Program[Any]],
    split: Callable[[Any], Mapping[int, Any]],
    need_rows: bool = True,
) -> Program[dict[Name, Any]]:
    """Run programs in the same sweeps. One that raises a `FitError` has it for its result.

    A program is named (group, purpose), and visits `split(block)[group]` where there is one.
    If there is none at all, it fails or, unless it `need_rows`, is sent None.
    """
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
        asked = [(name, ask) for name, ask in waiting.items() if isinstance(ask, Sweep)]
        sweeps = dict(asked[:MAX_TOGETHER])
        totals = (yield Sweep(partial(_visit_together, sweeps, split))) or {}
        for name in sweeps:
            advance(name, totals.get(name, FitError("it has no rows") if need_rows else None))
    return {name: results[name] for name in programs}


def _visit_together(
    sweeps: Mapping[Name, Sweep], split: Callable[[Any], Mapping[int, Any]], block: Any
) -> dict[Name, Any]:
    parts = split(block)
    return {name: sweep.visit(parts[name[0]]) for name, sweep in sweeps.items() if name[0] in parts}


def continued(
    program: Program[T], reply: Any, change: Callable[[Sweep], Sweep] = lambda sweep: sweep
) -> Program[T]:
    """The rest of a program that is owed this reply, with a change to each of its sweeps."""
    while True:
        try:
            request = program.send(reply)
        except StopIteration as end:
            return end.value
        reply = yield change(request) if isinstance(request, Sweep) else request


def through(program: Program[T], prepare: Callable[[Any], Any]) -> Program[T]:
    """The program, with its sweeps visiting `prepare(block)` in place of each block."""
    return continued(program, None, lambda s: Sweep(partial(on_prepared, prepare, s.visit), s.name))


def on_prepared(prepare: Callable[[Any], Any], visit: Callable[[Any], Any], block: Any) -> Any:
    return visit(prepare(block))


def answer_here(request: Request, blocks: Sequence[Any]) -> Any:
    if isinstance(request, Fanout):
        return [request.work(item) for item in request.items]
    return add_all(request.visit(block) for block in blocks)


def run_here(program: Program[T], blocks: Sequence[Any]) -> T:
    """Run a program over blocks in this thread."""
    return run(program, lambda request: answer_here(request, blocks))


def ready(value: T) -> Program[T]:
    """The program that needs no round."""
    yield from ()
    return value
