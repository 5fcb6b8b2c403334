"""Data, plain NumPy refits and assertions that the tests of methods share."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bbdask as bb

# A test that does not expect a warning fails on one.
STRICT = pytest.mark.filterwarnings("error::bbdask.errors.BBDaskWarning", "error::RuntimeWarning")
METHODS = ["lossless", "blbb", "sdbb", "asymptotic"]
RESAMPLING = ["lossless", "blbb", "sdbb"]
SUBSETTING = ["blbb", "sdbb"]
QUICK = {
    "lossless": {"draws": 100},
    "blbb": {"draws": 40, "gamma": 0.85},
    "sdbb": {"draws": 100, "gamma": 0.85},
    "asymptotic": {"draws": 100},
    "bootstrap": {"draws": 100},
}


def quick(method, functional, data, **options):
    """A small seeded run. With subsets, it all but surely sees every row of a small table."""
    settings = {"seed": 0, **QUICK[method], **options}
    if "subset_size" in options:
        settings.pop("gamma", None)
    return getattr(bb, method)(functional, data, **settings)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.BBDaskWarning)
        return function(*arguments, **options)


def warned(match, function, *arguments, **options):
    """The result of a call that gives exactly one warning, which points at the caller."""
    with pytest.warns(bb.BBDaskWarning, match=match) as caught:
        result = function(*arguments, **options)
    assert [warning.category for warning in caught] == [bb.BBDaskWarning]
    assert "tests" in caught[0].filename
    return result


def simulate(rng, size, effect=0.0):
    """Columns for every kind of model: z is an instrument for d, and v is positive."""
    x, z, z2, shared, own = rng.normal(size=(5, size))
    d = z + 0.5 * z2 + 0.5 * shared
    return {
        "x": x,
        "z": z,
        "z2": z2,
        "d": d,
        "y": 1 + x + d + effect + shared * (0.5 + 0.3 * np.abs(x)) + 0.5 * own,
        "v": rng.uniform(1, 3, size),
        "hit": 1.0 * (rng.logistic(size=size) < 0.5 * x + effect),
        "visits": 1.0 * rng.poisson(np.exp(0.5 + 0.3 * x + 0.3 * effect)),
        "arm": rng.choice(["a", "b"], size),
    }


@cache
def people(size=2400):
    """Three rows a user and two users a site, in random order. Do not change the frame."""
    rng = np.random.default_rng(7)
    user = rng.permutation(size) // 3
    effect = 0.7 * rng.normal(size=size)[user] + 0.7 * rng.normal(size=size)[user // 2]
    weight = rng.uniform(1, 5, size)[user]
    return pd.DataFrame(
        simulate(rng, size, effect) | {"user": user, "site": user // 2, "w": weight}
    )


def base(rng, size):
    """A base measure for `people`, off their centre. Its users have negative ids."""
    ids = -1 - np.arange(size)
    return simulate(rng, size, 1.0) | {"user": ids, "site": ids, "w": np.ones(size)}


PRIOR = bb.DirichletProcess(10, base, atoms=12)
VARIANTS = {
    "plain": {},
    "cluster": {"cluster": "site"},
    "weights": {"weights": "w"},
    "by": {"by": "arm"},
    "prior": {"prior": PRIOR},
    "all": {"cluster": "site", "weights": "w", "by": "arm", "prior": PRIOR},
}


def design(frame, *names):
    return np.column_stack([np.ones(len(frame)), *(frame[name] for name in names)])


def least_squares(x, y, w):
    root = np.sqrt(w)[:, None]
    return np.linalg.lstsq(x * root, np.asarray(y).reshape(len(x), -1) * root)[0].squeeze()


def two_stage(x, z, y, w):
    return least_squares(z @ least_squares(z, x, w), y, w)


def roots(posterior):
    """Draws less the centre, as draws × (groups and terms) in the summary's order."""
    draws = posterior.draws.transpose("draw", ..., "term").values
    return draws.reshape(len(draws), -1) - summary(posterior)["estimate"].values


def summary(posterior):
    """The summary, without the warning that a quick run has few draws for an interval."""
    return quietly(posterior.summary)


def assert_same(got, want):
    np.testing.assert_array_equal(got.draws.values, want.draws.values)
    pd.testing.assert_frame_equal(summary(got), summary(want), check_exact=True)
    assert (got.n, got.sample_coverage) == (want.n, want.sample_coverage)


def assert_draws_agree(got, want, sds=0.001):
    """Draw by draw, to a share of the posterior sd."""
    gap = np.abs(got.draws.values - want.draws.values) / want.draws.values.std(axis=0)
    assert gap.max() < sds


def assert_refits_agree(functional, refit, data, **options):
    """Lossless matches `refit(frame, weights)` on the same weights."""
    options = {"draws": 12, "seed": 3, **options}
    got = bb.lossless(functional, data, **options)
    assert_draws_agree(got, bb.lossless(bb.Statistic(refit), data, **options))


def sd_error(draws):
    """Three and a half Monte Carlo errors of a normal sample's sd, relative to it."""
    return 3.5 / np.sqrt(2 * draws)
