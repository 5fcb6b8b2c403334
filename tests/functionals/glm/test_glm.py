"""Logistic and Poisson against statsmodels, draw by draw, and separation against an LP."""

import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog
from scipy.special import expit

from bbdask import rounds
from bbdask.errors import FitError, InputError
from bbdask.functionals.glm.regressions import Logistic, Poisson
from bbdask.functionals.linalg import newton
from bbdask.functionals.protocol import Block, Layout
from bbdask.weights.tiles import AtomWeights, KeyedWeights, Weights

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both = pytest.mark.parametrize("model", [Logistic, Poisson])


def design(rng, rows, terms, df=np.inf):
    shape = (rows, terms - 1)
    return np.c_[np.ones(rows), rng.normal(size=shape) if df > 99 else rng.standard_t(df, shape)]


def outcome(rng, model, eta):
    if model is Logistic:
        return 1.0 * (rng.random(len(eta)) < expit(eta))
    return 1.0 * rng.poisson(np.exp(np.minimum(eta, 8)))


def sample(model, rows=600, terms=4, signal=0.4, df=np.inf):
    rng = np.random.default_rng(0)
    x = design(rng, rows, terms, df)
    return x, outcome(rng, model, x.sum(axis=1) * signal)


def block(x, y, weights=None, units=None, **options):
    units = np.arange(len(y)) if units is None else units
    weights = weights or KeyedWeights(units.astype(np.uint64), 7, **options)
    return Block(np.ascontiguousarray(np.vstack([x.T, y]), float), weights)


def layout(terms):
    return Layout({"terms": ("Intercept", *(f"x{j}" for j in range(1, terms))), "outcome": ("y",)})


def fitting(model, blocks, start=None):
    return model("y ~ x").fit(layout(len(blocks[0].data) - 1), start)


def fitted(model, blocks, start=None):
    return rounds.run_here(fitting(model, blocks, start), blocks)


def sweeps(program, blocks):
    asked = []
    try:
        rounds.run(program, lambda ask: asked.append(ask) or rounds.answer_here(ask, blocks))
    except FitError:
        return -len(asked)
    return len(asked)


def refit(model, x, y, weights, start=None, **options):
    family = sm.families.Binomial() if model is Logistic else sm.families.Poisson()
    kept = weights > 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        glm = sm.GLM(y[kept], x[kept], family, var_weights=weights[kept])
        return glm.fit(start, tol=1e-11, tol_criterion="params", maxiter=40, **options)


def assert_exact(model, blocks, prior=(), draws=48):
    fit, blocks, draws = fitted(model, blocks), [*blocks, *prior], np.arange(draws)
    got = fit.estimate + rounds.run_here(fit.roots(draws), blocks)
    data = np.hstack([b.data for b in blocks])
    weights = np.hstack([b.weights.dense(draws) for b in blocks])
    # IRLS has no safeguard, so it starts from the draw. It leaves anything but the optimum.
    want = np.array(
        [
            refit(model, data[:-1].T, data[-1], w, start).params
            for w, start in zip(weights, got, strict=True)
        ]
    )
    assert (np.abs(got - want) / want.std(axis=0)).max() < 5e-4


@both
def test_estimate_and_covariances_are_those_of_statsmodels(model):
    x, y = sample(model)
    whole = block(x, y)
    blocks = [whole.take(rows) for rows in np.split(np.arange(len(y)), [1, 250])]
    fit, ones = pickle.loads(pickle.dumps(fitted(model, blocks))), np.ones(len(y))
    want = refit(model, x, y, ones)
    np.testing.assert_allclose(fit.estimate, want.params, atol=1e-8)
    covariance = rounds.run_here(fit.model_covariance(), blocks)
    np.testing.assert_allclose(covariance, want.cov_params(), rtol=1e-6)
    influence = rounds.run_here(fit.influence(), blocks)(whole)
    robust = refit(model, x, y, ones, cov_type="HC0").cov_params()
    np.testing.assert_allclose(influence @ influence.T, robust, rtol=1e-6)


@both
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shape": 400.0},
        {"units": np.arange(600) % 3},
        {"scale": np.random.default_rng(1).lognormal(0, 1.5, 600) * (np.arange(600) % 4 > 0)},
    ],
    ids=["plain", "gamma", "three clusters", "unequal and zero"],
)
def test_draws_are_exact_under_any_weights(model, options):
    assert_exact(model, [block(*sample(model), **options)])


@both
def test_draws_are_exact_when_clusters_cancel(model):
    # Every cluster holds nearly the same rows, so the posterior is far narrower than the rows'.
    x, y = sample(model, rows=60)
    x = np.tile(x, (10, 1)) + 1e-3 * np.random.default_rng(2).normal(size=(600, 4)) * [0, 1, 1, 1]
    assert_exact(model, [block(x, np.tile(y, 10), units=np.arange(600) // 60)])


@both
def test_draws_are_exact_with_heavy_tails_and_a_strong_signal(model):
    assert_exact(model, [block(*sample(model, signal=2 if model is Logistic else 0.6, df=3))])


@both
def test_draws_are_exact_with_gross_outliers(model):
    x, y = sample(model)
    x[:6, 1:] *= 30
    assert_exact(model, [block(x, y)])


@both
@pytest.mark.parametrize("seed", range(3))
def test_draws_are_exact_when_the_curvature_changes_on_the_way(model, seed):
    rng = np.random.default_rng(seed)
    x = design(rng, 400, 5, df=1)
    assert_exact(model, [block(x, outcome(rng, model, x @ rng.normal(0, 0.1, 5)))])


def test_draws_are_exact_when_other_terms_push_a_level_into_the_tails():
    # The level's two rows are fitted almost perfectly, so its score is tiny wherever it is.
    x, y = sample(Logistic, rows=200, terms=3, signal=1)
    x[:, 2], x[:2, 1], y[:2] = np.arange(200) < 2, [12, -10], [1, 0]
    blocks, draws = [block(x, y)], np.arange(400)
    fit = fitted(Logistic, blocks)
    beta = fit.estimate + rounds.run_here(fit.roots(draws), blocks)
    # The level's own equation, w₀(1 − μ₀) = w₁μ₁, in logs.
    logs = np.log(blocks[0].weights.dense(draws)[:, :2] * expit(beta @ x[:2].T * [-1, 1]))
    assert np.abs(logs[:, 0] - logs[:, 1]).max() / 2 < 5e-4 * beta[:, 2].std()


@both
@pytest.mark.parametrize("size", [2, 5])
def test_draws_are_exact_with_a_rare_level(model, size):
    x, y = sample(model, rows=300)
    x[:, 3], y[:size] = np.arange(300) < size, np.arange(size) == 0
    assert_exact(model, [block(x, y)], draws=160)


@both
@pytest.mark.parametrize(("rows", "terms"), [(250, 26), (500, 50)])
def test_draws_are_exact_with_few_rows_per_term(model, rows, terms):
    assert_exact(model, [block(*sample(model, rows, terms, signal=0.1))], draws=24)


@both
def test_draws_are_exact_in_a_subset_with_kept_rows(model):
    x, y = sample(model)
    x[:, 3], y[:2] = np.arange(600) < 12, [0, 1]
    kept = block(x[:12], y[:12], units=np.arange(1000, 1012))
    assert_exact(model, [block(x[12:], y[12:], shape=300.0), kept])


@both
@pytest.mark.parametrize("alpha", [1, 50])
def test_draws_are_exact_under_a_prior(model, alpha):
    rng = np.random.default_rng(3)
    atoms = design(rng, 48 * 50, 4) * [1, 2, 2, 2]
    weights = AtomWeights(np.repeat(np.arange(48), 50), rng.gamma(alpha / 50, size=len(atoms)))
    prior = block(atoms, outcome(rng, model, atoms @ [1, -0.5, 0, 0]), weights)
    assert_exact(model, [block(*sample(model, rows=200))], [prior])


@both
@pytest.mark.parametrize("sign", [1, -1])
def test_one_extreme_value_acts_as_a_wall(model, sign):
    # With y = 0 at x = ±1e7, a draw is the fit without that row, or else has slope 0.
    x, y = sample(model)
    x[:, 3] = np.random.default_rng(4).normal(size=600)
    x[0, 3], y[0] = sign * 1e7, 0
    blocks, draws = [block(x, y)], np.arange(40)
    fit = fitted(model, blocks)
    got = fit.estimate + rounds.run_here(fit.roots(draws), blocks)
    free = [refit(model, x[1:], y[1:], w[1:]).params[3] for w in blocks[0].weights.dense(draws)]
    want = sign * np.minimum(sign * np.array(free), 0)
    assert 0 < np.count_nonzero(want) < 40
    np.testing.assert_allclose(got[:, 3], want, atol=1e-3 * want.std())


@both
def test_offsets_and_scales_change_only_the_parametrisation(model):
    x, y = sample(model, terms=5)
    x[:, 3] = np.round(4 * x[:, 3])
    x[:, 4] = x[:, 3] ** 2
    year = x[:, 3] + 2000
    wild = np.c_[x[:, 0], x[:, 1] + 1000, 1.7e9 + 1e6 * x[:, 2], year, year**2]
    found = []
    for data in (x, wild):
        blocks = [block(data, y)]
        fit = fitted(model, blocks)
        found.append(
            (fit.estimate + rounds.run_here(fit.roots(np.arange(40)), blocks))[:, [1, 2, 4]]
        )
    assert (np.abs(found[1] * [1, 1e6, 1] - found[0]) / found[0].std(axis=0)).max() < 1e-3


@pytest.mark.parametrize("factor", [1e-30, 0.37, 1e30])
def test_poisson_takes_amounts_in_any_unit(factor):
    x, y = sample(Poisson)
    roots = []
    for scaled in (y, y * factor):
        blocks = [block(x, scaled)]
        roots.append(rounds.run_here(fitted(Poisson, blocks).roots(np.arange(20)), blocks))
    assert (np.abs(roots[1] - roots[0]) / roots[0].std(axis=0)).max() < 1e-3


@both
def test_a_model_without_a_constant(model):
    x, y = sample(model)
    x, y = np.abs(x[:, 1:]), y if model is Logistic else 1000 * y
    want = refit(model, x, y, np.ones(600)).params
    np.testing.assert_allclose(fitted(model, [block(x, y)]).estimate, want, atol=1e-7)


def test_a_constant_count_has_no_spread():
    blocks = [block(sample(Poisson)[0], np.full(600, 3.0))]
    fit = fitted(Poisson, blocks)
    np.testing.assert_allclose(fit.estimate, [np.log(3), 0, 0, 0], atol=1e-12)
    assert np.abs(rounds.run_here(fit.roots(np.arange(20)), blocks)).max() < 1e-12


@both
def test_a_draw_does_not_depend_on_the_others_or_on_the_chunks(model):
    whole = block(*sample(model, rows=300, df=3))
    fit = fitted(model, [whole])
    every = rounds.run_here(fit.roots(np.arange(200)), [whole])
    chunks = [whole.take(rows) for rows in np.array_split(np.arange(300), 7)]
    for draws, blocks, tolerance in [
        (np.arange(20), [whole], 2e-5),
        (np.array([3, 77, 190]), chunks, 2e-5),
        (np.array([101]), [whole], 5e-4),
    ]:
        some = rounds.run_here(fit.roots(draws), blocks)
        assert (np.abs(some - every[draws]) / every.std(axis=0)).max() < tolerance


def test_a_draw_that_does_not_converge_is_nan(monkeypatch):
    x, y = sample(Logistic)
    x[:, 3], y[:3] = np.arange(600) < 3, [1, 0, 0]
    blocks = [block(x, y)]
    fit = fitted(Logistic, blocks)
    right = rounds.run_here(fit.roots(np.arange(100)), blocks)
    monkeypatch.setattr(newton, "MAX_NEWTON_SWEEPS", 2)
    hurried = rounds.run_here(fit.roots(np.arange(100)), blocks)
    failed = np.isnan(hurried).all(axis=1)
    assert 0 < failed.sum() < 100
    np.testing.assert_allclose(hurried[~failed], right[~failed])


@dataclass(frozen=True)
class QuietOddDraws(KeyedWeights):
    perturb = Weights.perturb  # the one that goes through `noise`

    def noise(self, rows, draws):
        for at in np.flatnonzero(draws % 2 == 0):
            for _, tile in super().noise(rows, draws[at : at + 1]):
                yield slice(at, at + 1), tile


def test_draws_without_noise_keep_their_mean_weights():
    x, y = sample(Logistic)
    quiet = QuietOddDraws(np.arange(1000, 1300, dtype=np.uint64), 7)
    assert_exact(Logistic, [block(x[:300], y[:300]), block(x[300:], y[300:], quiet)])


@both
def test_large_data_takes_few_sweeps(model):
    blocks = [block(*sample(model, rows=50_000, signal=0.2))]
    fit = fitted(model, blocks)
    assert 0 < sweeps(fitting(model, blocks), blocks) <= 5
    assert 0 < sweeps(fitting(model, blocks, fit.estimate + 1e-4), blocks) <= 3
    assert sweeps(fit.roots(np.arange(32)), blocks) <= 3


@both
@pytest.mark.parametrize("value", [0.3, 5, -40, 1e6, np.nan])
def test_any_start_gives_the_same_fit(model, value):
    blocks = [block(*sample(model))]
    started = fitted(model, blocks, np.full(4, value))
    np.testing.assert_allclose(started.estimate, fitted(model, blocks).estimate, atol=1e-8)


def test_a_common_outcome_in_a_level_of_data_where_it_is_rare():
    level = np.arange(50_000) < 20
    y = (np.arange(50_000) < 19) | (np.arange(50_000) >= 49_990)
    fit = fitted(Logistic, [block(np.c_[np.ones(50_000), level], y)])
    np.testing.assert_allclose(np.cumsum(fit.estimate), np.log([10 / 49_970, 19]), atol=1e-7)


def test_complete_separation_is_named():
    with pytest.raises(FitError, match=r"separation.*'y'.*by 'x1',"):
        fitted(Logistic, [block(np.c_[np.ones(4), [1, 2, 3, 4]], [0, 0, 1, 1])])


@both
@pytest.mark.parametrize("reference", [False, True])
def test_a_level_of_zeros_is_named_quickly(model, reference):
    x, y = sample(model, rows=5000)
    x[:, 1] += 1000
    x[:, 2], y[:7] = (np.arange(5000) < 7) != reference, 0
    blocks = [block(x, y)]
    with pytest.raises(FitError, match=r"separation.* by 'x2', so"):
        fitted(model, blocks)
    assert -10 <= sweeps(fitting(model, blocks), blocks) < 0


def test_rows_of_no_weight_do_not_hide_separation():
    x = np.c_[np.ones(5), [1, 2, 3, 4, 5]]
    with pytest.raises(FitError, match="separation"):
        fitted(Logistic, [block(x, [0, 0, 1, 1, 0], scale=np.array([1.0, 1, 1, 1, 0]))])


@pytest.mark.parametrize(("model", "value"), [(Logistic, 0), (Logistic, 1), (Poisson, 0)])
def test_a_constant_outcome_is_separation(model, value):
    with pytest.raises(FitError, match=f"separation.*'y' is {value} in every row"):
        fitted(model, [block(sample(model)[0], np.full(600, value))])


def is_separated(model, x, y):
    if model is Logistic:
        signed, fixed = x * (2 * y - 1)[:, None], x[:0]
    else:
        signed, fixed = -x[y == 0], x[y > 0]
    zeros = np.zeros(len(signed)), np.zeros(len(fixed))
    return linprog(-signed.sum(axis=0), -signed, zeros[0], fixed, zeros[1], (-1, 1)).fun < -1e-7


@both
def test_separation_is_reported_just_when_a_linear_program_finds_it(model):
    rng, verdicts = np.random.default_rng(5), []
    for _ in range(150):
        x = design(rng, rng.integers(12, 80), 5, df=3)
        x[:, 1], x[:, 2] = np.round(x[:, 1]), np.arange(len(x)) < rng.integers(1, 9)
        x[:, 3] *= np.arange(len(x)) % 4 == 0
        y = outcome(rng, model, x @ rng.normal(size=5) * rng.choice([0.3, 1, 3]) - 0.5)
        verdicts.append(is_separated(model, x, y))
        if verdicts[-1]:
            with pytest.raises(FitError, match=r"^separation"):
                fitted(model, [block(x, y)])
        else:
            assert np.isfinite(fitted(model, [block(x, y)]).estimate).all()
    assert 20 < sum(verdicts) < 130


@pytest.mark.parametrize(("model", "value"), [(Logistic, 2), (Logistic, 0.5), (Poisson, -1)])
def test_a_wrong_outcome_is_an_input_error_in_data_and_in_a_prior(model, value):
    x, y = sample(model)
    blocks, message = [block(x, y)], f"'y' has the value {value}"
    with pytest.raises(InputError, match=message) as caught:
        fitted(model, [block(x, np.r_[y[1:], value])])
    assert not isinstance(caught.value, FitError)
    atom = block(x[:1], [value], AtomWeights(np.array([0]), np.ones(1)))
    with pytest.raises(InputError, match=message):
        rounds.run_here(fitted(model, blocks).roots(np.arange(4)), [*blocks, atom])


@both
def test_collinear_terms_are_named(model):
    x, y = sample(model)
    x[:, 3] = x[:, 1] + x[:, 2]
    with pytest.raises(FitError, match="'x3' is a linear combination of 'x1', 'x2'"):
        fitted(model, [block(x, y)])


def test_cells_split_levels_and_sparse_terms_by_outcome():
    columns = {
        "Intercept": [1, 1, 1, 1, 1, 1],
        "g[T.b]": [0, 0, 1, 1, 0, 0],
        "g[T.c]": [0, 0, 0, 0, 1, 1],
        "dense": [1, 2, 3, 4, 5, 0],
        "g[T.b]:dense": [0, 0, 3, 4, 0, 0],
        "flag": [1, 1, 1, 1, 1, 0],
    }
    parts = Layout({"terms": tuple(columns), "outcome": ("y",)})
    data = np.array([*columns.values(), [0, 1, 0, 1, 0, 0]], float)

    def cells(model):
        found = model("y ~ x").cells(parts, data)
        return {name: np.flatnonzero(mask).tolist() for name, mask in found.items()}

    assert cells(Logistic) == {
        "the reference level of g with y = 0": [0],
        "the reference level of g with y = 1": [1],
        "g[T.b] with y = 0": [2],
        "g[T.b] with y = 1": [3],
        "g[T.c] with y = 0": [4, 5],
        "g[T.c] with y = 1": [],
        "g[T.b]:dense with y = 0": [2],
        "g[T.b]:dense with y = 1": [3],
        "flag with y = 0": [0, 2, 4],
        "flag with y = 1": [1, 3],
        "flag = 0 with y = 0": [5],
        "flag = 0 with y = 1": [],
    }
    assert cells(Poisson) == {
        "the reference level of g with y > 0": [1],
        "g[T.b] with y > 0": [3],
        "g[T.b]:dense with y > 0": [3],
        "g[T.c] with y > 0": [],
        "flag with y > 0": [1, 3],
        "flag = 0 with y > 0": [],
        "y > 0": [1, 3],
    }
