import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.sandbox.regression.gmm import IV2SLS

import bbdask as bb
from tests.methods.support import (
    METHODS,
    STRICT,
    VARIANTS,
    assert_draws_agree,
    assert_refits_agree,
    design,
    people,
    quick,
    summary,
    warned,
)

pytestmark = STRICT

MODELS = {
    "y ~ [d ~ z]": (["d"], ["z"]),
    "y ~ x + [d ~ z + z2]": (["x", "d"], ["x", "z", "z2"]),
    "y ~ v + [d + visits ~ z + z2 + x]": (["v", "d", "visits"], ["v", "z", "z2", "x"]),
}


def fit_by_statsmodels(formula, frame, w):
    x, z = (design(frame, *names) * np.sqrt(w)[:, None] for names in MODELS[formula])
    return IV2SLS(frame["y"].values * np.sqrt(w), x, z).fit()


@pytest.mark.parametrize("variant", ["plain", "cluster", "weights", "prior"])
@pytest.mark.parametrize("formula", MODELS)
def test_draws_match_statsmodels(formula, variant):
    def refit(frame, w):
        return fit_by_statsmodels(formula, frame, w).params

    rows = bb.table(people(), chunk_rows=900)
    assert_refits_agree(bb.IV(formula), refit, rows, **VARIANTS[variant])


@pytest.mark.parametrize("formula", MODELS)
def test_covariances_match_the_textbook(formula):
    want = fit_by_statsmodels(formula, people(), np.ones(2400))
    model = summary(bb.asymptotic(bb.IV(formula), people(), cov="model"))
    assert list(model.index) == ["Intercept", *MODELS[formula][0]]
    np.testing.assert_allclose(model["sd"], want.bse)
    influence = np.linalg.pinv(want.exog_hat) * want.resid
    sandwich = summary(bb.asymptotic(bb.IV(formula), people()))
    np.testing.assert_allclose(sandwich["sd"], np.linalg.norm(influence, axis=1))


def test_a_term_as_its_own_instrument_gives_least_squares():
    frame = people().assign(twin=people()["d"])
    got = quick("lossless", bb.IV("y ~ x + [d ~ twin]"), frame)
    assert_draws_agree(got, quick("lossless", bb.Linear("y ~ x + d"), frame))


def test_large_offsets_leave_the_slopes():
    model, frame = bb.IV("y ~ x + [d ~ z + z2]"), people()[["y", "x", "d", "z", "z2"]]
    got, want = (quick("lossless", model, rows).draws[:, 1:] for rows in (frame + 1e8, frame))
    assert (abs(got - want) / want.std("draw")).max() < 0.001


@pytest.mark.parametrize("method", METHODS)
def test_weak_instruments_warn_with_the_first_stage_f(method):
    post = warned("'d' are weak", quick, method, bb.IV("y ~ x + [d ~ v]"), people())
    shown = re.search(r"F = ([\d.]+),", post.diagnostics["model"].message)[1]
    assert shown == f"{smf.ols('d ~ x + v', people()).fit().tvalues['v'] ** 2:.1f}"


def test_instruments_that_cannot_tell_two_terms_apart_are_weak():
    frame = people().assign(e=lambda f: f["d"] + f["v"])
    warned("weak", quick, "lossless", bb.IV("y ~ [d + e ~ z + z2]"), frame)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [d + x ~ z]", r"fewer instruments \(1\)"),
        ("y ~ x + d", r"\["),
        ("y ~ x + [d ~ x]", "instrument"),
        ("y ~ x + [d ~ z + I(2 * z)]", "linear combination of 'z'"),
        ("y ~ x + [twice ~ z]", "linear combination of 'x'"),
    ],
)
def test_refusals(method, formula, message):
    with pytest.raises(bb.BBDaskError, match=message):
        quick(method, bb.IV(formula), people().assign(twice=2 * people()["x"]))
