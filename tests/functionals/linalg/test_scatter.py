from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bbdask.errors import FitError
from bbdask.functionals.linalg import products
from bbdask.functionals.linalg.means import Averages, weighted_mean
from bbdask.functionals.linalg.scatter import Scatter
from bbdask.rounds import add_all

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@given(
    seed=st.integers(0, 1000),
    cuts=st.sets(st.integers(1, 39), max_size=8),
    offset=st.sampled_from([0, 1e9]),
    zeros=st.integers(0, 30),
)
def test_any_split_merges_to_numpys_covariance(seed, cuts, offset, zeros):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(3, 40)) + offset
    weights = rng.exponential(size=40) * (np.arange(40) >= zeros)
    parts = list(zip(np.hsplit(data, sorted(cuts)), np.split(weights, sorted(cuts)), strict=True))
    scatter, averages = (add_all(kind.of(*part) for part in parts) for kind in (Scatter, Averages))
    want, error = np.cov(data - offset, aweights=weights, ddof=0), 1e-12 + 2e-15 * offset
    np.testing.assert_allclose(
        scatter.triangular.T @ scatter.triangular / scatter.weight, want, atol=error
    )
    np.testing.assert_allclose(averages.sd**2, np.diag(want), atol=error)
    for mean in (scatter.mean, averages.mean):
        np.testing.assert_allclose(mean, data @ weights / weights.sum(), atol=error, rtol=0)
    assert scatter.rows == 40 - zeros


@given(value=st.floats(-1e15, 1e15).filter(lambda v: abs(v) > 1e-100), rows=st.integers(1, 999))
def test_the_mean_of_a_constant_is_exact(value, rows):
    weights = np.random.default_rng(rows).exponential(size=rows)
    assert weighted_mean(np.full((1, rows), value), weights, weights.sum()) == value


def test_the_mean_under_an_offset_is_correctly_rounded():
    values = 1e9 + np.random.default_rng(0).normal(size=5000)
    want = float(sum(map(Fraction, values)) / 5000)
    assert weighted_mean(values[None], np.ones(5000), 5000.0) == want


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
def test_a_small_singular_value_keeps_its_digits(gap):
    x, z = np.random.default_rng(0).normal(size=(2, 50_000))
    data = np.array([x, x + gap * z])
    got = np.linalg.svd(Scatter.of(data, np.ones(50_000)).triangular, compute_uv=False)
    want = np.linalg.svd(data.T - data.mean(axis=1), compute_uv=False)
    np.testing.assert_allclose(got, want, rtol=1e-8)


def test_collinearity_names_only_the_terms_involved():
    a, b, c = np.random.default_rng(0).normal(size=(3, 100))
    scatter = Scatter.of(np.array([np.ones(100), a, b, c, 1e6 * a - c]), np.ones(100))
    scatter.require_full_rank(["one", "a", "b", "c"])
    with pytest.raises(FitError, match="'mix' is a linear combination of 'a', 'c';"):
        scatter.require_full_rank(["one", "a", "b", "c", "mix"])


@given(count=st.integers(1, 500), each=st.integers(1, 300))
def test_batches_cover_the_draws_once(count, each):
    runs = [range(count)[run] for run in products.batches(count, each, 1000)]
    assert [draw for run in runs for draw in run] == list(range(count))
    assert max(map(len, runs)) <= max(4, 1000 // each + 3)


def test_pair_products_unpack_to_outer_products():
    values = np.random.default_rng(0).normal(size=(4, 9)).astype(np.float32)
    got = products.unpack(products.pair_products(values).T, 4)
    np.testing.assert_array_equal(got, np.einsum("ir,jr->rij", values, values))


def test_a_singular_system_spoils_no_other():
    matrices = np.array([np.eye(2), np.ones((2, 2)), 2 * np.eye(2)])
    got = products.solve_each(matrices, np.ones((3, 2, 1)))[..., 0]
    np.testing.assert_array_equal(got, [[1, 1], [np.nan, np.nan], [0.5, 0.5]])


@pytest.mark.parametrize("size", [1, 3, 11])
def test_a_long_block_has_numpys_weighted_covariance(size):
    rng = np.random.default_rng(size)
    data = 1e6 + rng.normal(size=(size, size)) @ rng.normal(size=(size, 70_001))
    weights = rng.exponential(size=70_001) * (rng.random(70_001) < 0.9)
    got = Scatter.of(data, weights)
    want = np.atleast_2d(np.cov(data, aweights=weights, ddof=0))
    np.testing.assert_allclose(got.triangular.T @ got.triangular / got.weight, want, atol=1e-9)
    np.testing.assert_allclose(got.mean, np.average(data, axis=1, weights=weights), rtol=1e-13)
