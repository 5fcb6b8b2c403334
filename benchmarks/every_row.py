"""`bucketed` against the plain fit of the same Parquet file: what does the posterior add?

One core, but for "billion", which takes two and needs 25 GB of free space under TMPDIR. Each case
checks that the buckets were in use, and that both sides found the same estimate.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import datasets
import harness
import numpy as np
import pandas as pd
import plain_fits
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

import bbdask as bb

Rows = Iterator[dict]
GROUP_ROWS = 10**6


@contextmanager
def parquet(make: Callable[[int, int], pd.DataFrame], rows: int) -> Iterator[str]:
    """A file of `make(rows, seed)` for each row group, as pyarrow writes it by default."""
    with TemporaryDirectory() as folder:
        path, each = str(Path(folder, "rows.parquet")), min(rows, GROUP_ROWS)
        with pq.ParquetWriter(path, pa.Table.from_pandas(make(2, 0)).schema) as writer:
            for seed in range(rows // each):
                writer.write_table(pa.Table.from_pandas(make(each, seed)))
        os.sync()
        yield path


def columns(terms: int) -> list[str]:
    return [*(f"x{j}" for j in range(1, terms)), "y"]


def checked(post: bb.Posterior, estimate: np.ndarray) -> pd.DataFrame:
    summary = post.summary()
    assert post.method == "bucketed"
    assert (abs(summary["estimate"] - estimate) < 0.001 * summary["sd"]).all()
    return summary


def ratios(case: str, calls: dict[str, Callable[[], object]], quick: bool) -> Rows:
    """Each call against the first."""
    times = harness.in_turns(calls, 1 if quick else 5)
    first = next(iter(times.values()))
    for name, took in times.items():
        yield {"case": case, "run": name, "seconds": took, "ratio": took / first}


def summarised(method: Callable, *arguments: object, **options: object) -> Callable[[], object]:
    return lambda: method(*arguments, seed=0, **options).summary()


def linear(rows: int, quick: bool) -> Rows:
    model = bb.Linear(datasets.formula(10))
    with parquet(lambda n, seed: datasets.linear(n, 10, seed), rows) as path:
        plain = partial(plain_fits.linear, path, columns(10))
        checked(bb.bucketed(model, path), plain())
        calls = {
            "plain fit": plain,
            "bucketed": summarised(bb.bucketed, model, path),
            "bucketed, 10,000 draws": summarised(bb.bucketed, model, path, draws=10_000),
            "asymptotic": summarised(bb.asymptotic, model, path),
        }
        yield from ratios("Linear", calls, quick)
        budget, posts = 5 * harness.seconds(plain, 3), []
        took = harness.seconds(lambda: posts.append(bb.bootstrap(model, path, budget=budget)))
        run = (
            f"budget of five plain fits: {posts[0].method}, {posts[0].sample_coverage:.0%} of rows"
        )
        yield {"case": "Linear", "run": run, "seconds": took, "ratio": 5 * took / budget}
        took = harness.seconds(summarised(bb.lossless, model, path, draws=20 if quick else 1000))
        yield {"case": "Linear", "run": "lossless", "seconds": took, "ratio": 5 * took / budget}


def logistic(rows: int, quick: bool) -> Rows:
    model = bb.Logistic(datasets.formula(10))
    with parquet(lambda n, seed: datasets.logistic(n, 10, seed), rows) as path:
        plain = partial(plain_fits.logistic, path, columns(10))
        checked(bb.bucketed(model, path), plain())
        calls = {
            "plain fit": plain,
            "bucketed": summarised(bb.bucketed, model, path),
            "bucketed, 10,000 draws": summarised(bb.bucketed, model, path, draws=10_000),
        }
        yield from ratios("Logistic", calls, quick)


def events(users: int, rows: int, seed: int) -> pd.DataFrame:
    """Each user is in one arm and has a rate of their own. Their rows lie anywhere."""
    rng = np.random.default_rng(seed)
    user, views = rng.integers(users, size=rows), 1 + rng.poisson(3, rows)
    clicks = rng.binomial(views, 0.2 + 0.15 * np.sin(user))
    arm = np.array(["control", "treatment"])[user % 2]
    return pd.DataFrame({"user": user, "arm": arm, "clicks": clicks, "views": views})


def ratio(rows: int, quick: bool) -> Rows:
    model, options = bb.Ratio("clicks", "views"), {"by": "arm", "cluster": "user"}
    with parquet(partial(events, rows // 10), rows) as path:
        plain = partial(plain_fits.ratio_by_arm, path)
        estimate, sd = plain()
        summary = checked(bb.bucketed(model, path, seed=0, **options), estimate)
        assert np.allclose(summary["sd"], sd, rtol=0.08, atol=0)
        calls = {"DuckDB": plain, "bucketed": summarised(bb.bucketed, model, path, **options)}
        yield from ratios("Ratio by arm, clustered", calls, quick)


def clusters(rows: int, quick: bool) -> Rows:
    model, frame = bb.Linear(datasets.formula(10)), datasets.linear(rows // 5, 10)
    frame["state"] = np.random.default_rng(0).integers(50, size=len(frame))
    calls = {
        "50 clusters": summarised(bb.lossless, model, frame, cluster="state"),
        "no clusters": summarised(bb.lossless, model, frame),
    }
    yield from ratios("lossless Linear, in memory", calls, quick)


def timed_on_two_cores(name: str, path: str) -> tuple[float, float, np.ndarray]:
    model = bb.Linear(datasets.formula(5))
    bb.bucketed(model, datasets.linear(600_000, 5).astype(np.float32))  # compiles
    # A smaller file would stay in the page cache and a larger one not, so neither starts there.
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    found = []
    calls = {
        "plain fit": lambda: found.append(plain_fits.linear(path, columns(5), threads=2)),
        "bucketed": lambda: found.append(bb.bucketed(model, path, seed=0)),
    }
    with threadpool_limits(1), dask.config.set(scheduler="threads", num_workers=2):
        return harness.seconds(calls[name]), harness.take_peak(), found[0]


def billion(rows: int, quick: bool) -> Rows:
    """Each run is in a new process, for its peak memory, and reads the file from the disk."""
    for size in (rows,) if quick else (10 * rows, 100 * rows):
        with parquet(lambda n, seed: datasets.linear(n, 5, seed).astype(np.float32), size) as path:
            runs = {}
            for name in ("plain fit", "bucketed") * (1 if quick else 2):
                with multiprocessing.get_context("spawn").Pool(1) as process:
                    run = process.apply(timed_on_two_cores, (name, path))
                runs[name] = min(run, runs.get(name, run), key=lambda each: each[0])
        checked(runs["bucketed"][2], runs["plain fit"][2])
        for name, (took, peak, _) in runs.items():
            row = {"case": f"Linear, {size:,} rows", "run": name, "seconds": took}
            yield row | {"ratio": took / runs["plain fit"][0], "peak_mb": peak}


def main() -> None:
    args = harness.arguments(__doc__, "linear", "logistic", "ratio", "clusters", "billion")
    for part in args.only:
        with harness.one_core():
            rows = list(globals()[part](30_000 if args.quick else 10**7, args.quick))
        harness.save(args, f"every_row_{part}", rows)


if __name__ == "__main__":
    main()
