"""Shuffle a table into a store: sort its rows through scratch files, then write the chunks."""

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from bbdask.data.chunking import Span, ceil_div, edges_of, regrouped
from bbdask.data.columns import Column, Columns
from bbdask.data.compute import run_all, run_sum, then, worker_memory
from bbdask.data.convert import numpy_dtype
from bbdask.data.locations import Location
from bbdask.data.profile import ValueCounts
from bbdask.data.scratch import OR_OTHER_SCRATCH, Scratch, require_space
from bbdask.data.store import manifest as meta
from bbdask.data.store.chunks import write_chunk
from bbdask.data.store.coding import Extent, StoredColumn, array_names, choose_layout, pack_strings
from bbdask.data.store.order import cluster_starts, grain_size, sort_keys, stable_sort
from bbdask.data.store.runs import Runs, joined
from bbdask.data.table import Reader, Table
from bbdask.errors import InputError, StorageError, listing, option
from bbdask.rounds import add_all
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Job

TASK_BYTES = 64 * 10**6
SUBSET_BYTES = 64 * 10**6
MAX_CHUNKS = 100_000
# Among 10⁹ normal values, none is expected this many sds from the mean.
OUTLIER_SDS = 7
_OUTLIER_SAMPLE = 2**14
_KEY_BYTES = 8
# Per row in a task: keys as read, joined, packed and sorted, and one column in passing.
_SORT_BYTES = 48
_GUESSED_TEXT_BYTES = 24
_OR_FEWER_COLUMNS = f", or keep fewer columns with {option('columns=')}"


def guessed_row_bytes(reader: Reader) -> int:
    return sum(
        _GUESSED_TEXT_BYTES if isinstance(column, pd.Categorical) else numpy_dtype(column).itemsize
        for column in reader.blank.values()
    )


def write_store(
    table: Table, folder: Location, *, seed: int, cluster: str | None, subset_size: int | None
) -> None:
    """Fill a folder that is marked as an unfinished store, and mark it complete."""
    if odd := [name for name, field in table.schema.items() if field.kind == "other"]:
        raise InputError(
            f"a store holds numbers, booleans, text and times, and {listing(odd)} is none of "
            f"these; convert it, or leave it out with {option('columns=')}"
        )
    reader = table.reader(table.columns)
    if reader.edges is None:
        reader = table.with_lengths().reader(table.columns)
    if not len(table):
        raise InputError("the data has no rows, so there is nothing to shuffle")
    if cluster is None and subset_size is not None:
        _chunk_count(len(table), subset_size)
    scratch = Scratch("shuffle")
    try:
        runs, cell_edges, census, extents = _write_runs(table, reader, scratch, seed, cluster)
        arrays = array_names(table.columns)
        columns = [
            choose_layout(n, arrays[n], field, extents[n], census.missing[n], census.levels[n])
            for n, field in table.schema.items()
        ]
        rows, index = census.rows, {}
        sizes = [column.stored.itemsize for column in columns]
        for slot, column in enumerate(columns):
            if column.layout == "strings":
                sizes[slot] += 4 + ceil_div(extents[column.name].text_bytes, rows)
        clusters = None
        if cluster is not None:
            clusters, index["grains"] = _find_grains(runs, cell_edges)
        units = clusters or rows
        subset_size = min(units, subset_size or default_subset_size(units, rows * sum(sizes)))
        chunk_rows = ceil_div(rows, _chunk_count(units, subset_size))
        writer = _ChunkWriter(runs, folder, rows, chunk_rows)
        checksums, columns = writer.run(columns, sizes, cell_edges)
    finally:
        scratch.remove()
    counts = census.to_json({column.name: np.dtype(column.dtype) for column in columns})
    index["counts"] = np.frombuffer(json.dumps(counts).encode(), np.uint8)
    index["checksums"] = checksums.reshape(-1)
    with folder.guard("write the store", _OR_FEWER_COLUMNS):
        manifest = meta.Manifest(
            rows=rows,
            chunk_rows=chunk_rows,
            subset_size=subset_size,
            seed=seed,
            cluster=cluster,
            clusters=clusters,
            grain_size=clusters and grain_size(clusters),
            columns=columns,
            index={name: _write_index(folder, name, values) for name, values in index.items()},
            contents=hashlib.sha256(checksums.tobytes()).hexdigest()[:32],
        )
        meta.write_metadata(folder, manifest)


def default_subset_size(units: int, total_bytes: int) -> int:
    """The paper's largest choice, n^0.8, unless a subset would then be too big for comfort."""
    return max(1, min(math.ceil(units**0.8), units * SUBSET_BYTES // total_bytes))


def _chunk_count(units: int, subset_size: int) -> int:
    count = ceil_div(units, subset_size)
    if count > MAX_CHUNKS:
        given = option(f"subset_size={subset_size:,}")
        raise InputError(
            f"{given} makes {count:,} subsets, and a store holds at most {MAX_CHUNKS:,}; "
            f"use {option('subset_size', ceil_div(units, MAX_CHUNKS))} or more"
        )
    return count


def _write_runs(
    table: Table, reader: Reader, scratch: Scratch, seed: int, cluster: str | None
) -> tuple[Runs, np.ndarray, ValueCounts, dict[str, Extent]]:
    """Write the runs. Also find the rows before each cell of keys, and what the columns hold."""
    fixed = [c for c in reader.blank.values() if not isinstance(c, pd.Categorical)]
    least = _KEY_BYTES + sum(numpy_dtype(column).itemsize for column in fixed)
    require_space(scratch.path, len(table) * least, OR_OTHER_SCRATCH)
    task_rows = max(1, TASK_BYTES // (guessed_row_bytes(reader) + _KEY_BYTES))
    spans = list(pairwise(edges_of(regrouped(table.lengths or (), task_rows))))
    # Some 32 cells to a task, so that little is read twice where two tasks meet.
    bits = max(10, len(spans).bit_length() + 5)
    runs = Runs(scratch, tuple(table.columns), bits, len(spans))
    jobs = [
        then(reader.spans([span]), partial(_write_run, runs, index, span[0], seed, cluster))
        for index, span in enumerate(spans)
    ]
    if table.in_memory and Engine().client:
        # Writing the rows from here is less work than sending them.
        counts, census, extents = add_all(job.call() for job in jobs)
    else:
        counts, census, extents = run_sum(jobs, reader.graph)
    return runs.merged(), np.append(0, np.cumsum(counts)), census, extents


def _write_run(
    runs: Runs, index: int, first_row: int, seed: int, cluster: str | None, columns: Columns
) -> tuple[np.ndarray, ValueCounts, dict[str, Extent]]:
    counts = runs.write(0, index, sort_keys(columns, first_row, seed, cluster), columns)
    extents = {name: Extent.of(values) for name, values in columns.items()}
    return counts, ValueCounts.of(columns), extents


def _find_grains(runs: Runs, cell_edges: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of clusters and the row edges of the grains, from two passes over the keys."""
    wanted = np.arange(0, cell_edges[-1], max(1, TASK_BYTES // (4 * _KEY_BYTES)))
    cuts = np.unique([*np.searchsorted(cell_edges, wanted), runs.cells]).tolist()
    ranges = list(pairwise(cuts))
    counting = [then(Job(partial(_cluster_starts_in, runs, *cells)), len) for cells in ranges]
    before = edges_of(run_all(counting))
    size = grain_size(before[-1])
    jobs = [
        Job(partial(_cluster_starts_in, runs, *cells, slice(-earlier % size, None, size)))
        for cells, earlier in zip(ranges, before, strict=False)
    ]
    found = zip(run_all(jobs), cuts, strict=False)
    edges = [starts + cell_edges[low] for starts, low in found]
    return before[-1], np.concatenate([*edges, cell_edges[-1:]])


def _cluster_starts_in(runs: Runs, low: int, high: int, which: slice = slice(None)) -> np.ndarray:
    return cluster_starts(np.sort(runs.read(low, high, ())[0]))[which].copy()


@dataclass(frozen=True)
class _ChunkWriter:
    """The pass that writes the chunks."""

    runs: Runs
    folder: Location
    rows: int
    chunk_rows: int

    def run(
        self, columns: list[StoredColumn], sizes: list[int], cell_edges: np.ndarray
    ) -> tuple[np.ndarray, list[StoredColumn]]:
        """Write all chunks. Give their checksums, chunks × arrays, and the columns completed."""
        arrays = meta.arrays_of(columns)
        step = self.chunk_rows * max(1, TASK_BYTES // (sum(sizes) + _KEY_BYTES) // self.chunk_rows)
        jobs, memory = [], worker_memory()
        for start in range(0, self.rows, step):
            stop = min(start + step, self.rows)
            low = int(np.searchsorted(cell_edges, start, side="right")) - 1
            high = int(np.searchsorted(cell_edges, stop))
            held = (int(cell_edges[low]), int(cell_edges[high]))
            for batch, size in _column_batches(columns, sizes, held[1] - held[0]):
                _require_memory(held[1] - held[0], size, memory)
                jobs.append(Job(partial(self.write, batch, (low, high), held, (start, stop))))
        with self.folder.guard("write the store", _OR_FEWER_COLUMNS):
            if self.folder.local:
                require_space(self.folder.path, self.rows * sum(sizes), _OR_FEWER_COLUMNS)
            for array in arrays:
                (self.folder / array / "c").make_folder()
        checksums = np.zeros((ceil_div(self.rows, self.chunk_rows), len(arrays)), "<u4")
        slots = {array: slot for slot, array in enumerate(arrays)}
        outliers: dict[str, list[int]] = {}
        for first, written, found in run_all(jobs):
            outliers |= {name: max(found[name], outliers.get(name, [])) for name in found}
            for array, sums in written.items():
                checksums[first : first + len(sums), slots[array]] = sums
        if (self.folder / arrays[0] / "c/0").kind() is None:
            raise self._not_shared()
        return checksums, [replace(c, outlier=outliers.get(c.name)) for c in columns]

    def write(
        self, columns: list[StoredColumn], cells: Span, held: Span, wanted: Span
    ) -> tuple[int, dict[str, list[int]], dict[str, list[int]]]:
        """Write the rows `wanted`, which lie among the rows `held` in these cells."""
        keys, pieces = self.runs.read(*cells, [column.name for column in columns])
        if len(keys) != held[1] - held[0]:
            raise StorageError("the scratch files changed during the shuffle; run it again")
        if self.folder.local and self.folder.kind() is None:
            raise self._not_shared()
        order = stable_sort(keys)[0][wanted[0] - held[0] : wanted[1] - held[0]]
        first = wanted[0] // self.chunk_rows
        written: dict[str, list[int]] = {array: [] for array in meta.arrays_of(columns)}
        outliers = {}
        for column in columns:
            values = joined(pieces.pop(column.name))[order]
            if column.kind == "number" and (found := _outlier(values, wanted[0])):
                outliers[column.name] = found
            values = column.encode(values)
            for chunk, at in enumerate(range(0, len(order), self.chunk_rows), first):
                for array, data in self._files(column, values[at : at + self.chunk_rows]):
                    with self.folder.guard("write the store", _OR_FEWER_COLUMNS):
                        written[array].append(write_chunk(self.folder / f"{array}/c/{chunk}", data))
        return first, written, outliers

    def _files(self, column: StoredColumn, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
        if column.layout == "strings":
            data, ends = pack_strings(values, self.chunk_rows)
            return [(column.array, data), (meta.ends_array(column), ends)]
        if spare := self.chunk_rows - len(values):
            values = np.concatenate([values, np.zeros(spare, values.dtype)])
        return [(column.array, values)]

    def _not_shared(self) -> StorageError:
        return StorageError(
            f"a worker cannot see {str(self.folder)!r}; "
            "choose a path on storage that the client and all workers share"
        )


def _outlier(column: Column, first_row: int) -> list[int] | None:
    """The sds from the mean and the row of the most extreme value, if it is far out.

    The rows are shuffled, so the first few thousand show the mean and the sd.
    """
    values = pd.Series(column, copy=False)
    head = values.iloc[:_OUTLIER_SAMPLE].astype(np.float64)
    with np.errstate(all="ignore"):
        mean, sd = head.mean(), head.std()
        if not 0 < sd < np.inf:
            return None
        rows = (int(values.argmin()), int(values.argmax()))
        sds, row = max((abs(float(values.iloc[row]) - mean) / sd, row) for row in rows)
    return [int(min(sds, 1e9)), first_row + row] if sds > OUTLIER_SDS else None


def _column_batches(
    columns: Sequence[StoredColumn], sizes: Sequence[int], rows: int
) -> Iterator[tuple[list[StoredColumn], int]]:
    """All columns together, or a few at a time where chunks are large; and their bytes a row."""
    batch: list[StoredColumn] = []
    total = 0
    for column, size in zip(columns, sizes, strict=True):
        if batch and (total + size) * rows > 2 * TASK_BYTES:
            yield batch, total
            batch, total = [], 0
        batch.append(column)
        total += size
    yield batch, total


def _require_memory(rows: int, row_bytes: int, memory: int) -> None:
    needed = rows * (row_bytes + _SORT_BYTES)
    if needed > memory:
        raise InputError(
            f"a subset or cluster of {rows:,} rows needs {needed / 1e6:,.0f} MB to sort, and a "
            f"worker has {memory / 1e6:,.0f} MB; use a smaller {option('subset_size')} or larger "
            "workers"
        )


def _write_index(folder: Location, name: str, values: np.ndarray) -> int:
    array = folder / meta.INDEX / name
    (array / "c").make_folder()
    meta.write_node(array, meta.array_metadata(values.dtype, *[values.shape] * 2))
    return write_chunk(array / "c/0", values)
