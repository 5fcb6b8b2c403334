"""Factors held as codes give the terms and the draws of the same design written out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bbdask as bb
from bbdask.data.formula import design
from tests.methods.support import (
    assert_draws_agree,
    people,
    quietly,
    sd_error,
    summary,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@cache
def rows(size=2400):
    rng, frame = np.random.default_rng(0), people(size).copy()
    frame["town"] = rng.permutation(size) % 40
    frame["job"] = pd.Series(np.minimum(rng.geometric(0.3, size), 8)).map("j{}".format)
    frame["sparse"] = frame["w"] * (rng.random(size) < 0.8)
    # Two levels of three rows, one of which is the reference.
    frame["rare"] = frame["town"].mask(frame.index < 3, -1).mask(frame.index >= size - 3, 99)
    frame.loc[[0, 1, size - 2, size - 1], ["hit", "visits"]] = [[0, 0], [1, 1]] * 2
    return frame.assign(n=rng.integers(4, size=size))


MODELS = {
    "Linear": bb.Linear("y ~ x + job + C(town)"),
    "slopes": bb.Linear("y ~ C(town) * x + offset(z)"),
    "cells": bb.Linear("y ~ 0 + arm:C(town) + job + bs(x, df=3)"),
    "rare": bb.Linear("y ~ x + C(rare)"),
    "IV": bb.IV("y ~ x + C(town) + [d + d:x ~ z + z2 + z:x + z:job]"),
    "only instruments": bb.IV("y ~ 0 + [d ~ z:C(town)]"),
    "Logistic": bb.Logistic("hit ~ x + job + C(town) + offset(z / 3)"),
    "rare Logistic": bb.Logistic("hit ~ x + C(rare)"),
    "Poisson": bb.Poisson("visits ~ x * job + C(town)", offset="log(v)"),
    "rare Poisson": bb.Poisson("visits ~ x + C(rare)"),
}


@pytest.fixture
def both(monkeypatch):
    """A run with codes, in which nothing may be written out, and one with dummies."""

    def runs(method, model, data, **options):
        options = {"draws": 24, "seed": 0} | options
        with monkeypatch.context() as patch:
            patch.setattr(design.DesignEncoder, "__call__", None)
            got = quietly(method, model, data, **options)
        with monkeypatch.context() as patch:
            patch.setattr(design, "MIN_CODED_TERMS", 10**6)
            return got, quietly(method, model, data, **options)

    return runs


def assert_same_run(got, want):
    assert got.draws.coords.to_dataset().equals(want.draws.coords.to_dataset())
    assert_draws_agree(got, want)
    gaps = (summary(got)["estimate"] - summary(want)["estimate"]) / summary(want)["sd"]
    assert gaps.abs().max() < 1e-5
    doubts = [[check.message for check in post.diagnostics.doubtful] for post in (got, want)]
    assert doubts[0] == doubts[1]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("options", [{}, {"cluster": "site", "weights": "w"}], ids=str)
def test_the_draws_are_those_of_dummies(name, options, both):
    table = bb.table(rows(), chunk_rows=1000)
    assert_same_run(*both(bb.lossless, MODELS[name], table, **options))


@pytest.mark.parametrize("name", ["Linear", "IV", "Poisson"])
@pytest.mark.parametrize(
    "options", [{"by": "arm"}, {"weights": "sparse"}, {"counts": "n"}], ids=str
)
def test_with_the_other_options(name, options, both):
    assert_same_run(*both(bb.lossless, MODELS[name], rows(), **options))


@pytest.mark.parametrize("name", ["rare", "IV", "Logistic", "rare Poisson"])
@pytest.mark.parametrize("options", [{}, {"cluster": "user"}], ids=str)
def test_buckets_give_the_sds_of_dummies(name, options, both):
    """The buckets and their weights are the same, so there is little Monte Carlo error."""
    got, want = both(bb.bucketed, MODELS[name], rows(18_000), buckets=2**13, draws=64, **options)
    got, want = summary(got), summary(want)
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=sd_error(64) / 3)
    assert ((got["mean"] - want["mean"]).abs() < 0.2 * want["sd"]).all()


def test_the_estimate_is_statsmodels():
    formula = "y ~ x * job + C(town)"
    got = summary(quietly(bb.lossless, bb.Linear(formula), rows(), draws=8))["estimate"]
    want = smf.ols(formula, rows()).fit().params
    np.testing.assert_allclose(got, want[got.index], atol=1e-10)


def test_a_design_that_would_lose_digits_is_written_out():
    near, far = (
        quietly(bb.lossless, bb.Linear(f"y ~ I(x + {shift}) + C(town)"), rows(), draws=24, seed=0)
        for shift in (0, 1e8)
    )
    gaps = (near.draws.values - far.draws.values) / near.draws.values.std(axis=0)
    assert np.abs(gaps[:, 1:]).max() < 0.001


def test_an_outcome_far_from_zero_keeps_its_digits():
    model = bb.Linear("y ~ x + C(town)")
    near, far = (
        quietly(bb.lossless, model, rows().assign(y=rows()["y"] + shift), draws=24, seed=0)
        for shift in (0, 1e9)
    )
    gaps = (near.draws.values - far.draws.values) / near.draws.values.std(axis=0)
    assert np.abs(gaps[:, 1:]).max() < 0.001


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bb.Linear("y ~ C(town) + I(town > 5)"), "linear combination of"),
        (bb.Logistic("I(hit * (town != 7)) ~ x + C(town)"), r"separation.*C\(town\)\[T.7\]"),
        (bb.Poisson("I(visits * (town != 7)) ~ C(town)"), r"separation.*C\(town\)\[T.7\]"),
        (bb.Poisson("I(1e-12 * visits * (town != 7)) ~ C(town)"), r"separation.*\[T.7\]"),
        (bb.Linear("y ~ log(x):C(town)"), r"'log\(x\)' comes out as nan"),
        (bb.Poisson("y ~ C(town)"), "Poisson needs counts"),
    ],
)
def test_errors_name_their_cause(model, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.lossless(model, rows())


def test_an_outlier_is_still_noted():
    frame = rows().assign(y=lambda f: f["y"].mask(f.index == 77, 1e4))
    post = quietly(bb.lossless, MODELS["Linear"], frame, draws=24, seed=0)
    assert post.diagnostics["concentration"].status == "note"


def test_a_poisson_outcome_in_tiny_units_has_the_same_slopes():
    usual, tiny = (
        summary(quietly(bb.lossless, bb.Poisson(f"{y} ~ x + C(town)"), rows(), draws=8, seed=0))[1:]
        for y in ("visits", "I(1e-12 * visits)")
    )
    np.testing.assert_allclose(tiny[["estimate", "sd"]], usual[["estimate", "sd"]], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"buckets": 2**13}], ids=str)
def test_a_row_of_many_observations_is_no_outlier(options, both):
    cells = (10_000 * rows().groupby(["town", "hit"]).size()).reset_index(name="n")[:64]
    method = bb.bucketed if options else bb.lossless
    for model in (bb.Linear("hit ~ C(town)"), bb.Logistic("hit ~ C(town)")):
        for post in both(method, model, cells, counts="n", **options):
            assert post.diagnostics["concentration"].status == "ok"
            assert post.diagnostics["failed_fits"].status == "ok"
