"""Several functionals in one run: the draws of separate runs, from shared passes."""

from functools import cache

import numpy as np
import pytest

import bbdask as bb
from bbdask.data.readers import parquet
from bbdask.methods.passes import preview
from tests.methods.support import (
    STRICT,
    VARIANTS,
    assert_draws_agree,
    assert_same,
    people,
    quietly,
    sd_error,
    summary,
    warned,
)

pytestmark = STRICT
SMOOTH = {
    "mean": bb.Mean("x", "z"),
    "rate": bb.Ratio("y", "v"),
    "line": bb.Linear("y ~ center(z) + C(kind)"),
    "odds": bb.Logistic("hit ~ x"),
    "own": bb.Moments(lambda f: np.log(f["v"]), np.exp, columns=["v"]),
}
ALL = SMOOTH | {"slow": bb.Quantile("y", 0.9)}


@cache
def gappy(size=2400):
    """`z` lacks a third of its values, and with them a level of `kind`. `x` lacks a few."""
    rows = people(size)
    kind = np.arange(size) % 3
    return rows.assign(kind=kind, z=rows["z"].mask(kind == 0), x=rows["x"].mask(rows.index < 50))


def own(post, name):
    terms = post.draws["term"].values
    return post.draws.sel(term=[term for term in terms if term.startswith(f"{name}: ")])


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_draws_are_those_of_separate_runs(variant):
    options = VARIANTS[variant] | {"draws": 24, "seed": 0}
    rows = people().assign(kind=0) if "prior" in options else gappy()
    models = {k: v for k, v in ALL.items() if k != "line" or "prior" not in options}
    post = quietly(bb.lossless, models, bb.table(rows, chunk_rows=900), **options)
    for name, model in models.items():
        alone = quietly(bb.lossless, model, rows, **options)
        assert own(post, name)["term"].values.tolist() == [
            f"{name}: {term}" for term in alone.draws["term"].values
        ]
        gaps = (own(post, name).values - alone.draws.values) / alone.draws.values.std(axis=0)
        assert np.abs(gaps).max() < 0.001
        assert post.n_each[name] == alone.n


def test_every_kind_of_functional_joins():
    models = {
        "within": bb.Linear("y ~ x | user"),
        "mixed": bb.Mixed("y ~ z", groups="user"),
        "any": bb.Statistic(lambda f, w: w @ f["z"], columns=["z"]),
        "sum": bb.Total("x"),
        "median": bb.QuantileRegression("y ~ x", 0.4567),
    }
    options = {"cluster": "site", "weights": "w", "draws": 8, "seed": 0}
    post = quietly(bb.lossless, models, gappy(), **options)
    for name, model in models.items():
        alone = quietly(bb.lossless, model, gappy(), **options).draws.values
        assert np.abs((own(post, name).values - alone) / alone.std(axis=0)).max() < 0.001


@pytest.mark.parametrize(
    ("method", "other", "options"),
    [
        (bb.bucketed, bb.Mean("d"), {}),
        (bb.bucketed, bb.Logistic("hit ~ 1"), {"cluster": "user"}),
        (bb.bucketed, bb.Quantile("y"), {}),
        (bb.asymptotic, bb.Mean("d"), {"cluster": "user"}),
    ],
)
def test_contrasts_have_the_exact_sd(method, other, options):
    """A row kept whole for one functional and not for another would lose their correlation."""
    rows = people(21_000).assign(y=lambda f: f["y"] * np.exp(f["z2"]))
    models = {"y": bb.Mean("y"), "line": bb.Linear("y ~ z2"), "other": other}

    def run(method):
        post = quietly(method, models, rows, draws=1500, seed=0, **options)
        assert post.method == method.__name__
        values = post.draws.values
        return np.std([*values.T, values[:, 0] - values[:, 1], values[:, 0] - values[:, 3]], axis=1)

    np.testing.assert_allclose(run(method), run(bb.lossless), rtol=1.2 * sd_error(1500))


def test_buckets_with_gaps_and_groups():
    options = {"by": "arm", "draws": 800, "seed": 0}
    for models in (SMOOTH, ALL):
        got = summary(quietly(bb.bucketed, models, gappy(6000), buckets=2**13, **options))
        want = summary(quietly(bb.lossless, models, gappy(6000), **options))
        np.testing.assert_allclose(got["estimate"], want["estimate"], rtol=1e-5)
        np.testing.assert_allclose(got["sd"], want["sd"], rtol=1.5 * sd_error(800))


def test_the_metrics_share_one_read(tmp_path, monkeypatch):
    gappy(40_000).to_parquet(tmp_path / "rows.parquet")
    read, rows = parquet._read, []

    def counted(types, pieces):
        rows.extend(stop - start for *_, start, stop in pieces)
        return read(types, pieces)

    monkeypatch.setattr(parquet, "_read", counted)
    monkeypatch.setattr(preview, "MIN_TABLE_ROWS", 0)
    models = {"x": bb.Mean("x"), "z": bb.Variance("z"), "rate": bb.Ratio("y", "v")}
    post = bb.bucketed(models, tmp_path / "rows.parquet", by="arm", seed=0)
    assert (post.method, sum(rows)) == ("bucketed", 40_000 + preview.PREVIEW_ROWS)
    want = summary(bb.asymptotic(models, gappy(40_000), by="arm"))
    np.testing.assert_allclose(summary(post)["sd"], want["sd"], rtol=sd_error(1000))


@pytest.mark.parametrize("method", [bb.lossless, bb.bucketed, bb.asymptotic])
def test_one_that_fails_does_not_lose_the_others(method):
    rows = people().assign(none=np.nan, views=lambda f: f["v"] * (f["arm"] == "a"))
    models = {
        "bad": bb.Linear("y ~ x + I(2 * x)"),
        "good": bb.Mean("y"),
        "empty": bb.Linear("none ~ center(x)"),
        "partly": bb.Ratio("y", "views"),
    }
    options = {"by": "arm", "seed": 0} | ({"buckets": 2**13} if method is bb.bucketed else {})
    match = "(?s)'bad' could not be.*linear comb.*'empty'.*no rows.*arm=b: 'partly'.*sums to zero"
    post = warned(match, method, models, rows, **options)
    assert summary(post)["sd"].dropna().index.tolist() == [
        ("a", "good: y"),
        ("a", "partly: y / views"),
        ("b", "good: y"),
    ]
    want = summary(method(bb.Mean("y"), rows, **options))["sd"]
    got = summary(post.apply(lambda d: d.sel(term="good: y")))["sd"]
    np.testing.assert_allclose(got, want, rtol=0.08)
    assert post.n_each == {"bad": 2400, "good": 2400, "empty": 0, "partly": 2400}


def test_checks_name_their_functional():
    rows = people().assign(lone=lambda f: f.index == 5, z=lambda f: f["z"].mask(f.index % 2 == 0))
    models = {"a": bb.Linear("y ~ lone"), "b": bb.Mean("x", "z"), "c": bb.Mean("x")}
    post = warned("(?s)In 'b': 'x' loses 50%.*In 'a'.*only one row", bb.lossless, models, rows)
    assert "a 2,400; b 1,200; c 2,400" in repr(post)
    with pytest.raises(bb.BBDaskError, match="1,200 in 'z'"):
        bb.lossless(models, rows, missing="raise")


@pytest.mark.parametrize(
    ("method", "models", "message"),
    [
        (bb.lossless, {}, "empty"),
        (bb.lossless, {1: bb.Mean("x")}, "named by a string"),
        (bb.lossless, {"a": bb.Mean}, "must be a functional"),
        (bb.lossless, {"a": bb.Mean("nope")}, "'nope' is not in the data"),
        (bb.lossless, {"a": bb.Linear("y ~ x + I(x + 0)")}, "'a': .*linear combination"),
        (bb.lossless, {"a": bb.Logistic("hit ~ x", trials="visits")}, "'a' splits each row"),
        (bb.lossless, SMOOTH | {"a": bb.Mixed("y ~ x", "user")}, "set cluster='user' for all"),
        (bb.bucketed, {"a": bb.Statistic(np.average)}, "Statistic has none"),
        (bb.blbb, SMOOTH, "blbb takes one functional"),
        (bb.sdbb, SMOOTH, "sdbb takes one functional"),
        (bb.asymptotic, ALL, "joins only smooth"),
    ],
)
def test_refusals(method, models, message):
    with pytest.raises(bb.BBDaskError, match=message):
        method(models, gappy())


def test_checkpoints_plans_and_files(tmp_path):
    options = {"draws": 40, "seed": 0, "checkpoint": tmp_path / "work"}
    first = quietly(bb.bootstrap, ALL, gappy(), **options)
    assert_same(quietly(bb.bootstrap, dict(ALL), gappy(), **options), first)
    with pytest.raises(bb.BBDaskError, match="differs in 'model'"):
        bb.bootstrap(ALL | {"slow": bb.Quantile("y", 0.8)}, gappy(), **options)
    first.save(tmp_path / "saved")
    assert bb.load(tmp_path / "saved").n_each == first.n_each
    assert bb.plan(ALL, gappy()).index.tolist() == ["lossless", "bucketed"]
    lazy = bb.lossless(ALL, gappy(), draws=40, seed=0, compute=False)
    assert_draws_agree(quietly(lazy.compute), first)
