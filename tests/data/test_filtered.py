"""`where`: the rows that pandas would pick, each with the weight of its place in the source."""

import sys
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from bbdask.data.readers import parquet
from tests.methods.support import (
    STRICT,
    assert_draws_agree,
    assert_same,
    people,
    quietly,
    sd_error,
    summary,
)

pytestmark = STRICT
MEAN, QUICK = bb.Mean("y"), {"draws": 12, "seed": 0}


@cache
def events():
    """Sorted by day, with 200 rows each."""
    rows, day = people(), np.arange(2400) // 200
    return rows.assign(
        day=pd.Timestamp("2026-01-01") + pd.to_timedelta(day, "D"),
        local=lambda f: f["day"].dt.tz_localize("Asia/Tokyo"),
        number=day,
        tenth=(day / 10).astype(np.float32),
        name=[f"é{k:02}" for k in day],
        size=pd.Categorical.from_codes(day // 4, ["small", "medium", "large"], ordered=True),
        bot=rows["z"] > 1,
        holed=np.where((day == 2) & (rows["z"] > 0), np.nan, day),
        **{"odd name": day},
    )


# By condition: the same in pandas, and the days that must be read.
CONDITIONS = {
    "(day >= '2026-01-10') & ~bot": (lambda f: (f["number"] >= 9) & ~f["bot"], 3),
    "local < '2026-01-03' or number == 7": (lambda f: f["number"].isin([0, 1, 7]), 3),
    "not 3 <= number": (lambda f: f["number"] < 3, 3),
    "tenth > 0.7": (lambda f: f["number"] > 7, 4),
    "name.isin(['é01', 'é11'])": (lambda f: f["number"].isin([1, 11]), 2),
    "`odd name`.between(4, 5)": (lambda f: f["number"].between(4, 5), 2),
    "(number % 5 == 0) & (day.dt.day > 1)": (lambda f: f["number"].isin([5, 10]), 2),
    "size >= 'medium'": (lambda f: f["number"] >= 4, 8),
    "(arm != 'a') | (log(v) > 1)": (lambda f: (f["arm"] == "b") | (np.log(f["v"]) > 1), 12),
    "hit": (lambda f: f["hit"] == 1, 12),
}


@pytest.fixture
def rows_read(monkeypatch):
    read, rows = parquet._read, set()

    def counted(types, pieces):
        rows.update((str(file.location), group) for file, group, *_ in pieces)
        return read(types, pieces)

    monkeypatch.setattr(parquet, "_read", counted)
    return rows


@pytest.mark.parametrize("where", CONDITIONS)
def test_the_draws_are_those_of_zero_weights_and_row_groups_are_skipped(where, tmp_path, rows_read):
    (pick, days), path = CONDITIONS[where], tmp_path / "rows.parquet"
    events().to_parquet(path, row_group_size=200)
    want = bb.lossless(MEAN, events().assign(on=pick), weights="on", **QUICK)
    for data in (events(), bb.table(path, chunk_rows=500)):
        got = bb.lossless(MEAN, data, where=where, **QUICK)
        assert_draws_agree(got, want)
        assert (got.n, got.n_dropped) == (pick(events()).sum(), 0)
    assert len(rows_read) == days


@pytest.mark.parametrize("size", [70, 333, 2400])
@pytest.mark.parametrize("where", CONDITIONS)
def test_row_groups_that_span_values_lose_no_row(where, size, tmp_path):
    events().to_parquet(tmp_path / "rows.parquet", row_group_size=size)
    post = bb.lossless(MEAN, tmp_path / "rows.parquet", where=where, **QUICK)
    assert post.n == CONDITIONS[where][0](events()).sum()


@pytest.mark.parametrize("method", ["lossless", "bucketed", "blbb", "sdbb", "asymptotic"])
def test_every_method_skips_partitions(method, tmp_path, rows_read):
    events().to_parquet(tmp_path, partition_cols=["arm"])
    model, kept = bb.Linear("y ~ x + size"), events().query("arm == 'b' and number > 3")
    options = {"gamma": 0.9} if "bb" in method else {}
    options = {"bucketed": {"buckets": 2**13}}.get(method, options)
    where = "(arm == 'b') & (number > 3)"
    got = quietly(getattr(bb, method), model, tmp_path, where=where, draws=300, seed=0, **options)
    want = summary(bb.asymptotic(model, kept))
    assert (got.n, got.n_dropped, got.options["where"]) == (len(kept), 0, where)
    assert all("arm=b" in path for path, _ in rows_read)
    np.testing.assert_allclose(summary(got)["estimate"], want["estimate"], rtol=1e-6)
    np.testing.assert_allclose(summary(got)["sd"], want["sd"], rtol=sd_error(300))


@pytest.mark.parametrize(
    ("where", "days", "unknown"),
    [
        ("holed > 8", 3, True),
        ("~(holed <= 8)", 3, True),
        ("(holed > 8) & (number > 5)", 3, False),
        ("(holed > 8) | (number == 2)", 4, False),
        ("(holed > 8) & holed.notna()", 3, False),
        ("(holed > 8) | holed.isna() | (holed == 2)", 4, False),
    ],
)
def test_a_row_is_missing_only_if_the_condition_turns_on_its_gap(where, days, unknown, tmp_path):
    rows = events().assign(y=lambda f: f["y"].mask(f["number"] == 0))
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=200)
    for data in (rows, tmp_path / "rows.parquet"):
        post = quietly(bb.lossless, MEAN, data, where=where, **QUICK)
        assert (post.n, post.n_dropped) == (200 * days, unknown * rows["holed"].isna().sum())


def test_other_sources_and_options(tmp_path):
    options = QUICK | {"where": "x > 0", "cluster": "site", "by": "arm"}
    rows = events()[["x", "y", "site", "arm"]]
    want = bb.lossless(MEAN, rows[rows["x"] > 0], **options | {"where": None})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    store = bb.shuffle(rows, tmp_path / "rows.zarr", cluster="site")
    lazy = dd.from_pandas(rows, npartitions=3).query("y > -99")
    for data in (tmp_path / "rows.csv", store, lazy):
        assert_draws_agree(bb.lossless(MEAN, data, **options), want)
    assert_draws_agree(bb.lossless(MEAN, lazy, compute=False, **options).compute(), want)
    assert bb.plan(MEAN, lazy, where="x > 0")["feasible"].all()
    saved = options | {"checkpoint": tmp_path / "work"}
    assert_same(bb.lossless(MEAN, rows, **saved), bb.lossless(MEAN, rows, **saved))
    with pytest.raises(bb.BBDaskError, match=r"differs in .*'where'"):
        bb.lossless(MEAN, rows, **saved | {"where": "x > 1"})


def test_rows_that_were_not_read_go_through_a_store(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules["bbdask.data.store.shuffle"], "MAX_BYTES_IN_MEMORY", 0)
    events().to_parquet(tmp_path / "rows.parquet", row_group_size=200)
    model, table = (
        bb.Mixed("y ~ x + bot", "user"),
        bb.table(tmp_path / "rows.parquet", chunk_rows=500),
    )
    got = bb.lossless(model, table, where="number > 5", **QUICK)
    assert_draws_agree(got, bb.lossless(model, events().query("number > 5"), **QUICK))


def test_every_column_means_the_tables_own():
    seen = bb.Statistic(lambda frame, w: frame.shape[1])
    rows = events()[["x", "y"]]
    assert summary(bb.lossless(seen, rows, where="x > 0", **QUICK))["estimate"].item() == 2
    assert summary(bb.lossless(bb.Mean(), rows, where="x > 0")).index.tolist() == ["x", "y"]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("x >", "no expression"),
        ("", "no expression"),
        ("arm = 'a'", "no expression"),
        ("x > 0 & v < 2", "one comparison in each bracket"),
        ("nuber > 3", "did you mean 'number'"),
        ("v", "true or false"),
        ("center(x) > 0", "cannot learn from the table"),
        ("number == '3'", "compares a number value with a text"),
        ("arm != 1", "compares 1 with levels such as '[ab]'"),
        ("~size.isin([1, 2])", "compares 1 with levels"),
        ("arm == 'c'", "no rows where arm == 'c'"),
        ("__import__('os')", "not one of the operations"),
        (np.ones(3, bool), "as text"),
    ],
    ids=str,
)
def test_refusals(where, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.lossless(MEAN, events(), where=where)
