import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bbdask as bb
from bbdask.posterior.record import Sample
from bbdask.posterior.summaries import summarize

Z = stats.norm.ppf(0.975)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    draws=st.integers(3, 300),
    level=st.floats(0.01, 0.999),
    rule=st.sampled_from(["normal_unbiased", "linear"]),
    failed=st.booleans(),
)
def test_one_batch_matches_numpy(draws, level, rule, failed):
    roots = np.random.default_rng(draws).gamma(2, size=(draws, 2, 3))
    roots[0, 1, 1] = np.nan if failed else 1
    sample = Sample(terms=("a", "b", "c"), estimate=np.full((2, 3), 5.0), roots=roots)
    got = summarize(sample, level, rule)
    ends = np.nanquantile(5 + roots, [(1 - level) / 2, (1 + level) / 2], axis=0, method=rule)
    np.testing.assert_allclose([got["lower"], got["upper"]], ends)
    np.testing.assert_allclose(got["mean"], 5 + np.nanmean(roots, axis=0))
    np.testing.assert_allclose(got["sd"], np.nanstd(roots, axis=0, ddof=1))


def test_subsets_are_averaged_by_size_and_failed_ones_skipped(make, normal):
    roots = normal((3, 200)) * [[1], [np.nan], [4]]
    got = make(roots.ravel(), subset_sizes=np.array([30, 99, 10])).summary(percentiles="linear")
    good, weights = roots[[0, 2]], [0.75, 0.25]
    assert got["mean"].item() == pytest.approx(good.mean(1) @ weights)
    assert got["upper"].item() == pytest.approx(np.quantile(good, 0.975, axis=1) @ weights)
    assert got["sd"].item() == pytest.approx(good.std(1, ddof=1) @ weights, rel=0.001)


@pytest.mark.parametrize(("draws", "level"), [(1, 0.95), (3, 0.95), (100, 0.95), (100, 0.999)])
def test_small_subsets_give_neither_short_intervals_nor_small_sds(make, normal, draws, level):
    subsets = 30_000 // draws
    got = make(normal((subsets * draws, 40)), subset_sizes=np.full(subsets, 9)).summary(level)
    assert got["sd"].mean() == pytest.approx(1, abs=0.004)
    length = np.ptp(stats.norm.interval(level))
    assert (got["upper"] - got["lower"]).mean() == pytest.approx(length, rel=0.01)


def test_the_papers_percentiles_are_short(make, normal):
    got = make(normal(60_000), subset_sizes=np.full(600, 9)).summary(percentiles="linear")
    assert (got["upper"] - got["lower"]).item() / (2 * Z) == pytest.approx(0.96, abs=0.012)


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize(
    ("subsets", "draws", "ratio", "disagreement", "most"),
    [
        (1, 1000, 0, 0, 1.15),
        (1, 1000, 3, 0, 1.15),
        (20, 100, 3, 0, 1.45),  # the ends rest on two or three draws a subset, and err high
        (20, 100, 0, 0.3, 1.15),
        (100, 10, 3, 0.2, 1.2),
    ],
)
def test_monte_carlo_errors_match_the_spread_of_repeated_runs(
    make, skewed, subsets, draws, ratio, disagreement, most
):
    rng, runs = np.random.default_rng(1), 1000
    shape = (subsets, draws, runs)
    roots = rng.gamma(4, size=shape) - 4 if skewed else rng.normal(size=shape)
    roots *= np.exp(disagreement * rng.normal(size=(subsets, 1, runs)))
    post = make(roots.reshape(-1, runs), subset_sizes=np.full(subsets, 9), center_ratio=ratio)
    got = post.summary()
    for name, limit in {"mean": 1.15, "sd": 1.15, "lower": most, "upper": most}.items():
        assert 0.92 < np.sqrt((got[f"{name}_mcse"] ** 2).mean()) / got[name].std() < limit, name


def test_the_centres_error_widens_the_interval_but_not_the_sd(make, normal):
    roots = np.exp(normal(500))
    exact, rough = make(roots, 3).summary(), make(roots, 3, center_ratio=np.sqrt(8)).summary()
    assert rough[["mean", "sd"]].equals(exact[["mean", "sd"]])
    assert exact["center_se"].item() == 0
    assert rough["center_se"].item() == pytest.approx(np.sqrt(8) * roots.std(ddof=1))
    for end in ("lower", "upper"):
        np.testing.assert_allclose(rough[end] - rough["mean"], 3 * (exact[end] - exact["mean"]))


def test_a_normal_posterior_is_summarised_exactly(make, normal):
    got = make(normal(5), 7, normal_sd=3, center_ratio=4 / 3).summary().iloc[0]
    assert got.tolist() == pytest.approx([7, 3, 7 - 5 * Z, 7 + 5 * Z, 4, 7, 0, 0, 0, 0])


@pytest.mark.parametrize("subset_sizes", [None, np.array([3, 3, 4])])
@pytest.mark.parametrize("root", [0, 0.1])
def test_a_constant_is_a_point(make, subset_sizes, root):
    post = make(np.full(21, root), 2, subset_sizes=subset_sizes, center_ratio=np.nan)
    point = 2 + root
    assert post.summary().iloc[0].tolist() == [point, 0, point, point, 0, 2, 0, 0, 0, 0]
    for kind in ("hdi", "simultaneous"):
        assert post.interval(kind=kind).iloc[0].tolist() == [point, point]


def test_a_huge_centre_costs_no_precision(make, normal):
    roots = 1e-7 * normal(100)
    assert make(roots, 1e9).summary()["sd"].item() == pytest.approx(roots.std(ddof=1), rel=1e-12)


@pytest.mark.parametrize("subset_sizes", [None, np.array([5, 5])])
def test_a_failed_group_leaves_the_others_whole(make, normal, subset_sizes):
    roots = normal((200, 2, 1)) * [[np.nan], [1]]
    post = make(roots, [[np.nan], [0]], by="g", groups=(1, 2), subset_sizes=subset_sizes)
    alone = make(roots[:, 1], subset_sizes=subset_sizes)
    assert post.summary().loc[1].isna().all(axis=None)
    np.testing.assert_allclose(post.summary().loc[2], alone.summary())
    for kind in ("hdi", "simultaneous"):
        assert post.interval(kind=kind).loc[1].isna().all(axis=None)
        np.testing.assert_allclose(post.interval(kind=kind).loc[2], alone.interval(kind=kind))


def test_too_few_draws_for_the_level_warn(make, normal):
    post = make(normal(100))
    for ask in (post.summary, post.interval):
        with pytest.warns(bb.BBDaskWarning, match="99.9% interval needs at least 1,250 draws"):
            ask(0.999)


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, np.nan, "0.95", None, True])
def test_bad_levels_are_refused(make, normal, level):
    post = make(normal(100))
    for ask in (post.summary, post.interval, lambda level: post.interval(level, "hdi")):
        with pytest.raises(bb.BBDaskError, match="level"):
            ask(level)


def test_unknown_choices_are_refused(make, normal):
    with pytest.raises(bb.BBDaskError, match="normal_unbiased"):
        make(normal(100)).summary(percentiles="nearest")
    with pytest.raises(bb.BBDaskError, match="hdi"):
        make(normal(100)).interval(kind="hpd")
