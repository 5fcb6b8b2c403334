"""Temporary folders that the client and all workers share."""

import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from typing import Any
from uuid import uuid4

import dask
import pyarrow as pa

from bbdask.data.locations import Location
from bbdask.data.owners import is_abandoned, owner_mark
from bbdask.errors import StorageError, option

SCRATCH_SETTING = option("dask.config.set({'bbdask.scratch': FOLDER})")
OR_OTHER_SCRATCH = f", or choose other scratch space with {SCRATCH_SETTING}"


class Scratch:
    """A folder of Arrow files. It goes with `remove`, or with the last reference to it.

    A pickled copy only points to the folder. What a killed process left goes with the next one.
    """

    def __init__(self, purpose: str) -> None:
        chosen = (dask.config.get(key, None) for key in ("bbdask.scratch", "temporary-directory"))
        parent = Location.of(next(filter(None, chosen), None) or tempfile.gettempdir())
        if not parent.local:
            raise StorageError(f"scratch space must be a folder on a disk, not {str(parent)!r}")
        prefix = f"bbdask-{purpose}-"
        with parent.guard("make scratch space in", OR_OTHER_SCRATCH):
            os.makedirs(parent.path, exist_ok=True)
            self.path = tempfile.mkdtemp(prefix=f"{prefix}{owner_mark()}-", dir=parent.path)
        with suppress(OSError):
            for name in os.listdir(parent.path):
                if name.startswith(prefix) and is_abandoned(name, prefix):
                    remove_folder((parent / name).path)
        self.remove = weakref.finalize(self, remove_folder, self.path)

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path}

    def write(self, name: str, rows: pa.Table) -> None:
        """Write a file whole or not at all, so that a task can run twice."""
        self._require_visible()
        path = f"{self.path}/{name}.arrow"
        draft = f"{path}.{uuid4().hex}"
        with Location.of(self.path).guard("write to", OR_OTHER_SCRATCH):
            with pa.OSFile(draft, "wb") as file, pa.ipc.new_file(file, rows.schema) as writer:
                writer.write_table(rows)
            os.replace(draft, path)

    def read(self, name: str) -> pa.Table:
        """Map a file into memory. Only the pages that are used get read."""
        try:
            with pa.memory_map(f"{self.path}/{name}.arrow") as file:
                return pa.ipc.open_file(file).read_all()
        except (OSError, pa.ArrowInvalid) as error:
            self._require_visible()
            raise StorageError(f"a scratch file is lost or damaged ({error}); run again") from error

    def discard(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.remove(f"{self.path}/{name}.arrow")

    def _require_visible(self) -> None:
        if not os.path.isdir(self.path):
            raise StorageError(
                f"a worker cannot see the scratch folder {self.path!r}; "
                f"choose one that the client and all workers share, with {SCRATCH_SETTING}"
            )


def remove_folder(path: str) -> None:
    """Rename it first, so that tasks still running after a failure can add nothing to it."""
    doomed = f"{path}.removed"
    try:
        os.rename(path, doomed)
    except OSError:
        doomed = path
    shutil.rmtree(doomed, ignore_errors=True)


def require_space(folder: str, needed: int, advice: str) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise StorageError(
            f"the disk of {folder!r} is too full: the shuffle needs {needed / 1e6:,.0f} MB there "
            f"and {free / 1e6:,.0f} MB are free; free some space{advice}"
        )
