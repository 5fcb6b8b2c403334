"""SDBB's shortcut for least squares: the same draws as the rounds, whatever the batches."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr

import bbdask as bb
from bbdask.methods.subsets import batches, fitter
from tests.methods.support import (
    assert_same,
    design,
    least_squares,
    people,
    quietly,
    roots,
    summary,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@cache
def rows():
    frame, rng = people().copy(), np.random.default_rng(0)
    frame["holed"] = frame["z"].where(rng.random(len(frame)) < 0.7)
    frame["sparse"] = frame["w"] * (rng.random(len(frame)) < 0.6)
    frame["level"] = np.where(np.arange(len(frame)) % 200, frame["arm"], "rare")
    return frame.assign(stamp=1e9 + frame["x"], twin=frame["x"] + 1e-5 * frame["z"])


def run(formula, data=None, **options):
    options = {"subset_size": 200, "draws": 30, "seed": 1, **options}
    return quietly(bb.sdbb, bb.Linear(formula), rows() if data is None else data, **options)


@pytest.fixture
def by_rounds(monkeypatch):
    """The numbers of the subsets that the shortcut left to the rounds."""
    numbers, work = [], fitter.SubsetFitter.work

    def counted(self, batch, *rest):
        numbers.extend(each.number for each in batch)
        return work(self, batch, *rest)

    monkeypatch.setattr(fitter.SubsetFitter, "work", counted)
    return numbers


def assert_agree(got, want):
    sd = summary(want)["sd"].values
    assert (np.abs(roots(got) - roots(want)) < 0.001 * sd).all()
    for column in ("estimate", "center_se"):
        assert (
            np.abs(summary(got)[column].values - summary(want)[column].values) < 0.001 * sd
        ).all()
    assert got.sample_coverage == want.sample_coverage


CASES = {
    "plain": ("y ~ x + d + log(v)", {}),
    "no slope": ("y ~ 1", {}),
    "average": ("y ~ x", {"center": "average"}),
    "missing": ("y ~ x + holed", {}),
    "zero weights": ("y ~ x * arm", {"weights": "sparse"}),
    "clusters": ("y ~ x + holed", {"cluster": "site", "weights": "w", "subset_size": 50}),
    "kept rows": ("y ~ x + level + holed", {"weights": "w"}),
    "offset": ("y ~ stamp", {}),
    "every row": ("y ~ x", {"subset_size": 2400}),
}


@pytest.mark.parametrize(("formula", "options"), CASES.values(), ids=CASES)
def test_the_shortcut_gives_what_the_rounds_do(formula, options, by_rounds, monkeypatch):
    got = run(formula, **options)
    assert not by_rounds
    monkeypatch.setattr(batches, "MAX_SUBSETS", 1)
    assert_same(run(formula, **options), got)
    monkeypatch.setattr(bb.Linear, "shortcut", lambda self, layout: None)
    assert_agree(got, run(formula, **options))
    assert len(by_rounds) == 30


def test_draws_are_plain_refits_under_the_same_weights():
    def refit(frame, w):
        return least_squares(design(frame, "x", "d"), frame["y"], w)

    got = run("y ~ x + d", center="average")
    want = quietly(bb.sdbb, bb.Statistic(refit), rows()[["x", "d", "y"]], **got.options)
    np.testing.assert_allclose(roots(got), roots(want), atol=1e-5 * roots(want).std())
    np.testing.assert_allclose(summary(got)["estimate"], summary(want)["estimate"], rtol=1e-10)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + twin", {}),
        ("I(2 * x + 1e-6 * z) ~ x", {}),
        ("y ~ 0 + Intercept + x", {}),
        ("y ~ x + level", {"rare": "ignore"}),
        ("y ~ x", {"subset_size": 3, "weights": "sparse"}),
    ],
)
def test_hard_subsets_are_left_to_the_rounds(formula, options, by_rounds, monkeypatch):
    data = rows().assign(Intercept=rows()["v"].round())
    got = run(formula, data, **options)
    assert by_rounds
    monkeypatch.setattr(bb.Linear, "shortcut", lambda self, layout: None)
    want = run(formula, data, **options)
    np.testing.assert_allclose(got.draws, want.draws, rtol=1e-4, atol=1e-6)
    assert got.diagnostics.keys() == want.diagnostics.keys()


@pytest.mark.parametrize("source", ["parquet", "dask", "zarr"])
def test_the_source_makes_no_difference(source, tmp_path):
    frame, data = rows()[["x", "y", "arm"]], tmp_path / f"rows.{source}"
    if source == "parquet":
        frame.to_parquet(data, row_group_size=500)
    elif source == "zarr":
        data = bb.shuffle(frame, data, subset_size=300, seed=0)
        frame = xr.open_zarr(tmp_path / "rows.zarr").to_dataframe()
    else:
        data = dd.from_pandas(frame, npartitions=5)
    assert_agree(run("y ~ x + arm", data, shuffled=True), run("y ~ x + arm", frame, shuffled=True))
