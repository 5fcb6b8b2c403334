"""With so many draws that Monte Carlo error is 0.25%, an sd is within 1.5% of the exact one."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import digamma, polygamma

import bbdask as bb
from tests.methods.support import quietly, summary

DRAWS = 80_000


def bucketed(functional, data, **options):
    post = quietly(bb.bucketed, functional, data, draws=DRAWS, seed=0, **options)
    assert post.method == "bucketed"
    assert post.diagnostics["buckets"].value < 0.01
    return summary(post)


def assert_like_lossless(functional, data, **options):
    got = bucketed(functional, data, **options)
    want = summary(quietly(bb.lossless, functional, data, draws=DRAWS, seed=1, **options))
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=0.015)
    for name, limit in (("mean", 0.02), ("lower", 0.06), ("upper", 0.06)):
        np.testing.assert_array_less(abs(got[name] - want[name]), limit * want["sd"])


def variance_of_mean(values):
    """Under Dirichlet(1, …, 1) weights (Rubin, 1981)."""
    return np.var(values) / (len(values) + 1)


def test_sorted_rows():
    values = np.sort(np.random.default_rng(0).lognormal(size=10**6))
    got = bucketed(bb.Mean(), values)
    assert got["sd"].item() == pytest.approx(variance_of_mean(values) ** 0.5, rel=0.015)


def test_rows_whose_period_is_the_number_of_buckets():
    values = np.sin(np.arange(10**6) * 2 * np.pi / 2**15)
    got = bucketed(bb.Mean(), values)
    assert got["sd"].item() == pytest.approx(variance_of_mean(values) ** 0.5, rel=0.015)


@pytest.mark.parametrize("where", ["first", "anywhere"])
def test_a_level_of_twenty_rows_in_a_million(where):
    rng = np.random.default_rng(0)
    rare = np.arange(10**6) < 20
    rare = rare if where == "first" else rng.permutation(rare)
    y = rng.exponential(size=len(rare)) * (1 + 4 * rare)
    got = bucketed(bb.Linear("y ~ rare"), {"y": y, "rare": 1.0 * rare})
    common = variance_of_mean(y[~rare])
    want = np.sqrt([common, common + variance_of_mean(y[rare])])
    np.testing.assert_allclose(got["sd"], want, rtol=0.015)


def test_a_rare_level_of_a_logistic_model():
    """A level's log odds is that of a Beta(events, others), with trigamma variances."""
    rare = np.arange(20_000) % 1000 == 0
    y = np.arange(len(rare)) % 100 < 2
    y[rare] = np.arange(20) < 5
    got = bucketed(bb.Logistic("y ~ 0 + C(rare)"), {"y": y, "rare": rare})
    counts = np.array([[y[rows].sum(), (~y[rows]).sum()] for rows in (~rare, rare)])
    sd = np.sqrt(polygamma(1, counts).sum(axis=1))
    np.testing.assert_allclose(got["sd"], sd, rtol=0.015)
    np.testing.assert_array_less(abs(got["mean"] - digamma(counts) @ [1, -1]), 0.015 * sd)


def test_gross_outliers():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 17_000))
    x[:3], y[3:6] = [300, -150, 80], [900, 700, -40]
    assert_like_lossless(bb.Linear("y ~ x"), {"x": x, "y": y})


@pytest.mark.parametrize("functional", [bb.Ratio("y", "v"), bb.Linear("y ~ x")], ids=repr)
def test_unequal_clusters(functional):
    rng = np.random.default_rng(0)
    sizes = np.append([3000, 1500], np.ceil(rng.lognormal(1, 1.2, 6000)).astype(int))
    firm = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(size=len(sizes))[firm] + rng.normal(size=len(firm))
    y = x + 0.3 * rng.normal(size=len(sizes))[firm] + rng.normal(size=len(firm))
    frame = pd.DataFrame({"firm": firm, "x": x, "y": y, "v": rng.uniform(1, 2, len(x))})
    assert_like_lossless(functional, frame, cluster="firm")
