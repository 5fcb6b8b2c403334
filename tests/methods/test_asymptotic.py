from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import bbdask as bb
from tests.methods.support import STRICT, people, roots, sd_error, summary, warned

pytestmark = STRICT
MODELS = {
    "mean": (bb.Mean("y"), lambda f: smf.ols("y ~ 1", f)),
    "linear": (bb.Linear("y ~ x + d"), lambda f: smf.ols("y ~ x + d", f)),
    "logistic": (
        bb.Logistic("hit ~ x"),
        lambda f: smf.glm("hit ~ x", f, family=sm.families.Binomial()),
    ),
    "poisson": (
        bb.Poisson("visits ~ x"),
        lambda f: smf.glm("visits ~ x", f, family=sm.families.Poisson()),
    ),
}
CLUSTERED = {"groups": people()["site"], "use_correction": False}
COVARIANCES = {
    "model": ({"cov": "model"}, {}),
    "HC0": ({}, {"cov_type": "HC0"}),
    "cluster": ({"cluster": "site"}, {"cov_type": "cluster", "cov_kwds": CLUSTERED}),
}


def assert_matches(post, want):
    got = summary(post)
    np.testing.assert_allclose(got["mean"], want.params, rtol=1e-6)
    np.testing.assert_allclose(got["sd"], want.bse, rtol=1e-5)
    np.testing.assert_allclose(got["upper"], want.params + stats.norm.ppf(0.975) * want.bse, 1e-5)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("name", MODELS)
def test_matches_statsmodels(name, covariance):
    (functional, model), (ours, theirs) = MODELS[name], COVARIANCES[covariance]
    post = bb.asymptotic(functional, bb.table(people(), chunk_rows=700), **ours)
    assert_matches(post, model(people()).fit(**theirs))


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("name", "formula"), [("mean", "y ~ 1"), ("linear", "y ~ x + d")])
def test_sampling_weights_match_statsmodels(name, formula, covariance):
    ours, theirs = COVARIANCES[covariance]
    call = partial(bb.asymptotic, MODELS[name][0], people(), weights="w", **ours)
    post = warned("exposures", call) if covariance == "model" else call()
    assert_matches(post, smf.wls(formula, people(), weights=people()["w"]).fit(**theirs))


def test_draws_have_the_covariance():
    frame = people().assign(x=people()["x"] + 2)
    draws = roots(bb.asymptotic(MODELS["linear"][0], frame, draws=20_000, seed=0))
    want = MODELS["linear"][1](frame).fit(cov_type="HC0").cov_params()
    whitened = np.linalg.solve(np.linalg.cholesky(want), draws.T)
    np.testing.assert_allclose(np.cov(whitened), np.eye(3), atol=2 * sd_error(20_000))


@pytest.mark.parametrize("covariance", ["model", "HC0"])
@pytest.mark.parametrize("center", ["pooled", "average"])
def test_subsets_give_the_papers_ans(covariance, center):
    (functional, model), (ours, theirs) = MODELS["linear"], COVARIANCES[covariance]
    post = bb.asymptotic(
        functional, people(), subset_size=600, shuffled=True, center=center, **ours
    )
    fits = [model(people()[at : at + 600]).fit(**theirs) for at in range(0, 2400, 600)]
    np.testing.assert_allclose(summary(post)["sd"], np.mean([fit.bse for fit in fits], 0) / 2)
    centres = [model(people()).fit()] if center == "pooled" else fits
    np.testing.assert_allclose(summary(post)["mean"], np.mean([fit.params for fit in centres], 0))


def test_subsets_of_clusters():
    got, want = (
        summary(bb.asymptotic(bb.Mean("y"), people(), cluster="site", seed=0, **options))
        for options in ({"subset_size": 100}, {})
    )
    np.testing.assert_allclose(got[["mean", "sd"]], want[["mean", "sd"]], rtol=0.02)


def test_subsets_that_fail_are_counted():
    frame = people().assign(flag=people().index.isin([0, 1, 2, 3, 4, 600, 601, 602, 603, 604]))
    options = {"subset_size": 600, "shuffled": True}
    warned("2 of 4 subsets", bb.asymptotic, bb.Linear("y ~ flag"), frame, **options)


@pytest.mark.parametrize(
    ("functional", "options", "message"),
    [
        (bb.Statistic(lambda f, w: 0), {}, "no covariance for Statistic"),
        (bb.Ratio("y", "v"), {"cov": "model"}, "no model-based covariance"),
        (bb.Quantile("hit", 0.25), {}, "no normal limit"),
    ],
)
def test_refusals(functional, options, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.asymptotic(functional, people(), **options)
