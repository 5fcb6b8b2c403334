"""The subsampled double Bayesian bootstrap: a new random subset for every draw."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal, Unpack, overload

from dask.delayed import Delayed

from bbdask.functionals.joint import Model
from bbdask.methods.base.method import DRAWS
from bbdask.methods.base.public import public
from bbdask.methods.base.subset_method import SubsetMethod
from bbdask.methods.setup.options import MAX_DRAWS, SubsetOptions, max_draws_for
from bbdask.methods.setup.specification import SCHEDULE
from bbdask.methods.subsets.schedule import BLOCKS, Subset, resampling
from bbdask.methods.subsets.shuffled import ShuffledRows
from bbdask.posterior.result import Posterior

MIN_DRAWS = 100
# By default a budget has room for this many draws, and a coverage for this many.
DRAWS_PER_BUDGET, DRAWS_PER_COVERAGE = 500, 400


class SDBBOptions(SubsetOptions, total=False):
    blocks: int | Literal["rows"]


@dataclass(frozen=True, kw_only=True)
class SDBB(SubsetMethod):
    name, rank, partitions = "sdbb", 20, False

    blocks: int | Literal["rows"] = BLOCKS

    @property
    def draws_each(self) -> int:
        return 1

    @property
    def min_subsets(self) -> int:
        return min(MIN_DRAWS, self.draws or DRAWS)

    def max_subsets(self, available: int = 0) -> int:
        if self.draws is not None:
            return self.draws
        if self.tolerance is not None:
            return max_draws_for(self.tolerance)
        return MAX_DRAWS if self.budget or self.coverage else DRAWS

    def subsets_in_order(self, rows: ShuffledRows, size: int) -> Iterator[Subset]:
        blocks = rows.index.grains + BLOCKS if self.blocks == "rows" else self.blocks
        endless = resampling(rows.index, size, self.spec.key(SCHEDULE), self.coverage, blocks)
        return islice(endless, self.max_subsets())

    def expected_coverage(self, count: int, size: int, units: int) -> float:
        return 1 - (1 - size / units) ** count

    def share_for_coverage(self, coverage: float, native_will_do: bool) -> float:
        return -math.log1p(-coverage) / DRAWS_PER_COVERAGE

    def seconds_each(self, seconds: float, workers: int) -> float:
        return seconds * workers / min(DRAWS_PER_BUDGET, 2 * self.max_subsets())

    def replay(self, count: int) -> dict[str, Any]:
        # The coverage also decides where the draws that come after it are taken from.
        options = {"draws": count} | ({"coverage": self.coverage} if self.coverage else {})
        return options if self.blocks == BLOCKS else {**options, "blocks": self.blocks}


@overload
def sdbb(
    functional: Model,
    data: Any,
    *,
    compute: Literal[True] = True,
    **options: Unpack[SDBBOptions],
) -> Posterior: ...
@overload
def sdbb(
    functional: Model, data: Any, *, compute: Literal[False], **options: Unpack[SDBBOptions]
) -> Delayed: ...
@overload
def sdbb(
    functional: Model, data: Any, *, compute: bool, **options: Unpack[SDBBOptions]
) -> Posterior | Delayed: ...
@public(SDBB)
def sdbb(
    functional: Model, data: Any, *, compute: bool = True, **options: Unpack[SDBBOptions]
) -> Posterior | Delayed:
    """The subsampled double Bayesian bootstrap.

    Each draw takes b distinct random rows and refits them once under Gamma(n/b) weights. The
    summaries are those of the refits' deviations from the ordinary fits to the same rows.

    Parameters
    ----------
    functional, data
        As for `lossless`. Data that is not a shuffled store is shuffled first.
    draws : int, optional
        By default 1,000 or, with `budget`, `coverage` or `tolerance`, as many as they allow.
    budget : float, optional
        Seconds, from the call. 100 draws are always finished.
    coverage : float, optional
        Stop once this share of the rows has taken part. If that comes before 100 draws, the
        rest of those are taken from the rows already seen.
    blocks : int or "rows", default 2
        A subset is this many blocks of consecutive rows (or clusters) of the shuffled table.
        ``"rows"``, or any number from b up, is the paper's rule: uniformly random rows. More
        blocks are slower to read.
    subset_size, gamma, tolerance, shuffled, center, rare
        As for `blbb`.
    seed, cluster, weights, by, where, prior, missing, checkpoint, progress, compute
        As for `lossless`.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> values = np.random.default_rng(0).normal(size=10_000)
    >>> post = bb.sdbb(bb.Mean(), values, gamma=0.7, draws=200, seed=0)
    >>> post.subset_size, round(post.summary().loc["x0", "sd"], 2).item()
    (631, 0.01)
    """
    return SDBB.of(functional, options).call(data, compute)
