"""The random order of rows: they are sorted by a keyed hash of their position or cluster."""

import hashlib

import numpy as np
import pandas as pd

from bbdask.data.chunking import ceil_div
from bbdask.data.columns import Columns, row_count
from bbdask.data.identity import GOLDEN, hash_ids, mix

MAX_GRAINS = 2**20


def sort_keys(columns: Columns, first_row: int, seed: int, cluster: str | None) -> np.ndarray:
    """A uint64 per row. Rows of one cluster share theirs; a row with no id has its own."""
    if cluster is None:
        positions = np.arange(first_row, first_row + row_count(columns), dtype=np.uint64)
        return _keyed(positions, seed, "row")
    keys = _keyed(hash_ids(columns[cluster]), seed, "cluster")
    alone = np.flatnonzero(pd.isna(columns[cluster]))
    keys[alone] = _keyed((alone + first_row).astype(np.uint64), seed, "row")
    return keys


def stable_sort(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the keys, ties staying as they are, and the sorted keys.

    NumPy sorts values several times as fast as it finds an order. So the position rides in
    the key's low bits, and the few keys that differed only there are put right afterwards.
    """
    low = np.uint64((1 << len(keys).bit_length()) - 1)
    packed = keys & ~low
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    packed &= low
    order = packed.view(np.int64)
    keys = keys[order]
    if (keys[1:] < keys[:-1]).any():
        again = np.argsort(keys, kind="stable")
        order, keys = order[again], keys[again]
    return order, keys


def cluster_starts(sorted_keys: np.ndarray) -> np.ndarray:
    """The first row of each cluster."""
    starts = np.ones(len(sorted_keys), bool)
    starts[1:] = sorted_keys[1:] != sorted_keys[:-1]
    return np.flatnonzero(starts)


def grain_size(clusters: int) -> int:
    """Every how many clusters a boundary is recorded."""
    return ceil_div(clusters, MAX_GRAINS)


def grains_of(edges: np.ndarray, clusters: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`Table.grains`, from the row edges of grains of `size` clusters."""
    return edges, np.minimum(np.arange(len(edges)) * size, clusters)


def _keyed(words: np.ndarray, seed: int, purpose: str) -> np.ndarray:
    """A bijection of uint64, in place. Hashing the seed leaves neighbouring seeds unrelated."""
    digest = hashlib.sha256(f"bbdask shuffle {purpose} {seed}".encode()).digest()
    first, second = np.frombuffer(digest, "<u8", 2)
    words *= GOLDEN
    words += first
    mix(words)
    words ^= second
    return mix(words)
