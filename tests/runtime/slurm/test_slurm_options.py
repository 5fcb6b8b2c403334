"""What `bb.slurm` does before any job runs. These tests need no SLURM."""

import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from hypothesis import given
from hypothesis import strategies as st

import bbdask as bb
from bbdask.errors import InputError, StorageError
from bbdask.runtime.slurm.keys import new_keys
from bbdask.runtime.slurm.options import lifetime, memory_bytes, walltime_minutes


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Enters `bb.slurm` with nothing on the PATH but a stand-in for sbatch."""
    sbatch = tmp_path / "bin" / "sbatch"
    sbatch.parent.mkdir()
    monkeypatch.setenv("PATH", str(sbatch.parent))

    def start(code="raise SystemExit('not to be reached')", **options):
        if code is not None:
            sbatch.write_text(f"#!{sys.executable}\n{code}\n")
            sbatch.chmod(0o755)
        with bb.slurm(**{"scratch": tmp_path / "scratch", "host": "127.0.0.1"} | options):
            pytest.fail("there can be no worker")

    return start


@pytest.mark.parametrize(
    ("walltime", "minutes"),
    [
        (45, 45),
        ("45", 45),
        ("45:00", 45),
        ("0:01", 1),
        ("02:30:00", 150),
        ("48:00:01", 2881),
        ("2-0", 2880),
        ("0-12", 720),
        ("1-02:03", 1563),
        ("1-02:03:04", 1564),
        ("0", 0),
        ("unlimited", 0),
        ("INFINITE", 0),
    ],
)
def test_walltimes_mean_what_they_mean_to_sbatch(walltime, minutes):
    assert walltime_minutes(walltime) == minutes


@given(st.integers(1, 10**6))
def test_a_worker_retires_before_its_walltime_but_uses_most_of_it(minutes):
    seconds, stagger = lifetime(minutes)
    assert stagger > 0
    assert 30 * minutes < seconds - stagger
    assert seconds + stagger <= 60 * minutes - 20


def test_memory_takes_slurm_and_dask_spellings():
    sizes = [memory_bytes(memory) for memory in ("4G", "4 GiB", "4096m", 2**32, "4GB")]
    assert sizes == [2**32] * 4 + [4 * 10**9]


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("walltime", "1h"),
        ("walltime", "1:2:3:4"),
        ("walltime", 1.5),
        ("walltime", -5),
        ("cores", 0),
        ("cores", 1.5),
        ("memory", 8),
        ("memory", "lots"),
        ("min_jobs", 0),
        ("max_jobs", 0),
        ("timeout", 0),
        ("timeout", "1 minute"),
        ("name", "fit\necho oops"),
        ("account", 17),
        ("queue", ""),
        ("scratch", "s3://bucket/scratch"),
        ("logs", "two\nlines"),
        ("interface", "lo; echo oops"),
        ("dashboard", ":8787"),
        ("dashboard", True),
    ],
)
def test_a_bad_option_is_refused_by_name(start, option, value):
    with pytest.raises(bb.BBDaskError, match=f"^{option}="):
        start(**{option: value})


@pytest.mark.parametrize(
    ("directive", "advice"),
    [("--time=5", "set walltime"), ("-t5", "set walltime"), ("--qos short", "--qos=short")],
)
def test_a_directive_that_cannot_work_is_refused(start, directive, advice):
    with pytest.raises(InputError, match=advice):
        start(directives=[directive])


def test_an_unknown_interface_is_refused(start):
    with pytest.raises(InputError, match="nosuch0"):
        start(interface="nosuch0", host=None)


def test_scratch_that_cannot_be_made_is_refused(start, tmp_path):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(StorageError, match="cannot write to scratch="):
        start(scratch=tmp_path / "file")
    assert (tmp_path / "file").read_text() == "kept"


@pytest.mark.skipif(os.name != "posix", reason="the stand-in for sbatch is a script")
@pytest.mark.parametrize(
    ("code", "timeout", "message"),
    [
        (None, 60, "no sbatch on the PATH"),
        ("raise SystemExit('Invalid account')", 60, "sbatch failed: Invalid account"),
        ("print('Welcome to cluster 7')", 60, "Could not parse job id"),
        ("import time; time.sleep(600)", 1, "no worker connected in 1 s|gave no answer in 1 s"),
    ],
    ids=["absent", "fails", "no-id", "hangs"],
)
def test_a_broken_sbatch_is_an_error_and_leaves_nothing(start, tmp_path, code, timeout, message):
    with pytest.raises(bb.BBDaskError, match=message):
        start(code, timeout=timeout)
    assert list(tmp_path.glob("scratch/*")) == []


@pytest.mark.skipif(os.name != "posix", reason="the stand-ins are scripts")
@pytest.mark.parametrize("answer", ["Submitted batch job 41 on cluster far", "41;far"])
def test_a_job_on_another_cluster_is_watched_and_cancelled_there(start, tmp_path, answer):
    gone = tmp_path / "cancelled"
    scripts = {
        "squeue": f"[ \"$1 $2\" = '-M far' -a ! -e {gone} ] && echo '41 PENDING (Priority)'",
        "scancel": f'echo "$@" > {gone}',
    }
    for name, code in scripts.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\necho 'CLUSTER: far'\n{code}\nexit 0\n")
        (tmp_path / "bin" / name).chmod(0o755)
    with pytest.raises(bb.BBDaskError, match=r"job 41 is PENDING \(Priority\)"):
        start(f"print({answer!r})", directives="--clusters=far", timeout=2)
    assert gone.read_text() == "-M far 41\n"


def test_the_certificate_is_valid_on_a_node_whose_clock_lags(tmp_path):
    certificate = x509.load_pem_x509_certificate(Path(new_keys(tmp_path).tls_ca_file).read_bytes())
    assert certificate.not_valid_before_utc < datetime.now(UTC) - timedelta(days=1)


def test_dask_jobqueue_has_the_internals_that_we_extend():
    from bbdask.runtime.slurm.cluster import SLURMCluster, SLURMJob

    job = SLURMJob("tls://127.0.0.1:1", "name", cores=1, memory="1GB")
    used = [(job, "_submit_job _job_script_prologue _command_template")]
    used += [(SLURMCluster, "_get_worker_security _new_worker_name _close")]
    gone = [name for owner, names in used for name in names.split() if not hasattr(owner, name)]
    assert not gone, "adapt bbdask/runtime/slurm/cluster.py to this dask-jobqueue"


def python(code):
    root = Path(bb.__file__).parents[1]
    return subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)


def test_ctrl_c_still_raises_keyboard_interrupt():
    done = python(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import bbdask.runtime.slurm.cluster; signal.raise_signal(signal.SIGINT)"
    )
    assert done.stderr.strip().endswith("KeyboardInterrupt")


def test_the_missing_extra_is_named():
    done = python(
        "import sys, bbdask; sys.modules['dask_jobqueue'] = None\n"
        "with bbdask.slurm(host='127.0.0.1'): pass"
    )
    assert 'pip install ".[slurm]"' in done.stderr.splitlines()[-1]
