import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bbdask as bb
from bbdask import rounds
from bbdask.errors import FitError
from bbdask.functionals.protocol import Block, Layout
from bbdask.functionals.quantile import order_statistics
from bbdask.functionals.quantile import quantiles as quantile
from bbdask.functionals.quantile.quantiles import Quantile
from bbdask.weights.tiles import AtomWeights, KeyedWeights

LAYOUT = Layout({"terms": ("x",)})
LEVELS = [0.9, 0.001, 0.5, 0.25]


def chunked(values, chunks=1, units=None, **options):
    units = np.arange(len(values)) if units is None else units
    whole = Block(np.array([values], float), KeyedWeights(units.astype(np.uint64), 5, **options))
    return [
        whole.take(rows) for rows in np.array_split(np.arange(len(values)), chunks) if len(rows)
    ]


def fitted(blocks, levels):
    return rounds.run_here(Quantile("x", levels).fit(LAYOUT), blocks)


def assert_matches_numpy(blocks, levels=LEVELS, draws=np.arange(12), atoms=()):  # noqa: B008
    fit, everything = fitted(blocks, levels), [*blocks, *atoms]
    values = np.concatenate([block.data[0] for block in everything])

    def refit(weights):
        return np.quantile(values, levels, weights=weights, method="inverted_cdf")

    # The fit forgives rounding where the CDF meets a level exactly, and NumPy does not.
    mean = np.concatenate([block.weights.mean for block in everything])
    plain = np.quantile(values, np.array(levels) - 1e-10, weights=mean, method="inverted_cdf")
    np.testing.assert_array_equal(fit.estimate, plain)
    weights = np.hstack([block.weights.dense(draws) for block in everything])
    roots = rounds.run_here(fit.roots(draws), everything)
    np.testing.assert_array_equal(roots, np.array([refit(w) for w in weights]) - plain)
    return roots


rng = np.random.default_rng(0)
N = 50_000
NORMAL = rng.normal(size=N)
CASES = {
    "normal": (NORMAL, {}),
    "sorted": (np.sort(NORMAL), {}),
    "offset": (1e9 + NORMAL, {}),
    "five values": (np.arange(N) % 4 + (np.arange(N) < 50) * 9, {}),
    "half zeros": (np.maximum(NORMAL, 0), {}),
    "subset": (NORMAL[:900], {"shape": 37.3}),
    "clusters": (np.sort(NORMAL), {"units": np.arange(N) // 5000}),
    "sampling weights": (NORMAL, {"scale": rng.lognormal(0, 2, N) * (np.arange(N) > N // 5)}),
    "one row": (NORMAL[:1], {}),
}


@pytest.mark.parametrize("chunks", [1, 7])
@pytest.mark.parametrize("case", CASES)
def test_every_draw_is_numpys_weighted_quantile(case, chunks):
    values, options = CASES[case]
    assert_matches_numpy(chunked(values, chunks, **options))


@pytest.mark.parametrize("case", CASES)
def test_still_exact_when_little_may_be_held(case, monkeypatch):
    monkeypatch.setattr(order_statistics, "MAX_VALUES", 128)
    monkeypatch.setattr(quantile, "MAX_ROWS", 100)
    values, options = CASES[case]
    assert_matches_numpy(chunked(values, 5, **options), draws=np.array([1, 2, 7, 30, 31]))


@given(
    st.lists(st.integers(-3, 3) | st.floats(-1e6, 1e6), min_size=1, max_size=40),
    st.integers(1, 5),
    st.integers(1, 99),
)
def test_small_samples_of_any_shape(values, chunks, percent):
    assert_matches_numpy(chunked(values, chunks), [percent / 100], np.arange(4))


def test_a_prior_may_carry_a_draw_beyond_the_data():
    owners = np.repeat(np.arange(12), 20)
    mass = np.random.default_rng(1).gamma(owners + 0.5)
    atoms = Block(10 + NORMAL[None, :240], AtomWeights(owners, mass))
    roots = assert_matches_numpy(chunked(NORMAL[:200], 3), atoms=[atoms])
    assert roots[-1, 2] > 5


def test_the_posterior_is_the_binomial_closed_form():
    rows, level, draws = 60, 0.3, 20_000
    blocks = chunked(np.arange(rows), 4)
    fit = fitted(blocks, level)
    ranks = fit.estimate + rounds.run_here(fit.roots(np.arange(draws)), blocks)[:, 0]
    found = (ranks[:, None] <= np.arange(rows)).mean(axis=0)
    # Kolmogorov's 0.1% point. An sd that is 10% off moves the CDF by 0.023.
    assert (
        np.abs(found - stats.binom.cdf(np.arange(rows), rows - 1, level)).max() < 1.95 / draws**0.5
    )


@pytest.mark.parametrize("shape", [1.0, 3.7])
def test_rounding_does_not_move_a_level_that_is_met_exactly(shape):
    fit = fitted(chunked(np.arange(1, 101), 10, shape=shape), np.arange(1, 100) / 100)
    np.testing.assert_array_equal(fit.estimate, np.arange(1, 100))


def test_tied_rows_are_never_fetched():
    blocks = chunked(np.arange(N) % 4, 3)
    requests = []

    def answer(request):
        requests.append(request)
        return rounds.answer_here(request, blocks)

    roots = rounds.run(fitted(blocks, 0.5).roots(np.arange(40)), answer)
    assert set(roots[:, 0]) == {0, 1}
    assert len(requests) == 1


def test_a_constant_column_has_no_spread():
    summary = bb.lossless(bb.Quantile("x", 0.3), {"x": np.full(50, 0.1)}, seed=0).summary()
    assert summary.loc["x q0.3", ["sd", "lower", "upper"]].tolist() == [0, 0.1, 0.1]


def test_levels_keep_their_order_and_the_callers_list():
    levels = [0.75, 0.5, 0.25]
    fit = fitted(chunked(np.arange(1, 101)), levels)
    assert dict(zip(fit.terms, fit.estimate, strict=True)) == {
        "x q0.75": 75,
        "x q0.5": 50,
        "x q0.25": 25,
    }
    assert levels == [0.75, 0.5, 0.25]


@pytest.mark.parametrize(
    ("q", "message"),
    [
        (0, "strictly between"),
        (1, "strictly between"),
        ([0.5, 95], "but is 95"),
        (float("nan"), "strictly between"),
        ([], "empty"),
        ([0.5, 0.1, 0.5], "'0.5' more than once"),
        ("median", "must be a number"),
        (None, "must be a number"),
    ],
)
def test_bad_levels_are_refused(q, message):
    with pytest.raises(bb.BBDaskError, match=message):
        Quantile("x", q)


def test_rows_without_weight_cannot_be_fitted():
    with pytest.raises(FitError, match="weight of zero"):
        fitted(chunked(NORMAL[:10], scale=np.zeros(10)), 0.5)


def test_both_covariances_are_near_the_normal_closed_form():
    levels, blocks = np.array([0.75, 0.5]), chunked(NORMAL, 3)
    fit = fitted(blocks, levels)
    density = stats.norm.pdf(stats.norm.ppf(levels))
    want = np.array([[3 / 16, 1 / 8], [1 / 8, 1 / 4]]) / np.outer(density, density) / N
    influence = np.hstack(list(map(rounds.run_here(fit.influence(), blocks), blocks)))
    # A density from 2,500 rows is good to 2%, and so a variance to 4%.
    np.testing.assert_allclose(influence @ influence.T, want, rtol=0.12)
    np.testing.assert_allclose(rounds.run_here(fit.model_covariance(), blocks), want, rtol=0.12)


@pytest.mark.parametrize("values", [NORMAL.round(1), np.ones(100)])
def test_ties_leave_no_normal_approximation(values):
    blocks = chunked(values)
    fit = fitted(blocks, 0.5)
    assert rounds.run_here(fit.influence(), blocks) is None
    with pytest.raises(FitError, match="tie"):
        rounds.run_here(fit.model_covariance(), blocks)
