"""Where a command's work runs: on threads, on local processes, or on a running scheduler."""

import asyncio
import logging
import os
import signal
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.utils import parse_timedelta

from bbdask.cli.parser import UsageError
from bbdask.errors import BBDaskError, warn

CONNECT_SECONDS = 5
CONNECT_SETTING = "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"
MAX_WORKERS_PER_CORE = 4


@contextmanager
def running(args: Namespace) -> Iterator[None]:
    if args.scheduler and (args.workers or args.threads):
        raise UsageError("--scheduler has its own workers; leave out --workers and --threads")
    if args.workers and args.workers > (most := MAX_WORKERS_PER_CORE * (os.cpu_count() or 1)):
        raise UsageError(f"--workers {args.workers} is more than the {most} this machine can use")
    with ExitStack() as stack:
        if args.scratch:
            stack.enter_context(dask.config.set({"bbdask.scratch": args.scratch}))
        if args.scheduler or args.workers:
            stack.enter_context(_on_cluster(args))
        elif args.threads:
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=args.threads))
        yield


@contextmanager
def _on_cluster(args: Namespace) -> Iterator[None]:
    from distributed import Client, KilledWorker, LocalCluster
    from distributed.comm import CommClosedError
    from distributed.utils import silence_logging_cmgr

    with ExitStack() as stack:
        # Dask logs a traceback for each task that fails; the error itself is reported once.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        if args.scheduler:
            client = stack.enter_context(_connect(args.scheduler))
            if not client.nthreads():
                warn(f"the scheduler at {args.scheduler!r} has no workers yet; waiting for one")
        else:
            stack.enter_context(dask.config.set({"distributed.scheduler.http.routes": []}))
            with _ctrl_c_held():
                cluster = LocalCluster(
                    n_workers=args.workers,
                    threads_per_worker=args.threads or 1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    # HTTP is served even without a dashboard, by default on a fixed port.
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                    local_directory=args.scratch and os.path.expanduser(args.scratch),
                )
                stack.enter_context(cluster)
                stack.enter_context(Client(cluster))
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            # The client's abandoned wait is logged with a traceback, as late as Python's exit.
            logging.getLogger("asyncio").setLevel(logging.CRITICAL)
            raise
        except KilledWorker as error:
            raise BBDaskError(
                "workers keep dying on one task, most often for lack of memory; "
                "use fewer workers, or lower --chunk-rows or --subset-size"
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise BBDaskError(
                "the scheduler was lost, or cancelled the work; "
                "run the command again, with --checkpoint to keep what is finished"
            ) from error


def _connect(address: str) -> Any:
    from distributed import Client

    seconds = parse_timedelta(os.environ.get(CONNECT_SETTING, str(CONNECT_SECONDS)))
    try:
        # A Client would wait for ever on a port that accepts a connection and then says nothing.
        if asyncio.run(asyncio.wait_for(_kind_at(address), seconds)) != "Scheduler":
            raise ConnectionError
        return Client(address)
    except (OSError, MemoryError) as error:  # another server's greeting reads as a huge length
        raise BBDaskError(
            f"no Dask scheduler answers at {address!r}; check the address, or start one with "
            "'dask scheduler'"
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise UsageError(
            f"--scheduler {address!r} cannot be used ({error}); it looks like tcp://HOST:8786"
        ) from error


async def _kind_at(address: str) -> str:
    from distributed import Security, rpc

    async with rpc(address, connection_args=Security().get_connection_args("client")) as server:
        return (await server.identity())["type"]


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Workers started here inherit the hold, so that Ctrl-C reaches only this process."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the hold
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)
