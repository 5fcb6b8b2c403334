"""An object store's file system, made to try again when a request fails for a passing reason."""

import errno
import io
import random
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from inspect import isroutine
from typing import Any

# Seconds: the pauses double from the first, and none begins after the limit.
FIRST_PAUSE, MAX_TRIES, MAX_SECONDS = 0.1, 8, 120
# By default, every small read would fetch 50 MB ahead.
READ_AHEAD = 2**20
_LASTING = (
    *(FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError),
    *(ValueError, TypeError, LookupError, AttributeError, RuntimeError, MemoryError),
)


def may_pass(error: BaseException) -> bool:
    """Every file system has errors of its own, so all pass that are not known to last."""
    status = getattr(error, "status", None)
    return not (
        isinstance(error, _LASTING)
        or getattr(error, "errno", None) in (errno.EINVAL, errno.ENOSPC, errno.EDQUOT, errno.EROFS)
        or (isinstance(status, int) and status < 500 and status not in (408, 429))
        or re.search("Credential|Certificate|SSL|Expired|Param|Profile|Token", type(error).__name__)
    )


def pauses() -> Iterator[float]:
    """Of random length, so that workers that were throttled together do not return together."""
    deadline = time.monotonic() + MAX_SECONDS
    for failures in range(MAX_TRIES - 1):
        if time.monotonic() < deadline:
            yield FIRST_PAUSE * 2**failures * random.SystemRandom().uniform(0.5, 1.5)


def retried(request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    for pause in pauses():
        try:
            return request(*arguments, **options)
        except Exception as error:
            if not may_pass(error):
                raise
        time.sleep(pause)
    return request(*arguments, **options)


def with_retries(fs: Any) -> Any:
    return _RetryingFileSystem(fs) if fs.async_impl else fs


@dataclass(frozen=True)
class _RetryingFileSystem:
    """Each call that bbdask makes, be it a read, a write or a copy, is safe to repeat."""

    inner: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        found = getattr(self.inner, name)
        return partial(retried, found) if isroutine(found) else found

    def open(self, path: str, **options: Any) -> Any:
        """For reading."""
        file = retried(self.inner.open, path, "rb", **{"block_size": READ_AHEAD} | options)
        # A web server that gives no ranges has a stream, in which a read cannot be repeated.
        return RetryingFile(file) if file.size is not None else file


class RetryingFile(io.BufferedIOBase):
    def __init__(self, file: Any) -> None:
        self._file = file

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._file,)

    def read(self, size: int | None = -1) -> bytes:
        return retried(self._read_at, self.tell(), -1 if size is None else size)

    read1 = read

    def _read_at(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._file.close()
        super().close()
