"""Run the data layer's own jobs, such as those of a shuffle, on an `Engine`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bbdask.runtime.engine import Engine, local_memory
from bbdask.runtime.jobs import Graph, Job, Loads, Piece


def then(job: Job, step: Callable[[Any], Any]) -> Job:
    """The job that passes this job's result through one more step."""
    return Job(partial(_chained, job.call, step), job.needs)


def run_all(jobs: Sequence[Job], graph: Graph | None = None, *, wait: bool = True) -> list[Any]:
    """Every job's result, in order, as from `Engine.map`. `graph` holds the keys that they need."""
    return Engine().map(_only_result, [Piece(None, [job]) for job in jobs], graph or {}, wait=wait)


def run_sum(jobs: Sequence[Job], graph: Graph) -> Any:
    """The jobs' results, added by `bbdask.rounds.add`."""
    return Engine().fold(_only_result, [Piece(None, [job]) for job in jobs], graph, "")


def worker_memory() -> int:
    """The bytes of the smallest worker, with all its threads; with no Client, of this process."""
    client = Engine().client
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    return min(limits) if limits else local_memory()


def _chained(call: Callable[..., Any], step: Callable[[Any], Any], *values: Any) -> Any:
    return step(call(*values))


def _only_result(_: None, loads: Loads) -> Any:
    return loads[0]()
