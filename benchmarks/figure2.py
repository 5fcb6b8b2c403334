"""The paper's Figure 2: error and sample coverage against the clock, for each method.

Errors are against a lossless run with another seed and twice the draws.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import datasets
import harness
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from distributed import Client

import bbdask as bb

MAX_POINTS = 12


def course(history: pd.DataFrame, full: pd.DataFrame) -> Iterator[dict]:
    moments = history.dropna(subset="lower").groupby("elapsed")
    keep = set(np.linspace(0, len(moments) - 1, MAX_POINTS).round())
    for number, (elapsed, step) in enumerate(moments):
        if number in keep:
            step = step.set_index("term")
            # The paper's length is that of the posterior, without the centre's error.
            length = (step["upper"] - step["lower"]) / np.hypot(1, step["center_se"] / step["sd"])
            yield {
                "elapsed": elapsed,
                "length_error": (length / (full["upper"] - full["lower"]) - 1).abs().mean(),
                "centre_error": ((step["mean"] - full["mean"]) / full["sd"]).abs().mean(),
                "coverage": step["sample_coverage"].iloc[0],
            }


def race(case: str, functional: object, data: object, quick: bool, **size: float) -> Iterator[dict]:
    budget, draws = (0.2, 50) if quick else (20, 1000)
    full = bb.lossless(functional, data, draws=2 * draws, seed=1).summary()
    bb.blbb(functional, data, subsets=1, **size)
    bucketed = partial(bb.bucketed, buckets=2**15)  # by default the paper's sizes would be exact
    bucketed(functional, data, draws=draws)
    runs = [
        bb.blbb(functional, data, budget=budget, seed=0, **size),
        bb.sdbb(functional, data, budget=budget, draws=draws, seed=0, **size),
        *(
            method(functional, data, draws=draws // k, seed=0)
            for method in (bb.lossless, bucketed)
            for k in (10, 3, 1)
            if draws > 30 * k
        ),
    ]
    for post in runs:
        yield from ({"case": case, "method": post.method, **p} for p in course(post.history, full))


def main() -> None:
    address = {"help": "a Dask scheduler's address; its workers must see this machine's TMPDIR"}
    args = harness.arguments(__doc__, scheduler=address, rows={"type": float, "default": 1e7})
    results, rows = [], 50_000 if args.quick else int(args.rows)
    with ExitStack() as stack:
        if args.scheduler:
            stack.enter_context(Client(args.scheduler))
        for model in ("logistic",) if args.quick else ("linear", "logistic"):
            results += race(f"paper's {model}", *datasets.paper(model, 0), args.quick, gamma=0.8)
        path = stack.enter_context(datasets.store(rows, 10, subset_size=round(rows**0.7)))
        model = bb.Linear(datasets.formula(10))
        results += race(f"linear, {rows:,} rows on disk", model, path, args.quick, gamma=0.7)
    frame = harness.save(args, "figure2", results)

    labels = {
        "length_error": "relative error of the length",
        "centre_error": "error of the centre, in sds",
        "coverage": "sample coverage",
    }
    cases = frame.groupby("case", sort=False)
    figure, axes = plt.subplots(3, len(cases), figsize=(3.4 * len(cases), 7), sharex="col")
    for column, (case, part) in zip(axes.T, cases, strict=True):
        for axis, name in zip(column, labels, strict=True):
            for method, line in part.groupby("method"):
                axis.semilogx(line["elapsed"], line[name], ".-", label=method)
            axis.set_ylim(bottom=0)
            axis.tick_params(which="minor", labelbottom=False)
        column[0].set_title(case)
        column[-1].set_xlabel("seconds")
    for axis, label in zip(axes[:, 0], labels.values(), strict=True):
        axis.set_ylabel(label)
    axes[0, 0].legend()
    harness.save_plot(args, "figure2", figure)


if __name__ == "__main__":
    main()
