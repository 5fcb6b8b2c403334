"""How lossless `Linear` scales with rows, terms and draws, and each method with workers."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import dask
import datasets
import harness
import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import bbdask as bb

BASE = {"rows": 100_000, "terms": 10, "draws": 1000}
TURNS = 3
RANGES = {
    "rows": (10**3, 10**4, 10**5, 10**6),
    "terms": (2, 5, 10, 20, 50),
    "draws": (10, 100, 1000, 10_000),
}


def sizes(quick: bool) -> Iterator[dict]:
    with harness.one_core():
        for varied, values in RANGES.items():
            for value in values[:2] if quick else values:
                size = BASE | ({"rows": 2000} if quick else {}) | {varied: value}
                model = bb.Linear(datasets.formula(size["terms"]))
                frame = datasets.linear(size["rows"], size["terms"])
                took = harness.seconds(partial(bb.lossless, model, frame, draws=size["draws"]), 2)
                yield {"varied": varied, "value": value, "seconds": took}


def multiply(repeats: int) -> None:
    square = np.ones((512, 512), np.float32)
    other = square.copy()
    for _ in range(repeats):
        square @ other


def bare_products(draws: int, seed: int = 0) -> None:
    """Tasks that share nothing and hold no GIL: the speed-up that the machine itself gives."""
    with threadpool_limits(1):
        dask.compute([dask.delayed(multiply, pure=False)(draws // 20) for _ in range(32)])


def workers(quick: bool) -> Iterator[dict]:
    """One worker and two take turns, as the machine's own pace drifts."""
    model, draws = bb.Linear(datasets.formula(10)), 40 if quick else 1000
    logistic = bb.Logistic(datasets.formula(10).replace("y", "hit"))
    with datasets.store(20_000 if quick else 4 * 10**6, 10, extras=True) as path:
        runs = {
            "bare products": (bare_products, draws),
            "lossless": (partial(bb.lossless, model, path), draws),
            "blbb": (partial(bb.blbb, model, path, gamma=0.7), draws),
            "sdbb": (partial(bb.sdbb, model, path, gamma=0.7), 5 * draws),
            "lossless Logistic": (partial(bb.lossless, logistic, path), draws),
            "sdbb Logistic": (partial(bb.sdbb, logistic, path, gamma=0.7), draws // 2),
        }
        schedulers, turns = (["threads"], 1) if quick else (["threads", "cluster"], TURNS)
        for scheduler, _, count in product(schedulers, range(turns), (1, 2)):
            cluster = scheduler == "cluster"
            with harness.local_cluster(count) if cluster else dask.config.set(num_workers=count):
                for method, (run, many) in runs.items():
                    run(draws=many // 30 + 8)
                    took = harness.seconds(partial(run, draws=many, seed=0))
                    yield {"varied": f"{method}, {scheduler}", "value": count, "seconds": took}


def main() -> None:
    args = harness.arguments(__doc__)
    frame = harness.save(args, "scaling", [*sizes(args.quick), *workers(args.quick)])
    figure, axes = plt.subplots(1, 4, figsize=(13, 3), layout="constrained")
    for axis, varied in zip(axes, RANGES, strict=False):
        part = frame[frame["varied"] == varied]
        axis.loglog(part["value"], part["seconds"], "o-")
        axis.set(xlabel=varied, ylabel="seconds")
    cores = frame[~frame["varied"].isin(RANGES)].pivot_table(
        index="varied", columns="value", values="seconds", aggfunc="min"
    )
    (cores[1] / cores[2]).plot.barh(ax=axes[3], xlabel="speed-up on two cores", ylabel="")
    harness.save_plot(args, "scaling", figure)


if __name__ == "__main__":
    main()
