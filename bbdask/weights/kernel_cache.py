"""A disk cache of compiled loops that many machines can share.

Numba's own numbers a function's versions in an index, with no lock, so two processes can give one
number to different code. It also overlooks a change to a helper in another file. Here a version's
file is named by all that decides its content, and there is no index. This builds on Numba's
internals, which `tests/weights/test_compiling.py` checks.
"""

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from uuid import uuid4

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from bbdask([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = f"{function.__module__}.{function.__qualname__}"
        # Read now, as an upgrade may replace the files under a running process.
        digest = source_digest(Path(function.__code__.co_filename))
        self._cache_file = _VersionFiles(Path(self.cache_path), stem, digest)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk or quota costs only the next process's time
            super().save_overload(sig, data)


class _VersionFiles:
    """Numba's key for a version holds its signature, and the processor with its features."""

    def __init__(self, folder: Path, stem: str, digest: str) -> None:
        self.folder, self.stem, self._prefix = folder, stem, f"{stem}-{digest}-"

    def _path(self, key: Any) -> Path:
        text = repr((key, numba.__version__, np.__version__, sys.implementation.cache_tag))
        return self.folder / f"{self._prefix}{hashlib.sha256(text.encode()).hexdigest()[:24]}.nbc"

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # what is absent, unreadable or cut short is compiled again
            stored = self._path(key).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return pickle.loads(stored[32:])
        return None

    def save(self, key: Any, data: Any) -> None:
        path, body = self._path(key), dumps(data)
        draft = path.with_name(f"{path.name}.{uuid4().hex}")
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
        for other in self.folder.glob(f"{self.stem}-*"):
            if not other.name.startswith(self._prefix):  # of a source that is gone
                other.unlink(missing_ok=True)


@cache
def source_digest(module: Path) -> str:
    """Of a module and all that it imports from bbdask, where its helpers and constants are."""
    sources, pending = dict[Path, bytes](), [module]
    while pending:
        if (path := pending.pop()) not in sources:
            sources[path], imported = _read(path)
            pending += imported
    return hashlib.sha256(b"".join(sources[path] for path in sorted(sources))).hexdigest()[:16]


@cache
def _read(module: Path) -> tuple[bytes, list[Path]]:
    """A module's own digest, and the modules that it imports."""
    text, found = module.read_bytes(), []
    for dotted, names in _IMPORT.findall(text):
        place = _PACKAGE.joinpath(*dotted.decode().split("."))
        if place.is_dir():
            inside = re.findall(r"\w+", names.decode())
            found += [place / f"{name}.py" for name in ("__init__", *inside)]
        else:
            found.append(place.with_suffix(".py"))
    return hashlib.sha256(text).digest(), [path for path in found if path.is_file()]
