"""Offsets, against statsmodels."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm

import bbdask as bb
from tests.methods.support import (
    METHODS,
    PRIOR,
    STRICT,
    assert_draws_agree,
    assert_refits_agree,
    design,
    people,
    quick,
    quietly,
    summary,
)

pytestmark = STRICT
FAMILIES = {
    bb.Linear: ("y", sm.families.Gaussian()),
    bb.Logistic: ("hit", sm.families.Binomial()),
    bb.Poisson: ("visits", sm.families.Poisson()),
}
each_kind = pytest.mark.parametrize("kind", FAMILIES)


def refit(kind, frame, w):
    outcome, family = FAMILIES[kind]
    offset = np.log(frame["v"].values) + frame["z"].values
    model = sm.GLM(
        frame[outcome].values, design(frame, "x"), family, offset, var_weights=w * len(w)
    )
    return model.fit(tol=1e-12).params


def model_of(kind):
    return kind(f"{FAMILIES[kind][0]} ~ offset(log(v)) + x", offset="z")


@each_kind
@pytest.mark.parametrize(
    "options", [{}, {"cluster": "site", "by": "arm"}, {"prior": PRIOR}], ids=len
)
def test_draws_are_statsmodels_refits(kind, options):
    assert_refits_agree(model_of(kind), partial(refit, kind), people(), draws=6, **options)


@each_kind
@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_the_estimate(kind, method):
    got = summary(quietly(quick, method, model_of(kind), people()))
    np.testing.assert_allclose(got["estimate"], refit(kind, people(), np.ones(2400)), atol=1e-7)


@each_kind
@pytest.mark.parametrize(("offset", "shift"), [("I(50 * x + 200)", [200, 50]), ("`a b`", [3, 0])])
def test_an_offset_that_the_terms_can_take_up_moves_only_the_estimate(kind, offset, shift):
    rows, formula = people().assign(**{"a b": 3}), f"{FAMILIES[kind][0]} ~ x"
    plain, moved = (quick("lossless", kind(formula, offset=o), rows) for o in (None, offset))
    assert_draws_agree(moved.apply(lambda draws: draws + np.array(shift)), plain)


def test_a_columns_name_needs_no_backticks_and_a_dot_leaves_it_out():
    rows = people()[["y", "x", "z"]].rename(columns={"z": "log t"})
    got = quick("lossless", bb.Linear("y ~ .", offset="log t"), rows)
    assert_draws_agree(got, quick("lossless", bb.Linear("I(y - z) ~ x"), people()))


def test_an_offset_that_predicts_every_row_is_no_separation():
    rows = people().assign(z=lambda f: 4 * f["hit"] - 2, v=1)
    got = summary(quick("lossless", model_of(bb.Logistic), rows))
    np.testing.assert_allclose(got["estimate"], refit(bb.Logistic, rows, np.ones(2400)), atol=1e-7)


def test_separation_is_still_found():
    with pytest.raises(bb.BBDaskError, match=r"separation.*'x'"):
        bb.lossless(bb.Logistic("I(x > 0) ~ x + offset(z)"), people())


@pytest.mark.parametrize(
    ("formula", "offset", "message"),
    [
        ("visits ~ x - offset(z)", None, r"\+ offset\(-x\)"),
        ("visits ~ x:offset(z)", None, "outside any other term"),
        ("visits ~ log(offset(v))", None, "a term of its own"),
        ("visits ~ offset(z)", "z", "already has the offset 'z'"),
        ("visits ~ x + offset(arm)", None, "one number for each row"),
        ("visits ~ x", "log(visits)", r"'offset\(log\(visits\)\)' comes out as -inf"),
        ("visits ~ x", "vv", "did you mean 'v'"),
        ("visits ~ 0 + offset(z)", None, "nothing to estimate"),
        ("visits ~ x", np.ones(3), "offset must be a string"),
    ],
)
def test_refusals(formula, offset, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.lossless(bb.Poisson(formula, offset=offset), people())
