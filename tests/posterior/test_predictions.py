"""`Posterior.predict`, held to statsmodels refits and to `apply`."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from formulaic import model_matrix

import bbdask as bb
from bbdask.errors import InputError
from tests.methods.support import METHODS, assert_draws_agree, people, quick, quietly, summary

NEW = pd.DataFrame(
    {"x": [-1.0, 0.3, 1.5], "v": [1, 2, 3], "d": [0.5, 0, 2], "arm": ["b", "b", "a"]},
    index=["p", "q", "r"],
)


def small(functional, **options):
    return quietly(bb.lossless, functional, people(600), draws=6, seed=0, **options)


@pytest.mark.parametrize(
    ("kind", "outcome", "family"),
    [
        (bb.Linear, "y", sm.families.Gaussian()),
        (bb.Logistic, "hit", sm.families.Binomial()),
        (bb.Poisson, "visits", sm.families.Poisson()),
    ],
)
def test_draws_are_refits(kind, outcome, family):
    terms = "bs(x, df=4) + center(d) * arm"
    spec = model_matrix(terms, people(600)).model_spec
    old, new = (np.asarray(spec.get_model_matrix(frame)) for frame in (people(600), NEW))

    def refit(frame, w):
        model = sm.GLM(frame[outcome], old, family, np.log(frame["v"]), var_weights=w * len(w))
        return model.fit(tol=1e-12).predict(new, offset=np.log(NEW["v"].values))

    got = small(kind(f"{outcome} ~ {terms}", offset="log(v)")).predict(NEW)
    assert_draws_agree(got, small(bb.Statistic(refit)))


@pytest.mark.parametrize(
    "model",
    [
        bb.IV("y ~ x + [d ~ z + z2] + offset(v)"),
        bb.Mixed("y ~ x + d + offset(v)", groups="user", random="1 + z"),
        bb.QuantileRegression("y ~ x + d + offset(v)"),
    ],
)
def test_other_regressions_need_only_their_own_terms(model):
    post = small(model)
    want = post.draws.values @ [np.ones(3), NEW["x"], NEW["d"]] + NEW["v"].values
    np.testing.assert_allclose(post.predict(NEW).draws, want)


@pytest.mark.parametrize("method", METHODS)
def test_it_is_what_apply_gives(method):
    options = {"subsets": 2, "gamma": 0.7} if method == "blbb" else {}
    post = quietly(quick, method, bb.Poisson("visits ~ x"), people(), by="arm", **options)
    x = xr.DataArray(NEW["x"].rename_axis("row"))
    want = post.apply(lambda d: np.exp(d.sel(term="Intercept") + d.sel(term="x") * x).rename("m"))
    got = post.predict(NEW)
    assert list(summary(got).index) == [(arm, row) for arm in "ab" for row in "pqr"]
    assert method != "blbb" or (summary(got)["center_se"] > 0).all()
    np.testing.assert_allclose(summary(got), summary(want), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(got.history["lower"], want.history["lower"])
    assert [(c.name, c.status) for c in got.diagnostics.values()] == [
        (c.name, c.status) for c in want.diagnostics.values()
    ]


def test_a_group_that_failed_has_no_predictions():
    data = people(600).assign(hit=lambda f: f["hit"] * (f["arm"] == "a"))
    post = quietly(bb.lossless, bb.Logistic("hit ~ x"), data, by="arm", draws=6)
    with pytest.warns(bb.BBDaskWarning, match="arm=b"):
        draws = post.predict(NEW).draws
    assert draws.sel(arm="b").isnull().all()
    assert draws.sel(arm="a").notnull().all()


@pytest.mark.parametrize(
    ("frame", "names"),
    [
        (NEW, ["p", "q", "r"]),
        (NEW["x"], ["p", "q", "r"]),
        (NEW.set_index(["arm", "v"]), ["b, 1", "b, 2", "a, 3"]),
        (NEW.set_index("arm"), ["0", "1", "2"]),
        (NEW.set_axis([1, "1", 2]), ["0", "1", "2"]),
        (bb.table({"x": NEW["x"].values}, chunk_rows=2), ["0", "1", "2"]),
    ],
)
def test_terms_are_named_by_a_unique_index(frame, names):
    post = small(bb.Linear("y ~ x"))
    got = post.predict(frame)
    assert list(got.draws["term"]) == names
    np.testing.assert_allclose(got.draws, post.draws.values @ [np.ones(3), NEW["x"]])
    assert got.replay.endswith(").predict(frame)")


def test_it_works_from_a_file_in_another_process(tmp_path):
    post = small(bb.Poisson("visits ~ cr(x, df=4, constraints='center') + arm + offset(log(v))"))
    post.save(tmp_path / "fit")
    NEW.to_csv(tmp_path / "new.csv", index=False)
    code = "import sys, bbdask as bb; bb.load(sys.argv[1]).predict(sys.argv[2]).save(sys.argv[3])"
    paths = [tmp_path / name for name in ("fit", "new.csv", "out")]
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
    want = pickle.loads(pickle.dumps(post)).predict(NEW)
    np.testing.assert_allclose(bb.load(tmp_path / "out").draws, want.draws, rtol=1e-12)


def test_refusals():
    post = small(bb.Linear("y ~ x + offset(v)"))
    for source, frame, words in [
        (post, NEW.drop(columns="v"), "column 'v' is not in the data"),
        (post, NEW[:0], "no rows"),
        (post.apply(lambda d: 2 * d), NEW, "call predict on the fit itself"),
        (post.predict(NEW), NEW, "call predict on the fit itself"),
        (small(bb.Linear("y ~ x | arm")), NEW, "absorbs effects"),
        (small(bb.Mean("x")), NEW, "no regression"),
        (small(bb.MarginalEffects(bb.Linear("y ~ x"))), NEW, "no regression"),
        (bb.load(Path(__file__).with_name("format-1.bbdask")), NEW, "saved without"),
    ]:
        with pytest.raises(InputError, match=words):
            source.predict(frame)
