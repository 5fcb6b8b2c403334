"""Marks in the names of temporary folders, which tell when their maker is certainly gone."""

import hashlib
import os
import re
import socket
from contextlib import suppress
from functools import cache
from pathlib import Path


def owner_mark() -> str:
    return f"{_machine()}-{os.getpid()}"


def is_abandoned(name: str, prefix: str) -> bool:
    """Whether it is `prefix`, then the mark of a dead process, and then perhaps "-" and more.

    Of a process on another machine, in another container or of another user, nothing is certain.
    """
    found = re.fullmatch(rf"{re.escape(prefix)}{_machine()}-(\d{{1,9}})(-.*)?", name)
    if found is None or os.name != "posix":  # on Windows, the probe would end the process
        return False
    try:
        os.kill(int(found[1]), 0)  # no signal is sent
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


@cache
def _machine() -> str:
    """It differs wherever a process id could mean another process."""
    facts = [socket.gethostname(), str(getattr(os, "getuid", int)())]
    with suppress(OSError):
        facts += [
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            os.readlink("/proc/self/ns/pid"),
        ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
