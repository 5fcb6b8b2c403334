"""Process-wide settings that tasks need: one BLAS thread, and memory that is reused."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import repeat
from typing import Any

from threadpoolctl import ThreadpoolController

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
# The most that glibc's own adaptive thresholds reach, and its fixed default.
_MAX_MMAP, _MAX_TRIM, _FIXED = 2**25, 2**26, 2**17

_lock = threading.Lock()
_holders = 0
_blas_threads: list[int] = []


@contextmanager
def tuned_process() -> Iterator[None]:
    """The first thread in makes the process's settings, and the last one out lifts them.

    Dask already has a task on every core, so BLAS gets one thread. OpenMP, and a BLAS built on it
    or on MKL, keep that number for each calling thread, so every thread sets it. And glibc hands
    freed arrays back to the kernel, at once on Dask's workers, so each subset would fault its
    pages in anew.
    """
    global _holders, _blas_threads
    with _lock:
        blas, openmp = _libraries("blas"), _libraries("openmp")
        openmp_threads = [library.get_num_threads() for library in openmp]
        if not _holders:
            _blas_threads = [library.get_num_threads() for library in blas]
            _set_malloc(_MAX_MMAP, 2 * _MAX_TRIM)
        _set_threads([*blas, *openmp], repeat(1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _set_threads(blas, _blas_threads)
                _set_malloc(*_usual_malloc())
            _set_threads(openmp, openmp_threads)


def _set_threads(libraries: list[Any], counts: Iterable[int]) -> None:
    for library, count in zip(libraries, counts, strict=False):
        library.set_num_threads(count)


@cache
def _libraries(user_api: str) -> list[Any]:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, and only loaded ones are found

    return ThreadpoolController().select(user_api=user_api).lib_controllers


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
