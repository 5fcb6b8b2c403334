"""`compute=False`: a run as a `Delayed` that has read nothing yet.

How many rounds a fit takes depends on the data, so the first and last tasks launch graphs of
their own. The heavy round between them is laid out in full.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

from dask.delayed import Delayed
from dask.task_spec import Alias, Task, TaskRef
from dask.typing import Key

from bbdask.runtime.graphs import Builder
from bbdask.runtime.jobs import Graph, Job, Piece, Work
from bbdask.runtime.process import tuned_process


def deferred(run: Callable[[], Any]) -> Delayed:
    """One task that does the whole run, for runs whose pieces are not known in advance."""
    builder = Builder({})
    return Delayed(builder.task("run", partial(_launch, run)), builder.tasks)


def staged(
    prepare: Callable[[], Any],
    work_of: Callable[[Any], Work],
    pieces: Sequence[Piece],
    source: Graph,
    finish: Callable[[Any, Any], Any],
) -> Delayed:
    """`finish(state, total)`, for `state = prepare()` and the total of `work_of(state)`."""
    builder = Builder({})
    state = builder.task("prepare", partial(_launch, prepare))
    work = builder.task("work", work_of, TaskRef(state))
    if source:
        gate = builder.task("gate", _second, TaskRef(state), None)
        label = f"bbdask-read-{uuid4().hex}"
        names = {key: (label, i) for i, key in enumerate(source) if _reruns(source[key])}
        builder.source = _gated(source, names, gate)

        def renamed(job: Job) -> Job:
            return Job(job.call, tuple(names.get(key, key) for key in job.needs))

        pieces = [Piece(piece.argument, list(map(renamed, piece.jobs))) for piece in pieces]
    total = builder.tree(builder.leaves(work, pieces))
    last = builder.task("finish", partial(_launch, finish), TaskRef(state), TaskRef(total))
    return Delayed(last, builder.tasks)


def can_stage(source: Graph) -> bool:
    """False for special tasks, such as a peer-to-peer shuffle's, which cannot be renamed."""
    if not isinstance(source, dict):  # it is made on first use, which reads the data
        return False
    return all(type(node) is Task or not isinstance(node, Task) for node in source.values())


def _reruns(node: Any) -> bool:
    if isinstance(node, Alias):
        return node.key != node.target
    return isinstance(node, Task)


def _gated(source: Graph, names: dict[Key, Any], gate: Key) -> Graph:
    """A copy of a source that waits for `gate`. Otherwise its chunks pile up in memory."""
    copy = dict(source)
    for key, name in names.items():
        node = source[key]
        renamed = {need: names[need] for need in node.dependencies if need in names}
        node = node.substitute(renamed, key=name)
        copy[name] = node if renamed else Task(name, _second, TaskRef(gate), node)
    return copy


def _second(first: Any, second: Any) -> Any:
    return second


def on_worker() -> bool:
    """Whether the caller is a task on a worker of `distributed`, which is slow to import."""
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


def _launch(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that runs graphs, giving up this worker's thread slot while it waits."""
    with tuned_process():
        if not on_worker():
            return function(*arguments)
        with sys.modules["distributed"].worker_client() as client, client.as_current():
            return function(*arguments)
