"""Each check fires when it should, and a run gives one warning."""

import numpy as np
import pytest

import bbdask as bb
from tests.methods.support import METHODS, STRICT, SUBSETTING, people, quick, quietly, warned

pytestmark = STRICT
every_method = pytest.mark.parametrize("method", METHODS)
both = pytest.mark.parametrize("method", SUBSETTING)
LINE = bb.Linear("y ~ x")


def with_outlier():
    return people().assign(y=people()["y"].mask(people().index == 9, 2000))


@every_method
def test_sound_data_passes(method):
    post = quick(method, LINE, people(), **({} if method == "lossless" else {"shuffled": True}))
    assert {check.status for check in post.diagnostics.values()} == {"ok"}
    assert "concentration" in repr(post)


@pytest.mark.parametrize("method", [*SUBSETTING, "asymptotic"])
@pytest.mark.parametrize("key", [lambda x: x, np.abs], ids=["value", "spread"])
def test_sorted_rows_declared_shuffled(method, key):
    frame, options = people().sort_values("x", key=key), {"subset_size": 300, "shuffled": True}
    post = warned(
        "declared shuffled.*bb.shuffle", quick, method, bb.Mean("x", "v"), frame, **options
    )
    assert post.diagnostics["shuffled"].terms == ("x",)


@every_method
def test_the_outcome_as_a_term(method):
    model = bb.Linear("y ~ y + x")
    post = warned("outcome is also on the right side.*'y'", quick, method, model, people())
    assert post.diagnostics["model"].terms == ("y",)


@pytest.mark.parametrize(
    ("formula", "factors"),
    [("log(v) ~ x + x:v", ("v",)), ("I(y - x) ~ x", ()), ("I(y - x) ~ I(y + x)", ())],
)
def test_an_outcome_that_shares_columns_with_terms(formula, factors):
    post = quietly(quick, "asymptotic", bb.Linear(formula), people())
    assert sum((c.terms for c in post.diagnostics.doubtful if c.name == "model"), ()) == factors


@both
def test_subsets_that_disagree(method):
    model = bb.Statistic(lambda f, w: {"x": w @ f["x"], "y": w @ f["y"]}, columns=["x", "y"])
    draws = 100 if method == "blbb" else 400
    post = warned(
        "disagree.*'y'", quick, method, model, with_outlier(), subset_size=200, draws=draws
    )
    assert post.diagnostics["agreement"].terms == ("y",)


@every_method
def test_one_row_that_carries_the_variance(method):
    call = (method, bb.Mean("x", "y"), with_outlier())
    post = quick(*call) if method == "lossless" else warned("single row.*'y'", quick, *call)
    check, squares = (
        post.diagnostics["concentration"],
        np.square(call[2]["y"] - call[2]["y"].mean()),
    )
    assert (check.status, check.terms) == ("note" if method == "lossless" else "doubtful", ("y",))
    assert check.value == pytest.approx(squares.max() / squares.sum())


@every_method
def test_one_cluster_that_carries_the_variance(method):
    frame = people().assign(y=lambda f: f["y"] + 50 * (f["site"] == 3))
    call = (method, bb.Mean("y"), frame)
    if method == "lossless":
        post = quick(*call, cluster="site")
    else:
        post = warned("single cluster", quick, *call, cluster="site")
    squares = (frame["y"] - frame["y"].mean()).groupby(frame["site"]).sum() ** 2
    assert post.diagnostics["concentration"].value == pytest.approx(
        squares.max() / squares.sum(), 0.02
    )


def test_an_sd_far_from_the_sandwich():
    post = warned("sandwich sd", quick, "blbb", bb.Mean("x", "y"), with_outlier(), subset_size=200)
    assert post.diagnostics["pooled_sd"].terms == ("y",)


@pytest.mark.parametrize("method", [*SUBSETTING, "asymptotic"])
def test_subsets_too_small_for_the_terms(method):
    model = bb.Linear("y ~ x + z + d + v")
    warned("small for 5 terms.*subset_size=100", quick, method, model, people(), subset_size=60)


@every_method
def test_few_clusters(method):
    frame = people().assign(state=people()["site"] % 8)
    warned("'state' has only 8 clusters", quick, method, LINE, frame, cluster="state")


@every_method
def test_a_group_with_few_clusters(method):
    """As when three of many sites are treated."""
    frame = people().assign(treated=people()["site"] < 3)
    warned("treated=True", quick, method, bb.Mean("y"), frame, by="treated", cluster="site")


@every_method
def test_a_level_in_a_single_cluster(method):
    frame = people().assign(pilot=people()["site"] == 3)
    warned("pilot.*only one cluster", quick, method, bb.Linear("y ~ pilot"), frame, cluster="site")


@pytest.mark.parametrize("method", SUBSETTING)
@pytest.mark.parametrize("options", [{"subset_size": 2400}, {"rare": "ignore"}], ids=str)
def test_a_level_with_one_row_where_no_rows_are_kept(method, options):
    frame = people().assign(odd=people().index == 3)
    warned("odd", quick, method, bb.Linear("y ~ odd"), frame, draws=20, **options)


def test_a_skewed_posterior_is_noted_as_not_normal():
    frame = people()[:300].assign(skewed=lambda f: np.exp(3 * f["x"]))
    check = bb.lossless(bb.Mean("v", "skewed"), frame, seed=0).diagnostics["normality"]
    assert (check.status, check.terms) == ("note", ("skewed",))


def test_several_doubts_are_one_warning_and_show_in_the_repr():
    options = {"subset_size": 30, "shuffled": True}
    with pytest.warns(bb.BBDaskWarning) as caught:
        post = quick("blbb", LINE, with_outlier().sort_values("x"), **options)
    (warning,) = caught
    assert len(post.diagnostics.doubtful) >= 3
    for check in post.diagnostics.doubtful:
        assert check.message in str(warning.message)
        assert f"Doubtful ({check.name})" in repr(post)
