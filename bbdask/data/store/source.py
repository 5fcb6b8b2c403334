"""Read a shuffled store. Zarr's own reader costs too much per call, and fills in lost chunks."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from bbdask.data.chunking import (
    MEMORY_CHUNK_ROWS,
    Segment,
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
from bbdask.data.profile import Profile, ValueCounts
from bbdask.data.scratch import SCRATCH_SETTING
from bbdask.data.store import manifest as meta
from bbdask.data.store.chunks import BadChunkError, read_ranges, read_whole
from bbdask.data.store.coding import StoredColumn, string_edges, unpack_strings
from bbdask.data.store.manifest import Manifest, ends_array
from bbdask.data.store.order import grains_of
from bbdask.data.table import Reader, Source
from bbdask.errors import StorageError
from bbdask.runtime.jobs import Job

MAX_OPEN = 16

# Jobs name their store, and each process opens it once.
_open: dict[tuple[Location, str], "StoreSource"] = {}


class StoreSource(Source):
    """A finished store. `opened` is its manifest and identity, if they were just read."""

    shuffled = True
    identity: str
    lengths: tuple[int, ...]

    def __init__(self, folder: Location, opened: tuple[Manifest, str] | None = None) -> None:
        manifest, self.identity = opened or meta.read_manifest(folder)
        self._folder, self._manifest, self.locations = folder, manifest, [folder]
        self._columns = {column.name: column for column in manifest.columns}
        self._slots = {array: slot for slot, array in enumerate(meta.arrays_of(manifest.columns))}
        self._checksums = self._index("checksums").view("<u4").reshape(-1, len(self._slots))
        self.schema = {name: column.field for name, column in self._columns.items()}
        self.cluster, self.subset_size = manifest.cluster, manifest.subset_size
        stored = fixed_lengths(manifest.rows, manifest.chunk_rows)
        self._edges, self.lengths = edges_of(stored), regrouped(stored, MEMORY_CHUNK_ROWS)
        if manifest.clusters and manifest.grain_size:
            edges = self._index("grains").view("<i8")
            self.grains = grains_of(edges, manifest.clusters, manifest.grain_size)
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

    def profile(self, columns: list[str]) -> Profile | None:
        return self._census.profile(columns)

    def outliers(self, columns: list[str]) -> list[int]:
        found = [outlier for name in columns if (outlier := self._columns[name].outlier)]
        return [row for _, row in sorted(found, reverse=True)]

    def read(self, names: list[str], spans: list[Span]) -> Columns:
        """These row ranges of these columns, one after the other."""
        pieces, columns = pieces_of(spans, self._edges), [self._columns[name] for name in names]
        with self._explained():
            fixed = {c.array: c.stored for c in columns if c.layout != "strings"}
            values = self._read_arrays(fixed, pieces)
            return {
                c.name: c.decode(values[c.array] if c.array in fixed else self._strings(c, pieces))
                for c in columns
            }

    def _read_arrays(self, dtypes: dict[str, np.dtype], pieces: list[Segment]) -> Columns:
        """By array, the items in these (chunk, start, stop) ranges, joined."""
        count = sum(stop - start for _, start, stop in pieces)
        checksums = [self._checksums[chunk].tolist() for chunk, _, _ in pieces]
        # One allocation, as fresh pages cost more than the read. Each array starts a cache line.
        starts = edges_of(ceil_div(count * dtype.itemsize, 64) * 64 for dtype in dtypes.values())
        memory, values, requests = np.empty(starts[-1], np.uint8), {}, []
        for (array, dtype), first in zip(dtypes.items(), starts, strict=False):
            prefix, slot = f"{self._folder.path}/{array}/c/", self._slots[array]
            size, at = dtype.itemsize, first
            for (chunk, start, stop), sums in zip(pieces, checksums, strict=True):
                end = at + (stop - start) * size
                requests.append((f"{prefix}{chunk}", sums[slot], start * size, at, end))
                at = end
            values[array] = memory[first:at].view(dtype)
        read_ranges(self._folder, memory, requests)
        return values

    def _strings(self, column: StoredColumn, pieces: list[Segment]) -> pa.ChunkedArray:
        """Read where the strings lie, and then just their bytes."""

        def read(array: str, dtype: np.dtype, ranges: list[Segment]) -> list[np.ndarray]:
            cuts = edges_of(stop - start for _, start, stop in ranges)[1:-1]
            return np.split(self._read_arrays({array: dtype}, ranges)[array], cuts)

        edges = [string_edges(stop - start) for _, start, stop in pieces]
        wanted = [(chunk, max(start - 1, 0), stop) for chunk, start, stop in pieces]
        for at, ends in zip(edges, read(ends_array(column), column.stored, wanted), strict=True):
            at[-len(ends) :] = ends
        wanted = [(p[0], int(at[0]), int(at[-1])) for p, at in zip(pieces, edges, strict=True)]
        data = read(column.array, np.dtype(np.uint8), wanted)
        return pa.chunked_array(map(unpack_strings, data, edges))

    @cached_property
    def _census(self) -> ValueCounts:
        return ValueCounts.from_json(json.loads(self._index("counts").tobytes()))

    def _index(self, name: str) -> np.ndarray:
        path = f"{self._folder.path}/{meta.INDEX}/{name}/c/0"
        with self._explained():
            return read_whole(self._folder.fs, path, self._manifest.index[name])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        with self._folder.guard("read the store"):
            try:
                yield
            except BadChunkError as error:
                _require_same(self._folder, self.identity)
                path, fault = error.args
                raise StorageError(
                    f"the store {str(self._folder)!r} is damaged: its chunk "
                    f"{path.removeprefix(self._folder.path + '/')!r} {fault}; {meta.RESHUFFLE}"
                ) from error


def _read(folder: Location, identity: str, names: list[str], spans: list[Span]) -> Columns:
    store = _open.get((folder, identity)) or StoreSource(folder, _require_same(folder, identity))
    return store.read(names, spans)


def _require_same(folder: Location, identity: str) -> tuple[Manifest, str]:
    if folder.kind() is None:
        raise StorageError(
            f"the store {str(folder)!r} is gone, or a worker cannot see it; keep it on storage "
            f"that the client and all workers share (for scratch space, {SCRATCH_SETTING})"
        )
    found = meta.read_manifest(folder)
    if found[1] != identity:
        raise StorageError(
            f"the store {str(folder)!r} was replaced while a table was open on it; open it again"
        )
    return found
