"""BLBB and SDBB: their centre, their limits, and what they record."""

import json
from functools import cache, partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bbdask as bb
from bbdask.runtime.engine import Engine
from tests.methods.support import (
    RESAMPLING,
    STRICT,
    SUBSETTING,
    assert_same,
    people,
    quick,
    quietly,
    roots,
    sd_error,
    summary,
    warned,
)

pytestmark = STRICT
both = pytest.mark.parametrize("method", SUBSETTING)
LINE = bb.Linear("y ~ x")


@cache
def crowd():
    return people(24_000)[["x", "y", "hit"]].assign(row=np.arange(24_000))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return bb.shuffle(
        crowd(), tmp_path_factory.mktemp("subsets") / "store", subset_size=500, seed=0
    )


def subsets_of(post, data):
    """The rows of each subset of a run, found by replaying it."""
    seen = []

    def record(frame, w):
        if w.min() == w.max():
            seen.append(frame["row"].values)
        return 0

    quietly(getattr(bb, post.method), bb.Statistic(record), data, **post.options)
    # The calls on halves of subsets, for the check of the centre, come last.
    return seen[: post.options.get("subsets", len(post.draws))]


@both
def test_sorted_data_gives_the_same_answers(method):
    rows = bb.table(crowd().sort_values("y"), chunk_rows=1000)
    post = quick(method, LINE, rows, subset_size=1000, draws=100 if method == "blbb" else 1200)
    got, want = summary(post), smf.ols("y ~ x", crowd()).fit(cov_type="HC0")
    np.testing.assert_allclose(got["estimate"], want.params)
    np.testing.assert_allclose(got["sd"], want.bse, rtol=sd_error(len(post.draws)))


@both
@pytest.mark.parametrize(
    ("functional", "fit"),
    [
        (LINE, lambda f: smf.ols("y ~ x", f).fit().params),
        (bb.Logistic("hit ~ x"), lambda f: smf.logit("hit ~ x", f).fit(disp=False).params),
    ],
    ids=["Linear", "Logistic"],
)
def test_the_centres_of_a_run_that_stops_early(method, functional, fit):
    options = {"subset_size": 1000} | ({"subsets": 6} if method == "blbb" else {"draws": 6})
    pooled, average = (
        quick(method, functional, crowd(), center=center, **options)
        for center in ("pooled", "average")
    )
    subsets = subsets_of(pooled, crowd())
    times = np.bincount(np.concatenate(subsets), minlength=24_000)
    assert [len(set(rows)) for rows in subsets] == [1000] * 6
    assert pooled.sample_coverage == average.sample_coverage == np.mean(times > 0)
    np.testing.assert_allclose(roots(pooled), roots(average), atol=1e-12)

    got = summary(pooled)
    assert (abs(got["estimate"] - fit(crowd()[times > 0])) < 0.001 * got["sd"]).all()
    np.testing.assert_allclose(got["center_se"], got["sd"] * np.sqrt(1 / np.mean(times > 0) - 1))
    got, want = summary(average), np.mean([fit(crowd().iloc[rows]) for rows in subsets], axis=0)
    assert (abs(got["estimate"] - want) < 0.001 * got["sd"]).all()
    np.testing.assert_allclose(got["center_se"], got["sd"] * times.std() / times.mean())


def test_intervals_include_the_centres_error():
    post = quick("blbb", LINE, crowd(), subset_size=1000, subsets=6, draws=1000)
    got = summary(post)
    want = 2 * 1.96 * np.hypot(got["sd"], got["center_se"])
    np.testing.assert_allclose(got["upper"] - got["lower"], want, rtol=sd_error(6000))


@both
@pytest.mark.parametrize("size", [None, 1500])
def test_coverage_stops_at_the_first_subset_that_reaches_it(method, size, store):
    post = getattr(bb, method)(bb.Mean("y"), store, coverage=0.3, subset_size=size, seed=0)
    assert 0.3 <= post.sample_coverage < 0.3 + post.subset_size / 24_000
    assert len(post.draws) >= 100
    assert "coverage=0.3" in post.reason
    assert_same(getattr(bb, method)(bb.Mean("y"), store, **post.options), post)


def test_a_stores_chunks_are_the_subsets(store):
    post = bb.blbb(LINE, store, subsets=3, draws=4, seed=0)
    chunks = store["row"].compute().reshape(-1, 500).tolist()
    assert post.subset_size == 500
    assert [rows.tolist() in chunks for rows in subsets_of(post, store)] == [True] * 3


def test_chunks_declared_shuffled_are_the_subsets_even_if_uneven():
    lengths = (9000, 3000, 0, 12_000)
    rows = {name: da.from_array(crowd()[name].values, (lengths,)) for name in ("y", "row")}
    post = bb.blbb(bb.Mean("y"), rows, shuffled=True, draws=1000, center="average", seed=0)
    got = summary(post).iloc[0]
    assert got["estimate"] == pytest.approx(crowd()["y"].mean())
    assert got["sd"] == pytest.approx(crowd()["y"].sem(), rel=sd_error(len(post.draws)))
    assert_same(bb.blbb(bb.Mean("y"), rows, **post.options), post)


@both
@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_run_with_a_budget_replays_exactly(method, on_cluster, store, request):
    cluster = request.getfixturevalue("client").cluster if on_cluster else None
    post = quietly(
        getattr(bb, method), LINE, store, budget=0.3, draws=None if method == "sdbb" else 5000
    )
    assert not on_cluster or not any(w.processing for w in cluster.scheduler.workers.values())
    assert "budget" not in post.options
    assert_same(quietly(getattr(bb, method), LINE, store, **post.options), post)


@both
def test_a_generous_budget_stops_at_the_other_limits(method, store):
    got, want = (quick(method, LINE, store, subset_size=2000, budget=b) for b in (1000, None))
    assert_same(got, want)


@both
@pytest.mark.parametrize("stored", [False, True])
def test_a_tiny_budget_finishes_the_least_answer_and_warns(method, stored, store, monkeypatch):
    # The clock reads a minute from the start, as if the set-up had taken that long.
    real = Engine.elapsed.fget
    monkeypatch.setattr(Engine, "elapsed", property(lambda engine: 60 + real(engine) / 100))
    advice = "least usable answer" if stored else r"bb\.shuffle"
    run = getattr(bb, method)
    with dask.config.set(scheduler="sync"):  # with more workers, each finishes a subset
        post = warned(advice, run, LINE, store if stored else crowd(), budget=0.01, seed=0)
    assert len(post.draws) == 100
    assert "budget" in post.reason


@both
def test_history(method, store):
    post = quick(method, LINE, store, subset_size=500, draws=100 if method == "blbb" else 200)
    history = post.history.query("term == 'x'")
    assert len(history) > 1
    for column in ("elapsed", "sample_coverage", "draws"):
        assert history[column].is_monotonic_increasing
    assert history["sample_coverage"].iloc[-1] == post.sample_coverage
    names = ["mean", "sd", "lower", "upper", "center_se"]
    np.testing.assert_allclose(history[names].iloc[-1], summary(post).loc["x", names])
    # An earlier step is what a run that stopped there would have given.
    step = history.iloc[-2]
    limit = {"subsets": step["draws"] // 100} if method == "blbb" else {"draws": step["draws"]}
    stopped = getattr(bb, method)(LINE, store, **post.options | limit)
    assert step["sample_coverage"] == stopped.sample_coverage
    moments = ["mean", "sd", "center_se"]
    np.testing.assert_allclose(step[moments].astype(float), summary(stopped).loc["x", moments])


@pytest.mark.parametrize("method", RESAMPLING)
def test_tolerance_stops_once_it_is_met(method):
    options = {} if method == "lossless" else {"subset_size": 500}
    run = getattr(bb, method)
    loose, tight = (
        run(bb.Mean("y"), crowd(), tolerance=t, seed=0, **options) for t in (0.08, 0.04)
    )
    assert len(loose.draws) < len(tight.draws) < 4 * 0.5 / 0.04**2
    got = summary(tight).iloc[0]
    assert got["sd_mcse"] <= 0.04 * got["sd"]
    assert tight.diagnostics["tolerance"].status == "ok"
    replayed = run(bb.Mean("y"), crowd(), **tight.options)
    np.testing.assert_allclose(replayed.draws, tight.draws, rtol=0, atol=1e-5 * got["sd"])


@pytest.mark.parametrize("method", RESAMPLING)
def test_a_tolerance_that_is_not_met_warns(method):
    warned("above tolerance=0.002", quick, method, bb.Mean("y"), people(), tolerance=0.002)


@pytest.mark.parametrize("method", RESAMPLING)
def test_a_tolerance_on_a_constant_is_met_at_once(method):
    rows = pd.DataFrame({"flat": np.ones(2000)})
    assert len(getattr(bb, method)(bb.Mean(), rows, tolerance=0.05, seed=0).draws) <= 500


@pytest.mark.parametrize("blocks", [1, 5, "rows"])
@pytest.mark.parametrize("cluster", [None, "site"])
def test_sdbb_takes_a_number_of_blocks(blocks, cluster, tmp_path):
    model, options = bb.Linear("y ~ x"), {"cluster": cluster, "draws": 300, "gamma": 0.8}
    store = bb.shuffle(people(), tmp_path / "store", cluster=cluster, seed=0)
    post = quietly(bb.sdbb, model, store, blocks=blocks, seed=0, **options)
    want = bb.asymptotic(model, people(), cluster=cluster).summary()
    np.testing.assert_allclose(post.summary()["estimate"], want["estimate"])
    np.testing.assert_allclose(post.summary()["sd"], want["sd"], rtol=sd_error(300))
    assert f"blocks={blocks!r}" in post.replay


def test_a_checkpoint_from_before_an_option_ran_with_its_default(tmp_path):
    run = partial(quietly, bb.sdbb, bb.Mean("y"), people(), draws=8, checkpoint=tmp_path)
    want, (manifest,) = run(), tmp_path.glob("*.json")
    content = json.loads(manifest.read_text())
    del content["facts"]["blocks"]
    manifest.write_text(json.dumps(content))
    with pytest.raises(bb.BBDaskError, match="differs in 'blocks'"):
        run(blocks=3)
    assert_same(run(), want)
