"""Every functional under every method, with and without each option.

Each is held to a plain refit that `Statistic` calls on the same subsets and weights.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.metrics import roc_auc_score

import bbdask as bb
from bbdask.functionals.protocol import Fit, Functional, Numbers
from bbdask.rounds import Sweep, ready
from tests.methods.support import (
    PRIOR,
    VARIANTS,
    design,
    least_squares,
    people,
    quietly,
    roots,
    sd_error,
    summary,
    two_stage,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LEVEL = 0.4567  # no whole number of rows, so that the solution is unique


class HarmonicMean(Functional):
    """A functional that no method has heard of."""

    inputs = Numbers(("v",))

    def fit(self, layout, start=None):
        sums = yield Sweep(lambda block: reciprocals(block) @ block.weights.mean)
        return HarmonicFit(terms=("harmonic",), estimate=sums[:1] / sums[1], sums=sums)


@dataclass(frozen=True, kw_only=True)
class HarmonicFit(Fit):
    sums: np.ndarray

    def roots(self, draws):
        sums = yield Sweep(lambda block: block.weights.dense(draws) @ reciprocals(block).T)
        return sums[:, :1] / sums[:, 1:] - self.estimate

    def influence(self):
        return ready(lambda block: (1 - self.estimate / block.data) / self.sums[1])


def reciprocals(block):
    return np.array([np.ones(len(block)), 1 / block.data[0]])


def covariance(frame, w):
    return np.cov(frame["x"], frame["y"], aweights=w, ddof=0)


def glm(outcome, mean, slope, frame, w):
    x, beta = design(frame, "x"), np.zeros(2)
    for _ in range(10):
        mu = mean(x @ beta)
        beta += np.linalg.solve(x.T * (w * slope(mu)) @ x, x.T @ (w * (frame[outcome].values - mu)))
    return beta


def average_slope(frame, w):
    beta = glm("hit", special.expit, lambda p: p * (1 - p), frame, w)
    p = special.expit(design(frame, "x") @ beta)
    return beta[1] * (w @ (p * (1 - p)))


def smooth_centre(frame, w):
    y = frame["y"].values
    return optimize.brentq(lambda centre: w @ np.tanh(y - centre), -10, 10, xtol=1e-12)


def quantile(frame, w):
    return np.quantile(frame["y"], LEVEL, weights=w, method="inverted_cdf")


def quantile_regression(frame, w):
    """The dual linear programme, whose multipliers are the coefficients."""
    bounds = np.outer(w * len(w), [LEVEL - 1, LEVEL])
    dual = optimize.linprog(-frame["y"], A_eq=design(frame, "x").T, b_eq=[0, 0], bounds=bounds)
    return -dual.eqlin.marginals


def random_intercepts(frame, w):
    """GLS under the variance ratio that is most likely for the real rows' sampling weights."""
    user, rows = pd.factorize(frame["user"])[0], np.column_stack([design(frame, "x"), frame["y"]])
    sizes = np.bincount(user)[user]
    means = np.column_stack([np.bincount(user, column)[user] / sizes for column in rows.T])
    fixed = np.asarray((frame["user"] >= 0) * frame.get("w", 1.0))

    def gls(ratio, weights):
        whitened = rows - (1 - (1 + ratio * sizes) ** -0.5)[:, None] * means
        beta = least_squares(whitened[:, :2], whitened[:, 2], weights)
        return beta, weights @ (whitened @ [*-beta, 1]) ** 2

    def deviance(ratio):
        return fixed.sum() * np.log(gls(ratio, fixed)[1]) + fixed @ (
            np.log1p(ratio * sizes) / sizes
        )

    return gls(optimize.minimize_scalar(deviance, bounds=(0, 3)).x, w)[0]


CASES = {
    "Mean": (bb.Mean("x", "y"), lambda f, w: w @ f[["x", "y"]].values),
    "Variance": (bb.Variance("x", "y"), lambda f, w: np.diag(covariance(f, w))),
    "Covariance": (bb.Covariance("x", "y"), lambda f, w: covariance(f, w)[0, 1]),
    "Correlation": (
        bb.Correlation("x", "y"),
        lambda f, w: (c := covariance(f, w))[0, 1] / np.sqrt(c[0, 0] * c[1, 1]),
    ),
    "Ratio": (bb.Ratio("y", "v"), lambda f, w: (w @ f["y"]) / (w @ f["v"])),
    "Linear": (bb.Linear("y ~ x"), lambda f, w: least_squares(design(f, "x"), f["y"], w)),
    "IV": (
        bb.IV("y ~ x + [d ~ z + z2]"),
        lambda f, w: two_stage(design(f, "x", "d"), design(f, "x", "z", "z2"), f["y"], w),
    ),
    "Logistic": (bb.Logistic("hit ~ x"), partial(glm, "hit", special.expit, lambda p: p * (1 - p))),
    "Poisson": (bb.Poisson("visits ~ x"), partial(glm, "visits", np.exp, lambda mu: mu)),
    "MarginalEffects": (bb.MarginalEffects(bb.Logistic("hit ~ x")), average_slope),
    "MEstimator": (
        bb.MEstimator(lambda f, t: np.tanh(f.values[:, 0] - t[0]), 1, columns=["y"]),
        smooth_centre,
    ),
    "Mixed": (bb.Mixed("y ~ x", groups="user"), random_intercepts),
    "Quantile": (bb.Quantile("y", LEVEL), quantile),
    "QuantileRegression": (bb.QuantileRegression("y ~ x", LEVEL), quantile_regression),
    "Moments": (
        bb.Moments(lambda f: np.log(f["v"]), np.exp, columns=["v"]),
        lambda f, w: np.exp(w @ np.log(f["v"])),
    ),
    "AUC": (
        bb.AUC("hit", "x", "visits"),
        lambda f, w: [roc_auc_score(f["hit"], f[s], sample_weight=w) for s in ("x", "visits")],
    ),
    "HarmonicMean": (HarmonicMean(), lambda f, w: 1 / (w @ (1 / f["v"]))),
}
COSTLY = ("MEstimator", "QuantileRegression")
OPTIONS = VARIANTS | {"all but the prior": {"cluster": "site", "weights": "w", "by": "arm"}}
SEGMENTS = {"by": ["arm", "odd"], "where": "z2 > -1.2", "seed": 1}

every_case = pytest.mark.parametrize("name", CASES)
every_variant = pytest.mark.parametrize("variant", VARIANTS)


def test_every_public_functional_is_in_the_suite():
    public = [getattr(bb, name) for name in bb.__all__]
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Functional)}
    assert kinds <= {
        bb.Statistic,
        bb.Total,
        *(type(functional) for functional, _ in CASES.values()),
    }


def rows_for(variant):
    return people() if "weights" in OPTIONS[variant] else people().drop(columns="w")


def run(method, functional, variant, **options):
    return quietly(method, functional, rows_for(variant), seed=1, **OPTIONS[variant] | options)


def units(name, variant):
    unit = OPTIONS[variant].get("cluster", CASES[name][0].subjects)
    return len(people()) if unit is None else people()[unit].nunique()


def draws_for(name, variant):
    return 120 if name in COSTLY or "prior" in OPTIONS[variant] else 1200


@cache
def exact(name, variant):
    return run(bb.lossless, CASES[name][0], variant, draws=draws_for(name, variant))


@cache
def plain_fit(name, variant):
    frame = rows_for(variant)
    parts = [part for _, part in frame.groupby("arm")] if "by" in OPTIONS[variant] else [frame]
    weights = [np.asarray(part.get("w", np.ones(len(part)))) for part in parts]
    return np.ravel([CASES[name][1](p, w / w.sum()) for p, w in zip(parts, weights, strict=True)])


def assert_estimate(posterior, name, variant):
    table = summary(posterior)
    assert (posterior.n, posterior.sample_coverage) == (len(people()), 1)
    assert (table["center_se"] == 0).all()
    assert posterior.diagnostics["failed_fits"].status == "ok"
    np.testing.assert_array_less(
        abs(table["estimate"] - plain_fit(name, variant)), table["sd"] / 1e3
    )


def assert_first_roots(posterior, method, name, variant, **options):
    functional, refit = CASES[name]
    options["cluster"] = OPTIONS[variant].get("cluster", functional.subjects)
    sd = summary(posterior)["sd"].values
    if method is not bb.lossless and not functional.smooth:
        # A quantile's roots are rescaled, so they are refits only in a subset of everything.
        options |= {"subset_size": units(name, variant), "prior": None}
        posterior = run(method, functional, variant, draws=2, **options)
    want = roots(run(method, bb.Statistic(refit), variant, draws=2, **options))
    gap = np.abs(roots(posterior)[:2] - want) / sd
    assert gap.max() < 0.002  # the centre and the draw may each be 0.001 off


def assert_sd(posterior, name, variant, error):
    # A quantile's posterior is lumpy, so only roughly what a subset or the normal limit gives.
    lumps = 0.02 if CASES[name][0].smooth else 0.3
    tolerance = np.hypot(error, sd_error(draws_for(name, variant))) + lumps
    want = summary(exact(name, variant))["sd"]
    np.testing.assert_allclose(summary(posterior)["sd"], want, rtol=tolerance)


@every_case
@every_variant
def test_lossless(name, variant):
    assert_estimate(exact(name, variant), name, variant)
    assert_first_roots(exact(name, variant), bb.lossless, name, variant)


@every_case
@every_variant
def test_bucketed(name, variant):
    draws = max(400, draws_for(name, variant))
    posterior = run(bb.bucketed, CASES[name][0], variant, buckets=2**13, draws=draws)
    assert posterior.method == ("lossless" if name == "HarmonicMean" else "bucketed")
    assert_estimate(posterior, name, variant)
    got, want = summary(posterior), summary(run(bb.lossless, CASES[name][0], variant, draws=draws))
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=np.sqrt(2) * sd_error(draws))
    np.testing.assert_array_less(abs(got["mean"] - want["mean"]), 2 * sd_error(draws) * want["sd"])


@every_case
@every_variant
def test_blbb(name, variant):
    size, draws = units(name, variant) // 2, draws_for(name, variant)
    posterior = run(bb.blbb, CASES[name][0], variant, subset_size=size, draws=draws // 2)
    assert_estimate(posterior, name, variant)
    assert_first_roots(posterior, bb.blbb, name, variant, subset_size=size, subsets=1)
    assert_sd(posterior, name, variant, sd_error(draws))


@every_case
@every_variant
def test_sdbb(name, variant):
    size = units(name, variant) * 3 // 4
    posterior = run(bb.sdbb, CASES[name][0], variant, subset_size=size, draws=10)
    assert_estimate(posterior, name, variant)
    assert_first_roots(posterior, bb.sdbb, name, variant, subset_size=size)


@every_case
@pytest.mark.parametrize("variant", [name for name in OPTIONS if "prior" not in OPTIONS[name]])
def test_asymptotic(name, variant):
    posterior = run(bb.asymptotic, CASES[name][0], variant)
    assert_estimate(posterior, name, variant)
    assert_sd(posterior, name, variant, 0)
    with pytest.raises(bb.BBDaskError, match="cannot take a prior"):
        run(bb.asymptotic, CASES[name][0], variant, prior=PRIOR)


@every_variant
@pytest.mark.parametrize("method", ["lossless", "blbb", "sdbb"])
def test_statistic(method, variant):
    """It has no pooled centre, so it is the paper's rule that it must match."""
    options = {"draws": 6} | ({} if method == "lossless" else {"gamma": 0.9, "center": "average"})
    got = run(getattr(bb, method), bb.Statistic(CASES["Mean"][1]), variant, **options)
    want = run(getattr(bb, method), CASES["Mean"][0], variant, **options)
    np.testing.assert_allclose(summary(got).values, summary(want).values, atol=1e-5)


@cache
def surveyed():
    """Strata of two, of three and of many sites."""
    site = people()["site"]
    stratum = np.select([site < 200, site < 302], [site // 2, 100 + (site + 1) // 3], 999)
    return people().assign(odd=site % 2, stratum=stratum)


def whole_total(frame, w):
    return w @ frame["y"]


@every_case
def test_strata_segments_and_a_filter(name):
    functional, refit = CASES[name]
    options = SEGMENTS | {"strata": "stratum", "cluster": "site", "weights": "w"}
    got = quietly(bb.lossless, functional, surveyed(), draws=30, **options)
    want = quietly(bb.lossless, bb.Statistic(refit), surveyed(), draws=1, **options)
    assert (np.abs(roots(got)[:1] - roots(want)) / summary(got)["sd"].values).max() < 0.002


@every_case
@pytest.mark.parametrize("method", ["bucketed", "blbb", "sdbb", "asymptotic"])
def test_segments_and_a_filter(name, method):
    options = {"bucketed": {"buckets": 64}, "asymptotic": {}}.get(method, {"gamma": 1})
    run = partial(quietly, getattr(bb, method), CASES[name][0], draws=4, **options)
    got, want = summary(run(surveyed(), **SEGMENTS)), filtered_fit(name)
    assert got.index.equals(want.index)
    np.testing.assert_array_less(abs(got["estimate"] - want["estimate"]), want["sd"] / 500)


@cache
def filtered_fit(name):
    rows = surveyed().query(SEGMENTS["where"])
    return summary(quietly(bb.lossless, CASES[name][0], rows, by=SEGMENTS["by"], draws=8, seed=0))


@pytest.mark.parametrize("options", [{}, {"strata": "stratum"}], ids=str)
def test_total(options):
    """A stratum's sampling weights are equal here, so their sum is the same in every draw."""
    rows = surveyed().assign(w=lambda f: 1 + f["stratum"] % 3 * bool(options))
    options = options | {"weights": "w", "draws": 20, "seed": 1}
    want = roots(quietly(bb.lossless, bb.Statistic(whole_total), rows, **options)) * rows["w"].sum()
    for method in (bb.lossless, bb.bucketed):
        got = roots(quietly(method, bb.Total("y"), rows, **options))
        np.testing.assert_allclose(got, want, atol=want.std() / 1e3)
    for method in (bb.blbb, bb.sdbb, bb.asymptotic):
        with pytest.raises(bb.BBDaskError, match=r"cannot (give a Total|keep to strata=)"):
            method(bb.Total("y"), rows, **options)


def test_all_at_once():
    every = {name: functional for name, (functional, _) in CASES.items()}
    joint = run(bb.lossless, every, "all", draws=4).draws
    for name in every:
        alone = exact(name, "all").draws
        own = joint.sel(term=[f"{name}: {term}" for term in alone["term"].values]).values
        assert (np.abs(own - alone.values[:4]) / alone.values.std(axis=0)).max() < 0.001
