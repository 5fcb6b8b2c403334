"""Inputs that have broken similar libraries, and known values, under each method."""

import tracemalloc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bbdask as bb
from tests.methods.support import (
    METHODS,
    RESAMPLING,
    STRICT,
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
every_method = pytest.mark.parametrize("method", METHODS)
resampling = pytest.mark.parametrize("method", RESAMPLING)
LINE = bb.Linear("y ~ x")


@pytest.mark.parametrize("functional", [bb.Mean("x"), LINE, bb.Quantile("x", 0.5)], ids=repr)
@pytest.mark.parametrize("method", ["lossless", "blbb"])
def test_memory_does_not_grow_with_rows_times_draws(method, functional):
    rows, draws = 40_000, 2000
    data = dict(zip("xy", np.random.default_rng(0).normal(size=(2, rows)), strict=True))
    options = {"subset_size": rows // 2} if method == "blbb" else {}
    quick(method, functional, people())  # compiling is not the run's memory
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="sync"):
            quietly(quick, method, functional, data, draws=draws, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < rows * draws / 3  # a twelfth of the weights in float32


@every_method
@pytest.mark.parametrize("value", [0.1, 0.0, 1e9 + 0.1])
def test_a_constant_column(method, value):
    rows = bb.table(people().assign(flat=value), chunk_rows=700)
    for functional, want in [
        (bb.Mean("flat", "x"), value),
        (bb.Variance("flat"), 0),
        (bb.Covariance("flat", "x"), 0),
    ]:
        got = summary(quick(method, functional, rows, weights="w", **few(method))).iloc[0]
        assert got[["mean", "lower", "upper", "estimate"]].tolist() == [want] * 4
        assert got["sd"] == got["center_se"] == 0
        assert not got.isna().any()


def assert_same_last_term(got, want):
    got, want = (summary(post).iloc[-1] for post in (got, want))
    np.testing.assert_allclose(got, want, rtol=0, atol=0.002 * want["sd"])


def few(method):
    """Enough SDBB draws to see every row, where their spread is not at issue."""
    return {"draws": 24, "gamma": 0.93} if method == "sdbb" else {}


@every_method
@pytest.mark.parametrize(
    "functional", [bb.Variance("y"), bb.Covariance("x", "y"), bb.Correlation("x", "y"), LINE]
)
def test_a_billion_added(method, functional):
    frame = people()[["x", "y"]]
    got, want = (quick(method, functional, f, **few(method)) for f in (frame + 1e9, frame))
    assert_same_last_term(got, want)


@resampling
@pytest.mark.parametrize(
    "values", [np.arange(1, 101), np.repeat([1, 2, 3, 4], 25)], ids=["", "ties"]
)
def test_quantiles_of_sorted_chunks(method, values):
    functional = bb.Quantile("x0", [0.25, 0.5])
    tables = [bb.table(values, chunk_rows=rows) for rows in (10, 100)]
    assert_same(*(quietly(quick, method, functional, table, **few(method)) for table in tables))


@every_method
def test_quantile_levels_in_falling_order(method):
    levels = [0.9, 0.5, 0.1]
    post = quietly(quick, method, bb.Quantile("y", levels), people(), **few(method))
    assert levels == [0.9, 0.5, 0.1]
    want = {f"y q{q}": np.quantile(people()["y"], q, method="inverted_cdf") for q in levels}
    assert list(summary(post)["estimate"].items()) == list(want.items())


@every_method
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("weights", "options"),
    [
        (lambda w: 0 * w, {}),
        (lambda w: w.mask(w.index == 5, -1), {}),
        (lambda w: w.mask(w.index == 5, np.inf), {}),
        (lambda w: w.mask(w.index == 5), {"missing": "raise"}),
        (lambda w: w * np.nan, {}),
        (lambda w: w.astype(str) + "kg", {}),
    ],
    ids=["zero", "negative", "infinite", "missing", "all missing", "text"],
)
def test_bad_sampling_weights(method, stored, weights, options, tmp_path):
    rows = people()[["x", "y"]][:200].assign(size=weights(people()["w"]))
    rows = bb.shuffle(rows, tmp_path / "store", subset_size=200, seed=0) if stored else rows
    with pytest.raises(bb.BBDaskError, match="'size'"):
        quick(method, LINE, rows, weights="size", **options)


@every_method
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("scale", [1e-50, 1e40])
def test_the_scale_of_sampling_weights_does_not_matter(method, stored, scale, tmp_path):
    tables = [people()[["x", "y"]].assign(w=people()["w"] * factor) for factor in (scale, 1)]
    if stored:
        tables = [bb.shuffle(t, tmp_path / str(i), seed=0) for i, t in enumerate(tables)]
    got, want = (quick(method, LINE, rows, weights="w", **few(method)) for rows in tables)
    np.testing.assert_allclose(got.draws, want.draws, atol=1e-5)


@every_method
@pytest.mark.parametrize("functional", [bb.Mean("y"), bb.Variance("y"), LINE], ids=repr)
def test_rows_of_weight_zero_have_no_say(method, functional):
    frame = people().assign(w=lambda f: f["w"].mask(f.index < 800, 0))
    coded = frame.assign(y=frame["y"].mask(frame["w"] == 0, 1e20))
    tables = [bb.table(rows, chunk_rows=700) for rows in (coded, frame)]
    got, want = (quick(method, functional, rows, weights="w", **few(method)) for rows in tables)
    np.testing.assert_allclose(got.draws, want.draws, atol=1e-5)


@every_method
@pytest.mark.parametrize("draws", [2, 40])
def test_one_worker_or_many(method, draws):
    def run(workers):
        with dask.config.set(scheduler="threads", num_workers=workers):
            return quick(method, LINE, bb.table(people(), chunk_rows=500), draws=draws)

    assert_same(run(5), run(1))


@every_method
@pytest.mark.parametrize("functional", [LINE, bb.Logistic("hit ~ x")], ids=repr)
def test_twenty_draws_are_the_first_of_two_hundred(method, functional):
    short, long = (roots(quick(method, functional, people(), draws=n)) for n in (20, 200))
    first = long.reshape(len(short) // 20, 200, 2)[:, :20].reshape(-1, 2)
    assert (abs(short - first) / long.std(axis=0)).max() < 0.002


@every_method
def test_neighbouring_seeds_are_unrelated(method):
    one, two = (roots(quick(method, bb.Mean("x"), people(), draws=300, seed=s)) for s in (1, 2))
    for lag in (-1, 0, 1):
        assert abs(np.corrcoef(one.T, np.roll(two, lag).T)[0, 1]) < 3.5 / np.sqrt(len(one))


def test_chunks_with_equal_contents_get_unrelated_weights():
    x = people()["x"].values
    rows = bb.table({"x": np.tile(x, 2), "copy": np.repeat([0, 1], len(x))}, chunk_rows=len(x))
    first, second = roots(bb.lossless(bb.Mean("x"), rows, by="copy", seed=0)).T
    assert abs(np.corrcoef(first, second)[0, 1]) < 3.5 / np.sqrt(1000)
    post = quick("blbb", bb.Mean("x"), rows, subset_size=len(x), shuffled=True, draws=1000)
    assert abs(np.corrcoef(roots(post).reshape(2, -1))[0, 1]) < 3.5 / np.sqrt(1000)


@every_method
def test_a_filtered_dask_frame_with_an_empty_partition(method):
    frame = people().assign(part=np.arange(2400) // 600)
    lazy, model = dd.from_pandas(frame, npartitions=4), bb.Linear("y ~ x + arm")
    got, want = (
        quick(method, model, rows[(rows["part"] != 1) & (rows["z"] > -1)], **few(method))
        for rows in (lazy, frame)
    )
    assert got.n == want.n
    np.testing.assert_allclose(got.draws, want.draws, atol=1e-5)


@every_method
def test_a_level_in_one_chunk_and_a_level_in_none(method):
    kinds = pd.Categorical(np.repeat(["b", "a", "c"], [1100, 1000, 300]), ["b", "never", "a", "c"])
    frame = people().assign(kind=kinds)
    post = quick(method, bb.Linear("y ~ kind"), bb.table(frame, chunk_rows=300), **few(method))
    means = frame.groupby("kind", observed=True)["y"].mean()
    want = {"Intercept": means["b"], **{f"kind[T.{k}]": means[k] - means["b"] for k in "ac"}}
    assert summary(post)["estimate"].to_dict() == pytest.approx(want)


@every_method
@pytest.mark.parametrize("level", ["a lone reference", "solo"])
def test_a_level_with_one_row(method, level):
    frame = people().assign(kind=lambda f: f["arm"].replace("a", "c").mask(f.index == 7, level))
    message = f"kind = {level}.*one row cannot show its own spread"
    post = warned(message, quick, method, bb.Linear("y ~ 0 + kind"), frame, **few(method))
    np.testing.assert_allclose(post.draws.sel(term=f"kind[{level}]"), frame["y"][7], rtol=1e-4)


@every_method
def test_a_logistic_predictor_near_a_thousand(method):
    model, far = bb.Logistic("hit ~ x"), people().assign(x=people()["x"] + 1000)
    assert_same_last_term(*(quick(method, model, f, **few(method)) for f in (far, people())))


@every_method
def test_separation(method):
    with pytest.raises(bb.BBDaskError, match="separat"):
        quick(method, bb.Logistic("y ~ x"), {"x": [1, 2, 3, 4], "y": [0, 0, 1, 1]})


@every_method
@pytest.mark.parametrize("kind", [bb.Linear, bb.Logistic, bb.Poisson, bb.QuantileRegression])
def test_a_predictor_that_is_a_sum_of_two_others(method, kind):
    frame = people().assign(total=lambda f: f["x"] + f["z"])
    with pytest.raises(bb.BBDaskError, match=r"'total'.*'x', 'z'"):
        quick(method, kind("hit ~ x + v + z + total"), frame)


@every_method
def test_values_missing_in_different_rows(method):
    frame = people().copy()
    frame.loc[3, "x"] = frame.loc[900, "y"] = frame.loc[1500, "w"] = frame.loc[4, "z"] = np.nan
    post = quick(method, LINE, bb.table(frame, chunk_rows=700), weights="w", **few(method))
    assert (post.n, post.n_dropped, post.sample_coverage) == (2397, 3, 1)
    kept = frame.dropna(subset=["x", "y", "w"])
    want = np.polyfit(kept["x"], kept["y"], 1, w=np.sqrt(kept["w"]))[::-1]
    np.testing.assert_allclose(summary(post)["estimate"], want)
    with pytest.raises(bb.BBDaskError, match="1 in 'x'"):
        quick(method, LINE, frame, missing="raise")


def test_random_weights_stay_with_their_rows_when_others_are_dropped():
    gone = people().index.isin([3, 900])
    dropped = quick("lossless", LINE, people().assign(x=people()["x"].mask(gone)))
    silenced = quick("lossless", LINE, people().assign(w=~gone), weights="w")
    np.testing.assert_allclose(dropped.draws, silenced.draws, atol=1e-6)


@every_method
@pytest.mark.parametrize(
    ("functional", "name"),
    [
        (bb.Mean("x", "up"), "up"),
        (bb.Quantile("down", 0.5), "down"),
        (bb.Linear("down ~ x"), "down"),
        (bb.Linear("y ~ log(visits)"), r"log\(visits\)"),
        (bb.Moments(lambda f: f["up"], sum, columns=["up"]), "up"),
    ],
)
def test_infinities(method, functional, name):
    up = people()["x"].mask(people().index == 2000, np.inf)
    with pytest.raises(bb.BBDaskError, match=name):
        quick(method, functional, people().assign(up=up, down=-up))


@resampling
def test_failed_draws_are_counted(method):
    calls = []

    def fragile(frame, w):
        calls.append(failing := w[0] > w[1] > w[2])
        if failing:
            raise np.linalg.LinAlgError("singular")
        return w @ frame["x"]

    post = warned("draws failed", quick, method, bb.Statistic(fragile, columns=["x"]), people())
    assert post.diagnostics["failed_fits"].value == post.draws.isnull().sum() == sum(calls) > 0
    assert np.isfinite(summary(post).values).all()


@pytest.mark.parametrize("method", ["blbb", "sdbb"])
def test_a_run_whose_subsets_all_fail_gives_up(method):
    def needs_every_row(frame, w):
        raise ValueError("too few rows")

    with pytest.raises(bb.BBDaskError, match=r"no subset of 50 could be fitted.*too few rows"):
        quick(method, bb.Statistic(needs_every_row), people(), subset_size=50, draws=10**5)


@pytest.mark.parametrize("rows", [3, 10, 200])
def test_the_variance_of_a_mean(rows):
    x = people()["x"].values[:rows]
    want = np.sqrt(np.square(x - x.mean()).sum() / (rows * (rows + 1)))
    got = summary(bb.lossless(bb.Mean(), x, draws=20_000, seed=0))
    assert got["sd"].item() == pytest.approx(want, rel=sd_error(20_000))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("blbb", {"gamma": 0.7, "draws": 300}),
        ("sdbb", {"gamma": 0.7, "draws": 1500}),
        ("asymptotic", {}),
        ("asymptotic", {"gamma": 0.7}),
    ],
)
def test_the_variance_of_a_mean_is_approximated(method, options):
    x, post = people()["x"], quick(method, bb.Mean("x"), people(), **options)
    want = np.sqrt(np.square(x - x.mean()).sum() / (2400 * 2401))
    error = 0.01 if method == "asymptotic" else sd_error(len(post.draws))
    assert summary(post)["sd"].item() == pytest.approx(want, rel=error)


def test_rubins_correlation():
    data = {
        "x": [1.15, 1.70, 1.42, 1.38, 2.80, 4.70, 4.80, 1.41, 3.90],
        "y": [1.38, 1.72, 1.59, 1.47, 1.66, 3.45, 3.87, 1.31, 3.75],
    }
    draws = bb.lossless(bb.Correlation("x", "y"), data, draws=20_000, seed=0).draws.values
    # The published points come from a simulation as well.
    np.testing.assert_allclose(
        np.quantile(draws, [0.1, 0.5, 0.9]), [0.8962, 0.9519, 0.9788], atol=0.003
    )


@every_method
@pytest.mark.parametrize("chunk_rows", [16, 5, 1])
def test_longley_has_nine_right_digits(method, chunk_rows):
    rows = bb.table(sm.datasets.longley.load_pandas().data, chunk_rows=chunk_rows)
    model = bb.Linear("TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR")
    certified = [
        -3482258.63459582,
        15.0618722713733,
        -0.0358191792925910,
        -2.02022980381683,
        -1.03322686717359,
        -0.0511041056535807,
        1829.15146461355,
    ]
    post = quietly(quick, method, model, rows, **few(method))
    np.testing.assert_allclose(summary(post)["estimate"], certified, rtol=1e-9)
