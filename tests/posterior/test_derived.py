import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bbdask as bb
from bbdask.posterior.diagnostics import Check


@pytest.fixture
def arms(make, normal):
    return make(normal((400, 2, 2)) / 10, [[4, 1], [5, 2]], by="arm", groups=("a", "b"))


def test_a_lift(arms):
    lift = arms.apply(lambda d: d.sel(arm="b") / d.sel(arm="a") - 1)
    assert lift.summary()["estimate"].to_dict() == {"t0": 0.25, "t1": 1}
    draws = arms.draws.to_numpy()
    np.testing.assert_allclose(lift.draws, draws[..., 1] / draws[..., 0] - 1)
    assert lift.replay.endswith(".apply(f)")


@pytest.mark.parametrize(
    ("f", "estimates"),
    [
        (lambda d: d.sel(term="t0", arm="b"), {"t0": 5}),
        (lambda d: d.sum("term"), {("a", "value"): 5, ("b", "value"): 7}),
        (lambda d: d.sum(["term", "arm"]).rename("total"), {"total": 12}),
        (lambda d: d.sel(arm=["b"]).T, {("b", "t0"): 5, ("b", "t1"): 2}),
        (lambda d: d.sel(arm=["b"]).squeeze(), {"t0": 5, "t1": 2}),
        (lambda d: d.to_numpy()[:, 0, 1], {"value": 5}),
        (lambda d: d.to_numpy()[:, 0], {"value[0]": 4, "value[1]": 5}),
        (
            lambda d: -d.to_numpy(),
            {("a", "t0"): -4, ("a", "t1"): -1, ("b", "t0"): -5, ("b", "t1"): -2},
        ),
        (lambda d: xr.Dataset({"x": d.sel(arm="a")}), {"x[t0]": 4, "x[t1]": 1}),
        (lambda d: {"x": d[:, 0], "y": d[:, 1, 1]}, {"x[a]": 4, "x[b]": 5, "y": 2}),
        (
            lambda d: d[:, 0, 0] * xr.DataArray([1, 2], coords={"age": [30, 60]}),
            {"value[30]": 4, "value[60]": 8},
        ),
    ],
)
def test_results_are_named(arms, f, estimates):
    assert arms.apply(f).summary()["estimate"].to_dict() == estimates


@pytest.mark.parametrize(
    "groups", [(False, True), (1, 0), (pd.Timestamp(0, tz="CET"), pd.Timestamp(9**18, tz="CET"))]
)
def test_groups_of_any_kind_can_be_selected(make, normal, groups):
    post = make(normal((50, 2, 1)), [[1], [5]], by="g", groups=groups)
    gap = post.apply(lambda d: d.sel(g=groups[1]) - d.sel(g=groups[0]))
    assert gap.summary()["estimate"].item() == 4
    assert post.apply(np.negative).summary().index.equals(post.summary().index)


def test_a_linear_map_carries_subsets_centre_and_history(stopped_early):
    doubled = stopped_early.apply(lambda d: 2 * d)
    np.testing.assert_allclose(doubled.summary(), 2 * stopped_early.summary())
    columns = ["mean", "sd", "lower", "upper", "center_se"]
    np.testing.assert_allclose(doubled.history[columns], 2 * stopped_early.history[columns])
    subsets = doubled._sample.subset_estimates
    np.testing.assert_allclose(subsets, 2 * stopped_early._sample.subset_estimates)
    assert doubled.diagnostics == stopped_early.diagnostics


@pytest.mark.parametrize("f", [lambda d: d > 0, np.exp, lambda d: d.sum("term")])
def test_checks_of_the_terms_do_not_vouch_for_a_function_of_them(make, normal, f):
    checks = [
        Check("failed_fits", "ok", "No fit failed."),
        Check("normality", "ok", "It is close to normal.", value=0.3),
        Check("pooled_sd", "doubtful", "The sd of t0 is off.", ("t0",)),
    ]
    derived = make(normal((400, 2)), checks=checks).apply(f)
    assert repr(derived).endswith("Passed: failed_fits")
    assert derived.diagnostics["normality"].status == "skipped"
    (doubt,) = derived.apply(np.exp).diagnostics.doubtful
    assert doubt.message == "Before apply: The sd of t0 is off."


def test_centre_errors_of_independent_groups_add_in_squares(make, normal):
    post = make(normal((40_000, 2, 1)), by="g", groups=(1, 2), center_ratio=[[3], [4]])
    got = post.apply(lambda d: d.sel(g=2) - d.sel(g=1)).summary().iloc[0]
    assert got[["sd", "center_se"]].tolist() == pytest.approx([np.sqrt(2), 5], rel=0.015)


def test_intervals_follow_a_monotone_function_however_rough_the_centre(make, normal):
    post = make(normal(2000) / 10, center_ratio=7)
    grown = post.apply(np.exp)
    np.testing.assert_allclose(grown.interval(), np.exp(post.interval()), rtol=1e-3)
    np.testing.assert_allclose(grown.apply(np.log).summary(), post.summary(), atol=1e-9)


def test_a_probability_around_a_rough_centre_warns(make, normal):
    roots = normal(1000)
    exact = make(roots, 1).apply(lambda d: d > 0)
    assert exact.summary()["mean"].item() == pytest.approx(np.mean(roots > -1))
    with pytest.warns(bb.BBDaskWarning, match="takes the centre as exact"):
        rough = make(roots, 5, center_ratio=5).apply(lambda d: d > 0)
    assert rough.to_xarray()["theta"].mean() == pytest.approx(0.837, abs=0.04)


def test_results_that_are_not_finite_are_counted(make, normal):
    roots = normal(1000)
    with pytest.warns(bb.BBDaskWarning, match=f"{np.sum(roots < -1)} of 1,000 draws of 't0'"):
        logged = make(roots, 1).apply(np.log)
    assert logged.diagnostics["apply"].value == np.mean(roots < -1)
    assert logged.summary()["mean"].item() == pytest.approx(np.log(1 + roots[roots > -1]).mean())
    with pytest.warns(bb.BBDaskWarning, match="left out of the intervals"):
        make(roots, 9, center_ratio=9).apply(np.log)


@pytest.mark.parametrize("estimate", [0, 1e-17])
def test_a_pole_at_the_centre_is_reported(make, normal, estimate):
    with pytest.warns(bb.BBDaskWarning, match="no finite value at the centre"):
        make(normal(100), estimate).apply(lambda d: 1 / d)


@pytest.mark.parametrize(
    "f", [lambda d: d.sum("g"), lambda d: d.sel(g=1) > d.sel(g=2), lambda d: abs(d.sel(g=1)) < 9]
)
def test_a_failed_draw_does_not_pass_for_a_result(make, normal, f):
    roots = normal((100, 2, 1))
    roots[:7, 0] = np.nan
    post = make(roots, by="g", groups=(1, 2))
    with pytest.warns(bb.BBDaskWarning, match="7 of 100 draws"):
        assert post.apply(f).draws[:7].isnull().all()
    assert post.apply(lambda d: d.sel(g=2) > 0).draws.notnull().all()


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda d: d.mean("draw"), "one result per draw"),
        (lambda d: d[:10], "one result per draw"),
        (lambda d: 1.0, "one result per draw"),
        (lambda d: None, "real numbers"),
        (lambda d: d * 1j, "real numbers"),
        (lambda d: [d, d], "return a dict"),
        (lambda d: {}, "no values"),
        (lambda d: d.sel(term=["t0", "t0"]), "more than once"),
        (lambda d: d + d["draw"], "different results for equal draws"),
        ("t0 / t1", "takes a function"),
    ],
)
def test_functions_that_cannot_work_are_refused(arms, f, message):
    with pytest.raises(bb.BBDaskError, match=message):
        arms.apply(f)
