"""Put rows in a uniformly random order."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from bbdask.data.columns import Columns, concatenate, take
from bbdask.data.compute import run_all
from bbdask.data.order import cluster_starts, grain_size, grains_of, sort_keys, stable_sort
from bbdask.data.readers.memory import ShuffledMemorySource
from bbdask.data.table import Table


@contextmanager
def shuffled(
    table: Table, columns: Sequence[str], *, seed: int, cluster: str | None = None
) -> Iterator[Table]:
    table = table.narrowed([*columns, *([] if cluster is None else [cluster])])
    yield _shuffle_in_memory(table, seed, cluster)


def _gathered(table: Table) -> Columns:
    reader = table.reader(table.columns)
    if table.in_memory:
        return reader.spans([(0, len(table))]).call()
    jobs = [reader.chunk(index) for index in range(reader.count)]
    return concatenate(run_all("gather", jobs, reader.graph))


def _shuffle_in_memory(table: Table, seed: int, cluster: str | None) -> Table:
    columns = _gathered(table)
    order, keys = stable_sort(sort_keys(columns, 0, seed, cluster))
    grains = None
    if cluster is not None:
        starts = cluster_starts(keys)
        size = grain_size(len(starts))
        grains = grains_of(np.append(starts[::size], len(keys)), len(starts), size)
    return Table(ShuffledMemorySource(table.schema, take(columns, order), cluster, grains))
