"""Put rows in a uniformly random order, in a store or in memory."""

import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from bbdask.data import sources
from bbdask.data.chunking import cut_at
from bbdask.data.columns import concatenate, take
from bbdask.data.compute import run_all, worker_memory
from bbdask.data.locations import Location
from bbdask.data.readers.memory import MemorySource
from bbdask.data.scratch import Scratch
from bbdask.data.store.order import cluster_starts, grain_size, grains_of, sort_keys, stable_sort
from bbdask.data.store.source import StoreSource
from bbdask.data.store.target import check_target, staged, target_of
from bbdask.data.store.writer import guessed_row_bytes, write_store
from bbdask.data.table import Table
from bbdask.errors import InputError, InputTypeError, option
from bbdask.runtime.engine import Engine

MAX_BYTES_IN_MEMORY = 512 * 10**6
# Rows that workers read would have to come to the client, and go out again with every task.
MAX_BYTES_FROM_WORKERS = 8 * 10**6


def shuffle(
    source: Any,
    path: str | os.PathLike[str],
    *,
    subset_size: int | None = None,
    cluster: str | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    columns: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Table:
    """Write the rows in uniformly random order to a Zarr store whose chunks are BLBB subsets.

    The n rows make k = ⌈n / subset_size⌉ chunks of ⌈n / k⌉ rows. The data need not fit in
    memory. The order depends on the seed alone, not on the chunks, format or scheduler.

    Parameters
    ----------
    source
        Anything that `bbdask.table` takes.
    path : str or path
        A folder or fsspec URL for the store, outside the source.
    subset_size : int, optional
        The rows, or clusters, in a subset. By default n^0.8, or less to keep a subset to 64 MB.
    cluster : str, optional
        A column whose equal values stay together. It is then the clusters that are shuffled.
    seed : int, optional
        By default a random one, which the store records.
    overwrite : bool
        Replace a store at `path`, once the new one is complete. Nothing else is ever replaced.
    columns : list of str, optional
        The columns to keep, besides `cluster`. For an array, the names of its columns.
    storage_options : dict, optional
        Passed to fsspec, for `path` and for a `source` that is a path.

    Returns
    -------
    Table
        The store, opened. ``bbdask.table(path)`` opens it again later.

    Examples
    --------
    >>> shuffle({"x": np.arange(1000)}, "rows.zarr", subset_size=250, seed=0)
    <Table: 1,000 rows, shuffled, subsets of 250; columns 'x'>
    """
    if subset_size is not None:
        subset_size = sources.whole_number("subset_size", subset_size, least=1)
    seed = secrets.randbits(53) if seed is None else sources.whole_number("seed", seed, least=0)
    if not isinstance(overwrite, bool | np.bool_):
        raise InputTypeError(f"{option('overwrite')} must be True or False, not {overwrite!r}")
    if not isinstance(cluster, str | None):
        raise InputTypeError(f"{option('cluster')} must be the name of one column, not {cluster!r}")
    target = target_of(path, storage_options)
    names = sources.column_names(columns)
    names = names and _with_cluster(names, cluster)
    options = storage_options if sources.paths_in(source) else None
    table = sources.table(source, columns=names, storage_options=options)
    table = table.narrowed(_with_cluster(table.columns, cluster))
    check_target(target, table.locations, bool(overwrite))
    with staged(target, bool(overwrite)) as folder:
        write_store(table, folder, seed=seed, cluster=cluster, subset_size=subset_size)
    # The store keeps no spellings, so later runs cannot tell.
    for name in table.columns:
        table.warn_of_merged_labels([name], thorough=name == cluster)
    return Table(StoreSource(target))


@contextmanager
def shuffled(
    table: Table, columns: Sequence[str], *, seed: int, cluster: str | None = None
) -> Iterator[Table]:
    """These columns and `cluster`, in the order that `shuffle` gives them for this seed.

    They are in memory if they are small. Otherwise they are in a store that is removed on exit.
    """
    table, seed = table.narrowed(_with_cluster(columns, cluster)), int(seed)
    # The reader comes first, as spooling a text file also counts its rows.
    row_bytes = guessed_row_bytes(table.reader(table.columns))
    if not len(table):
        raise InputError("the data has no rows")
    remote = not table.in_memory and Engine().client is not None
    limit = MAX_BYTES_FROM_WORKERS if remote else MAX_BYTES_IN_MEMORY
    if row_bytes * len(table) <= min(limit, worker_memory() // 8):
        yield _shuffle_in_memory(table, seed, cluster)
        return
    scratch = Scratch("store")
    try:
        folder = Location.of(scratch.path)
        write_store(table, folder, seed=seed, cluster=cluster, subset_size=None)
        yield Table(StoreSource(folder))
    finally:
        scratch.remove()


def _with_cluster(columns: Sequence[str], cluster: str | None) -> list[str]:
    return [*columns] if cluster is None or cluster in columns else [*columns, cluster]


def _shuffle_in_memory(table: Table, seed: int, cluster: str | None) -> Table:
    reader = table.reader(table.columns)
    if table.in_memory:
        columns = reader.spans([(0, len(table))]).call()
    else:
        columns = concatenate(run_all(list(map(reader.chunk, range(reader.count))), reader.graph))
    order, keys = stable_sort(sort_keys(columns, 0, seed, cluster))
    columns = take(columns, order)
    source = MemorySource(table.schema, len(order), columns.__getitem__)
    source.converted, source.shuffled, source.cluster = columns, True, cluster
    if cluster is not None:
        starts = cluster_starts(keys)
        size = grain_size(len(starts))
        source.grains = grains_of(np.append(starts[::size], len(keys)), len(starts), size)
        source.lengths = cut_at(source.grains[0], source.lengths)
    return Table(source)
