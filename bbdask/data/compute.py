"""Run the data layer's own jobs on the active Client or the configured scheduler."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from bbdask.rounds import add_all
from bbdask.runtime.jobs import Graph, Job

FAN_IN = 8


def then(job: Job, step: Callable[[Any], Any]) -> Job:
    """The job that passes this job's result through one more step."""
    return Job(partial(_chained, job.call, step), job.needs)


def as_task(key: Key, job: Job) -> Task:
    return Task(key, job.call, *map(TaskRef, job.needs))


def run_all(name: str, jobs: Sequence[Job], graph: Graph | None = None) -> list[Any]:
    """Every job's result, in order."""
    return run_sum(name, [then(job, _listed) for job in jobs], graph) or []


def run_sum(name: str, jobs: Sequence[Job], graph: Graph | None = None) -> Any:
    """The jobs' results, added in a tree by `bbdask.rounds.add`."""
    token = uuid4().hex
    tasks = dict(graph or {})
    keys: list[Key] = [(f"{name}-{token}", index) for index in range(len(jobs))]
    tasks.update({key: as_task(key, job) for key, job in zip(keys, jobs, strict=True)})
    while len(keys) != 1:
        groups = [tuple(keys[at : at + FAN_IN]) for at in range(0, max(len(keys), 1), FAN_IN)]
        keys = [(f"{name}-sum-{token}", len(tasks) + index) for index in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            tasks[key] = as_task(key, Job(_added, group))
    return Delayed(keys[0], tasks).compute(optimize_graph=False)


def active_client() -> Any:
    """The `distributed.Client` that work goes to, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def worker_memory() -> int:
    """The bytes that the smallest worker may use; with no Client, this process."""
    client = active_client()
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    if limits:
        return min(limits)
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


def _chained(call: Callable[..., Any], step: Callable[[Any], Any], *values: Any) -> Any:
    return step(call(*values))


def _listed(value: Any) -> list[Any]:
    return [value]


def _added(*parts: Any) -> Any:
    return add_all(parts)
