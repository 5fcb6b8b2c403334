"""The `bbdask` command. Nothing heavy is imported until the arguments have been parsed."""

import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from bbdask.cli import terminal
from bbdask.cli.parser import UsageError, parse
from bbdask.cli.wording import in_flags
from bbdask.errors import BBDaskError, BBDaskWarning, message_of
from bbdask.runtime.slurm.sigterm import exit_on_sigterm

# The last two are 128 plus a signal's number, as a shell reports them.
FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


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
        with ExitStack() as stack:
            exit_on_sigterm(stack)
            args = parse(sys.argv[1:] if argv is None else argv)
            stack.enter_context(warnings.catch_warnings(action="always", category=BBDaskWarning))
            warnings.showwarning = partial(_show_warning, set())
            from bbdask.cli import commands

            getattr(commands, args.command)(args)
    except SystemExit as end:
        return int(end.code or 0)
    except BrokenPipeError:
        return PIPE_CLOSED
    except KeyboardInterrupt:
        if argv is None:  # Python now waits for running tasks; a second Ctrl-C need not
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        return INTERRUPTED
    except (BBDaskError, OSError) as error:
        terminal.complain("error", in_flags(message_of(error)))
        return MISUSED if isinstance(error, UsageError) else FAILED
    except MemoryError:
        terminal.complain("error", "out of memory; lower --threads, --chunk-rows or --subset-size")
        return FAILED
    return 0


def _show_warning(said: set[str], message: Any, *where: object, **more: object) -> None:
    # The library gathers all its doubts in one warning, a line each.
    text = in_flags(message_of(message))
    for line in text.splitlines() if isinstance(message, BBDaskWarning) else [text]:
        if line not in said:
            said.add(line)
            terminal.complain("warning", line)
