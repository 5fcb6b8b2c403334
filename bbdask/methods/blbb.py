"""The bag of little Bayesian bootstraps: many draws in each subset of a partition."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Unpack, overload

from dask.delayed import Delayed

from bbdask.errors import InputError, option
from bbdask.functionals.joint import Model
from bbdask.methods.base.public import public
from bbdask.methods.base.subset_method import SubsetMethod
from bbdask.methods.setup.options import SubsetOptions
from bbdask.methods.setup.specification import SCHEDULE
from bbdask.methods.subsets.schedule import Subset, partition
from bbdask.methods.subsets.shuffled import ShuffledRows
from bbdask.posterior.result import Posterior

DRAWS_PER_SUBSET = 100
# By default a budget has room for this many subsets on each worker, and a coverage for this many.
SUBSETS_PER_BUDGET, SUBSETS_PER_COVERAGE = 16, 4


class BLBBOptions(SubsetOptions, total=False):
    subsets: int | None


@dataclass(frozen=True, kw_only=True)
class BLBB(SubsetMethod):
    name, rank, draws_are_total, partitions = "blbb", 10, False, True

    subsets: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.draws == 1:
            raise InputError("blbb takes an sd in each subset, so draws must be 2 or more")

    @property
    def draws_each(self) -> int:
        return self.draws or DRAWS_PER_SUBSET

    @property
    def min_subsets(self) -> int:
        return 1

    def max_subsets(self, available: int) -> int:
        if self.subsets is not None and self.subsets > available:
            asked = option(f"subsets={self.subsets:,}")
            raise InputError(f"{asked} is more than the {available:,} subsets that the data makes")
        return self.subsets or math.ceil(available * (self.coverage or 1))

    def subsets_in_order(self, rows: ShuffledRows, size: int) -> Iterator[Subset]:
        return iter(partition(rows.edges(size), self.spec.key(SCHEDULE))[: self.subsets])

    def expected_coverage(self, count: int, size: int, units: int) -> float:
        return count / math.ceil(units / size)

    def share_for_coverage(self, coverage: float, native_will_do: bool) -> float | None:
        if native_will_do:
            return None  # a store's own subsets are the cheapest to read
        return coverage / SUBSETS_PER_COVERAGE

    def seconds_each(self, seconds: float, workers: int) -> float:
        return seconds / SUBSETS_PER_BUDGET

    def replay(self, count: int) -> dict[str, Any]:
        return {"draws": self.draws_each, "subsets": count}


@overload
def blbb(
    functional: Model,
    data: Any,
    *,
    compute: Literal[True] = True,
    **options: Unpack[BLBBOptions],
) -> Posterior: ...
@overload
def blbb(
    functional: Model, data: Any, *, compute: Literal[False], **options: Unpack[BLBBOptions]
) -> Delayed: ...
@overload
def blbb(
    functional: Model, data: Any, *, compute: bool, **options: Unpack[BLBBOptions]
) -> Posterior | Delayed: ...
@public(BLBB)
def blbb(
    functional: Model, data: Any, *, compute: bool = True, **options: Unpack[BLBBOptions]
) -> Posterior | Delayed:
    """The bag of little Bayesian bootstraps.

    The rows are split at random into subsets of b. In each, draws refit under Gamma(n/b)
    weights, and their deviations from the subset's ordinary fit are summarised. The summaries are
    averaged over the subsets. With `cluster`, n and b count clusters. The run ends at the first
    limit that it reaches.

    Parameters
    ----------
    functional, data
        As for `lossless`. Data that is not a shuffled store is shuffled first.
    draws : int, default 100
        The draws in each subset.
    subset_size : int, optional
        b. By default a store's own size, or n^0.8, lowered to suit memory, `budget` and
        `coverage`.
    gamma : float, optional
        Sets b = n^γ.
    subsets : int, optional
        Use this many subsets, and not all.
    budget : float, optional
        Seconds, from the call. One subset is always finished.
    coverage : float, optional
        Stop once this share of the rows has taken part.
    tolerance : float, optional
        Stop once the sds and interval lengths are known to this relative error.
    shuffled : bool, default False
        Your word that the rows are in random order already. It does not apply to clusters.
    center : {"pooled", "average"}
        The exact fit to all rows seen, or the paper's mean of the subsets' fits.
    rare : {"keep", "ignore"}
        Put the rows of rare levels in every subset, or, as the paper does, leave it to chance.
    seed, cluster, weights, by, where, prior, missing, checkpoint, progress, compute
        As for `lossless`.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> values = np.random.default_rng(0).normal(size=10_000)
    >>> post = bb.blbb(bb.Mean(), values, subset_size=1000, subsets=5, seed=0)
    >>> post.sample_coverage, round(post.summary().loc["x0", "sd"], 2).item()
    (0.5, 0.01)
    """
    return BLBB.of(functional, options).call(data, compute)
