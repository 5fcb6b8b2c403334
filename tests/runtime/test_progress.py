import os
import pty
import select
import sys
import termios
import time

import numpy as np
import pytest

import bbdask as bb
from tests.methods.support import METHODS, STRICT, assert_same, people, quick

pytestmark = STRICT


@pytest.fixture
def terminal(monkeypatch):
    """Run a function with a terminal as stderr, and give what it showed."""

    def watch(function):
        reading, writing = pty.openpty()
        termios.tcsetwinsize(writing, (24, 80))
        with open(reading, "rb", 0) as screen, open(writing, "w") as stream:
            with monkeypatch.context() as patch:
                patch.setattr(sys, "stderr", stream)
                function()
            print("END", file=stream, flush=True)
            shown = b""
            while b"END" not in shown and select.select([screen], [], [], 60)[0]:
                shown += os.read(reading, 4096)
        return shown.decode().partition("END")[0]

    return watch


def slow_run(method, **options):
    """A run that outlasts the second for which an unasked bar waits."""
    pauses = [1.1]

    def rho(frame):
        time.sleep(pauses.pop() if pauses else 0)
        return frame["x"]

    return lambda: quick(method, bb.Moments(rho, np.sum, columns=["x"]), people(), **options)


@pytest.mark.parametrize(("method", "label"), [("lossless", "fitting"), ("blbb", "blbb")])
def test_a_terminal_shows_a_bar(method, label, terminal):
    shown = terminal(slow_run(method))
    assert label in shown
    assert "%|" in shown


def test_a_terminal_is_silent_when_asked(terminal):
    assert terminal(slow_run("blbb", progress=False)) == ""


def test_a_pipe_is_silent(capfd):
    slow_run("blbb")()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", METHODS)
def test_a_bar_that_is_asked_for_goes_to_stderr_and_changes_nothing(method, capfd):
    rows = bb.table(people(), chunk_rows=200)
    assert_same(*(quick(method, bb.Mean("x"), rows, progress=shown) for shown in (True, False)))
    out, err = capfd.readouterr()
    assert not out
    assert "%|" in err
