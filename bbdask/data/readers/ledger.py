"""Checksums of a Dask collection's partitions, which show whether one comes back the same.

A weight belongs to a row's place, so rows that moved between two passes would swap weights.
"""

import json
import os
import sys
import tempfile
import weakref
from pathlib import Path
from typing import Any
from uuid import uuid4

import google_crc32c
import numpy as np

from bbdask.data.columns import Column, Columns
from bbdask.data.identity import hash_ids
from bbdask.data.scratch import remove_folder
from bbdask.errors import InputError
from bbdask.runtime.lazy import on_worker

Checksums = dict[str, int]


class Ledger:
    """What each partition held when it was first computed, kept where all tasks can see it.

    That is this object for threads, the scheduler for a cluster's workers, and a temporary folder
    for Dask's process pool.
    """

    def __init__(self) -> None:
        self._name = f"bbdask-ledger-{uuid4().hex}"
        self._folder = os.path.join(tempfile.gettempdir(), self._name)
        self._here: dict[int, Checksums] | None = {}
        weakref.finalize(self, remove_folder, self._folder)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_here": None}

    def checked(self, part: int, columns: Columns) -> Columns:
        """These columns of a partition, unless it has had other values before."""
        found = {name: _checksum(column) for name, column in columns.items()}
        first = self._first(part, found)
        for name in found:
            if found[name] != first[name]:
                raise not_repeatable(
                    f"other values, or another order, in column {name!r} of partition {part}"
                )
        return columns

    def _first(self, part: int, found: Checksums) -> Checksums:
        """The partition's earliest checksums, with those of new columns now among them."""
        if on_worker():
            client, key = sys.modules["distributed"].get_client(), [self._name, str(part)]
            known = client.get_metadata(key, {})
            for name in found.keys() - known.keys():
                client.set_metadata([*key, name], found[name])
            return found | known
        if self._here is not None:
            known = self._here.setdefault(part, {})
            return {name: known.setdefault(name, value) for name, value in found.items()}
        os.makedirs(self._folder, 0o700, exist_ok=True)
        with Path(self._folder, str(part)).open("a+") as file:
            file.seek(0)
            known = dict(map(json.loads, reversed(file.readlines())))
            file.writelines(json.dumps([n, found[n]]) + "\n" for n in found.keys() - known.keys())
        return found | known


def _checksum(column: Column) -> int:
    # Text goes by its values, as its codes depend on how the levels happened to be listed.
    if not isinstance(column, np.ndarray):
        column = hash_ids(column)
    elif column.dtype.hasobject:
        column = hash_ids(np.array(list(map(str, column)), object))
    return google_crc32c.value(np.ascontiguousarray(column).view(np.uint8))


def not_repeatable(found: str) -> InputError:
    return InputError(
        f"when it was computed again, the Dask collection gave {found}; it must give the same "
        "rows each time, so persist it or write it to Parquet first"
    )
