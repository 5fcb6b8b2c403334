"""MEstimator against closed forms, SciPy and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import least_squares
from scipy.special import expit

from bbdask.errors import FitError, InputError, InputTypeError
from bbdask.functionals.custom.m_estimator import MEstimator
from bbdask.functionals.protocol import Block, Layout
from bbdask.rounds import run_here
from bbdask.weights.tiles import AtomWeights, KeyedWeights

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROWS, DRAWS = 300, np.arange(24)
_rng = np.random.default_rng(0)
X, NOISE = _rng.normal(size=ROWS), _rng.standard_t(3, ROWS)
YEAR, COIN = _rng.integers(1990, 2020, ROWS) * 1.0, 1.0 * (_rng.random(ROWS) < expit(X))


def block(units=None, shape=1.0, scale=None, **columns):
    frame = pd.DataFrame(columns)
    units = np.arange(len(frame)) if units is None else units
    return Block(frame, KeyedWeights(units.astype(np.uint64), 7, shape, scale))


def fitted(score, start, blocks, guess=None):
    return run_here(MEstimator(score, start).fit(Layout(), guess), blocks)


def assert_exact(score, start, blocks, refit, prior=()):
    """`refit(values, weights)` is the independent answer."""
    fit, blocks = fitted(score, start, blocks), [*blocks, *prior]
    values = pd.concat([b.data for b in blocks]).to_numpy()
    want = np.array([refit(values, w) for w in np.hstack([b.weights.dense(DRAWS) for b in blocks])])
    got = fit.estimate + run_here(fit.roots(DRAWS), blocks)
    assert (np.abs(got - want) / want.std(axis=0)).max() < 5e-4
    plain = refit(values, np.concatenate([b.weights.mean for b in blocks]))
    assert (np.abs(fit.estimate - plain) / want.std(axis=0)).max() < 1e-4


def parts(values):
    """The design, with a constant, and the outcome, which is the last column."""
    values = np.asarray(values)
    return np.c_[np.ones(len(values)), values[:, :-1]], values[:, -1]


def moments(frame, theta):
    gap = frame["x"].to_numpy() - theta[0]
    return np.c_[gap, gap**2 - theta[1]]


def weighted_moments(values, weights):
    x = values[:, 0] - values[0, 0]
    mean = np.average(x, weights=weights)
    return np.array([values[0, 0] + mean, np.average((x - mean) ** 2, weights=weights)])


def huber(frame, theta):
    x, y = parts(frame)
    return x * np.clip(y - x @ theta, -1, 1)[:, None]


def huber_fit(values, weights):
    x, y = parts(values)
    basis, triangle = np.linalg.qr(x)

    def loss(squares):
        size = np.sqrt(np.maximum(squares, 1))
        rho = [np.where(size > 1, 2 * size - 1, squares), 1 / size, (size > 1) / (-2 * size**3)]
        return np.array(rho) * weights

    residual = y - basis @ (basis.T @ y)
    tight = {"xtol": 1e-14, "ftol": 1e-15, "gtol": 1e-14}
    found = least_squares(
        lambda b: basis @ b - residual,
        np.ones(x.shape[1]),
        lambda b: basis.copy(),
        loss=loss,
        **tight,
    )
    return np.linalg.solve(triangle, found.x + basis.T @ y)


def logistic(frame, theta):
    x, y = parts(frame)
    return x * (y - expit(x @ theta))[:, None]


def logistic_fit(values, weights):
    x, y = parts(values)
    size = np.abs(x).max(axis=0)
    return (
        sm.GLM(y, x / size, sm.families.Binomial(), var_weights=weights).fit(tol=1e-12).params
        / size
    )


@pytest.mark.parametrize(
    "x", [X, 1e-9 * (X + 3), 1e9 * X, X + 1e9], ids=["x", "tiny", "huge", "far"]
)
def test_a_mean_and_variance_at_any_scale(x):
    assert_exact(moments, [0, 1], [block(x=x)], weighted_moments)


@pytest.mark.parametrize(
    "options",
    [{"shape": 1000.0}, {"units": np.arange(ROWS) % 3}, {"scale": np.exp(X) * (YEAR > 1999)}],
    ids=["gamma", "three clusters", "unequal and zero"],
)
def test_draws_are_exact_under_any_weights(options):
    whole = block(x=X, y=COIN, **options)
    chunks = [whole.take(rows) for rows in np.split(np.arange(ROWS), [1, 100])]
    assert_exact(logistic, [0, 0], chunks, logistic_fit)


@pytest.mark.parametrize(
    "columns",
    [
        {"x": 1.7e9 + 3e7 * X},
        {"x": 1e-12 * X},
        {"year": YEAR, "square": YEAR**2},
        {
            "x": X,
            "level": 1.0 * np.isin(np.arange(ROWS), [*np.flatnonzero(COIN)[:4], COIN.argmin()]),
        },
    ],
    ids=["timestamp", "tiny", "year squared", "rare level"],
)
def test_badly_scaled_parameters_and_a_rare_level(columns):
    assert_exact(logistic, np.zeros(len(columns) + 1), [block(**columns, y=COIN)], logistic_fit)


def test_draws_are_exact_when_other_terms_push_a_level_into_the_tails():
    # The level's two rows are fitted almost perfectly, so its score is tiny wherever it is.
    far = [12, -18]
    x, y = np.r_[far, X[2:]], np.r_[1, 0, COIN[2:]]
    blocks, draws = [block(x=x, level=1.0 * (np.arange(ROWS) < 2), y=y)], np.arange(128)
    fit = fitted(logistic, [0, 0, 0], blocks)
    beta = fit.estimate + run_here(fit.roots(draws), blocks)
    # The level's own equation, w₀(1 − μ₀) = w₁μ₁, in logs.
    eta = beta @ [[1, 1], far, [1, 1]]
    logs = np.log(blocks[0].weights.dense(draws)[:, :2] * expit(eta * [-1, 1]))
    assert np.abs(logs[:, 0] - logs[:, 1]).max() / 2 < 5e-4 * beta[:, 2].std()


@pytest.mark.parametrize(
    "columns",
    [
        {"x": X, "y": X + NOISE},
        {"x": X[:20], "y": NOISE[:20]},
        {"x": X, "y": 1000 + 300 * X + NOISE},
        {"year": YEAR, "square": YEAR**2, "y": 0.01 * (YEAR - 2000) ** 2 + NOISE},
    ],
    ids=["plain", "few rows", "flat at the start", "year squared"],
)
def test_huber_regression(columns):
    assert_exact(huber, np.zeros(len(columns)), [block(**columns)], huber_fit)


def test_a_parameter_that_is_a_function_of_the_others():
    def score(frame, theta):
        return np.c_[
            moments(frame, theta), np.full(len(frame), theta[1] ** 0.5 / theta[0] - theta[2])
        ]

    def refit(values, weights):
        mean, variance = weighted_moments(values, weights)
        return np.array([mean, variance, variance**0.5 / mean])

    assert_exact(score, [2, 1, 1], [block(x=X[:60] + 3)], refit)


def test_a_prior_that_moves_the_draws_far():
    rng = np.random.default_rng(1)
    weights = AtomWeights(np.repeat(DRAWS, 50), rng.gamma(1, size=50 * len(DRAWS)))
    prior = Block(pd.DataFrame({"x": rng.normal(8, 1, 50 * len(DRAWS))}), weights)
    assert_exact(moments, [0, 1], [block(x=X[:200])], weighted_moments, [prior])


def test_the_sandwich_is_that_of_statsmodels():
    blocks = [block(x=X, y=COIN)]
    fit = pickle.loads(pickle.dumps(fitted(logistic, [0, 0], blocks)))
    influence = run_here(fit.influence(), blocks)(blocks[0])
    want = sm.Logit(COIN, sm.add_constant(X)).fit(disp=0, cov_type="HC0").cov_params()
    np.testing.assert_allclose(influence @ influence.T, want, rtol=1e-6)


def test_a_perfect_fit_has_no_spread():
    blocks = [block(x=X, y=0.3 * X)]
    fit = fitted(huber, [1, 1], blocks)
    np.testing.assert_allclose(fit.estimate, [0, 0.3], atol=1e-12)
    assert np.abs(run_here(fit.roots(DRAWS), blocks)).max() < 1e-12


def test_a_draw_with_no_root_is_nan_and_the_others_are_right():
    blocks = [block(x=X - X.mean() + 0.03)]
    fit = fitted(lambda frame, theta: frame["x"].to_numpy() - np.exp(theta), 0, blocks)
    got = (fit.estimate + run_here(fit.roots(DRAWS), blocks))[:, 0]
    weights = blocks[0].weights.dense(DRAWS)
    means = weights @ blocks[0].data["x"].to_numpy() / weights.sum(axis=1)
    assert 0 < (means < 0).sum() < len(DRAWS)
    np.testing.assert_allclose(got, np.log(np.where(means > 0, means, np.nan)), atol=5e-4)


def test_a_guess_where_the_score_is_undefined_is_dropped():
    blocks = [block(x=X)]
    fit = fitted(lambda frame, theta: frame["x"] - np.log(theta[0]), 5, blocks, np.array([-1.0]))
    np.testing.assert_allclose(fit.estimate, np.exp(X.mean()), rtol=1e-9)


@pytest.mark.parametrize(
    ("score", "start", "message"),
    [
        (lambda f, t: (f["x"] - t[0]) ** 2 + 1, 1, "no root"),
        (lambda f, t: np.exp(f["x"] + t[0]), 1, "no root"),
        (lambda f, t: np.sign(f["x"] - t[0]), 1, "step function"),
        (lambda f, t: np.c_[f["x"] - t[0], f["x"] - t[0]], [0, 0], "singular in 'value_1' at"),
        (
            lambda f, t: logistic(np.c_[f["x"], 0.3 * f["x"], f["y"]], t),
            [0, 0, 0],
            "singular in 'value_1', 'value_2' at",
        ),
        (lambda f, t: logistic(np.c_[f["x"], f["x"] > 0], t), [0, 0], "no root"),
    ],
)
def test_equations_without_one_root(score, start, message):
    with pytest.raises(FitError, match=message):
        fitted(score, start, [block(x=X, y=COIN)])


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda f, t: moments(f, t).T, r"here \(300, 2\), but gave shape \(2, 300\)"),
        (lambda f, t: f["x"] - t[0], r"gave shape \(300,\)"),
        (lambda f, t: "oops", "numbers"),
        (lambda f, t: moments(f, t) / [1, t[0]], "NaN or infinity at start.*'value_1'"),
        (lambda f, t: moments(f, t) / f["x"].std(), "neighbours"),
    ],
)
def test_a_wrong_score_is_an_input_error(score, message):
    with pytest.raises(InputError, match=message) as caught:
        fitted(score, [0, 1], [block(x=X)])
    assert not isinstance(caught.value, FitError)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((moments, []), InputError, "start"),
        ((moments, [0, np.nan]), InputError, "start"),
        ((moments, [[0, 1]]), InputError, "start"),
        ((moments, "zero"), InputTypeError, "start"),
        ((moments, [0, 1], ["mean"]), InputError, "names has 1 entries, but start has 2"),
        (("moments", [0, 1]), InputTypeError, "score"),
    ],
)
def test_wrong_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        MEstimator(*arguments)
