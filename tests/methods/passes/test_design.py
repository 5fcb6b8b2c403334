"""Strata and totals, against the variances of survey sampling with replacement."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from bbdask.methods.passes import design
from tests.methods.support import (
    PRIOR,
    STRICT,
    assert_draws_agree,
    people,
    quietly,
    sd_error,
    summary,
)

pytestmark = STRICT
DRAWS = 6000


@cache
def survey(sizes=(2,) * 12 + (3, 3, 3, 5, 8, 30), rows=4):
    """Clusters are numbered anew in each stratum."""
    rng = np.random.default_rng(0)
    stratum = np.repeat(np.repeat(np.arange(len(sizes)), sizes), rows)
    cluster = np.repeat(np.concatenate([np.arange(size) for size in sizes]), rows)
    y = 5 * stratum + rng.normal(size=sum(sizes)).repeat(rows) + rng.normal(size=len(stratum))
    frame = pd.DataFrame({"h": [f"s{h}" for h in stratum], "psu": cluster, "y": y, "all": 0})
    frame["w"], frame["arm"] = 100 * (1 + stratum % 3), rng.choice(["a", "b"], len(frame))
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def design_sd(rows, values, strata="h", cluster="psu"):
    totals = values.groupby([rows[strata], rows[cluster] if cluster else rows.index]).sum()
    return np.sqrt(totals.groupby(level=0).agg(lambda own: len(own) * own.var()).sum())


@pytest.mark.parametrize("size", [2, 3, 4, 10, 1001])
def test_a_total_has_the_design_variance(size):
    rows = survey((size,) * (3 if size > 100 else 30), 1)
    got = summary(bb.lossless(bb.Total("y"), rows, strata="h", weights="w", draws=DRAWS, seed=0))
    values = rows["w"] * rows["y"]
    assert got["estimate"].item() == pytest.approx(values.sum())
    assert got["sd"].item() == pytest.approx(design_sd(rows, values), rel=sd_error(DRAWS))
    assert got["mean"].item() == pytest.approx(values.sum(), abs=0.05 * got["sd"].item())


@pytest.mark.parametrize("domain", [{"by": "arm"}, {"where": "arm == 'a'"}, {}], ids=str)
def test_a_domain_is_estimated_within_the_whole_design(domain):
    """Some clusters have no row in it, whether by `by`, by `where` or by missing values."""
    rows = survey().assign(arm=lambda f: f["arm"].mask((f["psu"] == 0) & (f["h"] < "s3"), "b"))
    inside = rows["arm"] == "a"
    given = rows if domain else rows.assign(y=rows["y"].where(inside))
    options = {"strata": "h", "cluster": "psu", "weights": "w", "draws": DRAWS, "seed": 0} | domain
    got = summary(bb.lossless(bb.Total("y"), given, **options))["sd"].iloc[0]
    want = design_sd(rows, rows["w"] * rows["y"] * inside)
    assert got == pytest.approx(want, rel=sd_error(DRAWS))


@pytest.mark.parametrize("options", [{}, {"cluster": "user"}, {"counts": "visits"}], ids=str)
def test_without_strata_a_total_is_n_times_the_mean(options):
    total = quietly(bb.lossless, bb.Total("y"), people(), draws=40, seed=0, **options)
    mean = quietly(bb.lossless, bb.Mean("y"), people(), draws=40, seed=0, **options)
    assert_draws_agree(total, mean.apply(lambda draws: draws * mean.n))


def test_where_gives_the_total_that_zero_weights_would():
    rows, options = people().eval("on = w * (x > 0)"), {"draws": 20, "seed": 0}
    got = bb.bucketed(bb.Total("y"), rows, weights="w", where="x > 0", **options)
    assert "bucketed ran lossless" in got.reason
    assert_draws_agree(got, bb.lossless(bb.Total("y"), rows, weights="on", **options))


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_weights_keep_each_stratum_whole_however_the_rows_are_cut(cluster, monkeypatch):
    monkeypatch.setattr(design, "CLUSTERS_PER_TASK", 30)
    shares = bb.Statistic(lambda f, w: np.bincount(f["h"].cat.codes, w), columns=["h"])
    options = {"strata": "h", "cluster": cluster, "draws": 20, "seed": 0}
    draws = bb.lossless(shares, survey(), **options).draws.values
    np.testing.assert_allclose(draws, draws[[0] * 20], rtol=1e-4)
    cut = bb.lossless(bb.Mean("y"), bb.table(survey(), chunk_rows=37), **options)
    assert_draws_agree(cut, bb.lossless(bb.Mean("y"), survey(), **options))


def test_the_intervals_of_fifty_pairs_hold_the_truth():
    """Each column is a survey of its own."""
    stratum = np.arange(100) // 2
    values = np.random.default_rng(0).normal(size=(100, 2000)) + (stratum[:, None] - 24.5)
    rows = pd.DataFrame(values).add_prefix("y").assign(h=stratum)
    ends = bb.lossless(bb.Mean(), rows, strata="h", seed=0).interval()
    assert 0.93 <= ((ends["lower"] < 0) & (ends["upper"] > 0)).mean() <= 0.97


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (bb.lossless, {"strata": "lone"}, "'True' has only one row"),
        (bb.lossless, {"strata": "lone", "cluster": "psu"}, "'True' has only one cluster"),
        (bb.lossless, {"prior": PRIOR}, "a prior cannot add"),
        (bb.lossless, {"counts": "w"}, "cannot go with counts="),
        (bb.lossless, {"tolerance": 0.1}, "give draws= with tolerance="),
        (bb.lossless, {"strata": "y"}, "at least 304 strata.* take 100"),
        (bb.blbb, {}, "blbb cannot keep to strata="),
        (bb.sdbb, {"strata": None}, "sdbb cannot give a Total"),
        (bb.asymptotic, {}, "asymptotic cannot keep to strata="),
    ],
)
def test_refusals(method, options, message, monkeypatch):
    monkeypatch.setattr(design, "MAX_STRATA", 100)
    rows = survey().assign(lone=lambda f: f.index == 3)
    with pytest.raises(bb.BBDaskError, match=message):
        method(bb.Total("y"), rows, **{"strata": "h"} | options)


def test_a_budget_a_tolerance_and_a_cluster_of_workers(client):
    options = {"strata": "h", "cluster": "psu", "draws": 900, "tolerance": 0.04, "seed": 0}
    post = quietly(bb.bootstrap, bb.Mean("y"), survey(), budget=0.01, **options)
    assert (post.method, post.options["strata"]) == ("lossless", "h")
    assert len(post.draws) > 312
    assert_draws_agree(bb.lossless(bb.Mean("y"), survey(), **post.options), post)
