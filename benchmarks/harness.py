"""What the benchmarks share: arguments, clocks, clusters, and where results go."""

import argparse
import json
import os
import platform
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
import matplotlib as mpl
import pandas as pd
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import bbdask as bb

mpl.use("Agg")
RESULTS = Path(__file__).parent / "results"


def arguments(description: str | None, *parts: str, **extra: dict[str, Any]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument(
        "--out", type=Path, help="default: results/, or a temporary folder if quick"
    )
    if parts:
        parser.add_argument(
            "--only", nargs="+", choices=parts, default=parts, help="run these parts"
        )
    for name, settings in extra.items():
        parser.add_argument(f"--{name}", **settings)
    args = parser.parse_args()
    args.out = args.out or (
        Path(tempfile.mkdtemp(prefix="bbdask-quick-")) if args.quick else RESULTS
    )
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", bb.BBDaskWarning)
    return args


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return {
        "cpu": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "numba", "dask", "statsmodels")},
    }


def methods_option(*names: str) -> dict[str, Any]:
    """For `arguments(methods=...)`. `save` keeps the saved rows of the other methods."""
    return {"nargs": "+", "choices": names, "default": names, "help": "measure only these again"}


def save(args: argparse.Namespace, name: str, rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Write rows as JSON, one to a line, and show them."""
    if "methods" in args and (path := args.out / f"{name}.json").exists():
        fresh = {row["method"] for row in rows}
        rows = [r for r in json.loads(path.read_text())["rows"] if r["method"] not in fresh] + rows
    frame = pd.DataFrame(rows)
    records = json.loads(frame.to_json(orient="records", double_precision=6))
    body = ",\n".join(json.dumps({k: v for k, v in r.items() if v is not None}) for r in records)
    head = json.dumps({"quick": args.quick, "machine": machine()})[:-1]
    (args.out / f"{name}.json").write_text(f'{head}, "rows": [\n{body}\n]}}\n')
    print(f"\n{name}\n{frame.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)
    return frame


def save_plot(args: argparse.Namespace, name: str, figure: Any) -> None:
    figure.savefig(args.out / f"{name}.png", dpi=90, bbox_inches="tight")


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    """The best wall time of so many calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def in_turns(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Each call's best time. Taking turns spreads the machine's slow spells over all of them."""
    times = [[seconds(call) for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, map(min, zip(*times, strict=True)), strict=True))


def take_peak() -> float:
    """This process's peak in MB since the last call. Only Linux can reset it."""
    lines = Path("/proc/self/status").read_text().splitlines()
    peak = next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    Path("/proc/self/clear_refs").write_text("5")
    return peak * 1024 / 1e6


@contextmanager
def one_core() -> Iterator[None]:
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        yield


@contextmanager
def local_cluster(workers: int, **options: Any) -> Iterator[Client]:
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            scheduler_kwargs=scheduler,
            **loopback,
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def replicate(args: argparse.Namespace, work: Callable[[int], Any], count: int) -> pd.DataFrame:
    """The rows of `work(seed)` for many seeds, each on one core, over all cores."""
    tasks = [dask.delayed(_quietly)(work, seed) for seed in range(count)]
    done = dask.compute(*tasks, scheduler="sync" if args.quick else "processes", chunksize=1)
    return pd.DataFrame([row for rows in done for row in rows])


def _quietly(work: Callable[[int], Any], seed: int) -> Any:
    with one_core(), warnings.catch_warnings(action="ignore", category=bb.BBDaskWarning):
        return [{"seed": seed, **row} for row in work(seed)]
