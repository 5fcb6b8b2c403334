"""`bb.slurm` against a real SLURM, which these tests start on loopback."""

import os
import re
import shutil
import signal
import socket
import stat
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import SchedulerPlugin, default_client, get_worker

import bbdask as bb
from bbdask.errors import InputError, StorageError

PROGRAMS = ["munged", "mungekey", "slurmctld", "slurmd", "sbatch", "ss"]
SMALL = {"memory": "2GiB", "walltime": "10:00", "host": "127.0.0.1", "timeout": 120}
CONFIGURATION = """
ClusterName=local
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
SlurmUser=root
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=1
NodeName=DEFAULT CPUs=1 RealMemory=2500 State=UNKNOWN
NodeName=one NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]}
NodeName=two NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]}
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.strip()


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still not true after {seconds} s"
        time.sleep(0.1)


def queue(field="%A"):
    return output("squeue", "--noheader", f"--format={field}").splitlines()


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_on_loopback(pids):
    sockets = output("ss", "--no-header", "--listening", "--numeric", "--processes", "-tu")
    for pid in pids:
        addresses = [line.split()[4] for line in sockets.splitlines() if f"pid={pid}," in line]
        assert addresses, f"ss shows no socket of process {pid}"
        assert all(address.startswith("127.") for address in addresses), addresses


def free_ports():
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        return [server.getsockname()[1] for server in held]


@contextmanager
def daemon(home, *command):
    with open(home / f"{command[0]}.out", "a") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        yield process.pid
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def daemons(tmp_path_factory):
    """A SLURM of two nodes with a core each. Gives the process ids of its three servers."""
    if missing := [name for name in PROGRAMS if shutil.which(name) is None]:
        pytest.skip(f"there is no SLURM to start here: {', '.join(missing)} not found")
    if os.geteuid() != 0:
        pytest.skip("starting SLURM needs root")
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("SLURM would listen at this host's name, which is not a loopback address")
    home = tmp_path_factory.mktemp("slurm")
    for folder in ("state", "spool-one", "spool-two"):
        (home / folder).mkdir()
    host = socket.gethostname().partition(".")[0]
    (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home, ports=free_ports()))
    subprocess.run(["mungekey", "--create", f"--keyfile={home}/munge.key"], check=True)
    files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]

    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        patch.setenv("PYTHONPATH", str(Path(bb.__file__).parents[1]), prepend=os.pathsep)
        munged = ["munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files]
        stack.enter_context(daemon(home, *munged))
        wait_until((home / "munge.socket").exists)
        servers = [["slurmctld"], ["slurmd", "-N", "one"], ["slurmd", "-N", "two"]]
        pids = [stack.enter_context(daemon(home, *server, "-D")) for server in servers]
        wait_until(lambda: output("sinfo", "--noheader", "--format=%T") == "idle")
        assert_on_loopback(pids)
        yield pids
        output("scancel", "--partition=debug")
        wait_until(lambda: not queue())


@pytest.fixture
def scratch(daemons, tmp_path, monkeypatch):
    """Runs a test in an empty folder, and then checks that it left no job and no file."""
    here, scratch = tmp_path / "here", tmp_path / "it's my $HOME; %j `touch oops`"
    here.mkdir()
    monkeypatch.chdir(here)
    yield scratch
    assert queue() == []
    assert [*here.iterdir(), *scratch.iterdir()] == []
    assert dask.config.get("bbdask.scratch", None) is None


@pytest.fixture
def before_sbatch(daemons, tmp_path, monkeypatch):
    """Sets shell commands to run ahead of each real sbatch."""
    real, wrapper = shutil.which("sbatch"), tmp_path / "bin" / "sbatch"
    wrapper.parent.mkdir()
    monkeypatch.setenv("PATH", str(wrapper.parent), prepend=os.pathsep)

    def install(commands):
        wrapper.write_text(f'#!/bin/sh\n{commands}\nexec {real} "$@"\n')
        wrapper.chmod(0o755)

    return install


class CancelInMidRun(SchedulerPlugin):
    """Records where tasks finish; after so many, holds the scheduler until the job is dead."""

    def __init__(self, pid):
        self.pid, self.after, self.finished_on = pid, None, []

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        if (start, finish) == ("processing", "memory"):
            self.finished_on.append(worker)
            if len(self.finished_on) == self.after:
                output("scancel", *queue())
                wait_until(lambda: has_ended(self.pid))


def test_a_fit_that_loses_its_job_gives_the_local_result(scratch, tmp_path):
    rng = np.random.default_rng(0)
    data = tmp_path / "rows"
    data.mkdir()
    for part in range(12):
        x = rng.normal(size=50_000)
        rows = pd.DataFrame({"x": x, "y": 1 + 2 * x + rng.normal(size=len(x))})
        rows.to_parquet(data / f"{part:02}.parquet")

    def fit():
        return bb.lossless(bb.Linear("y ~ x"), data, seed=0, draws=500).draws

    local = fit()
    with bb.slurm(scratch=scratch, **SMALL) as client:
        ((first_worker, pid),) = client.run(os.getpid).items()
        saboteur = CancelInMidRun(pid)
        client.cluster.scheduler.add_plugin(saboteur)
        undisturbed = fit()
        saboteur.after, saboteur.finished_on = len(saboteur.finished_on) * 3 // 4, []
        disturbed = fit()
        assert has_ended(pid)

    # One job began the fit, and its replacement ended it.
    assert saboteur.finished_on[0] == first_worker != saboteur.finished_on[-1]
    np.testing.assert_array_equal(undisturbed, local)
    np.testing.assert_array_equal(disturbed, local)


ROWS = {"x": np.random.default_rng(0).normal(size=2000)}


def slow_mean(seconds, notes=os.devnull, retire_after=None):
    """It takes so long for each chunk, and notes the node. A worker may retire after some."""

    def rho(frame):
        time.sleep(seconds)
        with open(notes, "a") as file:
            print(os.environ.get("SLURMD_NODENAME", ""), file=file)
        if retire_after:
            worker = get_worker()
            worker.chunks_done = getattr(worker, "chunks_done", 0) + 1
            if worker.chunks_done == retire_after:  # what its lifetime does, by count and not time
                worker.loop.add_callback(worker.close_gracefully)
            time.sleep(2 * (worker.chunks_done >= retire_after))
        return frame.to_numpy()

    return bb.Moments(rho, np.positive, columns=["x"])


def local_draws():
    with dask.config.set(scheduler="sync"):
        return bb.lossless(slow_mean(0), bb.table(ROWS, chunk_rows=100), seed=0).draws


def test_a_pass_that_outlasts_its_only_job_ends(scratch):
    with bb.slurm(scratch=scratch, **SMALL) as client:
        give_up = threading.Timer(150, client.close)
        give_up.start()
        try:
            post = bb.lossless(
                slow_mean(0.02, retire_after=19), bb.table(ROWS, chunk_rows=100), seed=0
            )
        finally:
            give_up.cancel()
        assert len(client.cluster.arrivals) > 2
    np.testing.assert_array_equal(post.draws, local_draws())


def test_the_cluster_is_private_and_grows_to_both_nodes(daemons, scratch, tmp_path):
    name, logs = 'a "fit" $(touch oops) #1', tmp_path / "my logs"
    options = {"name": name, "queue": "debug", "directives": ["--comment=two words"]}
    options |= SMALL | {"memory": "2500M"}  # all that a node has
    port = free_ports()[0]
    scheduler = {"port": port, "dashboard_address": ":0", "protocol": "tcp"}
    site = {"job-mem": "9G", "job-cpu": 4, "scheduler-options": scheduler}
    with (
        dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}),
        bb.slurm(scratch=scratch, logs=logs, max_jobs=2, **options) as client,
    ):
        assert default_client() is client
        assert client.scheduler.address == f"tls://127.0.0.1:{port}"
        assert queue("%j|%k|%l|%m|%C") == [f"{name}|two words|10:00|2500M|1"]

        private = Path(dask.config.get("bbdask.scratch"))
        assert private.parent == scratch
        assert client.submit(dask.config.get, "bbdask.scratch").result() == str(private)
        assert stat.S_IMODE(private.stat().st_mode) == 0o700
        assert {stat.S_IMODE(key.stat().st_mode) for key in private.glob("tls_*")} == {0o600}

        backlog = client.map(time.sleep, [0.2] * 1000, pure=False)
        client.wait_for_workers(2, timeout=120)
        client.cancel(backlog)
        assert sorted(queue("%N")) == ["one", "two"]
        notes = tmp_path / "nodes"
        model, rows = slow_mean(0.1, notes), bb.table(ROWS, chunk_rows=100)
        np.testing.assert_array_equal(bb.lossless(model, rows, seed=0).draws, local_draws())
        assert set(notes.read_text().split()) == {"one", "two"}
        workers, nannies = client.run(os.getpid), client.run(os.getpid, nanny=True)
        assert all(url.startswith("tls://") for url in [client.scheduler.address, *workers])
        assert_on_loopback([*daemons, os.getpid(), *workers.values(), *nannies.values()])
        for lifetime in client.run(lambda dask_worker: dask_worker.lifetime).values():
            assert 480 <= lifetime <= 540
    assert [" Start worker at" in log.read_text() for log in logs.iterdir()] == [True, True]


def test_work_fails_when_no_job_can_be_replaced(scratch, before_sbatch):
    def lose_every_job():
        with bb.slurm(scratch=scratch, **SMALL) as client:
            client.cluster.timeout = 3  # the first worker was given longer
            before_sbatch("echo 'the allocation is spent' >&2; exit 1")
            output("scancel", *queue())
            wait_until(lambda: not queue())
            client.submit(abs, -1).result(timeout=90)

    with pytest.raises(InputError, match="sbatch failed: the allocation is spent"):
        lose_every_job()


def test_a_terminated_program_cleans_up_whatever_squeue_and_scancel_are_told(scratch):
    program = (
        "import os, signal, sys, time, bbdask\n"
        f"with bbdask.slurm(scratch=sys.argv[1], **{SMALL}):\n"
        "    os.kill(os.getpid(), signal.SIGTERM)\n"
        "    time.sleep(60)"
    )
    filters = {"SQUEUE_STATES": "FAILED", "SQUEUE_NAMES": "other", "SCANCEL_PARTITION": "other"}
    command = [sys.executable, "-c", program, scratch]
    done = subprocess.run(command, env=os.environ | filters, timeout=180)
    assert done.returncode == 128 + signal.SIGTERM


def test_scratch_that_the_node_cannot_see_is_named(scratch, before_sbatch, monkeypatch):
    monkeypatch.setenv("UNSHARED", str(scratch))
    before_sbatch('rm -rf "${UNSHARED:?}"/bbdask-*')
    message = f"cannot see.*{re.escape(repr(str(scratch)))}.*scratch="
    with pytest.raises(StorageError, match=message), bb.slurm(scratch=scratch, **SMALL):
        pass


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"queue": "no such"}, "sbatch failed.*invalid partition"),
        ({"prologue": "echo no Python here; exit 3"}, r"(?s)ended \(FAILED\).*no Python here"),
        ({"directives": "--hold", "timeout": 4}, r"in 4 s \(job \d+ is PENDING \(JobHeld"),
    ],
    ids=["refused", "dies", "pending"],
)
def test_a_job_that_gives_no_worker_is_an_error(scratch, options, message):
    with pytest.raises(bb.BBDaskError, match=message), bb.slurm(scratch=scratch, **SMALL | options):
        pass
