"""The `bbdask` command. Nothing heavy is imported until the arguments have been parsed."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from bbdask.cli import terminal
from bbdask.cli.parser import UsageError, parse
from bbdask.cli.wording import in_flags
from bbdask.errors import BBDaskError, BBDaskWarning

__all__ = ["main"]

# The last three are 128 plus a signal's number, as a shell reports them.
FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED, TERMINATED = 1, 2, 130, 141, 143


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `bbdask` command, and return its exit status.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after the command's name. By default, those of this process.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("rows.csv").write_text("x\\n1\\n2\\n3\\n")
    >>> main(["shuffle", "rows.csv", "--to", "rows.zarr", "--subset-size", "3", "--seed", "0"])
    rows.zarr: 3 rows in subsets of 3 rows, seed 0
    0
    """
    try:
        with _exit_on_sigterm():
            return _run(sys.argv[1:] if argv is None else argv)
    except SystemExit as end:
        return int(end.code or 0)
    except BrokenPipeError:
        return PIPE_CLOSED
    except KeyboardInterrupt:
        if argv is None:  # Python now waits for running tasks; a second Ctrl-C need not
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        return INTERRUPTED


def _run(argv: Sequence[str]) -> int:
    by = None
    try:
        args = parse(argv)
        by = vars(args).get("by")
        with _plain_warnings(by):
            from bbdask.cli import commands

            getattr(commands, args.command)(args)
    except BrokenPipeError:
        raise
    except UsageError as error:
        terminal.complain("error", str(error))
        return MISUSED
    except (BBDaskError, OSError) as error:
        terminal.complain("error", in_flags(str(error), by))
        return FAILED
    except MemoryError:
        terminal.complain("error", "out of memory; lower --threads, --chunk-rows or --subset-size")
        return FAILED
    return 0


@contextmanager
def _plain_warnings(by: str | None) -> Iterator[None]:
    said = set()

    def show(message: Warning | str, *where: object, **more: object) -> None:
        # The library gathers all its doubts in one warning, a line each.
        ours = isinstance(message, BBDaskWarning)
        for line in in_flags(str(message), by).splitlines() if ours else [str(message)]:
            if line not in said:
                said.add(line)
                terminal.complain("warning", line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BBDaskWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Remove scratch files and stop the workers also when a batch system ends the job."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)
