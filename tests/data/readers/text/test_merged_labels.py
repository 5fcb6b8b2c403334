"""Runs on labels that are one number."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bbdask as bb


@pytest.fixture
def path(tmp_path):
    versions = [f"1.{minor}" for minor in range(1, 61)] * 20
    frame = pd.DataFrame({"v": versions, "y": np.random.default_rng(0).normal(size=1200)})
    (tmp_path / "g=a").mkdir()
    frame.to_csv(tmp_path / "g=a" / "0.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(
    ("model", "options"),
    [(bb.Mean("y"), {"by": "v"}), (bb.Mean("y"), {"cluster": "v"}), (bb.Linear("y ~ C(v)"), {})],
)
def test_run_says_that_labels_were_merged(path, model, options):
    with pytest.warns(bb.BBDaskWarning, match="merges '1.1', '1.10'"):
        bb.lossless(model, path, draws=20, seed=0, **options)


def test_numbers_do_not_warn(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*merges")
        bb.lossless(bb.Linear("y ~ v"), path, draws=20, seed=0)


def test_shuffle_says_that_labels_were_merged(path, tmp_path_factory):
    with pytest.warns(bb.BBDaskWarning, match="merges '1.1', '1.10'"):
        bb.shuffle(path, tmp_path_factory.mktemp("store") / "s.zarr", seed=0)
