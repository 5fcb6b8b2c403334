"""`counts` and `trials`: an aggregated table has the posterior of the table it stands for."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import digamma, polygamma

import bbdask as bb
from tests.methods.support import (
    PRIOR,
    STRICT,
    assert_draws_agree,
    assert_same,
    people,
    quietly,
    sd_error,
    summary,
    warned,
)

pytestmark = STRICT
FUNCTIONALS = [
    bb.Correlation("x", "y"),
    bb.Linear("y ~ center(x) + bs(z, df=4)"),
    bb.IV("y ~ x + [d ~ z]"),
    bb.Logistic("hit ~ scale(x)"),
    bb.Poisson("visits ~ x | arm"),
    bb.MEstimator(lambda f, t: np.tanh(f.values[:, 0] - t[0]), 1, columns=["y"]),
    bb.Quantile("y", 0.4567),
    bb.QuantileRegression("y ~ x", 0.4567),
    bb.Statistic(lambda f, w: w @ f["y"], columns=["y"]),
]
each_functional = pytest.mark.parametrize("model", FUNCTIONALS, ids=lambda f: type(f).__name__)


@cache
def tables(size=900):
    """Counts that depend on the rows, with zeros among them; and the rows repeated."""
    short = people(size).assign(n=lambda f: np.random.default_rng(0).poisson(np.exp(f["x"])))
    return short, short.loc[short.index.repeat(short["n"])]


@each_functional
def test_within_clusters_the_draws_are_those_of_repeated_rows(model):
    options = {"cluster": "site", "weights": "w", "draws": 12, "seed": 0}
    got = quietly(bb.lossless, model, tables()[0], counts="n", **options)
    want = quietly(bb.lossless, model, tables()[1], **options)
    assert (got.n, got.n_dropped) == (want.n, 0)
    assert_draws_agree(got, want)


@each_functional
def test_the_posterior_is_that_of_repeated_rows(model):
    draws = 200 if isinstance(model, bb.MEstimator | bb.QuantileRegression) else 1500
    got = summary(quietly(bb.lossless, model, tables()[0], counts="n", draws=draws, seed=0))
    want = summary(quietly(bb.lossless, model, tables()[1], draws=draws, seed=1))
    np.testing.assert_array_less(abs(got["estimate"] - want["estimate"]), want["sd"] / 1e3)
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=1.4 * sd_error(draws))


@pytest.mark.parametrize("model", FUNCTIONALS[:6], ids=lambda f: type(f).__name__)
def test_the_approximations_are_those_of_repeated_rows(model):
    short, long = tables(6000)
    want = summary(quietly(bb.asymptotic, model, long))
    got = summary(quietly(bb.asymptotic, model, short, counts="n"))
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=1e-4)
    draws = 300 if isinstance(model, bb.MEstimator) else 2000
    post = quietly(bb.bucketed, model, short, counts="n", buckets=2**13, draws=draws, seed=0)
    assert (post.method, post.n) == ("bucketed", len(long))
    np.testing.assert_allclose(summary(post)["sd"], want["sd"], rtol=sd_error(draws) + 0.02)


@pytest.mark.parametrize("model", [bb.Mean("y"), bb.Linear("y ~ x"), bb.Poisson("visits ~ x")])
def test_the_textbook_covariance_counts_observations(model):
    got = bb.asymptotic(model, tables()[0], counts="n", cov="model")
    want = bb.asymptotic(model, tables()[1], cov="model")
    np.testing.assert_allclose(summary(got)["sd"], summary(want)["sd"], rtol=1e-6)


@pytest.mark.parametrize("counts", [(2, 3), (1, 40), (10**9, 3 * 10**9)])
def test_a_share_has_the_beta_posterior(counts):
    post = bb.lossless(bb.Mean("y"), {"y": [1, 0], "n": counts}, counts="n", draws=20_000, seed=0)
    assert post.n == sum(counts)
    assert stats.kstest(post.draws.values.ravel(), stats.beta(*counts).cdf).pvalue > 0.01


def test_counts_of_one_change_no_draw():
    got, want = (
        bb.lossless(FUNCTIONALS[1], people().assign(n=1), draws=40, seed=0, **options)
        for options in ({"counts": "n"}, {})
    )
    assert_draws_agree(got, want)


def test_the_draws_do_not_depend_on_chunks_and_a_prior_is_worth_observations():
    options = {"counts": "n", "prior": PRIOR, "by": "arm", "draws": 300, "seed": 0}
    got = bb.lossless(bb.Mean("y"), tables()[0], **options)
    assert_draws_agree(
        bb.lossless(bb.Mean("y"), bb.table(tables()[0], chunk_rows=77), **options), got
    )
    want = summary(bb.lossless(bb.Mean("y"), tables()[1], **options | {"counts": None}))
    np.testing.assert_array_less(abs(summary(got)["mean"] - want["mean"]), 0.25 * want["sd"])


def test_a_level_that_counts_nothing_is_no_level_and_gaps_count_observations():
    rows = {"g": [*"aabbcc"], "y": [1, 2, 4, 6, 7, np.nan], "n": [30, 20, 25, 25, 0, 4]}
    post = bb.lossless(bb.Linear("y ~ g"), rows, counts="n", seed=0)
    assert post.summary().index.tolist() == ["Intercept", "g[T.b]"]
    assert (post.n, post.n_dropped) == (100, 4)
    assert "counts='n'" in post.replay


def test_one_row_is_a_single_unit_only_if_it_counts_one():
    rows = pd.DataFrame({"g": [*"aab"], "y": [0, 1, 1], "n": [50, 50, 1]})
    warned("only one row", bb.lossless, bb.Linear("y ~ g"), rows, counts="n")
    assert bb.asymptotic(bb.Mean("y"), rows, counts="n").diagnostics.ok
    assert bb.lossless(bb.Linear("y ~ g"), rows.assign(n=50), counts="n").diagnostics.ok


@pytest.mark.parametrize("bad", [-1, 2.5, np.inf])
@pytest.mark.parametrize("model", [bb.Mean("y"), bb.Logistic("y ~ 1", trials="n")], ids=repr)
def test_a_count_must_be_whole(model, bad):
    with pytest.raises(bb.BBDaskError, match=f"'n' holds {bad}, but a count must be a whole"):
        bb.lossless(model, {"y": [0, 1], "n": [3, bad]}, counts=None if model.trials else "n")


@pytest.mark.parametrize(
    ("method", "model", "options", "message"),
    [
        (bb.blbb, bb.Mean("y"), {}, "blbb cannot take one; use lossless or bucketed"),
        (bb.sdbb, bb.Logistic("hit ~ x", trials="n"), {"counts": None}, "sdbb cannot"),
        (bb.asymptotic, bb.Mean("y"), {"gamma": 0.8}, "asymptotic cannot take one"),
        (bb.asymptotic, bb.Quantile("y"), {}, "ties"),
        (bb.lossless, bb.Mixed("y ~ x", groups="user"), {}, "mixed model cannot take counts="),
        (bb.lossless, bb.Mean("y"), {"weights": "n"}, "twice"),
        (bb.lossless, bb.Mean("y"), {"counts": "arm"}, "counts column 'arm' does not hold"),
        (bb.lossless, bb.Mean("y"), {"counts": "none"}, "no rows with a count above 0"),
    ],
)
def test_refusals(method, model, options, message):
    with pytest.raises(bb.BBDaskError, match=message):
        method(model, tables()[0].assign(none=0), **{"counts": "n"} | options)


def test_a_budget_never_takes_part_of_the_rows():
    post = quietly(bb.bootstrap, bb.Mean("y"), tables()[0], counts="n", budget=0.001)
    assert post.n == len(tables()[1])
    assert bb.plan(bb.Mean("y"), tables()[0], counts="n").index.tolist() == ["lossless", "bucketed"]


@pytest.mark.parametrize("stored", [False, True])
def test_whole_weights_get_a_note(stored, tmp_path):
    rows = bb.shuffle(tables()[0], tmp_path / "rows.zarr") if stored else tables()[0]
    note = bb.lossless(bb.Mean("y"), rows, weights="n").diagnostics["weights"]
    assert (note.status, "counts='n'" in note.message) == ("note", True)
    for name in ("w", "hit"):
        assert "weights" not in bb.lossless(bb.Mean("y"), rows, weights=name).diagnostics


CELLS = pd.DataFrame({"g": [*"aabbc"], "hits": [3, 0, 20, 9, 0], "n": [10, 4, 25, 9, 0]})


@pytest.mark.parametrize("method", [bb.lossless, bb.bucketed])
def test_trials_give_the_log_odds_of_a_beta(method):
    options = {"buckets": 2**13} if method is bb.bucketed else {}
    model = bb.Logistic("hits ~ 0 + g", trials="n")
    post = quietly(method, model, CELLS, draws=8000, seed=0, **options)
    got, counts = summary(post), np.array([[3, 11], [29, 5]])
    sd = np.sqrt(polygamma(1, counts).sum(axis=1))
    assert post.n == 48
    np.testing.assert_allclose(got["estimate"], np.log(counts) @ [1, -1])
    np.testing.assert_allclose(got["sd"], sd, rtol=1.3 * sd_error(8000))
    np.testing.assert_array_less(abs(got["mean"] - digamma(counts) @ [1, -1]), 0.04 * sd)


def test_trials_within_clusters_and_times_counts_give_the_draws_of_single_rows():
    rng = np.random.default_rng(0)
    short = people().assign(t=rng.integers(5, size=2400), n=rng.integers(3, size=2400))
    short["hits"] = rng.binomial(short["t"], 1 / (1 + np.exp(-short["x"])))
    long = short.loc[short.index.repeat(short["t"])]
    long = long.assign(hits=long.groupby(level=0).cumcount() < long["hits"])
    options = {"cluster": "site", "counts": "n", "by": "arm", "draws": 40, "seed": 0}
    got = bb.lossless(bb.Logistic("hits ~ center(x)", trials="t"), short, **options)
    want = bb.lossless(bb.Logistic("hits ~ center(x)"), long, **options)
    assert got.n == want.n
    assert_draws_agree(got, want)


@pytest.mark.parametrize("outcome", ["I(hits + 1)", "I(hits / 2)", "I(-hits)"])
def test_successes_must_lie_within_the_trials(outcome):
    with pytest.raises(bb.BBDaskError, match="trials in 'n'; it must count the successes"):
        bb.lossless(bb.Logistic(f"{outcome} ~ g", trials="n"), CELLS)


def test_buckets_of_rows_with_millions_of_trials():
    x = np.linspace(-1, 1, 3000)
    rows = {"x": x, "n": np.full(3000, 10**7), "hits": np.round(1e7 / (1 + np.exp(-x)))}
    model = bb.Logistic("hits ~ x", trials="n")
    got = summary(bb.bucketed(model, rows, buckets=2**13, seed=0))
    np.testing.assert_allclose(got["sd"], summary(bb.asymptotic(model, rows))["sd"], rtol=0.1)


def test_a_row_of_the_prior_is_one_trial():
    prior = bb.DirichletProcess(2, lambda rng, size: {"hits": np.ones(size), "n": np.full(size, 5)})
    with pytest.raises(bb.BBDaskError, match="its base must give 1 in 'n'"):
        bb.lossless(bb.Logistic("hits ~ 1", trials="n"), CELLS, prior=prior)


def test_a_checkpoint_knows_the_counts(tmp_path):
    options = {"draws": 8, "seed": 0, "checkpoint": tmp_path}
    first = bb.lossless(bb.Mean("n"), tables()[0], counts="n", **options)
    assert_same(bb.lossless(bb.Mean("n"), tables()[0], counts="n", **options), first)
    with pytest.raises(bb.BBDaskError, match="differs in 'counts'"):
        bb.lossless(bb.Mean("n"), tables()[0], **options)
