"""dask-jobqueue's SLURM cluster, made to notice jobs that fail.

On its own it logs a refused `sbatch` and waits for ever, and never replaces a job that ends
before its worker connects.
"""

import asyncio
import itertools
import logging
import os
import re
import shlex
import signal
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Adaptive, Client, Future, Scheduler, SchedulerPlugin
from distributed.core import Status

from bbdask.errors import BBDaskError, InputError, StorageError, require

# Importing dask-jobqueue makes Ctrl-C exit the process, which would kill a notebook.
_ctrl_c = signal.getsignal(signal.SIGINT)
try:
    require("cryptography", "slurm", "bb.slurm")
    require("dask_jobqueue", "slurm", "bb.slurm")
    from dask_jobqueue.slurm import SLURMCluster, SLURMJob
except ValueError as error:
    if threading.current_thread() is threading.main_thread():
        raise
    raise BBDaskError("dask-jobqueue loads in the main thread only; call it there") from error
finally:
    if _ctrl_c is not None and signal.getsignal(signal.SIGINT) is not _ctrl_c:
        signal.signal(signal.SIGINT, _ctrl_c)

logger = logging.getLogger(__name__)

# How a job that cannot write where it must says so: it has no log to say it in.
NO_SCRATCH, NO_LOGS = 86, 87
# Seconds.
MAX_COMMAND = 60
MAX_POLL = 30
MAX_OUTAGE = 600
# Variables that would hide our jobs from these commands, or overrule their memory.
_OVERRIDES = ("SQUEUE_", "SCANCEL_", "SBATCH_MEM_PER_")


async def call(command: Sequence[str], timeout: float = MAX_COMMAND) -> str:
    """What a SLURM command prints. No shell reads the arguments."""
    pipe = asyncio.subprocess.PIPE
    env = {name: value for name, value in os.environ.items() if not name.startswith(_OVERRIDES)}
    try:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe, env=env
        )
    except OSError as error:
        raise BBDaskError(f"{command[0]} cannot be run: {error}") from error
    try:
        out, err = await asyncio.wait_for(process.communicate(), timeout)
    except TimeoutError:
        with suppress(ProcessLookupError):
            process.kill()
        raise BBDaskError(
            f"{command[0]} gave no answer in {timeout:g} s; see with `sinfo` whether SLURM is up"
        ) from None
    if process.returncode:
        raise InputError(f"{command[0]} failed: {(err or out).decode(errors='replace').strip()}")
    return out.decode(errors="replace")


async def live_jobs(jobs: Iterable["WorkerJob"]) -> dict["WorkerJob", str]:
    """Those of the jobs that have not ended, and what each is doing."""
    submitted, found = [job for job in jobs if job.job_id], dict[WorkerJob, str]()
    for where in {job.where for job in submitted}:
        listed = await call(
            ["squeue", *where, "--me", "--all", "--noheader", "--format=%A %T (%r)"]
        )
        states = dict(re.findall(r"^ *(\d+) (.*)", listed, re.MULTILINE))
        found |= {j: states[j.job_id] for j in submitted if j.where == where and j.job_id in states}
    return found


class WorkerJob(SLURMJob):
    """A job with one worker. Users' text is an argument of `sbatch`, or quoted in the script."""

    # Stricter than the inherited pattern, which would take a number from a site's banner.
    job_id_regexp = (
        r"(?m)^(?:Submitted batch job )?(?P<job_id>\d+)"
        r"(?:(?: on cluster |;)(?P<cluster>\S+))?\s*$"
    )
    #: What tells a later command which of a site's clusters has the job.
    where: tuple[str, ...] = ()

    def __init__(
        self,
        *args: Any,
        sbatch: Sequence[str],
        scratch: Path,
        logs: Path,
        timeout: float,
        **options: Any,
    ) -> None:
        super().__init__(*args, **options)
        self.sbatch, self.scratch, self.logs, self.timeout = sbatch, scratch, logs, timeout
        self.log = logs / f"{self.name}.log"
        self.refusal: BBDaskError | None = None
        self.created = time.monotonic()
        scratch_word, log_word = shlex.quote(str(scratch)), shlex.quote(str(self.log))
        self._job_script_prologue = [
            f"test -w {scratch_word} || exit {NO_SCRATCH}",
            f"touch {log_word} || exit {NO_LOGS}",
            f"exec >>{log_word} 2>&1",
            *self._job_script_prologue,
            f"export DASK_BBDASK__SCRATCH={scratch_word}",
            "export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True",
            "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'",
        ]
        self._command_template: str = f"exec {self._command_template}"

    async def _submit_job(self, script: str) -> str:
        answer = await call(["sbatch", *self.sbatch, script], min(self.timeout, MAX_COMMAND))
        if (found := re.search(self.job_id_regexp, answer)) and found["cluster"]:
            self.where = ("-M", found["cluster"])
        return answer

    async def start(self) -> None:
        try:
            await super().start()
        except (BBDaskError, ValueError, OSError) as error:
            self.refusal = error if isinstance(error, BBDaskError) else BBDaskError(str(error))
            self.status = Status.running  # until the next review, which reports it

    async def close(self) -> None:
        if self.job_id and self.status != Status.closed:
            with suppress(BBDaskError):  # it may have ended by itself
                await call(["scancel", *self.where, self.job_id])
        self.status = Status.closed

    async def failure(self) -> BBDaskError:
        """Why this job ended before its worker connected."""
        if self.refusal is not None:
            return self.refusal
        record = ""
        with suppress(BBDaskError):
            record = await call(["scontrol", *self.where, "show", "job", self.job_id])
        facts = dict(re.findall(r"\b(JobState|ExitCode|BatchHost)=(\S+)", record))
        job = f"SLURM job {self.job_id} on {facts.get('BatchHost', 'no known node')}"
        unseen = {
            f"{NO_SCRATCH}:0": ("scratch", self.scratch.parent),
            f"{NO_LOGS}:0": ("logs", self.logs),
        }
        if facts.get("ExitCode") in unseen:
            option, path = unseen[facts["ExitCode"]]
            return StorageError(
                f"{job} cannot see, or cannot write to, {str(path)!r}; "
                f"give {option}= a folder on a file system that all nodes share"
            )
        try:
            tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-15:])
        except OSError:
            tail = ""
        return BBDaskError(
            f"{job} ended ({facts.get('JobState', 'state unknown')}) before its worker connected. "
            "Check that the nodes can run this Python (prologue=) and reach this machine "
            "(interface=). " + (f"Its log ends:\n{tail}" if tail else "It left no log.")
        )


class WatchedCluster(SLURMCluster):
    """Replaces the jobs that end, and fails the work when no job can be started."""

    job_cls: Any = WorkerJob

    def __init__(self, *, scratch: Path, **options: Any) -> None:
        self.timeout = options["timeout"]
        self.client: Client | None = None
        #: Why the latest job failed, unless a worker has connected since.
        self.failure: BBDaskError | None = None
        #: Whether work is being cancelled for want of workers.
        self.stranded = False
        self.arrivals: dict[object, float] = {}
        self.numbers = itertools.count()
        self.waiting: dict[str, str] = {}
        self.last_worker = self.next_review = time.monotonic()
        self.pause = 1.0
        super().__init__(scratch=scratch, name=scratch.name, **options)

    def _get_worker_security(self, security: Any) -> None:
        """The keys' paths come quoted in the worker's arguments; the base class would not quote."""

    def _new_worker_name(self, worker_number: int) -> str:
        # Dask cancels a lost worker's job by name a little later, so a name is not used again.
        return super()._new_worker_name(next(self.numbers))

    def autoscale(self, least: int, most: int) -> None:
        """Start `least` jobs now, and up to `most` while there is work for them."""
        self.scheduler.add_plugin(ArrivalPlugin(self))
        self.scale(jobs=least)
        # Our tasks are short and few are in flight, so any backlog asks for more jobs. A job
        # is slow to get back, so it is given up only after a minute with nothing to do.
        self.adapt(
            Adaptive=ReviewingAdaptive,
            minimum_jobs=least,
            maximum_jobs=most,
            interval="1s",
            target_duration="100ms",
            wait_count=60,
        )

    async def review(self) -> None:
        """Forget the jobs that have ended. SLURM is asked only while one is unaccounted for."""
        now = time.monotonic()
        connected = {worker.name for worker in self.scheduler.workers.values()}
        if connected:
            self.last_worker, self.stranded = now, False
        absent = {name: job for name, job in self.workers.items() if name not in connected}
        if absent and now >= self.next_review:
            self.next_review, self.pause = now + self.pause, min(1.5 * self.pause, MAX_POLL)
            await self.forget_ended(absent)
            outage = now - self.last_worker > min(self.timeout, MAX_OUTAGE)
            self.stranded = outage and self.failure is not None and not self.waiting
        if self.stranded and self.client is not None:
            # Closing the client instead would send later work to this machine's threads.
            futures: list[Future] = [Future(key, self.client) for key in list(self.client.futures)]
            await self.client.cancel(futures, asynchronous=True, msg=str(self.failure))

    async def forget_ended(self, jobs: dict[str, WorkerJob]) -> None:
        try:
            live = await live_jobs(jobs.values())
        except BBDaskError:  # a busy controller says nothing about the jobs
            live = {job: "not known, as squeue failed" for job in jobs.values() if job.job_id}
        self.waiting = {job.job_id: state for job, state in live.items()}
        for name, job in jobs.items():
            if job in live or name not in self.worker_spec:
                continue
            if self.arrivals.get(name, 0) < job.created:
                is_news, self.failure = self.failure is None, await job.failure()
                if is_news and self.client is not None:
                    logger.warning("%s", self.failure)
            job.status = Status.closed
            self.worker_spec.pop(name, None)
            self.workers.pop(name, None)

    def wait_for_first_worker(self) -> None:
        deadline = time.monotonic() + self.timeout
        while not self.scheduler.workers:
            if self.failure is not None:
                raise self.failure
            if time.monotonic() > deadline:
                jobs = [f"job {job_id} is {state}" for job_id, state in self.waiting.items()]
                raise BBDaskError(
                    f"no worker connected in {self.timeout:g} s "
                    f"({'; '.join(jobs[:3]) or 'SLURM has not answered'}); "
                    "raise timeout=, or ask for fewer cores, less memory or a shorter walltime"
                )
            time.sleep(0.05)

    async def _close(self) -> None:
        async with self._lock:  # lets a submission finish, so that its job is known
            jobs = list(self.workers.values())
        await super()._close()
        # A job that is still ending could write to the scratch folder after its removal.
        with suppress(BBDaskError):
            for attempt in range(1, 10):
                if not await live_jobs(jobs):
                    break
                await asyncio.sleep(0.25 * attempt)


class ArrivalPlugin(SchedulerPlugin):
    """Tells the cluster of each worker, even one that is gone by the next review."""

    def __init__(self, cluster: WatchedCluster) -> None:
        self.cluster = cluster

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.cluster.arrivals[scheduler.workers[worker].name] = time.monotonic()
        self.cluster.failure, self.cluster.pause = None, 1.0


class ReviewingAdaptive(Adaptive):
    """Adaptive scaling that first drops the jobs that have ended, and so replaces them."""

    cluster: WatchedCluster

    async def adapt(self) -> None:
        await self.cluster.review()
        if self.state == "running":
            await super().adapt()
