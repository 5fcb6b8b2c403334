"""Running graphs on whatever Dask scheduler is active."""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.local import get_sync
from dask.system import CPU_COUNT
from dask.typing import Key
from dask.utils import parse_timedelta

from bbdask.rounds import add
from bbdask.runtime import progress as bars
from bbdask.runtime.checkpoint.folder import Checkpoint
from bbdask.runtime.graphs import Builder, subtrees
from bbdask.runtime.jobs import Graph, Piece, Work

# How long a wave of tasks grows to be: what a kill can cost, and how often a bar moves.
CHECKPOINT_SECONDS = 10.0
PROGRESS_SECONDS = 2.0
RETIRING_SECONDS = 60.0
# The Dask setting that says how long a cluster's workers last, if not for ever. A wave then takes
# this share of that, and comes back in about so many parts, in case few workers are left for it.
LIFETIME, LIFETIME_SHARE, WAVE_PARTS = "bbdask.worker-lifetime", 0.1, 8


class Engine:
    """The scheduler, the clock, the checkpoint and the progress setting of one call."""

    def __init__(
        self, *, checkpoint: Checkpoint | None = None, progress: bool | None = False
    ) -> None:
        self.started = time.perf_counter()
        self.checkpoint = checkpoint
        self.progress = progress
        self._get = get_scheduler() or dask.threaded.get
        owner = getattr(self._get, "__self__", None)
        distributed = sys.modules.get("distributed")
        self.client = owner if distributed and isinstance(owner, distributed.Client) else None
        lifetime = dask.config.get(LIFETIME, None) if self.client is not None else None
        self._lifetime: float | None = parse_timedelta(lifetime)
        self._entries = 0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def workers(self) -> int:
        """How many tasks run at once. On an adaptive cluster this changes."""
        if self.client is not None:
            return max(1, sum(self.client.nthreads().values()))
        if self._get is get_sync:
            return 1
        return dask.config.get("num_workers", None) or CPU_COUNT

    @cached_property
    def task_memory(self) -> int:
        """The bytes that one task may count on, on the smallest worker."""
        if self.client is not None:
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
            if limits := [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]:
                return min(limits)
        return local_memory() // self.workers

    def compute(self, builder: Builder, keys: Sequence[Key], *, wait: bool = True) -> list[Any]:
        if self.client is None:
            return list(self._get(builder.tasks, list(keys)))
        with warnings.catch_warnings():
            # Rows in this process go out as tasks, once: scattered ones die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            if not (wait and self._lifetime):
                return list(self.client.get(builder.tasks, list(keys), sync=wait))
            futures = self.client.get(builder.tasks, list(keys), sync=False)
        return _as_they_finish(self.client, futures)

    def map(
        self, work: Work, pieces: Sequence[Piece], source: Graph, *, wait: bool = True
    ) -> list[Any]:
        """Each piece's result or, on a Client without `wait`, its future."""
        builder = Builder(source)
        return self.compute(builder, builder.leaves(builder.share(work), pieces), wait=wait)

    def fold(
        self, work: Work, pieces: Sequence[Piece], source: Graph, label: str, *, request: Any = None
    ) -> Any:
        """The sum of the pieces' results, always by the same tree, and so to the same last bit.

        With a checkpoint, a bar or workers that retire, the tree is computed in waves, left to
        right. The sum is saved only if it is given the `request` that it answers.
        """
        checkpoint = None if request is None else self.checkpoint
        entry, request = "" if checkpoint is None else self._next_entry(), (request, len(pieces))
        done, stack = (checkpoint and checkpoint.load(entry, request)) or (0, [])
        # Each wave reruns what a source's chunks share, such as a join: too dear for a bar.
        in_waves = checkpoint is not None or (bars.wanted(self.progress) and not source)
        turns = 1 if in_waves or self._lifetime else len(pieces)
        with bars.bar(label, self.progress) as show:
            while done < len(pieces):
                began, stop = self.elapsed, len(pieces)
                if done + turns < stop:  # else the scheduler need not be asked
                    stop = min(done + turns * self.workers, stop)
                builder = Builder(source)
                largest = -(-(stop - done) // (WAVE_PARTS if self._lifetime else 1))
                shared, runs = builder.share(work), list(subtrees(done, stop, largest))
                tops = [
                    builder.tree(builder.leaves(shared, pieces[r.start : r.stop])) for r in runs
                ]
                for run, total in zip(runs, self.compute(builder, tops), strict=True):
                    _push(stack, len(run), total)
                done = stop
                if checkpoint is not None:
                    checkpoint.save(entry, (done, stack), request)
                show(done / len(pieces))
                turns *= 2 if self.elapsed - began < self.wave_seconds / 2 else 1
        total = None
        for _, part in reversed(stack):
            total = add(part, total)
        return total

    def once(self, request: Any, make: Callable[[], Any]) -> Any:
        """What `make` gives, saved as the answer to a request. Its own folds must not be saved."""
        if self.checkpoint is None:
            return make()
        entry = self._next_entry()
        if (value := self.checkpoint.load(entry, request)) is None:
            self.checkpoint.save(entry, value := make(), request)
        return value

    def _next_entry(self) -> str:
        self._entries += 1
        return f"round-{self._entries - 1:05d}"

    @property
    def wave_seconds(self) -> float:
        usual = PROGRESS_SECONDS if bars.wanted(self.progress) else CHECKPOINT_SECONDS
        if not self._lifetime:
            return usual
        watched = self.checkpoint is not None or bars.wanted(self.progress)
        return min(LIFETIME_SHARE * self._lifetime, usual if watched else RETIRING_SECONDS)


def _as_they_finish(client: Any, futures: list[Any]) -> list[Any]:
    """The results, each fetched at once, as one that waited for the rest could be lost."""
    from distributed import as_completed

    keys, found = [future.key for future in futures], {}
    try:
        for batch in as_completed(futures, loop=client.loop).batches():
            for future, result in zip(batch, client.gather(batch), strict=True):
                found[future.key] = result
                future.release()
    finally:
        for future in futures:
            future.release()
    return [found[key] for key in keys]


def _push(stack: list[tuple[int, Any]], leaves: int, total: Any) -> None:
    """Add a subtree's total, merging equal subtrees as the whole tree would."""
    while stack and stack[-1][0] == leaves:
        leaves, total = 2 * leaves, add(stack.pop()[1], total)
    stack.append((leaves, total))


def local_memory() -> int:
    """This process's memory limit, a container's or a batch job's included."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)
