"""Heavy clusters, which show only in their buckets' sums, and so take a pass of their own."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from bbdask.functionals.protocol import Block, Summands
from bbdask.methods.buckets.hashing import Buckets
from bbdask.methods.buckets.reduced import cluster_error, excess_leverage
from bbdask.methods.buckets.sums import GroupSums
from bbdask.methods.passes.chunks import Chunk, keyed
from bbdask.rounds import Program, Sweep, add_all

# A cluster with this much leverage is kept if there is room, and others until the error is this.
HEAVY_CLUSTER, ENOUGH = 0.01, 0.005


def heavy_buckets(sums: GroupSums, summands: Mapping[int, Summands], max_rows: int) -> np.ndarray:
    """A mask of the buckets to keep whole. It is one for all groups, which clusters may span."""
    excess = np.max([excess_leverage(own) for own in sums.values()], axis=0)
    order = np.argsort(-excess, kind="stable")
    rows = np.cumsum(add_all(own.table[:-1, -1] for own in sums.values())[order])
    most = int(np.sum((rows <= max_rows) & (excess[order] > 0)))
    count, heavy = min(most, int(np.sum(excess > HEAVY_CLUSTER))), np.zeros(len(order), bool)
    while True:
        heavy[order[:count]] = True
        errors = (cluster_error(own, summands[group], heavy) for group, own in sums.items())
        if count == most or all(error <= ENOUGH for error in errors):
            return heavy
        count = min(most, 2 * count + 16)


def fetch(buckets: Buckets, heavy: np.ndarray) -> Program[dict[int, Block]]:
    """Over chunks: by group, the rows in the heavy buckets."""
    found = (yield Sweep(partial(_rows_in, buckets, heavy), "heavy buckets")) if heavy.any() else {}
    return {group: Block.joined(blocks) for group, blocks in found.items()}


def _rows_in(buckets: Buckets, heavy: np.ndarray, chunk: Chunk) -> dict[int, list[Block]]:
    found = {}
    for group, block in chunk.blocks.items():
        if len(rows := np.flatnonzero(heavy[buckets.of(keyed(block).units)])):
            found[group] = [block.take(rows)]
    return found
