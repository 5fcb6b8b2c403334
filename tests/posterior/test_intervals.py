import numpy as np
import pytest
from scipy import optimize, stats


@pytest.mark.parametrize("subsets", [1, 200, 10_000])
def test_hdi_of_a_gamma(make, subsets):
    law = stats.gamma(4)
    tail = optimize.minimize_scalar(lambda p: law.ppf(p + 0.9) - law.ppf(p), bounds=(0, 0.1)).x
    roots = law.rvs(100_000, random_state=0)
    got = make(roots, subset_sizes=np.full(subsets, 9)).interval(0.9, "hdi").iloc[0]
    assert got.tolist() == pytest.approx(law.ppf([tail, tail + 0.9]), abs=0.1)
    assert law.cdf(got["upper"]) - law.cdf(got["lower"]) == pytest.approx(0.9, abs=0.004)


def test_hdi_from_subsets_of_a_hundred_draws_holds_its_level(make, normal):
    got = make(normal((2000, 200)), subset_sizes=np.full(20, 9)).interval(kind="hdi")
    held = stats.norm.cdf(got["upper"]) - stats.norm.cdf(got["lower"])
    assert held.mean() == pytest.approx(0.95, abs=0.002)


@pytest.mark.parametrize("fields", [{}, {"subset_sizes": np.full(400, 9)}, {"normal_sd": [1, 50]}])
def test_simultaneous_band_of_independent_terms_is_sidaks(make, normal, fields):
    post = make(normal((40_000, 3, 2)) * [1, 50], by="g", groups=(1, 2, 3), **fields)
    half = stats.norm.ppf((1 + 0.95 ** (1 / 6)) / 2) * np.tile([1, 50], 3)
    np.testing.assert_allclose(post.interval(kind="simultaneous"), np.c_[-half, half], rtol=0.02)


def test_copies_of_a_term_do_not_widen_the_band(make, normal):
    got = make(normal((40_000, 1)) * [1, 1, -1]).interval(kind="simultaneous")
    np.testing.assert_allclose(got.abs(), 1.96, rtol=0.02)


@pytest.mark.parametrize("kind", ["equal", "hdi", "simultaneous"])
def test_every_kind_includes_the_centres_error(make, normal, kind):
    roots = np.exp(normal((1000, 2)) / 3)
    mean = roots.mean(0)[:, None]
    exact, rough = (make(roots, center_ratio=r).interval(kind=kind) for r in (0, np.sqrt(3)))
    np.testing.assert_allclose(rough - mean, 2 * (exact - mean))
