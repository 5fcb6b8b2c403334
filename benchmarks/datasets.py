"""Simulated data: the paper's three models, and plain regressions of any size."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import special, stats

import bbdask as bb


def formula(terms: int) -> str:
    return "y ~ " + " + ".join(f"x{j}" for j in range(1, terms))


def frame_of(x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({**{f"x{j + 1}": column for j, column in enumerate(x)}, "y": y})


def linear(rows: int, terms: int, seed: int = 0) -> pd.DataFrame:
    """Every coefficient is 1."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((terms - 1, rows))
    return frame_of(x, 1 + x.sum(axis=0) + rng.standard_normal(rows))


def logistic(rows: int, terms: int, seed: int = 0) -> pd.DataFrame:
    """Every coefficient is 0.3."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((terms - 1, rows))
    return frame_of(x, 1.0 * (rng.random(rows) < special.expit(0.3 * (1 + x.sum(axis=0)))))


def paper(model: str, seed: int, n: int = 10_000) -> tuple[object, pd.DataFrame]:
    """A functional and a data set from section 3 of the paper."""
    rng, skewed = np.random.default_rng(seed), stats.skewnorm(2, loc=-0.71)
    if model == "linear":
        x = rng.standard_t(3, (100, n))
        y = 1 + x.sum(axis=0) + skewed.rvs(n, random_state=rng)
        return bb.Linear(formula(101)), frame_of(x, y)
    if model == "logistic":
        # The paper's errors of the mean have the size that predictors on this scale give.
        x = 0.01 * rng.standard_t(3, (25, n))
        y = rng.random(n) < special.expit(0.01 + x.sum(axis=0) - 0.25)
        return bb.Logistic(formula(26)), frame_of(x, 1.0 * y)
    x, group = rng.standard_t(3, (25, 3 * n)), np.arange(3 * n) // 3
    y = 1 + x.sum(axis=0) + skewed.rvs(n, random_state=rng)[group] + rng.standard_t(3, 3 * n)
    return bb.Mixed(formula(26), groups="id"), frame_of(x, y).assign(id=group)


def _part(number: int, rows: int, terms: int, extras: bool) -> pd.DataFrame:
    frame = linear(rows, terms, number)
    if extras:
        rng = np.random.default_rng([number, 1])
        frame["hit"] = 1.0 * (rng.logistic(size=rows) < 0.3 * frame["y"])
        frame["id"] = number * rows + rng.permutation(rows) // 5
        frame["y"] += np.sin(frame["id"])
    return frame


def lazy_linear(rows: int, terms: int, *, extras: bool = False) -> dd.DataFrame:
    """`linear` in partitions; `extras` adds a 0/1 outcome `hit`, and groups `id` of five rows."""
    each = min(rows, 500_000)
    meta = _part(0, 5, terms, extras)
    return dd.from_map(_part, range(rows // each), args=[each, terms, extras], meta=meta)


@contextmanager
def store(rows: int, terms: int, *, extras: bool = False, **options: object) -> Iterator[str]:
    """The path of a shuffled store that is removed afterwards."""
    with TemporaryDirectory() as folder:
        path = str(Path(folder, "rows.zarr"))
        bb.shuffle(lazy_linear(rows, terms, extras=extras), path, seed=0, **options)
        yield path
