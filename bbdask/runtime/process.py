"""Process-wide settings that tasks need: one BLAS thread, and memory that is reused."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
# The most that glibc's own adaptive thresholds reach, and its fixed default.
_MAX_MMAP, _MAX_TRIM, _FIXED = 2**25, 2**26, 2**17

_lock = threading.Lock()
_holders = 0
_blas_limit: Any = None


@contextmanager
def tuned_process() -> Iterator[None]:
    """The first thread in makes the settings, and the last one out lifts them.

    Dask already has a task on every core, so BLAS gets one thread. And glibc hands freed arrays
    back to the kernel, at once on Dask's workers, so each subset would fault its pages in anew.
    """
    global _holders, _blas_limit
    with _lock:
        if not _holders:
            _blas_limit = _controller().limit(limits=1, user_api="blas")
            _set_malloc(_MAX_MMAP, 2 * _MAX_TRIM)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _blas_limit.restore_original_limits()
                _set_malloc(*_usual_malloc())


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, and only loaded ones are found

    return ThreadpoolController()


@cache
def _mallopt() -> Any:
    return getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None


def _set_malloc(mmap: int, trim: int) -> None:
    if (mallopt := _mallopt()) is not None:
        mallopt(_MMAP_THRESHOLD, mmap)
        mallopt(_TRIM_THRESHOLD, trim)


def _usual_malloc() -> tuple[int, int]:
    """What the environment asks for. Adaptation cannot be switched back on, so else its limit."""
    mmap, trim = (os.environ.get(f"MALLOC_{name}_THRESHOLD_", "") for name in ("MMAP", "TRIM"))
    if not (mmap or trim):
        return _MAX_MMAP, _MAX_TRIM
    return int(mmap) if mmap.isdigit() else _FIXED, int(trim) if trim.isdigit() else _FIXED
