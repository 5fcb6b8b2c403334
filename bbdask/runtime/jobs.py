"""Units of work, and the Dask graphs that run them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias
from uuid import uuid4

from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

Graph: TypeAlias = Mapping[Key, Any]
FAN_IN = 8


@dataclass(frozen=True)
class Job:
    """`call(*values)`, where the values are those of the keys `needs` in some Dask graph.

    A job that reads a file needs nothing, so the worker that runs it does the reading.
    """

    call: Callable[..., Any]
    needs: tuple[Key, ...] = ()
