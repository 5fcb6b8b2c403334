"""An A/B test's five metrics by arm and country, in one call and in five, from a Parquet file.

One core, 1,000 draws, `bucketed`. Each case checks that both ways gave the same posterior.
"""

from collections.abc import Iterator
from functools import partial

import harness
import numpy as np
import pandas as pd
from every_row import parquet

import bbdask as bb

AVERAGES = {
    "spend": bb.Mean("spend"),
    "converted": bb.Mean("converted"),
    "ctr": bb.Ratio("clicks", "views"),
    "spend per view": bb.Ratio("spend", "views"),
}
CASES = {
    "means and ratios": AVERAGES | {"latency": bb.Mean("ms")},
    "with a 90th percentile": AVERAGES | {"slow": bb.Quantile("ms", 0.9)},
}


def events(users: int, rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    user, views = rng.integers(users, size=rows), 1 + rng.poisson(3, rows)
    converted = rng.random(rows) < 0.1
    columns = {
        "user": user,
        "arm": np.array(["control", "treatment"])[user % 2],
        "country": np.array(["BR", "DE", "IN", "JP", "US"])[user % 5],
        "views": views,
        "clicks": rng.binomial(views, 0.2 + 0.15 * np.sin(user)),
        "converted": converted,
        "spend": (converted * rng.lognormal(3, 1, rows)).round(2),
        "ms": rng.lognormal(5, 0.5, rows),
    }
    return pd.DataFrame(columns)


def race(path: str, metrics: dict, cluster: str | None, quick: bool) -> dict:
    found = {}

    def run(name: str, model: object) -> None:
        post = bb.bucketed(model, path, by=["arm", "country"], cluster=cluster, seed=0)
        assert post.method == "bucketed"
        found[name] = post.summary()

    calls = {"one call": partial(run, "", metrics)}
    calls["five calls"] = lambda: [run(name, model) for name, model in metrics.items()]
    times = harness.in_turns(calls, 1 if quick else 2)
    for place, name in enumerate(metrics):
        joint, alone = found[""].iloc[place :: len(metrics)], found[name]
        assert np.allclose(joint["estimate"], alone["estimate"])
        assert np.allclose(joint["sd"], alone["sd"], rtol=0.3 if quick else 0.15, atol=0)
    return times | {"ratio": times["one call"] / times["five calls"]}


def races(rows: int, quick: bool) -> Iterator[dict]:
    with parquet(partial(events, rows // 10), rows) as path:
        for case, metrics in CASES.items():
            for cluster in (None,) if quick else (None, "user"):
                yield {"case": case, "cluster": cluster} | race(path, metrics, cluster, quick)


def main() -> None:
    args = harness.arguments(__doc__)
    with harness.one_core():
        harness.save(args, "metrics", list(races(30_000 if args.quick else 10**7, args.quick)))


if __name__ == "__main__":
    main()
