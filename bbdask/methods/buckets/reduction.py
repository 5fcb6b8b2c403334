"""The passes from a fitted table to its `Reduced` groups, within a bound on memory."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.functionals.protocol import Formula, Summands
from bbdask.methods.buckets import heavy_clusters
from bbdask.methods.buckets.draws import stand_in_error
from bbdask.methods.buckets.hashing import Buckets
from bbdask.methods.buckets.reduced import Reduced, lumpy, of_clusters, of_rows
from bbdask.methods.buckets.sums import BucketPass, Capacity, GroupSums
from bbdask.methods.buckets.transfer import Transfer, transfer
from bbdask.methods.passes.fits import each_group, fit_groups, fitted
from bbdask.methods.passes.preview import Preview
from bbdask.methods.passes.sweeper import Opener, Sweeper, run_counted
from bbdask.methods.passes.whole import WholeTable
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.specification import BUCKET_HASH, BUCKET_WEIGHTS
from bbdask.rounds import run_here
from bbdask.runtime.jobs import Loads

# The default number of buckets, and the least that it falls to for many terms or groups. They put
# errors of 0.4% and 0.8% on an sd.
BUCKETS, MIN_BUCKETS = 2**15, 2**13
# The numbers in one pass's buckets, and in its kept rows. More groups take more passes.
MAX_BUCKET_CELLS, MAX_KEPT_CELLS = 2**23, 2**23
KEPT_ROWS, KEPT_ROWS_PER_TERM = 2**13, 64
# At most this share of a table is kept whole, and in heavy clusters this share.
MAX_KEPT_SHARE, MAX_CLUSTER_SHARE = 1 / 8, 1 / 2


def bucket_passes(
    problem: Problem, summands: Mapping[int, Summands], count: int | None, share: float = 1.0
) -> list[BucketPass]:
    """A pass for each batch of groups. `share` is that of the table's rows in `problem`."""
    width = max(own.width for own in summands.values()) + 2
    if count is None:
        count = BUCKETS
        while count > MIN_BUCKETS and count * width * len(summands) > MAX_BUCKET_CELLS:
            count //= 2
    buckets = Buckets(count, problem.spec.key(BUCKET_HASH), problem.spec.key(BUCKET_WEIGHTS))
    step, groups = max(1, MAX_BUCKET_CELLS // (count * width)), list(summands)
    rows = min(
        max(KEPT_ROWS, KEPT_ROWS_PER_TERM * problem.term_count),
        MAX_KEPT_CELLS // ((problem.width + 4) * min(step, len(groups))),
        max(64, int(MAX_KEPT_SHARE * problem.census.rows / share)),
    )
    smooth, curved = problem.functional.smooth, any(own.curved for own in summands.values())
    capacity = Capacity(rows * (smooth and not problem.clustered), rows * (curved or share < 1))
    return [
        BucketPass(buckets, {g: summands[g] for g in groups[at : at + step]}, capacity, share)
        for at in range(0, len(groups), step)
    ]


@dataclass
class EarlyPass:
    """What a preview's fit allows: starting values, and often the buckets in the first pass."""

    count: int | None
    starts: dict[int, np.ndarray] = field(default_factory=dict)
    made_by: BucketPass | None = None
    preview: Preview | None = None

    def rider_for(self, preview: Preview) -> BucketPass | None:
        problem, chunks = preview.problem, [preview.chunk]
        if not problem.functional.smooth:
            return None
        # A user's function may raise anything on rows that lack a level.
        with suppress(Exception):
            fits, sweeps = run_counted(fit_groups(problem), chunks)
            if isinstance(problem.functional.inputs, Formula):  # others may have several solutions
                self.starts = {group: fit.estimate for group, fit in fitted(fits).items()}
            if sweeps > 1 or len(fitted(fits)) < len(fits):
                return None
            programs = {group: fit.summands() for group, fit in fitted(fits).items()}
            summands = run_here(each_group(programs), chunks)
            only, *others = bucket_passes(problem, summands, self.count, preview.share)
            if not others and (summands[0].sufficient or not problem.clustered):
                self.made_by, self.preview = only, preview
        return self.made_by

    def transfers(
        self, sums: GroupSums | None, final: BucketPass
    ) -> Mapping[int, Transfer | None] | None:
        """By group, the way from the first pass's sums to the final ones, if all have one."""
        early, preview = self.made_by, self.preview
        if sums is None or early is None or preview is None or sums.keys() != final.summands.keys():
            return None
        found = {
            group: transfer(
                sums[group],
                early.summands[group],
                summands,
                preview.chunk.blocks[group],
                preview.share,
                preview.problem.clustered,
            )
            for group, summands in final.summands.items()
        }
        return found if all(found.values()) else None


def sum_buckets(rows: Sweeper[WholeTable], made_by: BucketPass) -> GroupSums:
    work, request = partial(_open_and_sum, rows.context, made_by), ("buckets", made_by)
    return rows.engine.fold(work, rows.pieces, rows.source, "summing", request=request)


def _open_and_sum(whole: WholeTable, made_by: BucketPass, opener: Opener, loads: Loads) -> Any:
    return made_by(opener(whole, loads))


def reduced_groups(
    rows: Sweeper[WholeTable],
    made_by: BucketPass,
    sums: GroupSums,
    summands: Mapping[int, Summands],
    transfers: Mapping[int, Transfer | None],
    alone: bool,
) -> dict[int, Reduced]:
    """The groups of one pass. `alone` says that there are no others, which share their clusters."""
    problem, buckets = rows.context.problem, made_by.buckets
    if not problem.functional.smooth:
        return {group: lumpy(summands[group], sums[group]) for group in summands}
    if problem.clustered:
        room = min(MAX_CLUSTER_SHARE * problem.census.rows, MAX_KEPT_CELLS / (problem.width + 4))
        heavy = heavy_clusters.heavy_buckets(sums, summands, int(room) * alone)
        kept = rows.run(heavy_clusters.fetch(buckets, heavy), "heavy clusters", save=True)
        groups = {
            g: of_clusters(buckets, sums[g], own, transfers.get(g), heavy, kept.get(g))
            for g, own in summands.items()
        }
    else:
        groups = {g: of_rows(made_by, g, sums[g], summands[g], transfers.get(g)) for g in summands}
    return {
        group: replace(own, light_error=np.hypot(own.light_error, stand_in_error(buckets, own)))
        for group, own in groups.items()
    }
