"""Bucket sums that were taken at a preview's fit, made into those at the whole table's.

The final summands are regressed on the preview's over a few thousand rows. For moments that fit is
perfect. For least squares what it leaves is the error, and if that is too much the pass is redone.
"""

from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from bbdask.functionals.protocol import Block, Summands
from bbdask.methods.buckets.hashing import HEAVY
from bbdask.methods.buckets.sums import BucketSums

MAX_ERROR = 0.002
# With clusters, what is left could add up within each, so nothing but rounding may be.
MAX_CLUSTERED_ERROR = 1e-16
MAX_CONDITION = 1e5
# A row's leverage may be this many times what the preview took it to be.
MAX_LEVERAGE_RATIO = 4.0


@dataclass(frozen=True)
class Transfer:
    #: Takes the preview's summands to the final ones.
    matrix: np.ndarray
    #: By term, the relative error that it puts on the sd.
    error: np.ndarray


def transfer(
    sums: BucketSums, early: Summands, final: Summands, seen: Block, share: float, clustered: bool
) -> Transfer | None:
    """None if the preview, whose rows are `seen` and are this share of all, was too far off."""
    if sums.sample is None or (early.width, early.starts) != (final.width, final.starts):
        return None
    heavy = [] if sums.heavy is None else [sums.heavy.block]
    rows = Block.joined([sums.sample.block, seen, *heavy])
    (before, old_leverage), (after, leverage) = early.of(rows), final.of(rows)
    stands_for, sampled = np.ones(len(rows)), len(sums.sample.block)
    stands_for[:sampled] = np.maximum(1, sums.sample.threshold / (share * old_leverage[:sampled]))
    before, after = before * np.sqrt(stands_for), after * np.sqrt(stands_for)

    # A direction that these rows lack would be lost without a trace.
    sizes = np.linalg.norm(before, axis=1)
    if not (np.isfinite(sizes).all() and sizes.all()):
        return None
    matrix = np.zeros((final.width, final.width))
    for own in starmap(slice, pairwise((*final.starts, final.width))):
        solution, _, _, singular = np.linalg.lstsq(before[own].T / sizes[own], after[own].T)
        if not singular[0] < MAX_CONDITION * singular[-1]:
            return None
        matrix[own, own] = solution.T / sizes[own]
    left, whole = (
        np.square(final.slopes @ values).sum(axis=1) for values in (after - matrix @ before, after)
    )
    error = np.divide(left, 2 * whole, out=np.zeros(len(left)), where=whole > 0)
    overlooked = leverage > MAX_LEVERAGE_RATIO * np.maximum(share * old_leverage, HEAVY)
    if overlooked.any() and not final.sufficient:
        return None
    if not error.max() <= (MAX_CLUSTERED_ERROR if clustered else MAX_ERROR):
        return None
    return Transfer(matrix, error)
