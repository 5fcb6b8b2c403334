"""Cleaning up when a batch system ends the job in which this process runs."""

import signal
import sys
import threading
from contextlib import ExitStack


def exit_on_sigterm(stack: ExitStack) -> None:
    """Until the stack closes, SIGTERM raises SystemExit, which unwinds `with` blocks."""
    if threading.current_thread() is threading.main_thread():
        earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        stack.callback(signal.signal, signal.SIGTERM, earlier or signal.SIG_DFL)
