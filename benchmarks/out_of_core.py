"""Data larger than memory: time and peak memory, and the size of a graph for 10¹⁰ rows.

The "cluster" part needs about 18 GB of free space under TMPDIR, and removes what it writes.
Peak memory is the resident high-water mark, which only Linux can reset.
"""

import multiprocessing
import os
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cloudpickle
import dask.array as da
import datasets
import harness
import matplotlib.pyplot as plt
from harness import take_peak

import bbdask as bb

FORMULA = datasets.formula(10)
MODELS = {
    "Logistic": bb.Logistic(FORMULA.replace("y", "hit")),
    "Mixed": bb.Mixed(FORMULA, groups="id"),
    "QuantileRegression": bb.QuantileRegression(FORMULA),
}


def cluster(quick: bool) -> Iterator[dict]:
    model, draws = bb.Linear(FORMULA), 30 if quick else None
    for rows in (50_000,) if quick else (10**7, 10**8):
        with TemporaryDirectory() as folder, harness.local_cluster(2, memory_limit=1.5e9) as client:
            store, pids = (
                str(Path(folder, "rows.zarr")),
                client.run(os.getpid),
            )
            bb.blbb(model, datasets.linear(10_000, 10), seed=0)
            steps = {
                "shuffle": partial(bb.shuffle, datasets.lazy_linear(rows, 10), store, seed=0),
                "lossless": partial(bb.lossless, model, store, seed=0, draws=draws),
                "blbb": partial(bb.blbb, model, store, seed=0),
                "sdbb": partial(bb.sdbb, model, store, seed=0, draws=draws),
            }
            for step, run in steps.items():
                take_peak(), client.run(take_peak)
                took = harness.seconds(run)
                yield {
                    "rows": rows,
                    "step": step,
                    "seconds": took,
                    "worker_mb": max(client.run(take_peak).values()),
                    "client_mb": take_peak(),
                    "restarted": pids != client.run(os.getpid),
                }


def one_model(name: str, path: str, draws: int) -> dict:
    bb.lossless(MODELS[name], path, draws=draws, seed=0)
    return {"model": name, "peak_mb": take_peak()}


def models(quick: bool) -> Iterator[dict]:
    """Each in a new process, on threads, from Parquet."""
    rows = 10_000 if quick else 10**7
    with TemporaryDirectory() as folder:
        datasets.lazy_linear(rows, 10, extras=True).to_parquet(folder, write_index=False)
        for name in list(MODELS)[: 1 if quick else None]:
            with multiprocessing.get_context("spawn").Pool(1) as process:
                yield {
                    "rows": rows,
                    **process.apply(one_model, (name, folder, 30 if quick else 1000)),
                }


def graphs(quick: bool) -> Iterator[dict]:
    model = bb.Linear(FORMULA.replace("y", "x0"))
    for rows in (10**7, 10**8) if quick else (10**9, 10**10):
        array = da.random.default_rng(0).random((rows, 10), chunks=(10**6, 10))
        calls = {"lossless": {}, "blbb": {"shuffled": True}, "sdbb": {"shuffled": True}}
        for method, options in calls.items():
            began = time.perf_counter()
            graph = dict(
                getattr(bb, method)(model, array, compute=False, **options).__dask_graph__()
            )
            yield {
                "rows": rows,
                "method": method,
                "chunks": array.npartitions,
                "seconds": time.perf_counter() - began,
                "tasks": len(graph),
                "megabytes": len(cloudpickle.dumps(graph)) / 1e6,
            }


def main() -> None:
    args = harness.arguments(__doc__, "cluster", "models", "graphs")
    for part in args.only:
        frame = harness.save(args, f"out_of_core_{part}", list(globals()[part](args.quick)))
        if part == "cluster":
            figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
            for axis, name in zip(axes, ("seconds", "worker_mb", "client_mb"), strict=True):
                frame.pivot(index="step", columns="rows", values=name).plot.bar(
                    ax=axis, title=name, rot=0
                )
            harness.save_plot(args, "out_of_core", figure)


if __name__ == "__main__":
    main()
