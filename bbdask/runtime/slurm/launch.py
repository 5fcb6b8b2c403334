"""A Dask cluster on SLURM, with safe settings."""

import os
import shlex
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Security

from bbdask.errors import BBDaskError, InputError, StorageError
from bbdask.runtime.engine import LIFETIME
from bbdask.runtime.slurm import options as check
from bbdask.runtime.slurm.sigterm import exit_on_sigterm

LOOPBACK = "127.0.0.1:0"
KEY_FILES = {
    "tls_ca_file": "--tls-ca-file",
    "tls_worker_cert": "--tls-cert",
    "tls_worker_key": "--tls-key",
}


@contextmanager
def slurm(
    *,
    cores: int = 1,
    memory: str | int = "4GiB",
    walltime: str | int = "01:00:00",
    min_jobs: int = 1,
    max_jobs: int | None = None,
    queue: str | None = None,
    account: str | None = None,
    name: str = "bbdask",
    directives: Sequence[str] = (),
    prologue: Sequence[str] = (),
    scratch: str | os.PathLike[str] | None = None,
    logs: str | os.PathLike[str] | None = None,
    interface: str | None = None,
    host: str | None = None,
    dashboard: str | None = None,
    timeout: float | None = 600,
) -> Iterator[Client]:
    """Run the work of a `with` block on SLURM jobs. Needs the extra `slurm`.

    Each job is one Dask worker, which retires before its walltime and is then replaced. All
    connections use TLS with a key made for this block. The block starts when the first worker
    has connected; leaving it cancels the jobs, and removes the key and the scratch files.

    Parameters
    ----------
    cores, memory
        Of each job. `memory` is a size such as ``"16GB"``, or bytes.
    walltime
        Of each job, in any spelling of ``sbatch --time``; a bare number is minutes.
    min_jobs, max_jobs
        `min_jobs` are always kept, and up to `max_jobs` while there is work for them.
    queue, account, name
        The jobs' partition, account and name.
    directives
        More arguments for `sbatch`, such as ``["--qos=short"]``.
    prologue
        Shell commands to run before each worker, such as ``["module load gcc"]``.
    scratch
        A folder that all nodes share. By default the Dask setting ``bbdask.scratch``, else
        ``$SCRATCH``, else ``~/.cache/bbdask``. A private folder inside it is used.
    logs
        A shared folder in which to keep the workers' logs.
    interface
        The network interface of the scheduler and the workers, such as ``"ib0"``.
    host
        The address at which the scheduler, which runs in this process, listens. With
        ``"127.0.0.1"``, for a SLURM of one machine, the workers stay on loopback too.
    dashboard
        Where to serve Dask's dashboard, such as ``"127.0.0.1:8787"``. It has no password.
    timeout
        Seconds to wait for the first worker. None waits for as long as the queue takes.

    Yields
    ------
    distributed.Client
        Connected, and the default scheduler inside the block.

    Examples
    --------
    >>> import bbdask as bb
    >>> with bb.slurm(cores=8, memory="32GB", max_jobs=20):  # doctest: +SKIP
    ...     post = bb.lossless(bb.Linear("y ~ x"), "/data/survey.parquet", seed=0)
    """
    minutes = check.walltime_minutes(walltime)
    min_jobs = check.count("min_jobs", min_jobs)
    max_jobs = check.count("max_jobs", min_jobs if max_jobs is None else max_jobs, min_jobs)
    sbatch = _sbatch_arguments(minutes, name, queue, account, directives)
    cores, memory = check.count("cores", cores), check.memory_bytes(memory)
    job = {
        "cores": cores,
        "memory": memory,
        # Or else a site's would win, and memory be rounded up to more than a node may have.
        "job_cpu": cores,
        "job_mem": f"{-(-memory // 2**20)}M",
        "timeout": check.timeout_seconds(timeout),
        "job_script_prologue": check.lines("prologue", prologue) or None,
    }
    parent = check.folder("scratch", _default_scratch() if scratch is None else scratch)
    log_folder = None if logs is None else check.folder("logs", logs)

    from bbdask.runtime.slurm.cluster import WatchedCluster
    from bbdask.runtime.slurm.keys import new_keys

    scheduler = _scheduler_options(interface, host, dashboard)
    if shutil.which("sbatch") is None:
        raise BBDaskError(
            "bb.slurm needs SLURM, but there is no sbatch on the PATH; run this on a node of "
            "the cluster, or leave bb.slurm out to use this machine's cores"
        )

    with ExitStack() as stack:
        if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:  # a handler of the user's stays
            exit_on_sigterm(stack)
        folder = tempfile.TemporaryDirectory(
            prefix="bbdask-", dir=_writable("scratch", parent), ignore_cleanup_errors=True
        )
        lifetime = check.lifetime(minutes or 60)[0]  # a job with no limit can still be preempted
        private = Path(stack.enter_context(folder))
        stack.enter_context(dask.config.set({"bbdask.scratch": str(private), LIFETIME: lifetime}))
        security = new_keys(private)
        # Dask serves HTTP even without a dashboard, and a login node's loopback has many users.
        pages: dict = {} if dashboard else {"distributed.scheduler.http.routes": []}
        try:
            with dask.config.set(pages):
                cluster = WatchedCluster(
                    **job,
                    processes=1,
                    sbatch=sbatch,
                    scratch=private,
                    logs=private if log_folder is None else _writable("logs", log_folder),
                    python=shlex.quote(_site_setting("python") or sys.executable),
                    local_directory=_site_setting("local-directory") or shlex.quote(str(private)),
                    worker_extra_args=_worker_arguments(minutes, security, scheduler.get("host")),
                    interface=interface,
                    security=security,
                    scheduler_options=scheduler,
                )
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"the scheduler cannot start ({error}); check host=, interface= and dashboard="
            ) from error
        stack.callback(cluster.close)
        cluster.autoscale(min_jobs, max_jobs)
        cluster.wait_for_first_worker()
        cluster.client = client = stack.enter_context(Client(cluster))
        try:
            yield client
        except CancelledError as error:
            if cluster.stranded and cluster.failure is not None:
                raise cluster.failure from error
            raise


def _site_setting(setting: str) -> Any:
    """A setting from the site's or the user's dask-jobqueue configuration."""
    return dask.config.get(f"jobqueue.slurm.{setting}")


def _default_scratch() -> str:
    chosen = dask.config.get("bbdask.scratch", None)
    return chosen or os.environ.get("SCRATCH") or "~/.cache/bbdask"


def _sbatch_arguments(
    minutes: int, name: str, queue: str | None, account: str | None, directives: Sequence[str]
) -> list[str]:
    # As arguments these also outrank the SBATCH_* variables, which lines of the script do not.
    arguments = [check.directive(text) for text in check.lines("directives", directives)]
    arguments += [f"--time={minutes}", f"--job-name={check.one_line('name', name)}"]
    arguments += ["--output=/dev/null"]  # the script opens its own log
    if queue is not None:
        arguments.append(f"--partition={check.one_line('queue', queue)}")
    if account is not None:
        arguments.append(f"--account={check.one_line('account', account)}")
    return arguments


def _worker_arguments(minutes: int, security: Security, host: str | None) -> list[str]:
    arguments = ["--no-dashboard", "--dashboard-address", LOOPBACK]
    for field, flag in KEY_FILES.items():
        arguments += [flag, getattr(security, field)]
    if host is not None and (host == "localhost" or host.startswith("127.")):
        arguments += ["--host", host]  # or else the worker listens on every interface
    if minutes:
        seconds, stagger = check.lifetime(minutes)
        arguments += ["--lifetime", f"{seconds}s", "--lifetime-stagger", f"{stagger}s"]
    return [*_site_setting("worker-extra-args"), *map(shlex.quote, arguments)]


def _scheduler_options(
    interface: str | None, host: str | None, dashboard: str | None
) -> dict[str, Any]:
    """A site's, such as a port, but for those that the call gives and those that keep it safe."""
    options: dict[str, Any] = {"dashboard": False, "dashboard_address": LOOPBACK}
    if dashboard is not None:
        if not check.one_line("dashboard", dashboard).rpartition(":")[0]:
            raise InputError(
                f"dashboard={dashboard!r} names no host, so anyone who can reach this machine "
                "could open it; give a host and a port, as in '127.0.0.1:8787'"
            )
        options = {"dashboard": True, "dashboard_address": dashboard}
    if interface is not None and check.one_line("interface", interface) != shlex.quote(interface):
        raise InputError(f"interface={interface!r} is not the name of one, such as 'ib0'")
    if host is not None:
        options["host"] = check.one_line("host", host)
    site = {
        k.replace("-", "_"): v for k, v in dict(_site_setting("scheduler-options") or {}).items()
    }
    overruled = ["protocol", "security", *(["host", "interface"] if host or interface else [])]
    return {name: value for name, value in site.items() if name not in overruled} | options


def _writable(option: str, folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise StorageError(
            f"cannot write to {option}={str(folder)!r} ({error.strerror}); "
            "give a folder of yours on a file system that all nodes share"
        ) from error
    return folder
