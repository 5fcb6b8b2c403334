"""`rare="keep"`."""

from functools import cache

import numpy as np
import pytest

import bbdask as bb
from tests.methods.support import (
    STRICT,
    SUBSETTING,
    people,
    quick,
    quietly,
    sd_error,
    summary,
    warned,
)

pytestmark = STRICT
both = pytest.mark.parametrize("method", SUBSETTING)
ROWS, RARE = 12_000, 40


@cache
def sparse():
    """Forty rows, in forty sites, are odd in several ways."""
    frame = people(ROWS)
    odd = frame.index.isin(frame.drop_duplicates("site").index[:RARE])
    return frame.assign(
        kind=frame["arm"].mask(odd, "rare"),
        first=frame["arm"].mask(odd, "0"),
        flag=1 * odd,
        unflag=1 - odd,
    )


CASES = {
    "level": (bb.Linear("y ~ x + kind"), {}),
    "reference level": (bb.Linear("y ~ x + first"), {}),
    "ones": (bb.Linear("y ~ x + flag"), {}),
    "zeros": (bb.Linear("y ~ x + unflag"), {}),
    "interaction": (bb.Linear("y ~ x + x:flag"), {}),
    "share": (bb.Mean("flag", "y"), {}),
    "outcome": (bb.Logistic("flag ~ x"), {}),
    "group": (bb.Mean("y"), {"by": "kind"}),
    "weights": (bb.Linear("y ~ x + kind"), {"weights": "w"}),
    "clusters": (bb.Linear("y ~ x + kind"), {"cluster": "site"}),
}


@cache
def exact(name):
    functional, options = CASES[name]
    return summary(bb.lossless(functional, sparse(), draws=3000, seed=0, **options))


def assert_as_lossless(post, name):
    got, want = summary(post), exact(name)
    assert post.sample_coverage == 1
    assert post.diagnostics["failed_fits"].value == 0
    assert post.diagnostics["rare"].value == RARE * (6 if name == "clusters" else 1)
    assert (abs(got["estimate"] - want["estimate"]) < 0.001 * want["sd"]).all()
    error = np.hypot(sd_error(len(post.draws)), sd_error(3000))
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=error)


@pytest.mark.parametrize("name", CASES)
def test_blbb_matches_lossless(name):
    functional, options = CASES[name]
    size = 250 if name == "clusters" else 1500
    assert_as_lossless(
        quick("blbb", functional, sparse(), subset_size=size, draws=500, **options), name
    )


@pytest.mark.parametrize("name", ["level", "outcome", "group", "clusters"])
def test_sdbb_matches_lossless(name):
    functional, options = CASES[name]
    size = 250 if name == "clusters" else 1500
    assert_as_lossless(
        quick("sdbb", functional, sparse(), subset_size=size, draws=150, **options), name
    )


@pytest.mark.parametrize("name", ["level", "clusters"])
def test_a_store_shuffled_before_the_model_was_known(name, tmp_path):
    functional, options = CASES[name]
    size = 250 if name == "clusters" else 1500
    store = bb.shuffle(sparse(), tmp_path / "store", subset_size=size, seed=0, **options)
    assert_as_lossless(bb.blbb(functional, store, draws=500, seed=0, **options), name)


@both
@pytest.mark.parametrize("center", ["pooled", "average"])
def test_rare_rows_keep_their_share_when_the_run_stops_early(method, center):
    limit = {"subsets": 2} if method == "blbb" else {"draws": 4}
    post = quick(method, bb.Mean("flag", "y"), sparse(), subset_size=500, center=center, **limit)
    got = summary(post)
    assert got.loc["flag", "estimate"] == pytest.approx(RARE / ROWS, rel=1e-9)
    assert got.loc["flag", "center_se"] < got.loc["flag", "sd"]
    assert got.loc["y", "center_se"] > 2 * got.loc["y", "sd"]


def test_a_level_that_the_pilot_misses_is_kept():
    y = np.random.default_rng(0).normal(size=100_000)
    rows = {"y": y, "flag": np.isin(np.arange(len(y)), 10_000 + np.arange(10))}
    options = {"subset_size": 2000, "subsets": 3, "shuffled": True}
    post = quietly(quick, "blbb", bb.Linear("y ~ 0 + C(flag)"), rows, **options)
    assert post.diagnostics["rare"].value == 10
    assert summary(post)["estimate"].iloc[1] == pytest.approx(y[rows["flag"]].mean())


@both
def test_past_the_limit_the_levels_are_named(method, monkeypatch):
    monkeypatch.setattr("bbdask.methods.subsets.rare.MAX_KEPT", 1000)
    frame = people(ROWS).assign(town=lambda f: "town " + (f["site"] % 50).astype(str))
    with pytest.raises(bb.BBDaskError, match=r"up to 1,000 rows.*town = town \d.*lossless"):
        quick(method, bb.Linear("y ~ town"), frame, subset_size=300)


@both
def test_ignoring_rare_levels_reports_the_failures(method):
    options = {"subset_size": 300, "rare": "ignore"}
    post = warned("fit failed in", quick, method, CASES["level"][0], sparse(), **options)
    lost = post.draws.isnull().any("term").sum()
    each = 40 if method == "blbb" else 1
    assert post.diagnostics["failed_subsets"].value * each == lost > 0
    assert post.diagnostics["failed_fits"].value == lost
    assert "rare" not in post.diagnostics
