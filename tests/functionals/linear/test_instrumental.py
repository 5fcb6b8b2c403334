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
    quietly,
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


@pytest.mark.parametrize("options", [{}, {"cluster": "site", "by": "arm"}])
@pytest.mark.parametrize("method", METHODS)
def test_redundant_instruments_change_nothing(method, options):
    model = bb.IV("y ~ x + [d ~ I(0 * z) + z + I(z - 3 * x) + z2 + I(z + z2 + 1)]")
    got = quietly(quick, method, model, people(), **options)
    want = quietly(quick, method, bb.IV("y ~ x + [d ~ z + z2]"), people(), **options)
    assert_draws_agree(got, want)
    assert got.diagnostics.doubtful == want.diagnostics.doubtful
    assert got.diagnostics["model"].status == "note"
    assert "'I(0 * z)', 'I(z - 3 * x)', 'I(z + z2 + 1)'." in got.diagnostics["model"].message


@pytest.mark.parametrize("method", METHODS)
def test_an_instrument_for_an_empty_cell_is_left_out(method):
    frame = people().assign(k=np.sign(people()["z"].round()))
    frame = frame[(frame["arm"] == "a") | (frame["k"] < 1)]
    post = quick(method, bb.IV("y ~ arm + [d ~ C(k):arm]"), frame)
    first = smf.ols("d ~ C(cell)", frame.assign(cell=frame["arm"] + frame["k"].astype(str))).fit()
    want = smf.ols("y ~ arm + d", frame.assign(d=first.fittedvalues)).fit().params
    np.testing.assert_allclose(summary(post)["estimate"], want)


def test_an_instrument_may_be_redundant_in_one_group():
    frame = people().assign(z2=lambda f: f["z2"].where(f["arm"] == "a", f["z"]))
    got = summary(quick("lossless", bb.IV("y ~ [d ~ z + z2]"), frame, by="arm"))["estimate"]
    rows = frame[frame["arm"] == "b"]
    np.testing.assert_allclose(
        got["b"], fit_by_statsmodels("y ~ [d ~ z]", rows, np.ones(len(rows))).params
    )


def test_the_first_stage_f_counts_only_the_instruments_kept():
    post = warned("weak", quick, "lossless", bb.IV("y ~ [d ~ v + I(1 - v) + x]"), people())
    shown = re.search(r"F = ([\d.]+),", post.diagnostics["model"].message)[1]
    assert shown == f"{smf.ols('d ~ v + x', people()).fit().fvalue:.1f}"


def test_instruments_are_not_redundant_for_want_of_rows():
    with pytest.raises(bb.BBDaskError, match="3 rows cannot fit 5"):
        bb.lossless(bb.IV("y ~ [d ~ z + z2 + x + v]"), people()[:3])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [d + x ~ z]", r"fewer instruments \(1\)"),
        ("y ~ x + d", r"\["),
        ("y ~ x + [d ~ x]", "instrument"),
        ("y ~ [d + x ~ z + I(2 * z)]", r"redundant 'I\(2 \* z\)'.*fewer instruments \(1\)"),
        ("y ~ x + [d ~ twice]", r"redundant 'twice'.*fewer instruments \(0\)"),
        ("y ~ x + twice + [d ~ z]", "linear combination of 'x'"),
        ("y ~ [d ~ z + I(z + 1e-9 * x)]", "nearly collinear with 'z'"),
        ("y ~ x + [twice ~ z]", "linear combination of 'x'"),
    ],
)
def test_refusals(method, formula, message):
    with pytest.raises(bb.BBDaskError, match=message):
        quick(method, bb.IV(formula), people().assign(twice=2 * people()["x"]))
