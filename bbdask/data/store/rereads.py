"""Many small reads of known files in one call without the GIL.

An SDBB draw reads from some thirty files. From Python that is over a hundred system calls, and
threads pass the GIL back and forth at each of them: on two, SDBB then takes 48% longer.
"""

import ctypes
import os
import platform
import struct
import sys
from typing import Any

import numpy as np
from numba import types

from bbdask.weights.compiling import kernel

# Only `statx` lays a file's status out alike everywhere, and on these processors `open` can be
# called as if it had fixed arguments.
AVAILABLE = (
    sys.platform == "linux"
    and platform.machine() in ("x86_64", "aarch64")
    and hasattr(ctypes.CDLL(None), "statx")
)

_int, _long, _address = types.intc, types.int64, types.uintp
_open: Any = types.ExternalFunction("open", _int(_address, _int))
_close: Any = types.ExternalFunction("close", _int(_int))
_pread: Any = types.ExternalFunction("pread", _long(_int, _address, _long, _long))
_statx: Any = types.ExternalFunction("statx", _int(_int, _address, _int, _int, _address))

_READ_ONLY = os.O_RDONLY | getattr(os, "O_CLOEXEC", 0)
# From linux/stat.h: flags, and places in the result counted in 64-bit words.
_AT_EMPTY_PATH, _BASIC_STATS, _STATUS_WORDS = 0x1000, 0x7FF, 32
_INODE, _SIZE, _CHANGED, _MODIFIED = 4, 5, 12, 14


def stamp_of(status: os.stat_result) -> bytes:
    """What shows that a file has changed."""
    times = *divmod(status.st_ctime_ns, 10**9), *divmod(status.st_mtime_ns, 10**9)
    return struct.pack("6Q", *(value % 2**64 for value in (status.st_ino, status.st_size, *times)))


def read_unchanged(
    memory: np.ndarray, paths: list[str], stamps: list[bytes], places: list[int]
) -> bool:
    """Fill `memory[at:end]` from `start` in each file, where `places` is start, at, end, start, ….

    False if a file has lost its stamp, or if anything else goes wrong.
    """
    names = np.frombuffer(os.fsencode("\0".join(paths) + "\0"), np.uint8)
    return _read_all(memory, names, np.frombuffer(b"".join(stamps), np.int64), np.array(places))


@kernel
def _read_all(
    memory: np.ndarray, names: np.ndarray, stamps: np.ndarray, places: np.ndarray
) -> bool:
    status, first = np.empty(_STATUS_WORDS, np.int64), 0
    for number in range(len(places) // 3):
        start, at, end = places[3 * number], places[3 * number + 1], places[3 * number + 2]
        if not 0 <= at <= end <= len(memory):
            return False
        file = _open(names[first:].ctypes.data, _READ_ONLY)
        if file < 0:
            return False
        while names[first]:
            first += 1
        no_name, stamp = names[first:].ctypes.data, stamps[6 * number :]
        sound = (
            _statx(file, no_name, _AT_EMPTY_PATH, _BASIC_STATS, status.ctypes.data) == 0
            and status[_INODE] == stamp[0]
            and status[_SIZE] == stamp[1]
            and status[_CHANGED] == stamp[2]
            and status[_CHANGED + 1] == stamp[3]
            and status[_MODIFIED] == stamp[4]
            and status[_MODIFIED + 1] == stamp[5]
            and _pread(file, memory[at:].ctypes.data, end - at, start) == end - at
        )
        _close(file)
        if not sound:
            return False
        first += 1
    return True
