"""On real data, how often is an approximation wrong, and how often does it then say so?"""

from collections.abc import Iterator
from functools import cache, partial
from tempfile import TemporaryDirectory

import harness
import numpy as np
import pandas as pd
from real_models import CASES, HARMLESS, Case

import bbdask as bb

SD_GAP = 0.2
FAR = 3.29  # the half-width of a 99.9% interval, in sds
# By name, share of the rows, and source. With default options BLBB and SDBB see all of these rows.
# The checks of a run that shuffles a frame read all of it; on a store, only what the subsets had.
RUNS = {
    ("blbb", 1.0, "frame"): bb.blbb,
    ("sdbb", 1.0, "frame"): bb.sdbb,
    ("asymptotic", 1.0, "frame"): bb.asymptotic,
    ("ANS", 1.0, "frame"): partial(bb.asymptotic, gamma=0.8),
    ("blbb", 0.1, "frame"): partial(bb.blbb, coverage=0.1),
    ("sdbb", 0.1, "frame"): partial(bb.sdbb, coverage=0.1),
    ("blbb", 0.1, "store"): partial(bb.blbb, coverage=0.1),
    ("sdbb", 0.1, "store"): partial(bb.sdbb, coverage=0.1),
}
# Given `buckets`, it cannot hand a case to `lossless`. `lossless` shows what chance alone does.
BUCKETED_RUNS = {
    ("bucketed", 1.0, "frame"): bb.bucketed,
    ("bucketed, always", 1.0, "frame"): partial(bb.bucketed, buckets=2**15),
    ("lossless", 1.0, "frame"): bb.lossless,
}
# A run on every row that is wrong is judged again, with this many draws on both sides.
MANY_DRAWS = 100_000
PARTS = {"honesty": RUNS, "honesty_bucketed": BUCKETED_RUNS}


def judged(post: bb.Posterior, exact: pd.DataFrame, share: float) -> dict:
    """From part of the rows, a correct 95% interval misses the exact centre 4% of the time.

    So there a centre is wrong outside the 99.9% interval, and `missed` counts the plain misses.
    """
    got = post.summary()
    missed = ~exact["estimate"].between(got["lower"], got["upper"])
    distance = (got["estimate"] - exact["estimate"]).abs()
    far = missed & ~(distance <= FAR * np.hypot(got["sd"], got["center_se"]))
    gaps = (got["sd"] / exact["sd"] - 1).where(got["sd"] != exact["sd"], 0).abs().fillna(np.inf)
    wrong = (gaps > SD_GAP).any() or (missed if share == 1 else far).any()
    return {
        "sd_gap": min(gaps.max(), 99),
        "missed": missed.mean(),
        "wrong": wrong,
        "warned": not post.diagnostics.ok,
        "silent": wrong and post.diagnostics.ok,
        "false_alarm": not wrong and not post.diagnostics.ok,
    }


def runs_of(runs: dict, cases: list[Case], seeds: range, draws: int, number: int) -> Iterator[dict]:
    case = cases[number]
    exact = bb.lossless(case.functional, case.frame, draws=draws, seed=2**32, **case.options)
    model = case.functional, case.frame
    precise = cache(lambda: bb.lossless(*model, draws=MANY_DRAWS, seed=2**32, **case.options))
    cluster = case.options.get("cluster", getattr(case.functional, "groups", None))
    for seed in seeds:
        with TemporaryDirectory() as folder:
            if any(source == "store" for *_, source in runs):
                store = bb.shuffle(case.frame, f"{folder}/rows.zarr", cluster=cluster, seed=seed)
            for (method, share, source), run in runs.items():
                if method == "asymptotic" and seed != seeds[0]:
                    continue  # its summary does not depend on the seed
                if method == "lossless" and case.functional.smooth:
                    continue  # only a quantile's sd is so uncertain
                row = {"model": str(case), "kind": case.kind, "seed": seed}
                row |= {"method": method, "share": share, "source": source}
                data = store if source == "store" else case.frame
                try:
                    post = run(case.functional, data, seed=seed, **case.options)
                except bb.BBDaskError:
                    yield row | {"refused": True}
                else:
                    row |= {"refused": False, "fell_back": post.method == "lossless" != method}
                    row |= judged(post, exact.summary(), share)
                    if row["wrong"] and method.startswith("bucketed"):
                        post = run(*model, draws=MANY_DRAWS, seed=seed, **case.options)
                        again = judged(post, precise().summary(), share)
                        row |= {"gap_with_many_draws": again["sd_gap"]}
                    yield row


def counts(runs: pd.DataFrame, keys: list[str]) -> list[dict]:
    """`quiet_missed` is the share of 95% intervals that missed, in the runs that did not warn."""
    harmless = (runs["kind"] == HARMLESS) & ~runs["refused"]
    flags = runs[["fell_back", "wrong", "warned", "silent", "false_alarm"]].eq(True)
    flags.insert(0, "runs", ~runs["refused"])
    flags = flags.assign(
        refused=runs["refused"], harmless=harmless, harmless_warned=harmless & flags["warned"]
    )
    by = [runs[key] for key in keys]
    missed = runs["missed"].mask(flags["warned"]).groupby(by, sort=False).mean()
    gaps = runs["sd_gap"].groupby(by, sort=False).max()
    table = flags.groupby(by, sort=False).sum().assign(quiet_missed=missed, worst_sd_gap=gaps)
    return table.reset_index().to_dict("records")


def main() -> None:
    args = harness.arguments(
        __doc__,
        *PARTS,
        seeds={"type": int, "default": 10, "help": "runs of each method on each model"},
        start={"type": int, "default": 200, "help": "the first seed"},
    )
    cases, draws = (CASES[:1], 200) if args.quick else (CASES, 4000)
    seeds = range(args.start, args.start + (1 if args.quick else args.seeds))
    for part in args.only:
        work = partial(runs_of, PARTS[part], cases, seeds, draws)
        runs = harness.replicate(args, work, len(cases))
        harness.save(args, part, counts(runs, ["share", "source", "method"]))
        harness.save(args, f"{part}_models", counts(runs, ["kind", "model"]))
        names = ["model", "method", "share", "source", "seed", *runs.filter(like="gap")]
        if len(silent := runs.loc[runs["silent"].eq(True), names]):
            harness.save(args, f"{part}_silent", silent.to_dict("records"))


if __name__ == "__main__":
    main()
