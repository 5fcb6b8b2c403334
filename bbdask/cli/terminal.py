"""Writing to streams that may be closed, full, or unable to show a character."""

import os
import re
import sys
from contextlib import suppress
from typing import TextIO

from bbdask.errors import StorageError

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Spell out control characters, so that a name in the data cannot steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def emit(text: str, *, utf8: bool = False) -> None:
    """Write to standard output: in the terminal's encoding or, for other programs, in UTF-8."""
    try:
        _write(sys.stdout, text, utf8)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StorageError(f"cannot write the output: {error.strerror or error}") from error


def complain(kind: str, message: str) -> None:
    """Write one line to standard error. A reader that has left is no reason to stop a fit."""
    line = printable(re.sub(r"\s*\n\s*", " ", message.strip()))
    with suppress(OSError):
        _write(sys.stderr, f"bbdask: {kind}: {line}\n", utf8=False)


def _write(stream: TextIO | None, text: str, utf8: bool) -> None:
    if stream is None:
        return
    try:
        if utf8 and hasattr(stream, "buffer"):
            stream.buffer.write(text.encode("utf-8", "backslashreplace"))
        else:
            encoding = stream.encoding or "utf-8"
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python would try the unwritten text again as it exits, and report that too.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
