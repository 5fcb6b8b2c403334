"""A folder of finished work, from which the same call resumes."""

import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from bbdask.errors import InputError, StorageError, listing
from bbdask.records import NotPlainError, pack, unpack
from bbdask.runtime.checkpoint import format1
from bbdask.runtime.checkpoint.requests import Signature

FORMAT_VERSION = 2
MANIFEST = "bbdask-checkpoint.json"
_UNFINISHED = ".bbdask-partial"
# A damaged zip header may claim encryption or an unknown compression, which is a RuntimeError.
_UNREADABLE = (
    OSError,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    RuntimeError,
    zipfile.BadZipFile,
)


class Checkpoint:
    """Named entries, each written whole or not at all, and the facts they are valid for."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.version, self.facts = self._read_manifest()
        #: The entries that were found but not used, as their requests are no longer made.
        self.stale: list[str] = []

    def _read_manifest(self) -> tuple[int, dict[str, Any]]:
        if not (self.path / MANIFEST).exists():
            if self.path.is_file() or any(p.suffix != _UNFINISHED for p in self.path.glob("*")):
                raise StorageError(
                    f"checkpoint {str(self.path)!r} exists and is not a bbdask checkpoint; "
                    "name a new or empty folder"
                )
            return FORMAT_VERSION, {}
        try:
            manifest = json.loads((self.path / MANIFEST).read_text(encoding="utf-8"))
            if manifest["format_version"] <= FORMAT_VERSION:
                return manifest["format_version"], dict(manifest["facts"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._damaged(MANIFEST) from error
        raise StorageError(
            f"checkpoint {str(self.path)!r} has format version {manifest['format_version']}, "
            f"and this bbdask reads up to {FORMAT_VERSION}; upgrade bbdask"
        )

    def recall(self, fact: str) -> Any:
        """What an earlier run settled on, such as its seed, or None."""
        return self.facts.get(fact)

    def require(self, facts: Mapping[str, Any]) -> None:
        """Record facts of this run, refusing if the earlier run's were different."""
        facts = json.loads(json.dumps(facts))
        if differing := [
            name for name in facts if self.facts.get(name, facts[name]) != facts[name]
        ]:
            raise InputError(
                f"checkpoint {str(self.path)!r} is of a run that differs in {listing(differing)}; "
                "repeat that call, or name another checkpoint"
                + ". The rows must also come in the same order"
                * ("data" in differing)
            )
        if not facts.keys() <= self.facts.keys():
            self.facts |= facts
            text = json.dumps({"format_version": self.version, "facts": self.facts}, indent=1)
            self._write(MANIFEST, lambda file: file.write(text.encode()))

    def load(self, entry: str, request: Any = None) -> Any:
        """An entry's value, or None if it was never saved or does not answer this request."""
        file = self.path / f"{entry}.npz"
        if not file.exists():
            return None
        try:
            # Only a member that is read to its end has its checksum compared.
            with zipfile.ZipFile(file) as archive:
                saved = {
                    name: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                    for name in archive.namelist()
                }
            arrays = [saved[f"arr_{i}.npy"] for i in range(len(saved) - 1)]
            layout = json.loads(saved["layout.npy"].tobytes())
            if "request" not in layout:  # a folder of format 1 may hold entries of both
                if format1.solvers_unchanged():
                    return unpack(format1.migrated(layout), arrays)
            elif Signature.of(request).matches(layout["request"], arrays[-1]):
                with suppress(KeyError, TypeError):  # a record that has changed since
                    return unpack(layout["value"], arrays)
        except _UNREADABLE as error:
            raise self._damaged(file.name) from error
        self.stale.append(entry)
        return None

    def save(self, entry: str, value: Any, request: Any = None) -> None:
        arrays: list[np.ndarray] = []
        try:
            packed = pack(value, arrays)
        except NotPlainError:
            return  # gathered data frames: a resumed run reads them from the source again
        signature = Signature.of(request)
        text = json.dumps({"format": FORMAT_VERSION, "request": signature.digest, "value": packed})
        layout = np.frombuffer(text.encode(), np.uint8)
        arrays.append(signature.sums)
        self._write(f"{entry}.npz", lambda file: np.savez(file, *arrays, layout=layout))

    def _write(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        unfinished = self.path / f"{name}.{os.getpid()}{_UNFINISHED}"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                with unfinished.open("wb") as file:
                    write(file)
                    file.flush()
                    os.fsync(file.fileno())
                unfinished.replace(self.path / name)
            finally:
                unfinished.unlink(missing_ok=True)
        except OSError as error:
            raise StorageError(
                f"cannot write to checkpoint {str(self.path)!r}: {error.strerror or error}; "
                "what it already holds is intact"
            ) from error

    def _damaged(self, name: str) -> StorageError:
        cure = "the folder to start again" if name == MANIFEST else "that file to redo its work"
        return StorageError(f"checkpoint {str(self.path)!r} has a damaged {name}; delete {cure}")
