"""Read a shuffled store. Zarr's own reader costs too much per call, and fills in lost chunks."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from bbdask.data.chunking import (
    MEMORY_CHUNK_ROWS,
    Piece,
    Span,
    ceil_div,
    cut_at,
    edges_of,
    fixed_lengths,
    pieces_of,
    regrouped,
)
from bbdask.data.columns import Columns
from bbdask.data.locations import Location
from bbdask.data.profile import Census, Profile
from bbdask.data.scratch import SETTING
from bbdask.data.store.chunks import BadChunkError, read_ranges, read_whole
from bbdask.data.store.coding import StoredColumn, string_edges, unpack_strings
from bbdask.data.store.manifest import (
    AGAIN,
    INDEX,
    Manifest,
    arrays_of,
    ends_array,
    read_manifest,
)
from bbdask.data.store.order import grains_of
from bbdask.data.table import Reader, Source
from bbdask.errors import StorageError
from bbdask.runtime.jobs import Job

MAX_OPEN = 16

# Jobs name their store, and each process opens it once.
_open: dict[tuple[Location, str], "StoreSource"] = {}


class StoreSource(Source):
    shuffled = True
    identity: str
    lengths: tuple[int, ...]

    def __init__(self, folder: Location, opened: tuple[Manifest, str] | None = None) -> None:
        manifest, self.identity = opened or read_manifest(folder)
        self._folder, self._manifest, self.locations = folder, manifest, [folder]
        self._columns = {column.name: column for column in manifest.columns}
        self._slots = {array: slot for slot, array in enumerate(arrays_of(manifest.columns))}
        self._checksums = self._index("checksums").view("<u4").reshape(manifest.chunks, -1)
        self.schema = {name: column.field for name, column in self._columns.items()}
        self.cluster, self.subset_size = manifest.cluster, manifest.subset_size
        stored = fixed_lengths(manifest.rows, manifest.chunk_rows)
        self._edges, self.lengths = edges_of(stored), regrouped(stored, MEMORY_CHUNK_ROWS)
        self._grains = None
        if manifest.clusters and manifest.grain_size:
            edges = self._index("grains").view("<i8")
            self._grains = grains_of(edges, manifest.clusters, manifest.grain_size)
            self.lengths = cut_at(edges, self.lengths)
        if len(_open) >= MAX_OPEN:
            _open.clear()
        _open[folder, self.identity] = self

    def reader(self, columns: list[str]) -> Reader:
        return Reader(
            blank={name: self._columns[name].blank() for name in columns},
            cut=lambda spans: Job(partial(_read, self._folder, self.identity, columns, spans)),
            edges=edges_of(self.lengths),
            seeks=self._folder.local,
        )

    def grains(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._grains

    def profile(self, columns: list[str]) -> Profile | None:
        return self._census.profile(columns)

    def outliers(self, columns: list[str]) -> list[int]:
        found = [outlier for name in columns if (outlier := self._columns[name].outlier)]
        return [row for _, row in sorted(found, reverse=True)]

    def read(self, names: list[str], spans: list[Span]) -> Columns:
        pieces = pieces_of(spans, self._edges)
        rows = sum(stop - start for start, stop in spans)
        checksums = [self._checksums[chunk].tolist() for chunk, _, _ in pieces]
        columns = [self._columns[name] for name in names]
        fixed = [column for column in columns if column.layout != "strings"]
        # One allocation, as fresh pages cost more than the read. Each column starts a cache line.
        starts = edges_of(ceil_div(rows * column.stored.itemsize, 64) * 64 for column in fixed)
        memory, values, requests = np.empty(starts[-1], np.uint8), {}, []
        for column, first in zip(fixed, starts, strict=False):
            prefix, slot = f"{self._folder.path}/{column.array}/c/", self._slots[column.array]
            size, at = column.stored.itemsize, first
            for (chunk, start, stop), sums in zip(pieces, checksums, strict=True):
                end = at + (stop - start) * size
                requests.append((f"{prefix}{chunk}", sums[slot], start * size, at, end))
                at = end
            values[column.name] = memory[first:at].view(column.stored)
        with self._explained():
            read_ranges(self._folder, memory, requests)
            return {
                c.name: c.decode(values[c.name] if c.name in values else self._strings(c, pieces))
                for c in columns
            }

    def _strings(self, column: StoredColumn, pieces: list[Piece]) -> pa.ChunkedArray:
        """Read where the strings lie, and then just their bytes."""
        edges = [string_edges(stop - start) for _, start, stop in pieces]
        size = edges[0].itemsize
        wanted = [(chunk, max(start - 1, 0) * size, stop * size) for chunk, start, stop in pieces]
        for at, ends in zip(edges, self._bytes(ends_array(column), wanted), strict=True):
            at[-len(ends) // size :] = ends.view(at.dtype)
        wanted = [
            (piece[0], int(at[0]), int(at[-1])) for piece, at in zip(pieces, edges, strict=True)
        ]
        return pa.chunked_array(map(unpack_strings, self._bytes(column.array, wanted), edges))

    def _bytes(self, array: str, ranges: list[Piece]) -> list[np.ndarray]:
        places = list(pairwise(edges_of(stop - start for _, start, stop in ranges)))
        memory, checksums = (
            np.empty(places[-1][1], np.uint8),
            self._checksums[:, self._slots[array]],
        )
        requests = [
            (f"{self._folder.path}/{array}/c/{chunk}", int(checksums[chunk]), start, at, end)
            for (chunk, start, _), (at, end) in zip(ranges, places, strict=True)
        ]
        read_ranges(self._folder, memory, requests)
        return [memory[at:end] for at, end in places]

    @cached_property
    def _census(self) -> Census:
        return Census.from_json(json.loads(self._index("counts").tobytes()))

    def _index(self, name: str) -> np.ndarray:
        path = f"{self._folder.path}/{INDEX}/{name}/c/0"
        with self._explained():
            return read_whole(self._folder.fs, path, self._manifest.index[name])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except BadChunkError as error:
            _require_same(self._folder, self.identity)
            path, fault = error.args
            raise StorageError(
                f"the store {str(self._folder)!r} is damaged: its chunk "
                f"{path.removeprefix(self._folder.path + '/')!r} {fault}; {AGAIN}"
            ) from error
        except OSError as error:
            raise StorageError(
                f"could not read the store {str(self._folder)!r}: {error}"
            ) from error


def _read(folder: Location, identity: str, names: list[str], spans: list[Span]) -> Columns:
    store = _open.get((folder, identity))
    if store is None:
        store = StoreSource(folder, _require_same(folder, identity))
    return store.read(names, spans)


def _require_same(folder: Location, identity: str) -> tuple[Manifest, str]:
    if folder.kind() is None:
        raise StorageError(
            f"the store {str(folder)!r} is gone, or a worker cannot see it; keep it on storage "
            f"that the client and all workers share (for scratch space, {SETTING})"
        )
    found = read_manifest(folder)
    if found[1] != identity:
        raise StorageError(
            f"the store {str(folder)!r} was replaced while a table was open on it; open it again"
        )
    return found
