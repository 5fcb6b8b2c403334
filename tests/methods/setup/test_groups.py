"""`by` with several columns."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from tests.methods.support import STRICT, assert_same, people, quick, quietly, summary

pytestmark = STRICT
BY = ["arm", "size"]


@cache
def segments():
    """Arm "a" has no small sites."""
    codes = np.where(people()["arm"] == "a", 1 + people()["site"] % 2, people()["site"] % 3)
    size = pd.Categorical.from_codes(codes, ["small", "medium", "large"], ordered=True)
    return people().assign(size=size, number=10 - codes, both=people()["arm"] + codes.astype(str))


@pytest.mark.parametrize("method", ["lossless", "blbb", "sdbb", "asymptotic"])
def test_the_groups_are_the_combinations_that_occur(method):
    got, want = (
        summary(quietly(quick, method, bb.Mean("y", "x"), segments(), by=by)) for by in (BY, "both")
    )
    assert got.index.names == ["arm", "size", "term"]
    assert got.index[:3].tolist() == [
        ("a", "medium", "y"),
        ("a", "medium", "x"),
        ("a", "large", "y"),
    ]
    np.testing.assert_array_equal(got.values, want.values)


@cache
def posterior():
    return quick("lossless", bb.Mean("y"), segments(), by=BY)


def test_each_column_is_a_dim():
    draws = posterior().draws
    assert draws.dims == ("draw", "term", "arm", "size")
    assert draws["size"].values.tolist() == ["small", "medium", "large"]
    assert draws.sel(arm="a", size="small").isnull().all()
    assert draws.sel(arm="b", size="small").mean() == pytest.approx(
        posterior().summary().loc[("b", "small", "y"), "mean"]
    )
    numbers = quick("lossless", bb.Mean("y"), segments(), by=("arm", "number")).draws["number"]
    assert numbers.values.tolist() == [8, 9, 10]
    assert quick("lossless", bb.Mean("y"), segments(), by=["arm"]).options["by"] == "arm"


def test_apply_keeps_the_dims_that_are_left():
    doubled = posterior().apply(lambda d: 2 * d).summary()
    pd.testing.assert_series_equal(
        doubled["sd"].sort_index(), 2 * posterior().summary()["sd"].sort_index()
    )
    sizes = ["medium", "large"]
    lift = posterior().apply(lambda d: (d.sel(arm="b") - d.sel(arm="a")).sel(size=sizes))
    assert lift.summary().index.tolist() == [("medium", "y"), ("large", "y")]
    assert posterior().apply(lambda d: d.mean("size")).summary().index.names == ["arm", "term"]


def test_files_history_and_plots(tmp_path):
    posterior().save(tmp_path / "saved")
    loaded = bb.load(tmp_path / "saved")
    assert_same(loaded, posterior())
    assert_same(bb.lossless(bb.Mean("y"), segments(), **loaded.options), posterior())
    assert loaded.history["group"][0] == ("a", "medium")
    assert loaded.to_xarray()["theta"].dims == ("chain", "draw", "term", "arm", "size")
    labels = loaded.plot(groups=("b", "large")).axes[0].get_yticklabels()
    assert any("arm=b, size=large" in label.get_text() for label in labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": []}, "at least one column"),
        ({"by": ["arm", "arm"]}, "each once"),
        ({"by": ["arm", 1]}, "must be a string"),
        ({"by": ["arm", "user"]}, r"by=\['arm', 'user'\] has more than 1,000"),
        ({"by": ["arm", "site"], "cluster": "site"}, "is also the cluster"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.lossless(bb.Mean("y"), segments(), **options)
