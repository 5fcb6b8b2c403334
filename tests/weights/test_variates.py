"""The law of the weights. Each check has a false-alarm rate near 10⁻⁶, or is a 5-sigma one."""

import numpy as np
import pytest
from scipy import stats

from bbdask.weights.tiles import KeyedWeights, derive_key

ALARM, SIGMAS = 1e-6, 5
each_law = pytest.mark.parametrize("shape", [1, 1.01, 1.5, 4, 16, 630, 1e5])
each_route = pytest.mark.parametrize("shape", [1, 1.01, 4, 630])


def sample(shape, rows, draws, seed=0):
    units = np.arange(rows) if isinstance(rows, int) else rows
    weights = KeyedWeights(units.astype(np.uint64), derive_key(seed), shape)
    return weights.dense(np.arange(draws))


def assert_independent(left, right):
    """By correlations of the values and their squared deviations, and by a table of octiles."""
    left, right = left.ravel(), right.ravel()
    for a in (left, (left - left.mean()) ** 2):
        for b in (right, (right - right.mean()) ** 2):
            assert abs(np.corrcoef(a, b)[0, 1]) < SIGMAS / np.sqrt(len(a))
    row, column = (np.digitize(v, np.quantile(v, np.arange(1, 8) / 8)) for v in (left, right))
    table = np.bincount(8 * row + column, minlength=64).reshape(8, 8)
    assert stats.chi2_contingency(table).pvalue > ALARM


def test_the_check_of_independence_sees_a_slight_link_and_a_shared_radius():
    a, b, c = np.random.default_rng(0).normal(size=(3, 100_000))
    assert_independent(a, b)
    for left, right in [(a, b + 0.03 * a), (a * (1 + 0.15 * c), b * (1 + 0.15 * c))]:
        with pytest.raises(AssertionError):
            assert_independent(left, right)


@each_law
def test_each_of_a_counters_four_draws_has_the_gamma_distribution(shape):
    for lane in sample(shape, 500_000, 4):
        edges = stats.gamma(shape).ppf(np.linspace(0, 1, 201))
        assert stats.chisquare(np.histogram(lane, edges)[0]).pvalue > ALARM
        assert stats.kstest(lane[:50_000], stats.gamma(shape).cdf).pvalue > ALARM


@each_law
def test_the_first_four_moments(shape):
    z = (sample(shape, 40_000, 100).ravel() - shape) / np.sqrt(shape)
    power = np.ones_like(z)
    for expected in (0, 1, 2 / np.sqrt(shape), 3 + 6 / shape):
        power *= z
        assert abs(power.mean() - expected) < SIGMAS * power.std() / np.sqrt(len(z))


@each_law
def test_both_tails_out_to_one_in_a_million(shape):
    rows, draws, chances = 50_000, 1000, 10.0 ** -np.arange(3, 7)
    law, weights = stats.gamma(shape), KeyedWeights(np.arange(rows), derive_key(1), shape)
    lows, highs = law.ppf(chances) - shape, law.isf(chances) - shape
    below, above = np.float32([lows[0], highs[0]])
    far = np.concatenate(
        [
            tile[(tile <= below) | (tile >= above)]
            for slab in weights.slabs()
            for _, tile in weights.noise(slab, np.arange(draws))
        ]
    )
    counts = np.array([(far < lows[:, None]).sum(1), (far > highs[:, None]).sum(1)])
    least, most = stats.binom(rows * draws, chances).interval(1 - ALARM)
    assert ((least <= counts) & (counts <= most)).all(), counts
    assert law.sf(far.max() + shape) * rows * draws > ALARM
    assert far.min() >= -np.float32(shape)


@each_route
@pytest.mark.parametrize("lag", [1, 2, 8, 512])
def test_rows_are_independent(shape, lag):
    weights = sample(shape, 25_000, 8)
    assert_independent(weights[:, :-lag], weights[:, lag:])


@each_route
def test_draws_are_independent_within_and_between_fours(shape):
    # Draws 0 and 1, and 2 and 3, are the halves of a Box–Muller pair.
    weights = sample(shape, 150_000, 8)
    for a, b in [(0, 1), (2, 3), (0, 2), (0, 3), (1, 2), (1, 3), (3, 4), (0, 4), (1, 5), (3, 7)]:
        assert_independent(weights[a], weights[b])


@each_route
def test_sums_over_rows_and_over_draws_have_the_variance_of_independent_terms(shape):
    z = (sample(shape, 2000, 2000) - shape) / np.sqrt(shape)
    least, most = stats.chi2(2000).interval(1 - ALARM)
    for axis in (0, 1):
        assert least < (z.sum(axis) ** 2).sum() / 2000 < most


@each_route
def test_neighbouring_seeds_are_independent_also_when_shifted(shape):
    first, second = sample(shape, 25_000, 8, seed=1), sample(shape, 25_000, 8, seed=2)
    assert_independent(first, second)
    assert_independent(first[:, 1:], second[:, :-1])
    assert_independent(first[4:], second[:-4])


@each_route
@pytest.mark.parametrize("bit", [0, 32, 63])
def test_keys_one_bit_apart_are_independent(shape, bit):
    units, draws = np.arange(25_000), np.arange(8)
    assert_independent(*(KeyedWeights(units, key, shape).dense(draws) for key in (0, 1 << bit)))


@each_route
def test_units_that_differ_only_in_their_high_bits_are_independent(shape):
    low = np.arange(25_000, dtype=np.uint64)
    plain, high = sample(shape, low, 8), sample(shape, low << np.uint64(32), 8)
    assert_independent(high[:, :-1], high[:, 1:])
    assert_independent(plain[:, 1:], high[:, 1:])
    for bit in (32, 63):
        assert_independent(plain, sample(shape, low | np.uint64(1 << bit), 8))
