import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from tests.methods.support import (
    PRIOR,
    RESAMPLING,
    STRICT,
    VARIANTS,
    assert_draws_agree,
    assert_refits_agree,
    people,
    quick,
    summary,
    warned,
)

pytestmark = STRICT


def powers(frame):
    return np.column_stack([frame["y"], frame["y"] ** 2, frame["y"] ** 3])


def skewness(m):
    return (m[2] - 3 * m[0] * m[1] + 2 * m[0] ** 3) / (m[1] - m[0] ** 2) ** 1.5


def weighted_skewness(frame, w):
    centred = frame["y"].values - w @ frame["y"]
    return w @ centred**3 / (w @ centred**2) ** 1.5


@pytest.mark.parametrize("variant", VARIANTS)
def test_moments_match_numpy(variant):
    rows = bb.table(people(), chunk_rows=900)
    assert_refits_agree(bb.Moments(powers, skewness), weighted_skewness, rows, **VARIANTS[variant])


def test_moments_have_the_delta_methods_covariance():
    own = bb.Moments(lambda f: f[["y", "v"]], lambda m: m[0] / m[1])
    got, want = (summary(bb.asymptotic(f, people()))["sd"] for f in (own, bb.Ratio("y", "v")))
    np.testing.assert_allclose(got, want, rtol=1e-6)


@pytest.mark.parametrize(
    ("value", "names", "terms"),
    [
        (lambda m: m, None, ["value"]),
        (lambda m: [m, -m], None, ["value_0", "value_1"]),
        (lambda m: {"up": m, "down": -m}, None, ["up", "down"]),
        (lambda m: pd.Series({"up": m, "down": -m}), None, ["up", "down"]),
        (lambda m: {"up": m, "down": -m}, ["a", "b"], ["a", "b"]),
    ],
)
def test_term_names(value, names, terms):
    for functional in (
        bb.Moments(lambda f: f["y"], lambda m: value(m[0]), names),
        bb.Statistic(lambda f, w: value(w @ f["y"]), names),
    ):
        estimate = summary(quick("lossless", functional, people(), draws=4))["estimate"]
        assert list(estimate.index) == terms
        assert estimate.iloc[0] == pytest.approx(people()["y"].mean())


@pytest.mark.parametrize("method", RESAMPLING)
@pytest.mark.parametrize("labelled", [dict, pd.Series])
def test_named_values_keep_their_names_in_any_order(method, labelled):
    """As with `value_counts`, whose order follows the weights."""

    def shares(frame, w):
        found = {arm: w[frame["arm"] == arm].sum() + 10 * (arm == "b") for arm in "ab"}
        return labelled(dict(sorted(found.items(), key=lambda pair: pair[1] % 1)))

    draws = quick(method, bb.Statistic(shares), people(), draws=12).draws
    assert draws.sel(term="a").max() < 1 < 10 < draws.sel(term="b").min()


@pytest.mark.parametrize("method", ["blbb", "sdbb"])
def test_names_that_change_between_subsets_are_refused(method):
    functional = bb.Statistic(lambda f, w: {f"user {f['user'].max()}": w @ f["y"]})
    with pytest.raises(bb.BBDaskError, match="user"):
        quick(method, functional, people(), draws=12)


@pytest.mark.parametrize("method", RESAMPLING)
def test_weights_sum_to_one_and_frames_are_alike(method):
    def check(frame, w):
        assert w.sum() == pytest.approx(1)
        assert w.min() >= 0
        assert list(frame.columns) == ["y", "arm"]
        assert list(frame["arm"].cat.categories) == ["a", "b"]
        assert frame.index.equals(pd.RangeIndex(len(w)))
        return w @ frame["y"]

    rows = bb.table(people().sort_values("arm"), chunk_rows=700)
    quick(method, bb.Statistic(check, columns=["y", "arm"]), rows, draws=4, prior=PRIOR)


def test_a_function_that_writes_to_its_arguments_harms_nothing():
    def statistic(frame, w):
        frame.loc[:, "y"] += 1
        w *= frame["y"].values
        return w.sum() - 1

    def rho(frame):
        frame.loc[:, "y"] += 1
        return frame["y"]

    def g(means):
        means -= 1
        return means

    frame = people()[["y"]].copy()
    for functional in (bb.Statistic(statistic), bb.Moments(rho, g)):
        got, want = (quick("lossless", f, frame, draws=8) for f in (functional, bb.Mean()))
        assert_draws_agree(got, want)
    assert frame["y"].equals(people()["y"])


def test_missing_values_in_unused_columns_warn_unless_columns_are_named():
    frame = people().assign(note=np.where(people()["x"] > 0, np.nan, 1))
    mean = (lambda f: f["y"], lambda m: m)
    post = warned("'note'.*columns=", quick, "lossless", bb.Moments(*mean), frame)
    assert post.n_dropped == frame["note"].isna().sum()
    assert quick("lossless", bb.Moments(*mean, columns=["y"]), frame).n_dropped == 0


def test_a_bug_in_the_function_is_not_taken_for_an_unlucky_draw():
    def buggy(frame, w):
        return w @ frame["y" if w.min() == w.max() else "typo"]

    with pytest.raises(KeyError, match="typo"):
        quick("lossless", bb.Statistic(buggy), people())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bb.Statistic("mean"), "f must be a function"),
        (lambda: bb.Moments(powers, None), "g must be a function"),
        (lambda: bb.Moments(powers, skewness, ["a", "b"]), "names has 2 entries"),
        (lambda: bb.Moments(powers, skewness, columns=["yy"]), "did you mean 'y'"),
        (lambda: bb.Moments(powers, skewness, columns=[]), "column"),
        (lambda: bb.Moments(lambda f: [f["x"], f["y"]], sum), "column_stack"),
        (lambda: bb.Moments(lambda f: f["x"].sum(), sum), "rows × k"),
        (lambda: bb.Moments(lambda f: f["arm"], sum), "rho must give numbers"),
        (lambda: bb.Moments(lambda f: f["x"] - f["x"].mean(), sum), "neighbours"),
        (lambda: bb.Moments(lambda f: f["x"].where(f["x"] > 0), sum), "NaN or infinity"),
        (lambda: bb.Statistic(lambda f, w: "high"), "must give numbers"),
        (lambda: bb.Statistic(lambda f, w: None), "None"),
        (lambda: bb.Statistic(lambda f, w: []), "not finite numbers"),
        (lambda: bb.Statistic(lambda f, w: 1 / 0), "ZeroDivisionError"),
        (lambda: bb.Statistic(lambda f, w: np.unique(w)[:2]), "gave 1 values, and later 2"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(bb.BBDaskError, match=message):
        quick("lossless", make(), people(), draws=4)
