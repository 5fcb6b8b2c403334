"""Paths on any fsspec file system."""

import errno
import os
import posixpath
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

from bbdask.data.retries import with_retries
from bbdask.errors import BBDaskError, InputError, InputTypeError, MissingExtraError, StorageError

# How many requests to have under way at once on an object store.
MAX_REQUESTS = 32


@dataclass(frozen=True)
class Location:
    """A file or folder. A local path is absolute, so that workers find the same one."""

    fs: Any
    path: str

    @classmethod
    def of(cls, path: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"a path must be a string or a Path, not {type(path).__name__}")
        url = os.fspath(path) if not hasattr(path, "protocol") else str(path)
        if not url:
            raise InputError("the path is empty; name a file or a folder")
        try:
            fs, inner = fsspec.core.url_to_fs(url, **(storage_options or {}))
        except ImportError as error:
            message = f"{url!r} needs a package that is not installed: {error}"
            raise MissingExtraError(message) from error
        except ValueError as error:
            raise InputError(f"{url!r} cannot be opened: {error}") from error
        if "::" in url and isinstance(fs, LocalFileSystem | MemoryFileSystem):
            # These would ignore all from the "::" on, and so lead to another file.
            raise InputError(f"{url!r} holds '::', which chains URLs; use a name without it")
        fs.invalidate_cache()
        return cls(with_retries(fs), inner.rstrip("/") or inner)

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> "Location":
        return Location(self.fs, posixpath.dirname(self.path))

    def __truediv__(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path.rstrip('/')}/{name}" if self.path else name)

    def __str__(self) -> str:
        return self.path if self.local else self.fs.unstrip_protocol(self.path)

    def resolved(self) -> "Location":
        """The place that symbolic links lead to."""
        return (
            Location(self.fs, Path(os.path.realpath(self.path)).as_posix()) if self.local else self
        )

    def holds(self, other: "Location") -> bool:
        """Whether the other is this place or lies inside it."""
        return f"{other.resolved()}/".startswith(f"{str(self.resolved()).rstrip('/')}/")

    def kind(self) -> str | None:
        """Either "file" or "directory", or None if nothing is here."""
        self.fs.invalidate_cache()
        with self.guard("read"):
            try:
                info = self.fs.info(self.resolved().path)
                # In an object store, an empty object may only mark the folder of its name.
                if self.fs.async_impl and info.get("size") == 0 and info["type"] == "file":
                    return "directory" if self.entries() else "file"
                return info["type"].replace("other", "file")
            except (FileNotFoundError, NotADirectoryError):
                return None

    @contextmanager
    def guard(self, verb: str, advice: str = "") -> Iterator[None]:
        """Turn a failure to read or write here into a `StorageError`."""
        try:
            yield
        except (BBDaskError, MemoryError):
            raise
        except Exception as error:
            # Remote file systems raise classes of their own.
            if self.local and not isinstance(error, OSError | pa.ArrowException):
                raise
            cause = error
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                cause = OSError(f"the disk is full; free some space{advice}")
            raise StorageError(f"could not {verb} {str(self)!r}: {cause}") from error

    def make_folder(self) -> None:
        # Object stores have no folders, and would take this as a request for a bucket.
        if not self.fs.async_impl:
            self.fs.makedirs(self.path, exist_ok=True)

    def for_each(self, act: Callable[[str], None], names: Iterable[str]) -> None:
        """Act on files one by one, as fsspec's `rm`, `copy` and `get` take names for globs."""
        with ThreadPoolExecutor(MAX_REQUESTS if self.fs.async_impl else 1) as pool:
            list(pool.map(act, names))

    def entries(self) -> list[str]:
        """The names in this folder, as they are now."""
        self.fs.invalidate_cache()
        found = [path.rstrip("/") for path in self.fs.ls(self.path, detail=False)]
        return sorted(posixpath.basename(path) for path in found if path != self.path)
