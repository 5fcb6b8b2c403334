import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bbdask as bb
from bbdask.functionals.linalg import products
from bbdask.functionals.linear import conjugate
from tests.methods.support import (
    STRICT,
    VARIANTS,
    assert_draws_agree,
    assert_refits_agree,
    design,
    least_squares,
    people,
    quick,
    quietly,
    summary,
)

pytestmark = STRICT


def wls(frame, w):
    x = np.insert(design(frame, "x", "d"), 2, frame["arm"] == "b", axis=1)
    return sm.WLS(frame["y"].values, x, w).fit().params


@pytest.mark.parametrize("variant", ["plain", "cluster", "weights", "prior"])
def test_draws_match_statsmodels(variant):
    rows = bb.table(people(), chunk_rows=900)
    assert_refits_agree(bb.Linear("y ~ x + arm + d"), wls, rows, **VARIANTS[variant])


def test_a_year_and_its_square():
    frame = people().assign(year=np.arange(2400) % 30 + 1990.0)

    def refit(f, w):
        t = f["year"].values - 2000
        a, b, c = least_squares(np.vander(t, 3, increasing=True), f["y"], w)
        return a - 2000 * b + 2000**2 * c, b - 4000 * c, c

    assert_refits_agree(bb.Linear("y ~ year + I(year**2)"), refit, frame)


@pytest.mark.parametrize("span", [60, 3e7])
def test_a_unix_timestamp(span):
    frame = people().assign(time=lambda f: 1.7e9 + span * f["v"])

    def refit(f, w):
        a, b = least_squares(design(f.assign(t=(f["time"] - 1.7e9) / span), "t"), f["y"], w)
        return a - 1.7e9 * b / span, b / span

    assert_refits_agree(bb.Linear("y ~ time"), refit, bb.table(frame, chunk_rows=900))


def test_a_billion_added_to_the_outcome():
    def refit(f, w):
        return np.add(least_squares(design(f, "x"), f["y"] - 1e9, w), [1e9, 0])

    assert_refits_agree(bb.Linear("y ~ x"), refit, people().assign(y=people()["y"] + 1e9))


def test_nearly_collinear_terms():
    frame = people().assign(twin=lambda f: f["x"] + 1e-5 * f["z"])
    assert_refits_agree(
        bb.Linear("y ~ x + twin"),
        lambda f, w: least_squares(design(f, "x", "twin"), f["y"], w),
        frame,
    )


@pytest.mark.parametrize("formula", ["y ~ 0 + x + v", "y ~ 1", "y ~ x * arm", "y ~ 0 + arm"])
def test_estimates_and_names_match_statsmodels(formula):
    got = summary(quick("lossless", bb.Linear(formula), people()))["estimate"]
    want = smf.ols(formula, people()).fit().params
    assert got.to_dict() == pytest.approx(want.to_dict(), rel=1e-10)


def test_an_exact_fit_has_no_spread():
    frame = people().assign(y=lambda f: 2 + 3 * f["x"])
    draws = quick("lossless", bb.Linear("y ~ x"), frame).draws
    np.testing.assert_allclose(draws, np.tile([2, 3], (100, 1)), rtol=1e-12)


def test_few_draws_take_another_path_to_the_same_values():
    few, many = (quick("lossless", bb.Linear("y ~ x + d"), people(), draws=n) for n in (3, 100))
    np.testing.assert_allclose(few.draws, many.draws[:3], atol=1e-6)


@pytest.mark.parametrize("compute", [True, False])
def test_draws_that_take_several_sweeps_are_the_same(monkeypatch, compute):
    want = quick("lossless", bb.Linear("y ~ x + d"), people())
    monkeypatch.setattr(products.batches, "__defaults__", (300,))
    got = quick("lossless", bb.Linear("y ~ x + d"), people(), compute=compute)
    assert_draws_agree(got if compute else got.compute(), want)


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("y ~ x + d + z", 3, "3 rows cannot fit 4 terms"),
        ("y ~ x + zero", 50, "'zero' is zero in every row"),
        ("y ~ x + flat", 50, "'flat' is a linear combination of 'Intercept'"),
        ("y ~ 0", 50, "nothing to estimate"),
        ("x + d", 50, "~"),
        ("arm ~ x", 50, "arm"),
    ],
)
def test_refusals(formula, rows, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.lossless(bb.Linear(formula), people()[:rows].assign(zero=0.0, flat=0.1))


def wide(kind):
    """70 terms: heavy-tailed predictors, with a factor whose smallest level has so many rows."""
    rng = np.random.default_rng(3)
    x = rng.standard_t(3, (2000, 64))
    level = np.append(np.zeros({"lone": 1, "pair": 2}.get(kind, 300)), 1 + np.arange(2000) % 5)
    frame = pd.DataFrame(x).add_prefix("x").assign(level=level[:2000].astype(str))
    frame["y"] = 1e9 + x.sum(axis=1) + rng.normal(size=2000) * (0.1 + abs(x[:, 0]))
    return frame.assign(site=np.arange(2000) // 4)


@pytest.mark.parametrize("kind", ["plain", "pair", "lone", "cluster"])
def test_wide_models_match_refits(kind, monkeypatch):
    frame, sweeps, multiply = wide(kind), [], conjugate._products
    monkeypatch.setattr(conjugate, "_products", lambda *a: sweeps.append(1) or multiply(*a))
    names = [f"x{j}" for j in range(64)]

    def refit(rows, w):
        dummies = pd.get_dummies(rows["level"], drop_first=True)
        x = np.c_[design(rows, *names), dummies]
        return least_squares(x, rows["y"].values - 1e9, w) + 1e9 * np.eye(70)[0]

    options = {"draws": 40, "seed": 0, "cluster": "site" if kind == "cluster" else None}
    got = quietly(bb.lossless, bb.Linear(f"y ~ {' + '.join(names)} + level"), frame, **options)
    assert_draws_agree(got, bb.lossless(bb.Statistic(refit), frame, **options))
    assert bool(sweeps) == (kind in ("plain", "pair"))
