"""Every regression on structured designs, whose exact zeros and ties random designs never have."""

from itertools import product

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from statsmodels.sandbox.regression.gmm import IV2SLS

import bbdask as bb
from tests.methods.support import least_squares, summary, two_stage

pytestmark = pytest.mark.filterwarnings("ignore::bbdask.errors.BBDaskWarning")

# a and t are crossed within units; units are nested in sites; site and dose are a unit's own.
TERMS = ["a", "t", "dose", "site", "I(t**2)", "t:dose", "I(t * (a == 'q'))"]
RANDOM = ["1", "1 + t", "0 + t", "0 + a", "1 + t + a", "1 + a + t", "1 + dose", "1 + I(t**2) + t"]
ORDERS = [["unit"], ["t", "a"], ["site", "a"], ["y"], ["hit", "dose"], ["noise"]]


@st.composite
def studies(draw):
    """A frame, the right side of a formula, and the frame as a table in chunks."""
    rng, units = np.random.default_rng(draw(st.integers(0, 99))), draw(st.sampled_from([24, 36]))
    frame = pd.DataFrame(product(range(units), "pq", range(4)), columns=["unit", "a", "t"])
    unit, t, size = frame["unit"], frame["t"], len(frame)
    frame["site"], frame["dose"] = "s" + (unit % 3).astype(str), unit // 3 % 4 - 1.5
    frame["z"], frame["noise"] = (unit // 12 + t) % 2, rng.normal(size=size)
    frame["d"] = 2 * frame["z"] + frame["noise"]
    spreads = draw(st.sampled_from([(1, 0.5), (1, 0), (0, 0)]))
    level, slope = (rng.normal(size=(units, 2)) * spreads)[unit].T
    eta = level + (0.3 + slope) * t + (frame["a"] == "q") - 1
    frame["y"] = eta + frame["noise"] + rng.normal(size=size)
    frame["hit"] = 1.0 * (rng.logistic(size=size) < eta / 3)
    frame["count"] = rng.poisson(np.exp(eta / 4))
    if draw(st.booleans()):  # dropouts spoil the balance
        frame = frame[(unit % 5 > 0) | (t < 2)]
    frame = frame.sort_values(draw(st.sampled_from(ORDERS)), kind="stable", ignore_index=True)
    terms = draw(st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True))
    right = " + ".join([draw(st.sampled_from("110")), *terms])
    return frame, right, bb.table(frame, chunk_rows=draw(st.sampled_from([13, 48, 1000])))


def on_studies(*more, examples=12):
    return lambda test: settings(max_examples=examples)(given(studies(), *more)(test))


CLUSTERS = st.sampled_from([None, "unit"])
DRAWS = {"draws": 6, "seed": 1}


def run(model, table, cluster):
    """The posterior, and each draw's weights for the rows in their order."""
    weights = bb.lossless(bb.Statistic(lambda f, w: w), table, cluster=cluster, **DRAWS)
    return bb.lossless(model, table, cluster=cluster, **DRAWS), weights.draws.values


def matrix(right, frame):
    return patsy.dmatrix(right, frame, return_type="dataframe")


def in_order(post, x):
    """Patsy's columns in the posterior's order. The two space their names differently."""
    x = x.rename(columns=lambda name: name.replace(" ", ""))
    assert x.shape[1] == len(summary(post))
    return x[[name.replace(" ", "") for name in summary(post).index]].values


def assert_agrees(post, estimate, refits):
    sd = np.std(refits, axis=0)
    assert (abs(summary(post)["estimate"].values - estimate) / sd).max() < 1e-4
    assert (abs(post.draws.values - refits) / sd).max() < 0.002


@on_studies(CLUSTERS)
def test_linear(study, cluster):
    frame, right, table = study
    post, weights = run(bb.Linear(f"y ~ {right}"), table, cluster)
    x, y = in_order(post, matrix(right, frame)), frame["y"].values
    assert_agrees(
        post, sm.OLS(y, x).fit().params, [least_squares(x, y, w).ravel() for w in weights]
    )


@on_studies(CLUSTERS, st.sampled_from(["z", "z + I(z * t)", "I(t * z) + z + I(z * (t + 2))"]))
def test_instrumental(study, cluster, instruments):
    frame, right, table = study
    post, weights = run(bb.IV(f"y ~ {right} + [d ~ {instruments}]"), table, cluster)
    x, y = in_order(post, matrix(f"{right} + d", frame)), frame["y"].values
    z = matrix(f"{right} + {instruments.removesuffix(' + I(z * (t + 2))')}", frame).values
    assert_agrees(post, IV2SLS(y, x, z).fit().params, [two_stage(x, z, y, w) for w in weights])


def assert_is_glm(post, weights, x, y, family):
    fits = [sm.GLM(y, x, family, var_weights=w).fit().params for w in [None, *weights * len(y)]]
    assert_agrees(post, fits[0], fits[1:])


@pytest.mark.parametrize(
    ("model", "outcome", "family"),
    [(bb.Logistic, "hit", sm.families.Binomial()), (bb.Poisson, "count", sm.families.Poisson())],
)
@settings(max_examples=12)
@given(study=studies(), cluster=CLUSTERS)
def test_generalised(model, outcome, family, study, cluster):
    frame, right, table = study
    post, weights = run(model(f"{outcome} ~ {right}"), table, cluster)
    assert_is_glm(
        post, weights, in_order(post, matrix(right, frame)), frame[outcome].values, family
    )


@on_studies(CLUSTERS, examples=6)
def test_estimating_equations(study, cluster):
    frame, right, table = study
    x = matrix(right, frame).values

    def score(rows, theta):
        own = x[rows["row"].values]
        return own * (rows["count"].values - np.exp(own @ theta))[:, None]

    model = bb.MEstimator(score, np.zeros(x.shape[1]), columns=["row", "count"])
    table = bb.table(frame.assign(row=frame.index), chunk_rows=100)
    assert_is_glm(*run(model, table, cluster), x, frame["count"].values, sm.families.Poisson())


@on_studies(CLUSTERS, st.sampled_from(["y", "count"]), st.sampled_from([0.25, 0.5]))
def test_quantile_regression(study, cluster, outcome, q):
    """Balance and ties leave many solutions, so it is the loss that must be the least."""
    frame, right, table = study
    post, weights = run(bb.QuantileRegression(f"{outcome} ~ {right}", q), table, cluster)
    x, y = in_order(post, matrix(right, frame)), frame[outcome].values

    def loss(beta, w=1.0):
        residuals = y - x @ beta
        return np.sum(w * residuals * (q - (residuals < 0)))

    best = loss(sm.QuantReg(y, x).fit(q).params)
    assert loss(summary(post)["estimate"].values) <= best + 1e-9
    for beta, w in zip(post.draws.values[:3], weights * len(y), strict=False):
        dual = linprog(-y, A_eq=x.T, b_eq=np.zeros(len(beta)), bounds=np.outer(w, [q - 1, q]))
        assert loss(beta, w) == pytest.approx(-dual.fun, rel=1e-6)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@on_studies(st.sampled_from(RANDOM), examples=20)
def test_mixed(study, random):
    """statsmodels can stop short of a boundary, so its likelihood is a floor."""
    frame, right, table = study
    fits, fit = [], bb.Mixed.fit

    def spy(*arguments):
        fits.append((yield from fit(*arguments)))
        return fits[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bb.Mixed, "fit", spy)
        post, weights = run(bb.Mixed(f"y ~ {right}", "unit", random), table, "unit")
    x, y = in_order(post, matrix(right, frame)), frame["y"].values
    z = formulaic.model_matrix(random, frame).values
    same = frame["unit"].values[:, None] == frame["unit"].values
    v = same * (z @ fits[0].random_covariance @ z.T) + fits[0].residual_variance * np.eye(len(y))
    precision = np.linalg.inv(v)
    refits = [np.linalg.solve(x.T * w @ precision @ x, x.T * w @ precision @ y) for w in weights]
    estimate = sm.GLS(y, x, v).fit().params
    assert_agrees(post, estimate, refits)
    theirs = sm.MixedLM(y, x, frame["unit"], z).fit(reml=False, method="bfgs", maxiter=30)
    residuals = y - x @ estimate
    deviance = np.linalg.slogdet(2 * np.pi * v)[1] + residuals @ precision @ residuals
    assert deviance < -2 * theirs.llf + 1e-5
