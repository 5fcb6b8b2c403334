"""Units of work: a read of some rows, and a task's worth of reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from dask.typing import Key

Graph: TypeAlias = Mapping[Key, Any]


@dataclass(frozen=True)
class Job:
    """`call(*values)`, where the values are those of the keys `needs` in some Dask graph.

    A job that reads a file needs nothing, so the worker that runs it does the reading.
    """

    call: Callable[..., Any]
    needs: tuple[Key, ...] = ()


@dataclass(frozen=True)
class Piece:
    """One task's input. The task is `work(argument, loads)`, and `loads[i]()` runs job i."""

    argument: Any
    jobs: Sequence[Job] = field(default_factory=tuple)


Loads: TypeAlias = Sequence[Callable[[], Any]]
Work: TypeAlias = Callable[[Any, Loads], Any]
