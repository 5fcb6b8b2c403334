"""Marginal effects, held to statsmodels refits whose predictions are differenced."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix

import bbdask as bb
from bbdask.errors import InputError, InputTypeError
from tests.methods.support import (
    STRICT,
    assert_draws_agree,
    assert_refits_agree,
    quietly,
    sd_error,
    summary,
)

pytestmark = STRICT
FAMILIES = {
    bb.Linear: sm.families.Gaussian(),
    bb.Logistic: sm.families.Binomial(),
    bb.Poisson: sm.families.Poisson(),
}


def simulate(rng, size):
    x, z, g = rng.uniform(1, 4, size), rng.normal(size=size), rng.choice(list("abc"), size)
    flag, t = rng.random(size) < 0.4, rng.uniform(1, 3, size)
    eta = -0.5 + np.log(x) * (0.3 + z * 0.8) + (g == "b") * (0.5 - 0.6 * z) + 0.4 * flag
    columns = {"x": x, "z": z, "g": g, "flag": flag, "t": t, "k": rng.choice([2, 5, 9], size)}
    outcomes = {"hit": 1.0 * (rng.logistic(size=size) < eta), "n": rng.poisson(t * np.exp(eta))}
    return columns | outcomes | {"y": 5 * eta + rng.normal(size=size)}


@cache
def rows(size=500):
    rng = np.random.default_rng(0)
    return pd.DataFrame(simulate(rng, size)).assign(
        w=rng.uniform(1, 3, size), id=np.arange(size) // 2
    )


def refit(kind, formula, effects, offset=lambda frame: 0 * frame["x"]):
    """`effects` gives each column its levels, the reference first, or None for a slope."""
    spec = model_matrix(formula, rows()).model_spec

    def statistic(frame, w):
        y, x = map(np.asarray, spec.get_model_matrix(frame))
        model = sm.GLM(y[:, 0], x, FAMILIES[kind], offset=offset(frame), var_weights=w * len(w))
        fit, found = model.fit(tol=1e-12), []

        def mean(column, values):
            moved = frame.assign(**{column: values})
            return w @ fit.predict(
                np.asarray(spec.rhs.get_model_matrix(moved)), offset=offset(moved)
            )

        for name, levels in effects.items():
            if levels is None:
                found.append(
                    (mean(name, frame[name] + 1e-5) - mean(name, frame[name] - 1e-5)) / 2e-5
                )
            else:
                reference, *others = (mean(name, level) for level in levels)
                found += [other - reference for other in others]
        return found

    return statistic


def estimates(model, *columns, data=None):
    data = rows() if data is None else data
    post = quietly(bb.asymptotic, bb.MarginalEffects(model, *columns), data, draws=2, seed=0)
    return summary(post)["estimate"]


@pytest.mark.parametrize(
    ("kind", "outcome"), [(bb.Linear, "y"), (bb.Logistic, "hit"), (bb.Poisson, "n")]
)
def test_draws_are_refits(kind, outcome):
    formula = f"{outcome} ~ log(x) * center(z) + g * center(z) + flag + C(k) + g:flag"
    effects = {"x": None, "z": None, "g": "abc", "flag": (False, True), "k": (2, 5, 9)}
    functional = bb.MarginalEffects(kind(formula))
    assert_refits_agree(functional, refit(kind, formula, effects), rows(), draws=4, weights="w")
    assert list(estimates(kind(formula)).index) == [
        *("x", "z", "g[T.b]", "g[T.c]", "flag[T.True]", "k[T.5]", "k[T.9]")
    ]


@pytest.mark.parametrize("kind", [bb.Linear, bb.Poisson])
def test_an_offset_moves_with_its_columns(kind):
    model = kind("n ~ x + flag + offset(log(t * x))", offset="flag * z / 4")
    effects = {"x": None, "flag": (False, True), "t": None}
    want = refit(kind, "n ~ x + flag", effects, lambda f: np.log(f.t * f.x) + f.flag * f.z / 4)
    assert_refits_agree(bb.MarginalEffects(model, *effects), want, rows(), draws=4)
    assert list(estimates(model).index) == ["x", "flag[T.True]"]


@pytest.mark.parametrize(
    ("terms", "levels"),
    [
        ("C(g, contr.treatment('b')) * z", "bac"),
        ("0 + C(g, contr.SAS) + z", "cab"),
        ("C(g, contr.sum) * C(k)", "abc"),
        ("g + g:z + I(x * (g == 'b'))", "abc"),
    ],
)
def test_contrasts_follow_the_reference_level(terms, levels):
    got, want = (
        estimates(bb.Poisson(f"n ~ {terms}"), "g"),
        refit(bb.Poisson, f"n ~ {terms}", {"g": levels}),
    )
    assert list(got.index) == [f"g[T.{level}]" for level in levels[1:]]
    np.testing.assert_allclose(got, want(rows(), np.full(500, 1 / 500)), rtol=1e-6)


def test_counts_and_trials_are_repeated_rows():
    model = bb.Logistic("hit ~ g * C(k) + flag")
    cells = rows().groupby(["g", "k", "flag"], as_index=False)["hit"].agg(hit="sum", tries="size")
    counted = rows().groupby(["g", "k", "flag", "hit"], as_index=False).size()
    want = summary(bb.asymptotic(bb.MarginalEffects(model), rows()))
    for functional, data, options in [
        (bb.MarginalEffects(bb.Logistic(model.formula, trials="tries")), cells, {}),
        (bb.MarginalEffects(model), counted, {"counts": "size"}),
    ]:
        got = summary(bb.asymptotic(functional, data, **options))
        np.testing.assert_allclose(got[["estimate", "sd"]], want[["estimate", "sd"]], rtol=1e-6)
        drawn = summary(quietly(bb.lossless, functional, data, draws=2000, seed=0, **options))
        np.testing.assert_allclose(drawn["sd"], want["sd"], rtol=sd_error(2000) + 0.02)


def test_chunks_do_not_matter_under_a_prior():
    functional, prior = (
        bb.MarginalEffects(bb.Poisson("n ~ g * z")),
        bb.DirichletProcess(20, simulate, 5),
    )
    options = {"prior": prior, "draws": 70, "seed": 0}
    whole = bb.lossless(functional, rows(), **options)
    assert_draws_agree(bb.lossless(functional, bb.table(rows(), chunk_rows=130), **options), whole)


@pytest.mark.parametrize(
    "model", [bb.Linear("y ~ x * z + g * z"), bb.Logistic("hit ~ x * z + g * z")]
)
def test_buckets_carry_the_noise_of_the_average(model):
    """For Linear, most of the sd of x is that of the mean of z."""
    functional, data, draws = bb.MarginalEffects(model, "x", "g"), rows(20_000), 2000
    post = bb.bucketed(functional, data, draws=draws, seed=0)
    got, want = summary(post), summary(bb.asymptotic(functional, data))
    assert post.method == "bucketed"
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=sd_error(draws))
    np.testing.assert_array_less(
        abs(got["mean"] - want["mean"]), 1.5 * sd_error(draws) * want["sd"]
    )


def test_the_model_covariance_is_the_delta_method():
    want = sm.Logit(rows()["hit"], sm.add_constant(rows()[["x", "z"]])).fit(disp=0).get_margeff()
    post = quietly(
        bb.asymptotic, bb.MarginalEffects(bb.Logistic("hit ~ x + z")), rows(), cov="model"
    )
    np.testing.assert_allclose(summary(post)["sd"], want.margeff_se, rtol=1e-6)


def test_a_draw_that_the_model_fails_has_no_effects(monkeypatch):
    from bbdask.functionals.linalg.least_squares import LeastSquaresFit

    def solve(self, noise):
        return np.where(np.arange(len(noise))[:, None] == 1, np.nan, np.zeros(len(self.terms)))

    monkeypatch.setattr(LeastSquaresFit, "solve", solve)
    post = quietly(bb.lossless, bb.MarginalEffects(bb.Linear("y ~ x + g")), rows(), draws=3)
    assert np.isnan(post.draws.values).tolist() == [[False] * 3, [True] * 3, [False] * 3]


@pytest.mark.parametrize(
    ("formula", "columns", "words"),
    [
        ("y ~ x", ["z"], "'z' is not a column on the right side"),
        ("y ~ x", ["y"], "'y' is not a column on the right side"),
        ("y ~ log(x)", ["log(x)"], "the columns there are 'x'"),
        ("y ~ x", ["x", "x"], "more than once"),
        ("y ~ 1", [], "no column that could have an effect"),
        ("y ~ z + I(x > 2)", [], r"'x' has no marginal effect, as it enters through 'I\(x > 2\)'"),
        ("y ~ x + C(np.floor(x))", ["x"], "jumps"),
        ("y ~ I(g == 'a')", ["g"], "jumps"),
        ("y ~ sqrt(k - 2)", ["k"], "the slope of .* is not finite"),
        ("y ~ x + C(one)", [], "'one' has only one level"),
        ("y ~ x | g", [], "MarginalEffects cannot absorb"),
    ],
)
def test_refusals(formula, columns, words):
    with pytest.raises(InputError, match=words):
        estimates(bb.Linear(formula), *columns, data=rows().assign(one=1))


def test_a_step_in_another_column_does_no_harm():
    formula = "y ~ z * I(x > 2)"
    want = refit(bb.Linear, formula, {"z": None})(rows(), np.full(500, 1 / 500))
    np.testing.assert_allclose(estimates(bb.Linear(formula), "z"), want, rtol=1e-7)


@pytest.mark.parametrize("model", [bb.IV("y ~ [x ~ z]"), bb.Mean("x"), "y ~ x"])
def test_other_models_are_refused(model):
    with pytest.raises(InputTypeError, match="Linear, Logistic or Poisson"):
        bb.MarginalEffects(model)
