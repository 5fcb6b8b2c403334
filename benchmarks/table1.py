"""The paper's Table 1: each method's error against the full Bayesian bootstrap.

The paper's rules are `center="average"`, `rare="ignore"`, plain percentiles and, for SDBB,
`blocks="rows"`. The first three only change how the same draws are summarised, as no level is rare
here; quick mode checks that. `bucketed` is given `buckets`, or tables so small would be exact.
"""

from collections.abc import Iterator
from functools import partial

import datasets
import harness
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bbdask as bb

GAMMAS, METHODS = (0.6, 0.7, 0.8), ("blbb", "sdbb", "ans", "an")
# Barrientos and Peña (2020), Table 1, in thousandths: a row per γ, a column per method.
# An entry printed as "<.001" is 0 here.
PUBLISHED = {
    ("linear", "length"): [(43, 88, 375, 46), (45, 62, 140, 46), (53, 48, 73, 46)],
    ("linear", "sd"): [(54, 70, 368, 38), (41, 47, 134, 38), (34, 35, 66, 38)],
    ("linear", "mean"): [(3, 1, 3, 0), (1, 1, 1, 0), (1, 1, 1, 0)],
    ("mixed", "length"): [(89, 107, 120, 63), (69, 93, 104, 63), (64, 56, 91, 63)],
    ("mixed", "sd"): [(86, 88, 123, 64), (64, 78, 107, 64), (49, 51, 93, 64)],
    ("mixed", "mean"): [(2, 1, 2, 0), (2, 1, 2, 0), (1, 1, 2, 0)],
    ("logistic", "length"): [(130, 208, 254, 22), (37, 93, 102, 22), (33, 50, 50, 22)],
    ("logistic", "sd"): [(172, 196, 252, 20), (75, 87, 101, 20), (47, 47, 48, 20)],
    ("logistic", "mean"): [(470, 261, 464, 34), (235, 172, 244, 34), (175, 113, 164, 34)],
}


def errors(summary: pd.DataFrame, full: pd.DataFrame) -> dict[str, float]:
    length = (summary["upper"] - summary["lower"]) / (full["upper"] - full["lower"])
    return {
        "length": (length - 1).abs().mean(),
        "sd": (summary["sd"] / full["sd"] - 1).abs().mean(),
        "mean": (summary["mean"] - full["mean"]).abs().mean(),
        "centre_in_sds": ((summary["estimate"] - full["estimate"]) / full["sd"]).abs().mean(),
    }


def by_papers_rules(post: bb.Posterior) -> pd.DataFrame:
    summary, sample = post.summary(percentiles="linear"), post._sample
    average = np.nanmean(sample.subset_estimates[:, 0], axis=0)
    summary["mean"] += average - summary["estimate"]
    summary["estimate"] = average
    return summary


def both_rules(post: bb.Posterior) -> tuple[pd.DataFrame, pd.DataFrame]:
    return post.summary(percentiles="linear"), post.summary()


def subset_summaries(run: partial, quick: bool, **own_rule: str) -> tuple[pd.DataFrame, ...]:
    post = run()
    derived = by_papers_rules(run(**own_rule) if own_rule else post)
    if quick:
        direct = run(center="average", rare="ignore", **own_rule).summary(percentiles="linear")
        assert (abs(direct["mean"] - derived["mean"]) < 0.01 * direct["sd"]).all()
        assert np.allclose(direct["sd"], derived["sd"])
    return derived, post.summary()


def summaries(method: str, problem: tuple, gamma: float, seed: int, quick: bool) -> tuple:
    """By the paper's rules, and by our defaults."""
    draws, shared = 30 if quick else 1000, {"gamma": gamma, "seed": seed}
    match method:
        case "lossless":
            return both_rules(bb.lossless(*problem, draws=draws, seed=2 * seed + 1))
        case "bucketed":
            return both_rules(bb.bucketed(*problem, buckets=2**15, draws=draws, seed=2 * seed + 1))
        case "blbb":
            return subset_summaries(
                partial(bb.blbb, *problem, draws=min(draws, 100), **shared), quick
            )
        case "sdbb":
            run = partial(bb.sdbb, *problem, draws=draws, **shared)
            return subset_summaries(run, quick, blocks="rows")
        case "ans":
            run = partial(bb.asymptotic, *problem, draws=30, **shared)
            return run(cov="model", center="average").summary(), run().summary()
    return bb.asymptotic(*problem, cov="model").summary(), bb.asymptotic(*problem).summary()


def one_data_set(model: str, methods: list[str], quick: bool, seed: int) -> Iterator[dict]:
    problem = datasets.paper(model, seed, 3000 if quick else 10_000)
    full = both_rules(bb.lossless(*problem, draws=30 if quick else 1000, seed=2 * seed))
    for method in methods:
        in_subsets = GAMMAS[-1:] if quick else GAMMAS
        for gamma in in_subsets if method in ("blbb", "sdbb", "ans") else (1.0,):
            found = summaries(method, problem, gamma, seed, quick)
            for rules, got, want in zip(("paper", "defaults"), found, full, strict=True):
                yield {"method": method, "gamma": gamma, "rules": rules, **errors(got, want)}


def published(model: str, summary: str, method: str, gamma: float) -> float | None:
    if method not in METHODS or (model, summary) not in PUBLISHED:
        return None
    at = 0 if method == "an" else GAMMAS.index(gamma)
    return PUBLISHED[model, summary][at][METHODS.index(method)] / 1000


def main() -> None:
    count = {"type": int, "default": 100, "help": "data sets for each model"}
    methods = harness.methods_option(*METHODS, "lossless", "bucketed")
    args = harness.arguments(
        __doc__, "linear", "mixed", "logistic", datasets=count, methods=methods
    )
    for model in args.only:
        sets = 1 if args.quick else args.datasets
        runs = harness.replicate(args, partial(one_data_set, model, args.methods, args.quick), sets)
        means = runs.drop(columns="seed").groupby(["method", "gamma", "rules"]).mean()
        cells = means.rename_axis(columns="summary").stack().unstack("rules").reset_index()
        keys = cells[["summary", "method", "gamma"]].itertuples(index=False)
        cells["published"] = [published(model, *key) for key in keys]
        table = harness.save(
            args, f"table1_{model}", cells.assign(datasets=sets).to_dict("records")
        )

        figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True)
        for axis, summary in zip(axes, ("length", "sd"), strict=True):
            part = table[table["summary"] == summary].set_index(["method", "gamma"])
            part[["published", "paper", "defaults"]].astype(float).plot.bar(ax=axis, width=0.8)
            axis.legend(["published", "bbdask, paper's rules", "bbdask, defaults"])
            axis.set(title=f"{model}: {summary}", ylabel="mean relative error", xlabel="method, γ")
        harness.save_plot(args, f"table1_{model}", figure)


if __name__ == "__main__":
    main()
