"""Small, seeded versions of the simulations in benchmarks/calibration.py and table1.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bbdask as bb

pytestmark = pytest.mark.filterwarnings("ignore::bbdask.errors.BBDaskWarning")
METHODS = pytest.mark.parametrize("method", [bb.blbb, bb.sdbb], ids=["blbb", "sdbb"])
LINE = bb.Linear("y ~ a + b")


def line(seed, rows):
    a, b, noise = np.random.default_rng(seed).normal(size=(3, rows))
    return pd.DataFrame({"a": a, "b": b, "y": a + b + noise})


@METHODS
@pytest.mark.parametrize("coverage", [0.02, 0.1, 1.0])
def test_intervals_of_means_are_calibrated(method, coverage):
    """Each column is a data set of its own, so 8 runs give 1,200 intervals."""
    errors = []
    for seed in range(8):
        values = np.random.default_rng(seed).normal(size=(5000, 150))
        size = min(500, int(2500 * coverage))
        post = method(bb.Mean(), values, coverage=coverage, subset_size=size, seed=seed)
        summary = post.summary()
        errors += list(summary["mean"] / (summary["upper"] - summary["lower"]) * 2 * 1.96)
    assert np.std(errors) == pytest.approx(1, abs=3.5 / np.sqrt(2 * len(errors)))
    assert 0.93 <= np.mean(np.abs(errors) < 1.96) <= 0.97


@METHODS
@pytest.mark.parametrize("model", [bb.Linear, bb.Logistic])
def test_regressions_that_stop_early_are_calibrated(method, model):
    """Each `by` group is a data set of its own. Without center_se, half of these would miss."""
    rng, groups = np.random.default_rng(0), 20
    x = rng.normal(size=(4, 4000 * groups))
    frame = pd.DataFrame(x.T, columns=list("abcd")).assign(g=np.arange(x.shape[1]) % groups)
    noise = rng.logistic(size=len(frame))
    frame["y"] = noise > -0.3 * x[0] if model is bb.Logistic else 0.3 * x[0] + noise
    options = {"by": "g", "coverage": 0.1, "subset_size": 200 * groups, "seed": 0}
    summary = method(model("y ~ a + b + c + d"), frame, **options).summary()
    truth = 0.3 * (summary.index.get_level_values("term") == "a")
    held = (summary["lower"] < truth) & (truth < summary["upper"])
    assert stats.binomtest(int(held.sum()), len(held), 0.95).pvalue > 0.005


def test_the_pooled_centre_mends_the_bias_in_the_papers_logistic_model():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(0.01 * rng.standard_t(3, (10_000, 25))).add_prefix("x")
    frame["y"] = rng.random(len(frame)) < special.expit(frame.sum(axis=1) - 0.24)
    model = bb.Logistic("y ~ .")
    exact = bb.asymptotic(model, frame).summary()

    def error(center):
        got = bb.blbb(model, frame, gamma=0.6, center=center, draws=30, seed=0).summary()
        return ((got["mean"] - exact["mean"]) / exact["sd"]).abs().mean()

    assert error("pooled") < 0.1
    assert error("average") > 0.3


@METHODS
def test_sound_data_seldom_warns(method):
    runs = [method(LINE, line(seed, 5000), gamma=0.7, draws=100, seed=seed) for seed in range(20)]
    assert sum(not post.diagnostics.ok for post in runs) <= 1


@METHODS
@pytest.mark.parametrize("fault", ["sorted", "outliers"])
def test_runs_that_are_far_off_warn(method, fault):
    warned = []
    for seed in range(10):
        frame = line(seed, 5000)
        if fault == "sorted":
            frame = frame.sort_values("y")
        else:
            frame.loc[: seed % 4, "a"] = 10 ** (1.5 + seed / 5)
        exact = bb.lossless(LINE, frame, seed=seed).summary()["sd"]
        post = method(LINE, frame, gamma=0.7, draws=100, shuffled=fault == "sorted", seed=seed)
        if fault == "sorted" or (post.summary()["sd"] / exact - 1).abs().max() > 0.2:
            warned.append(not post.diagnostics.ok)
    assert len(warned) >= 5
    assert all(warned)


@METHODS
@pytest.mark.parametrize("rare", [False, True], ids=["plain", "with kept rows"])
def test_quantiles_in_small_subsets_have_the_right_sd(method, rare):
    """The sd of a normal median is √(π/2n). Gamma weights would make it over 40% larger."""
    rows = 100_000
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=rows)})
    frame["odd"] = np.arange(rows) < 200
    model = bb.QuantileRegression("y ~ odd") if rare else bb.Quantile("y", 0.5)
    options = {"subsets": 150, "draws": 20} if method is bb.blbb else {"draws": 1500}
    post = method(model, frame, subset_size=400, seed=0, **options)
    sd = post.summary()["sd"]
    assert sd.iloc[0] == pytest.approx(np.sqrt(np.pi / 2 / rows), rel=0.08)
    if rare:
        exact = bb.lossless(model, frame, seed=0).summary()["sd"]
        assert sd.iloc[1] == pytest.approx(exact.iloc[1], rel=0.09)


@METHODS
def test_subsets_that_land_on_different_ties_warn(method):
    values = np.random.default_rng(0).permutation(np.arange(20_000) % 100 < 49).astype(float)
    post = method(bb.Quantile("x0", 0.5), values, subset_size=1000, draws=100, seed=0)
    assert post.diagnostics["ties"].status == "doubtful"
    settled = method(bb.Quantile("x0", 0.2), values, subset_size=1000, draws=100, seed=0)
    assert settled.diagnostics.ok
