"""Dask graphs: a task per piece, and a binary tree that merges their results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import uuid4

from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from bbdask.rounds import add
from bbdask.runtime.jobs import Graph, Piece, Work
from bbdask.runtime.process import tuned_process


class Builder:
    """A graph under construction, which takes from `source` only the tasks it needs."""

    def __init__(self, source: Graph) -> None:
        self.source = source
        self.tasks: dict[Key, Any] = {}
        self._token = uuid4().hex

    def key(self, name: str) -> Key:
        return (f"bbdask-{name}-{self._token}", len(self.tasks))

    def task(self, name: str, function: Callable[..., Any], *arguments: Any) -> Key:
        key = self.key(name)
        self.tasks[key] = Task(key, function, *arguments)
        return key

    def share(self, value: Any) -> Key:
        """Put a value in the graph once, however many tasks use it."""
        key = self.key("shared")
        self.tasks[key] = DataNode(key, value)
        return key

    def leaves(self, work: Key, pieces: Sequence[Piece]) -> list[Key]:
        keys = []
        for piece in pieces:
            needs = list(dict.fromkeys(key for job in piece.jobs for key in job.needs))
            inputs = [TaskRef(self.adopt(key)) for key in needs]
            keys.append(self.task("visit", _Visit(piece, needs), TaskRef(work), *inputs))
        return keys

    def adopt(self, key: Key) -> Key:
        """Bring in a source's task with all that it depends on."""
        pending = [key]
        while pending:
            if (next_key := pending.pop()) not in self.tasks and next_key in self.source:
                node = self.tasks[next_key] = self.source[next_key]
                pending.extend(getattr(node, "dependencies", ()))
        return key

    def tree(self, keys: Sequence[Key]) -> Key:
        while len(keys) > 1:
            pairs = (keys[at : at + 2] for at in range(0, len(keys), 2))
            keys = [
                self.task("merge", _merge, *map(TaskRef, pair)) if len(pair) == 2 else pair[0]
                for pair in pairs
            ]
        return keys[0]


def subtrees(start: int, stop: int, largest: int) -> Iterator[range]:
    """Whole subtrees of `Builder.tree` that cover these leaves, with up to `largest` in each."""
    while start < stop:
        size = 1 << min(stop - start, largest).bit_length() - 1
        size = min(size, start & -start) if start else size
        yield range(start, start + size)
        start += size


@dataclass(frozen=True, eq=False)
class _Visit:
    piece: Piece
    needs: Sequence[Key]
    token: str = field(default_factory=lambda: uuid4().hex)

    def __call__(self, work: Work, *values: Any) -> Any:
        given = dict(zip(self.needs, values, strict=True))
        loads = [partial(job.call, *(given[key] for key in job.needs)) for job in self.piece.jobs]
        with tuned_process():
            return work(self.piece.argument, loads)

    def __dask_tokenize__(self) -> str:
        """Without this, a Client walks through every piece to name the graph, as workers wait."""
        return self.token


def _merge(left: Any, right: Any) -> Any:
    with tuned_process():
        return add(left, right)
