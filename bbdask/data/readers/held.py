"""One computation of a Dask collection that shuffles, held for all later passes.

Dask's shuffles, as in a merge or `set_index`, leave rows in the order in which they arrived.
"""

import pickle
import re
from collections import UserDict
from collections.abc import Sequence
from functools import partial
from threading import Lock
from typing import Any
from uuid import uuid4

from dask.task_spec import Task, TaskRef
from dask.typing import Key

from bbdask.data.columns import Columns
from bbdask.data.compute import run_all, then
from bbdask.data.locations import Location
from bbdask.data.readers.ledger import Ledger
from bbdask.data.scratch import OR_OTHER_SCRATCH, Scratch
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Graph, Job

# Tasks of the disk and peer-to-peer shuffles. Should Dask rename them, the ledger still notices.
_SHUFFLE = re.compile(r"(zpartd|shuffle-transfer|hash-join-transfer)-.*")


def shuffles_in(graph: Graph) -> frozenset[str]:
    """The names of a graph's shuffles that keep no order."""
    names = {str(key[0] if isinstance(key, tuple) else key) for key in graph}
    return frozenset(found[0] for name in names if (found := _SHUFFLE.search(name)))


class HeldPartitions(UserDict[Key, Any]):
    """A graph whose `parts` give the jobs' results. They are computed when it is first used.

    A cluster's workers hold them, and spill them as need be. Otherwise they go to scratch space.
    """

    def __init__(self, columns: list[str], jobs: Sequence[Job], source: Graph) -> None:
        self.columns, self.client = columns, Engine().client
        label, ledger = f"bbdask-held-{uuid4().hex}", Ledger()
        self.parts: list[Key] = [(label, part) for part in range(len(jobs))]
        # What a lost worker held is computed again, perhaps in another order.
        self._jobs = [then(job, partial(ledger.checked, part)) for part, job in enumerate(jobs)]
        self._source, self._lock = source, Lock()
        self._tasks: dict[Key, Any] | None = None

    @property
    def data(self) -> dict[Key, Any]:  # type: ignore[override]
        with self._lock:
            if self._tasks is None:
                self._tasks = self._in_scratch() if self.client is None else self._on_workers()
            return self._tasks

    def _on_workers(self) -> dict[Key, Any]:
        futures = run_all(self._jobs, self._source, wait=False)
        pairs = zip(self.parts, futures, strict=True)
        tasks = {key: Task(key, dict, TaskRef(future.key)) for key, future in pairs}
        return tasks | {future.key: future for future in futures}

    def _in_scratch(self) -> dict[Key, Any]:
        scratch = Scratch("partitions")
        writes = [then(job, partial(_write, scratch, at)) for at, job in enumerate(self._jobs)]
        try:
            run_all(writes, self._source)
        except BaseException:
            scratch.remove()
            raise
        return {key: Task(key, partial(_read, scratch, at)) for at, key in enumerate(self.parts)}


def _write(scratch: Scratch, part: int, columns: Columns) -> None:
    # Not as Arrow, which has no type for ids that are Python objects.
    guard = Location.of(scratch.path).guard("write to", OR_OTHER_SCRATCH)
    with guard, open(f"{scratch.path}/{part}", "wb") as file:
        pickle.dump(columns, file, protocol=5)


def _read(scratch: Scratch, part: int) -> Columns:
    with Location.of(scratch.path).guard("read"), open(f"{scratch.path}/{part}", "rb") as file:
        return pickle.load(file)
