"""A mean that counts its calls in a file, and can disturb the run at one of them."""

import os
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np

import bbdask as bb


class PowerCutError(Exception):
    pass


def fail(log):
    raise PowerCutError


def die(log):
    os.kill(os.getpid(), signal.SIGKILL)


def stall(log):
    """Say so, and wait until the test lets go."""
    flag = Path(f"{log}.stalled")
    flag.touch()
    wait_until(lambda: not flag.exists())


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def _column(log, at, action, frame):
    with open(log, "ab", buffering=0) as file:
        file.write(b".")
        count = file.tell()
    if count == at:
        action(log)
    return frame["x0"]


def counted_mean(log, at=None, action=fail):
    """It trips once: the count goes on from where it was, in any process."""
    return bb.Moments(partial(_column, str(log), at, action), np.sum)


def calls(log):
    return os.path.getsize(log)


def chunked():
    return bb.table(np.random.default_rng(0).normal(size=4000), chunk_rows=250)


OPTIONS = {
    "lossless": {"draws": 100, "seed": 0},
    "blbb": {"subset_size": 250, "draws": 40, "seed": 0},
    "sdbb": {"subset_size": 250, "draws": 200, "seed": 0},
    "asymptotic": {"seed": 0},
    "bootstrap": {"draws": 100, "seed": 0},
}


def run(method, functional, **options):
    return getattr(bb, method)(functional, chunked(), **OPTIONS[method] | options)


def undisturbed(method, folder):
    """The result, the calls that it takes, and a call by which some work is done and some left."""
    post = run(method, counted_mean(folder / "undisturbed"))
    total = calls(folder / "undisturbed")
    return post, total, total * 3 // 5
