"""A lost worker, a killed process or Ctrl-C costs only time."""

import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

from tests.methods.support import STRICT, assert_same
from tests.runtime.tripwires import calls, counted_mean, die, run, stall, undisturbed, wait_until

pytestmark = STRICT

KILLED = """
import sys
from tests.runtime.tripwires import counted_mean, die, run
method, log, at, folder = sys.argv[1:]
run(method, counted_mean(log, int(at), die), checkpoint=folder)
"""


def test_a_worker_is_killed_in_mid_run(tmp_path):
    wanted = {}
    for method in ("lossless", "blbb"):
        (tmp_path / method).mkdir()
        wanted[method] = undisturbed(method, tmp_path / method)
    with (
        # A worker that asks the dead one for a result would wait 30 s for it.
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        for method, (want, _, midway) in wanted.items():
            client.wait_for_workers(2, timeout=120)
            before = set(client.nthreads())
            assert_same(run(method, counted_mean(tmp_path / method / "log", midway, die)), want)
            assert before - set(client.nthreads())


@pytest.mark.parametrize("method", ["lossless", "blbb"])
def test_the_process_is_killed_and_the_call_resumes(method, tmp_path):
    want, total, midway = undisturbed(method, tmp_path)
    log, folder = tmp_path / "log", tmp_path / "checkpoint"
    command = [sys.executable, "-c", KILLED, method, log, str(midway), folder]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], timeout=300)
    assert ended.returncode == -signal.SIGKILL
    before = calls(log)
    assert_same(run(method, counted_mean(log, midway, die), checkpoint=folder), want)
    assert 0 < calls(log) - before < total


@contextmanager
def control_c_once_stalled(log):
    flag = Path(f"{log}.stalled")

    def press():
        wait_until(flag.exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
        flag.unlink(missing_ok=True)


@pytest.mark.parametrize("method", ["lossless", "blbb", "sdbb"])
def test_control_c_loses_no_checkpointed_work(method, tmp_path):
    want, total, midway = undisturbed(method, tmp_path)
    log, folder = tmp_path / "log", tmp_path / "checkpoint"
    model = counted_mean(log, midway, stall)
    with dask.config.set(num_workers=1):
        with control_c_once_stalled(log):
            run(method, model, checkpoint=folder)
        dask.compute(dask.delayed(int)())  # this waits for the pool's one thread
        before = calls(log)
        assert before < total
        assert_same(run(method, model, checkpoint=folder), want)
    assert calls(log) - before < total


@pytest.mark.parametrize("method", ["lossless", "blbb"])
def test_control_c_leaves_no_task_on_a_cluster(method, tmp_path, client, cluster):
    log = tmp_path / "log"
    with control_c_once_stalled(log):
        run(method, counted_mean(log, 5, stall))
    wait_until(lambda: not cluster.scheduler.tasks)
    assert calls(log) < undisturbed(method, tmp_path)[1]
