"""The paper's two approximations, BLBB and SDBB."""

import os
from typing import Any, Literal

from bbdask.data.sources import table as as_table
from bbdask.functionals.protocol import Functional
from bbdask.methods import options
from bbdask.methods.approximate import Approximation
from bbdask.methods.options import Common
from bbdask.methods.prior import DirichletProcess
from bbdask.methods.sizing import Subsetting


@options.explains_options
def blbb(
    functional: Functional,
    data: Any,
    *,
    draws: int | None = None,
    subset_size: int | None = None,
    gamma: float | None = None,
    subsets: int | None = None,
    budget: float | None = None,
    coverage: float | None = None,
    tolerance: float | None = None,
    shuffled: bool = False,
    center: Literal["pooled", "average"] = "pooled",
    rare: Literal["keep", "ignore"] = "keep",
    seed: int | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    by: str | None = None,
    prior: DirichletProcess | None = None,
    missing: Literal["drop", "raise"] = "drop",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    compute: bool = True,
) -> Any:
    """The bag of little Bayesian bootstraps.

    The rows are split at random into subsets of b. In each, draws refit under Gamma(n/b)
    weights, and the summaries of T(weighted) − T(unweighted) are averaged over the subsets.
    With `cluster`, n and b count clusters. The run ends at the first limit that it reaches.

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
    seed, cluster, weights, by, prior, missing, checkpoint, progress, compute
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
    return _run("blbb", locals())


@options.explains_options
def sdbb(
    functional: Functional,
    data: Any,
    *,
    draws: int | None = None,
    subset_size: int | None = None,
    gamma: float | None = None,
    budget: float | None = None,
    coverage: float | None = None,
    tolerance: float | None = None,
    shuffled: bool = False,
    center: Literal["pooled", "average"] = "pooled",
    rare: Literal["keep", "ignore"] = "keep",
    seed: int | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    by: str | None = None,
    prior: DirichletProcess | None = None,
    missing: Literal["drop", "raise"] = "drop",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    compute: bool = True,
) -> Any:
    """The subsampled double Bayesian bootstrap.

    Each draw takes b distinct random rows and refits them once under Gamma(n/b) weights. The
    summaries are those of the roots T(weighted) − T(unweighted).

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
    subset_size, gamma, tolerance, shuffled, center, rare
        As for `blbb`.
    seed, cluster, weights, by, prior, missing, checkpoint, progress, compute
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
    return _run("sdbb", locals())


def _run(method: str, given: dict[str, Any]) -> Any:
    common, own = Common.among(given)
    data, compute = own.pop("data"), options.flag(own.pop("compute"), "compute")
    job, engine = Approximation(common, Subsetting.checked(method, **own)), common.engine()
    return job.run(engine, as_table(data)) if compute else job.delayed(as_table(data))
