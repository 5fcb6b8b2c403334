"""The options of `bbdask.slurm`, checked and turned into what `sbatch` and Dask take."""

import math
import os
import re
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path

from dask.utils import parse_bytes

from bbdask.errors import InputError, InputTypeError

# sbatch options that would undo one of ours, and the option to use instead.
RESERVED = {
    ("--time", "--time-min", "-t"): "walltime",
    ("--cpus-per-task", "-c"): "cores",
    ("--mem", "--mem-per-cpu"): "memory",
    ("--array", "--ntasks", "-a", "-n"): "min_jobs and max_jobs",
    ("--partition", "-p"): "queue",
    ("--account", "-A"): "account",
    ("--job-name", "-J"): "name",
    ("--output", "--error", "-o", "-e"): "logs",
    ("--wrap",): "prologue",
}
MIN_MEMORY = parse_bytes("256MiB")


def walltime_minutes(walltime: str | int) -> int:
    """Read a time limit as SLURM does: seconds round up, and 0 is no limit.

    >>> [walltime_minutes(time) for time in ["90", "1:30", "1:30:00", "1-2", "1-2:30"]]
    [90, 2, 90, 1560, 1590]
    """
    spelling = str(walltime).strip()
    if spelling.upper() in ("UNLIMITED", "INFINITE", "-1"):
        return 0
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", spelling, re.ASCII)
    if found is None:
        raise InputError(
            f"walltime={walltime!r} is not a SLURM time; write minutes, minutes:seconds, "
            "hours:minutes:seconds, or days-hours[:minutes[:seconds]], such as '01:30:00'"
        )
    days, fields = found[1], [int(field) for field in found[2].split(":")]
    units = (3600, 60, 1) if days or len(fields) == 3 else (60, 1)
    seconds = sum(field * unit for field, unit in zip(fields, units, strict=False))
    return int(days or 0) * 1440 + math.ceil(seconds / 60)


def lifetime(minutes: int) -> tuple[int, int]:
    """Seconds that a worker lives, and the spread either way, so that it retires in time.

    The margin is for starting up and for handing results to other workers.
    """
    seconds = 60 * minutes
    margin = min(max(seconds // 10, 20), 300)
    stagger = min(seconds // 20, 240)
    return seconds - margin - stagger, stagger


def count(option: str, value: int, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{option}={value!r} must be a whole number")
    if value < least:
        raise InputError(f"{option}={value} must be at least {least}")
    return int(value)


def timeout_seconds(timeout: float | None) -> float:
    if timeout is None:
        return math.inf
    if isinstance(timeout, Real) and float(timeout) > 0:
        return float(timeout)
    raise InputError(f"timeout={timeout!r} must be a positive number of seconds, or None")


def memory_bytes(memory: str | int) -> int:
    # To SLURM a bare K, M, G or T is a power of 1024; to Dask, of 1000.
    spelling = re.sub(r"([KMGT])$", r"\1iB", str(memory).strip().upper())
    try:
        size = parse_bytes(spelling)
    except (ValueError, IndexError, OverflowError):
        size = 0
    if size < MIN_MEMORY:
        raise InputError(
            f"memory={memory!r} is not a size of 256MiB or more; give it with a unit, as in '8GB'"
        )
    return size


def one_line(option: str, value: str) -> str:
    if not isinstance(value, str):
        raise InputTypeError(f"{option}={value!r} must be a string")
    if not value or not value.isprintable():
        raise InputError(f"{option}={value!r} must be one line of text, and not empty")
    return value


def folder(option: str, value: str | os.PathLike[str]) -> Path:
    path = one_line(option, os.fspath(value) if isinstance(value, os.PathLike) else value)
    if "://" in path:
        raise InputError(f"{option}={path!r} is a URL; give a folder that all nodes have mounted")
    return Path(path).expanduser().absolute()


def lines(option: str, values: Iterable[str]) -> list[str]:
    """One string or several, as a list."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [one_line(option, value) for value in (values if several else [str(values)])]


def directive(text: str) -> str:
    """Check one more argument for `sbatch`."""
    found = re.fullmatch(r"(--[\w-]+)(?:=.*)?|(-\w)\S*", text)
    if found is None:
        raise InputError(
            f"directive {text!r} is not one sbatch option; write each like '--qos=short'"
        )
    for flags, option in RESERVED.items():
        if found[found.lastindex or 0] in flags:
            raise InputError(f"directive {text!r} clashes with bbdask's own; set {option} instead")
    return text
