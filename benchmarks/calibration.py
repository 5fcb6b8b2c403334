"""Do the approximations' intervals hold the truth, and do they warn when they are wrong?"""

from collections.abc import Iterator
from functools import partial

import datasets
import harness
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bbdask as bb

METHODS = ("blbb", "sdbb")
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


def coverage(rows: int, seed: int) -> Iterator[dict]:
    """The rows are independent, so they are declared shuffled, and that check counts too."""
    for model, (functional, frame, truth) in known_truths(rows, seed).items():
        for method in METHODS:
            for share in (0.02, 0.1, 1.0):
                post = getattr(bb, method)(
                    functional, frame, coverage=share, shuffled=True, seed=seed
                )
                summary = post.summary()
                yield {
                    "model": model,
                    "method": method,
                    "share": share,
                    "rows_seen": post.sample_coverage,
                    "held": ((summary["lower"] <= truth) & (truth <= summary["upper"])).mean(),
                    "warned": not post.diagnostics.ok,
                }


def spoiled(rows: int, seed: int) -> dict[str, pd.DataFrame]:
    rng, clean = np.random.default_rng([seed, 1]), datasets.linear(rows, TERMS, seed)
    gross = clean.copy()
    for row in rng.choice(rows, rng.integers(1, 11), replace=False):
        gross.iloc[row, rng.integers(TERMS - 1)] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 3.5)
    return {"clean": clean, "sorted": clean.sort_values(rng.choice(["y", "x1"])), "outliers": gross}


def warnings_given(rows: int, seed: int) -> Iterator[dict]:
    functional, gamma = bb.Linear(datasets.formula(TERMS)), (0.6, 0.7, 0.8)[seed % 3]
    for data, frame in spoiled(rows, seed).items():
        exact = bb.lossless(functional, frame, seed=seed).summary()["sd"]
        for method, draws in (("blbb", 100), ("sdbb", 500)):
            options = {"gamma": gamma, "draws": draws, "shuffled": data == "sorted", "seed": seed}
            post = getattr(bb, method)(functional, frame, **options)
            off, warned = (
                (post.summary()["sd"] / exact - 1).abs().max() > 0.2,
                not post.diagnostics.ok,
            )
            yield {
                "data": data,
                "method": method,
                "warned": warned,
                "off": off,
                "warned_if_off": float(warned) if off else np.nan,
            }


def main() -> None:
    count = {"type": int, "default": 1000, "help": "data sets; a fifth as many for the warnings"}
    args = harness.arguments(__doc__, "warnings", "coverage", datasets=count)
    sets = 1 if args.quick else args.datasets
    if "warnings" in args.only:
        runs = harness.replicate(
            args, partial(warnings_given, 5000 if args.quick else 50_000), -(-sets // 5)
        )
        grouped = runs.drop(columns="seed").groupby(["data", "method"])
        table = grouped.mean().assign(runs=grouped.size(), runs_off=grouped["off"].sum())
        harness.save(args, "warnings", table.reset_index().to_dict("records"))
    if "coverage" in args.only:
        runs = harness.replicate(args, partial(coverage, 20_000 if args.quick else 100_000), sets)
        table = runs.drop(columns="seed").groupby(["model", "method", "share"]).mean()
        harness.save(args, "coverage", table.assign(datasets=sets).reset_index().to_dict("records"))
        figure, axis = plt.subplots(figsize=(6, 3.2))
        axis.axhspan(0.93, 0.97, color="0.92")
        table["held"].unstack(["model", "method"]).plot(ax=axis, marker="o", logx=True)
        axis.set(xlabel="share of the rows seen", ylabel="95% intervals that hold the truth")
        axis.legend(bbox_to_anchor=(1, 1))
        harness.save_plot(args, "coverage", figure)


if __name__ == "__main__":
    main()
