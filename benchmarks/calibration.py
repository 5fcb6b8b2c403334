"""Do the approximations' intervals hold the truth?"""

from collections.abc import Iterator
from functools import partial

import datasets
import harness
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bbdask as bb

RUNS = {
    **{
        (method.__name__, share): partial(method, coverage=share, shuffled=True)
        for method in (bb.blbb, bb.sdbb)
        for share in (0.02, 0.1, 1.0)
    },
    ("bucketed", 1.0): bb.bucketed,
}
TERMS = 4


def known_truths(rows: int, seed: int) -> dict[str, tuple[object, pd.DataFrame, float]]:
    skewed = pd.DataFrame({"y": np.random.default_rng(seed).exponential(size=rows)})
    uneven = datasets.linear(rows, TERMS, seed)
    signal = 1 + uneven.drop(columns="y").sum(axis=1)
    uneven["y"] = signal + (uneven["y"] - signal) * (0.5 + uneven["x1"].abs())
    return {
        "mean": (bb.Mean("y"), skewed, 1.0),
        "linear": (bb.Linear(datasets.formula(TERMS)), uneven, 1.0),
        "logistic": (
            bb.Logistic(datasets.formula(TERMS)),
            datasets.logistic(rows, TERMS, seed),
            0.3,
        ),
    }


def coverage(rows: int, methods: list[str], seed: int) -> Iterator[dict]:
    """The rows are independent, so they are declared shuffled, and that check counts too."""
    for model, (functional, frame, truth) in known_truths(rows, seed).items():
        for (method, share), run in RUNS.items():
            if method not in methods:
                continue
            post = run(functional, frame, seed=seed)
            summary = post.summary()
            yield {
                "model": model,
                "method": post.method,
                "share": share,
                "rows_seen": post.sample_coverage,
                "held": ((summary["lower"] <= truth) & (truth <= summary["upper"])).mean(),
                "warned": not post.diagnostics.ok,
            }


def main() -> None:
    count = {"type": int, "default": 1000, "help": "the number of data sets"}
    methods = harness.methods_option("blbb", "sdbb", "bucketed")
    args = harness.arguments(__doc__, datasets=count, methods=methods)
    sets = 1 if args.quick else args.datasets
    rows, keys = 20_000 if args.quick else 100_000, ["model", "method", "share"]
    runs = harness.replicate(args, partial(coverage, rows, args.methods), sets)
    table = runs.drop(columns="seed").groupby(keys).mean().assign(datasets=sets).reset_index()
    table = harness.save(args, "coverage", table.to_dict("records")).set_index(keys)
    figure, axis = plt.subplots(figsize=(6, 3.2))
    axis.axhspan(0.93, 0.97, color="0.92")
    table["held"].unstack(["model", "method"]).plot(ax=axis, marker="o", logx=True)
    axis.set(xlabel="share of the rows seen", ylabel="95% intervals that hold the truth")
    axis.legend(bbox_to_anchor=(1, 1))
    harness.save_plot(args, "coverage", figure)


if __name__ == "__main__":
    main()
