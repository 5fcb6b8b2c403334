"""Run the data layer's own jobs on the active Client or the configured scheduler."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from bbdask.rounds import add_all
from bbdask.runtime.jobs import FAN_IN, Graph, Job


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


def _chained(call: Callable[..., Any], step: Callable[[Any], Any], *values: Any) -> Any:
    return step(call(*values))


def _listed(value: Any) -> list[Any]:
    return [value]


def _added(*parts: Any) -> Any:
    return add_all(parts)
