import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import bbdask as bb
from bbdask import rounds
from bbdask.errors import FitError
from bbdask.functionals.protocol import Block, Layout
from bbdask.functionals.quantile import band as quantile_band
from bbdask.functionals.quantile import draws as quantile_draws
from bbdask.functionals.quantile import search as quantile_search
from bbdask.functionals.quantile import ties
from bbdask.functionals.quantile.regression import QuantileRegression
from bbdask.weights.tiles import AtomWeights, KeyedWeights

DRAWS = np.array([0, 1, 2, 9])


def chunked(variables, chunks=1, units=None, **options):
    data = np.array(variables, float)
    rows = np.arange(data.shape[1])
    units = rows if units is None else units
    whole = Block(data, KeyedWeights(units.astype(np.uint64), 11, **options))
    return [whole.take(part) for part in np.array_split(rows, chunks)]


def fitted(blocks, level, start=None):
    terms = tuple(f"x{i}" for i in range(len(blocks[0].data) - 1))
    layout = Layout({"terms": terms, "outcome": ("y",)})
    return rounds.run_here(QuantileRegression("y ~ x", level).fit(layout, start), blocks)


def solutions(blocks, level, draws=DRAWS, atoms=()):
    """The estimate, and below it the draws."""
    fit = pickle.loads(pickle.dumps(fitted(blocks, level)))
    roots = rounds.run_here(fit.roots(draws), [*blocks, *atoms])
    return np.vstack([fit.estimate, fit.estimate + roots])


def assert_optimal(found, blocks, level, draws=DRAWS):
    data = np.hstack([block.data for block in blocks])
    weights = np.hstack([np.vstack([b.weights.mean, b.weights.dense(draws)]) for b in blocks])
    for coefficients, w in zip(found, weights, strict=True):
        bounds = np.column_stack([(level - 1) * w, level * w])
        dual = linprog(-data[-1], A_eq=data[:-1], b_eq=np.zeros(len(data) - 1), bounds=bounds)
        residuals = data[-1] - coefficients @ data[:-1]
        loss = w @ (residuals * (level - (residuals < 0)))
        assert loss == pytest.approx(-dual.fun, rel=1e-10, abs=1e-9)


def cases(n):
    rng = np.random.default_rng(n)
    one, row, x, e = np.ones(n), np.arange(n), *rng.normal(size=(2, n))
    half, cluster = row % 2, rng.integers(12, size=n)
    dummies = np.eye(4)[rng.integers(4, size=n)].T
    return {
        "plain": ([one, *rng.normal(size=(5, n)), e], {}),
        "sorted": ([one, np.sort(x), np.sort(x) + e], {}),
        "unequal spreads": ([one, half, half * x, e * (1 + 1e3 * half)], {}),
        "heavy tails": ([one, *rng.standard_cauchy((2, n))], {}),
        "counts on dummies": ([one, half, *dummies[1:], rng.integers(4, size=n)], {}),
        "a gap in one group": ([one, half, np.where(half, row // 2 % 2 * 100, e)], {}),
        "mostly zeros": ([one, x, np.maximum(e - 0.1, 0)], {}),
        "exact fit": ([one, x, 0.1 + 0.3 * x], {}),
        "rare levels": ([one, x, row == 0, (row > 0) & (row < 5), e + 50 * (row < 5)], {}),
        "no intercept": ([half * x, (1 - half) * (x > 0), e], {}),
        "clusters": ([one, x, cluster % 2, e + cluster / 4], {"units": cluster}),
        "sampling weights": ([one, x, e], {"scale": rng.lognormal(0, 2, n) * (row > n // 3)}),
        "subset": ([one, x, half, e], {"shape": 123.4}),
    }


CASES = cases(1500)


@pytest.fixture
def little_memory(monkeypatch):
    """Take the paths of a large table: sampled bands, and weights summed where they lie."""
    monkeypatch.setattr(quantile_search, "SAMPLE_ROWS", 64)
    monkeypatch.setattr(quantile_draws, "MAX_MEMBERS", 50)


@pytest.mark.parametrize("level", [0.5, 0.93])
@pytest.mark.parametrize("case", CASES)
def test_every_draw_solves_the_linear_program(case, level):
    variables, options = CASES[case]
    blocks = chunked(variables, **options)
    assert_optimal(solutions(blocks, level), blocks, level)


@pytest.mark.parametrize("level", [0.5, 0.93])
@pytest.mark.parametrize("case", CASES)
def test_chunks_memory_and_other_draws_change_nothing(case, level, request):
    variables, options = cases(6000)[case]
    want = solutions(chunked(variables, **options), level, np.arange(40))[[0, *(1 + DRAWS)]]
    request.getfixturevalue("little_memory")
    found = solutions(chunked(variables, 5, **options), level)
    np.testing.assert_allclose(found, want, rtol=1e-9, atol=1e-11, equal_nan=False)


@pytest.mark.parametrize("case", CASES)
def test_a_band_that_is_far_too_narrow_is_widened(case, monkeypatch):
    variables, options = CASES[case]
    blocks = chunked(variables, 2, **options)
    want, inverse_hessian = solutions(blocks, 0.5), quantile_search._inverse_hessian
    monkeypatch.setattr(quantile_search, "SAMPLE_ROWS", 64)
    monkeypatch.setattr(
        quantile_search, "_inverse_hessian", lambda *given: inverse_hessian(*given) / 1000
    )
    monkeypatch.setattr(quantile_search, "_refined", lambda inverse_hessian, *_: inverse_hessian)
    np.testing.assert_allclose(solutions(blocks, 0.5), want, 1e-9, 1e-11, equal_nan=False)


def test_a_draw_that_is_not_solved_is_nan(monkeypatch):
    blocks, inverse_hessian = chunked(CASES["plain"][0]), quantile_search._inverse_hessian
    monkeypatch.setattr(
        quantile_search, "_inverse_hessian", lambda *given: inverse_hessian(*given) / 1000
    )
    monkeypatch.setattr(quantile_draws, "MAX_WIDENINGS", 1)
    assert np.isnan(solutions(blocks, 0.5)[1:]).all()


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(4, 30), st.sampled_from([0.01, 0.25, 0.5, 0.8]))
def test_small_degenerate_problems(seed, rows, level):
    variables = np.random.default_rng(seed).integers(3, size=(4, rows))
    variables[0], variables[1:3, :3] = 1, [[0, 1, 0], [0, 0, 1]]
    blocks = chunked(variables, 2)
    found = solutions(blocks, level)
    assert_optimal(found, blocks, level)
    elsewhere = fitted(chunked(variables[:, ::-1]), level, start=np.array([5.0, -3, 2]))
    np.testing.assert_allclose(elsewhere.estimate, found[0], atol=1e-12)


def test_a_prior_may_move_draws_far():
    rng, owners = np.random.default_rng(2), np.repeat(np.arange(10), 30)
    data = np.array([np.ones(300), rng.normal(size=300), 20 + rng.normal(size=300)])
    atoms = Block(data, AtomWeights(owners, rng.gamma(0.1 + 7 * owners)))
    blocks = chunked(CASES["sorted"][0], 3)
    found = solutions(blocks, 0.5, atoms=[atoms])
    assert_optimal(found, [*blocks, atoms], 0.5)
    assert found[-1, 0] > 10


def test_rare_rows_beside_a_subset():
    variables, _ = CASES["rare levels"]
    blocks = chunked(np.array(variables)[:, 5:], shape=300.0)
    blocks += chunked(np.array(variables)[:, :5], units=np.arange(5000, 5005))
    assert_optimal(solutions(blocks, 0.7), blocks, 0.7)


@pytest.mark.parametrize("level", [0.25, 0.5])
def test_an_intercept_alone_is_the_inverse_cdf(level):
    values = np.arange(1.0, 101)
    blocks = chunked([np.ones(100), values])
    weights = [np.ones(100), *blocks[0].weights.dense(DRAWS)]
    want = [np.quantile(values, level, weights=w, method="inverted_cdf") for w in weights]
    np.testing.assert_array_equal(solutions(blocks, level)[:, 0], want)


def test_coefficients_that_ties_hold_still_have_no_spread():
    row = np.arange(30_000)
    outcome = np.where(row % 2, 1 + row // 2 % 4, row // 2 % 3)
    found = solutions(chunked([row >= 0, row % 2, outcome], 3), 0.5, np.arange(40))
    assert set(found[:, 0]) == {1}
    assert set(found[:, 1]) == {1, 2}


def test_offsets_years_and_timestamps_are_harmless():
    rng = np.random.default_rng(3)
    one, year, seconds = np.ones(4000), rng.integers(-15, 15, 4000), rng.integers(0, 10**6, 4000)
    outcome = (rng.normal(size=4000) + 0.1 * year + 1e9) - 1e9
    draws = np.arange(40)
    want = solutions(chunked([one, year, year**2, seconds, outcome]), 0.3, draws)[:, 2:]
    shifted = [one, year + 2005, (year + 2005) ** 2, seconds + 1.7e9, outcome + 1e9]
    found = solutions(chunked(shifted, 3), 0.3, draws)[:, 2:]
    assert (np.abs(found - want) < 1e-3 * want.std(axis=0)).all()


def test_the_size_of_an_outlier_does_not_matter():
    one, x, y = CASES["sorted"][0]
    mild, gross = (np.where(np.arange(len(y)) % 300, y, size) for size in (1e2, 1e15))
    want = solutions(chunked([one, x, mild]), 0.5)
    np.testing.assert_allclose(solutions(chunked([one, x, gross]), 0.5), want, rtol=1e-10)


def test_tied_rows_count_once_against_the_memory_limit(monkeypatch, little_memory):
    blocks = chunked(cases(6000)["counts on dummies"][0], 3)
    want = solutions(blocks, 0.5)
    monkeypatch.setattr(ties, "MAX_CELLS", 500)
    np.testing.assert_array_equal(solutions(blocks, 0.5), want)


@pytest.mark.parametrize("case", ["mostly zeros", "clusters"])
def test_a_band_past_the_limit_is_refused(case, monkeypatch, little_memory):
    monkeypatch.setattr(ties, "MAX_CELLS", 16_000)
    variables, options = cases(6000)[case]
    with pytest.raises(bb.BBDaskError, match="in memory"):
        solutions(chunked(variables, 3, **options), 0.3, np.arange(40))


def test_collinear_terms_are_named():
    one, x, y = CASES["sorted"][0]
    with pytest.raises(FitError, match="'x2' is a linear combination of 'x0', 'x1'"):
        fitted(chunked([one, x, one + x, y]), 0.5)


@pytest.mark.parametrize("q", [0, 1.0, 90, [0.1, 0.9], "0.5"])
def test_bad_levels_are_refused(q):
    with pytest.raises(bb.BBDaskError, match="q must"):
        QuantileRegression("y ~ x", q)


@pytest.mark.parametrize("level", [0.5, 0.8])
def test_covariances_match_statsmodels(level):
    rng = np.random.default_rng(4)
    data = np.array([np.ones(40_000), *rng.uniform(size=(2, 40_000)), rng.normal(size=40_000)])
    blocks, model = chunked(data, 3), sm.QuantReg(data[-1], data[:-1].T)
    fit = fitted(blocks, level)
    covariance = rounds.run_here(fit.model_covariance(), blocks)
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, model.fit(level, "iid").bse, rtol=2e-3)
    influence = np.hstack(list(map(rounds.run_here(fit.influence(), blocks), blocks)))
    # statsmodels pools the density over x. Powell's slopes in x add about 2.5% of noise.
    np.testing.assert_allclose(np.linalg.norm(influence, axis=1), model.fit(level).bse, rtol=0.07)


def test_the_sandwich_allows_for_unequal_spreads():
    group = np.arange(60_000) % 2
    outcome = np.random.default_rng(5).normal(size=len(group)) * (1 + group)
    blocks = chunked([1 - group, group, outcome])
    influence = rounds.run_here(fitted(blocks, 0.5).influence(), blocks)(blocks[0])
    want = np.sqrt(np.pi / 2 / 30_000) * np.array([1, 2])
    np.testing.assert_allclose(np.linalg.norm(influence, axis=1), want, rtol=0.08)


def test_ties_leave_no_normal_approximation():
    blocks = chunked(CASES["counts on dummies"][0])
    fit = fitted(blocks, 0.4)
    assert rounds.run_here(fit.influence(), blocks) is None
    with pytest.raises(FitError, match="tie"):
        rounds.run_here(fit.model_covariance(), blocks)


def test_a_rows_residual_is_the_same_wherever_it_lies():
    """A residual within rounding of zero would otherwise change side between sweeps."""
    rng = np.random.default_rng(6)
    data, plane = rng.normal(size=(9, 300)), quantile_band.Plane(rng.normal(size=8))
    alone = [plane.untied(data[:, [row]])[0] for row in range(300)]
    np.testing.assert_array_equal(plane.untied(data), alone)
