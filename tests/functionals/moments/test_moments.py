import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.weightstats import DescrStatsW

import bbdask as bb
from tests.methods.support import (
    STRICT,
    VARIANTS,
    assert_draws_agree,
    assert_refits_agree,
    people,
    quick,
    summary,
)

pytestmark = STRICT


def described(frame, w):
    return DescrStatsW(frame[["y", "v"]].values, w)


REFITS = {
    "mean": (bb.Mean("y", "v"), lambda f, w: described(f, w).mean),
    "variance": (bb.Variance("y", "v"), lambda f, w: described(f, w).var),
    "covariance": (bb.Covariance("y", "v"), lambda f, w: described(f, w).cov[0, 1]),
    "correlation": (bb.Correlation("y", "v"), lambda f, w: described(f, w).corrcoef[0, 1]),
    "ratio": (bb.Ratio("y", "v"), lambda f, w: np.divide(*described(f, w).sum)),
}


@pytest.mark.parametrize("variant", ["plain", "cluster", "weights", "prior"])
@pytest.mark.parametrize("name", REFITS)
def test_draws_match_statsmodels(name, variant):
    assert_refits_agree(*REFITS[name], bb.table(people(), chunk_rows=900), **VARIANTS[variant])


@pytest.mark.parametrize("name", REFITS)
def test_heavy_tails_match_statsmodels(name):
    rng = np.random.default_rng(0)
    assert_refits_agree(*REFITS[name], {"y": rng.standard_cauchy(500), "v": rng.pareto(0.5, 500)})


@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.parametrize(
    ("name", "power"), [("mean", 1), ("variance", 2), ("covariance", 2), ("correlation", 0)]
)
def test_units_do_not_matter(name, power, scale):
    frame = people()[["y", "v"]]
    got, want = (quick("lossless", REFITS[name][0], rows) for rows in (frame * scale, frame))
    np.testing.assert_allclose(got.draws / scale**power, want.draws, rtol=1e-5, atol=1e-7)


def test_a_correlation_near_one_keeps_its_spread():
    frame = people().assign(v=lambda f: f["y"] + 1e-4 * f["z2"])
    assert_refits_agree(*REFITS["correlation"], frame)


def test_a_ratio_of_nearly_proportional_columns_keeps_its_spread():
    frame = people().assign(y=lambda f: 3 * f["v"] + 1e-8 * f["x"])
    assert_refits_agree(*REFITS["ratio"], frame)


def test_a_column_may_be_paired_with_itself():
    variance = quick("lossless", bb.Variance("y"), people())
    assert_draws_agree(quick("lossless", bb.Covariance("y", "y"), people()), variance)
    for functional in (bb.Correlation("y", "y"), bb.Ratio("v", "v")):
        np.testing.assert_allclose(quick("lossless", functional, people()).draws, 1, rtol=1e-12)


def test_with_no_column_named_all_numbers_but_the_options_are_taken():
    frame = people()[["x", "arm", "w", "site", "y"]].assign(late=lambda f: f["x"] > 0)
    table = summary(quick("lossless", bb.Mean(), frame, weights="w", cluster="site"))
    assert list(table.index) == ["x", "y", "late"]
    want = np.average(frame[["x", "y", "late"]].astype(float), axis=0, weights=frame["w"])
    np.testing.assert_allclose(table["estimate"], want)


def test_columns_keep_the_order_given_also_as_a_list():
    for functional in (bb.Mean("y", "x"), bb.Mean(["y", "x"])):
        estimate = summary(quick("lossless", functional, people()))["estimate"]
        pd.testing.assert_series_equal(estimate, people()[["y", "x"]].mean(), check_names=False)


def test_small_integers_do_not_wrap():
    values = np.tile(np.array([-120, 127], np.int8), 50)
    assert summary(quick("lossless", bb.Variance(), values))["estimate"].item() == 123.5**2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bb.Mean("x", "x"), "'x' more than once"),
        (lambda: bb.Mean(3), "must be a string"),
        (lambda: bb.Ratio("x", None), "b must be a string"),
        (lambda: bb.Mean("arm"), "arm"),
        (lambda: bb.Correlation("x", "flat"), "'flat' is constant"),
        (lambda: bb.Ratio("x", "zero"), "'zero' sums to zero"),
        (lambda: bb.Ratio("x", "balanced"), "'balanced' sums to zero"),
    ],
)
def test_refusals(make, message):
    frame = people().assign(flat=0.1, zero=0, balanced=np.tile([0.1, 0.2, -0.3], 800))
    with pytest.raises(bb.BBDaskError, match=message):
        bb.lossless(make(), frame)
