"""AUC against a loop of scikit-learn's `roc_auc_score` and rapidstats' bootstrap, on one core.

The peers' times for 1,000 draws are scaled up from fewer. "long" needs 1 GB under TMPDIR.
"""

import multiprocessing
import os
from collections.abc import Iterator

import harness
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from every_row import parquet
from scipy.stats import norm
from sklearn.metrics import roc_auc_score

import bbdask as bb

MODEL, DRAWS = bb.AUC("y", "score"), 1000
# That of two normal classes, one sd apart.
TRUE_AUC = norm.cdf(0.5**0.5)


def scored(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    y = rng.random(rows) < 0.2
    return pd.DataFrame({"y": y, "score": rng.normal(size=rows) + y})


def peers(quick: bool) -> Iterator[dict]:
    os.environ["POLARS_MAX_THREADS"] = os.environ["RAYON_NUM_THREADS"] = "1"
    import rapidstats  # it sizes its thread pools on import

    frame, rng = scored(20_000 if quick else 10**6, 0), np.random.default_rng(0)
    y, score = frame["y"].to_numpy(), frame["score"].to_numpy()
    looped, rapid = (2, 10) if quick else (20, 200)

    def loop() -> None:
        for _ in range(looped):
            roc_auc_score(y, score, sample_weight=rng.standard_exponential(len(y)))

    def resample(sampling: str) -> None:
        options = {"iterations": rapid, "seed": 0, "sampling_method": sampling}
        rapidstats.Bootstrap(**options).roc_auc(y, score)

    runs = {
        "scikit-learn loop": (looped, loop),
        "rapidstats, multinomial": (rapid, lambda: resample("multinomial")),
        "rapidstats, Poisson": (rapid, lambda: resample("poisson")),
        "lossless": (DRAWS, lambda: bb.lossless(MODEL, frame, seed=0).summary()),
        "bucketed": (DRAWS, lambda: bb.bucketed(MODEL, frame, seed=0).summary()),
    }
    found = bb.lossless(MODEL, frame, seed=0).summary().loc["score"]
    assert abs(found["estimate"] - roc_auc_score(y, score)) < 0.001 * found["sd"]
    times = harness.in_turns({name: call for name, (_, call) in runs.items()}, 1 if quick else 2)
    times = {name: took * DRAWS / runs[name][0] for name, took in times.items()}
    for name, took in times.items():
        row = {"run": name, "rows": len(y), "draws_timed": runs[name][0], "seconds": took}
        yield row | {"speedup": times["scikit-learn loop"] / took}


def timed(name: str, draws: int, path: str) -> dict:
    def run() -> None:
        if name == "one read":
            for _ in pq.ParquetFile(path).iter_batches(2**19, use_threads=False):
                pass
            return
        post = getattr(bb, name)(MODEL, path, draws=draws, seed=0)
        found = post.summary().loc["score"]
        assert post.method == name
        assert abs(found["estimate"] - TRUE_AUC) < 4 * found["sd"]

    pa.set_cpu_count(1)
    with harness.one_core():
        return {"seconds": harness.seconds(run), "peak_mb": harness.take_peak()}


def long(quick: bool) -> Iterator[dict]:
    """Each run is in a new process, for its peak memory."""
    rows, runs = 10**8, {"one read": 0, "bucketed": DRAWS, "lossless": 128}
    if quick:
        rows, runs = 20_000, {"bucketed": DRAWS}
    with parquet(scored, rows) as path:
        for name, draws in runs.items():
            with multiprocessing.get_context("spawn").Pool(1) as process:
                found = process.apply(timed, (name, draws, path))
            yield {"run": name, "rows": rows, "draws": draws} | found


def main() -> None:
    args = harness.arguments(__doc__, "peers", "long")
    for part in args.only:
        with harness.one_core():
            rows = list(globals()[part](args.quick))
        harness.save(args, f"auc_{part}", rows)


if __name__ == "__main__":
    main()
