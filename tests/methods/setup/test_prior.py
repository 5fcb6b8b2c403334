import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from tests.methods.support import (
    RESAMPLING,
    STRICT,
    assert_same,
    people,
    quick,
    quietly,
    roots,
    sd_error,
    summary,
)

pytestmark = STRICT
X = people()["x"].values[:200]


def normal(rng, size):
    return {"x": rng.normal(2, 3, size)}


def closed_form(x, alpha, atoms=None):
    """The mean and sd of ∫x dP under a base N(2, 3²)."""
    total = alpha + len(x)
    mean, square = (alpha * 2 + x.sum()) / total, (alpha * 13 + x @ x) / total
    # With finitely many atoms, their own mean varies from draw to draw.
    between = 0 if atoms is None else (alpha / total) ** 2 * 9 / atoms
    return mean, np.sqrt((square - mean**2 - between) / (total + 1) + between)


def assert_closed_form(post, want):
    got, error = summary(post).iloc[0], sd_error(len(post.draws))
    assert got["mean"] == pytest.approx(want[0], abs=np.sqrt(2) * error * want[1])
    assert got["sd"] == pytest.approx(want[1], rel=error)


@pytest.mark.parametrize("atoms", [None, 20])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("lossless", {"draws": 2000}),
        ("blbb", {"draws": 1000, "subset_size": 100}),
        ("sdbb", {"draws": 1000, "subset_size": 100}),
    ],
)
def test_a_strong_prior_matches_the_closed_form(method, options, atoms):
    prior = bb.DirichletProcess(50, normal, atoms)
    post = quick(method, bb.Mean("x"), {"x": X}, prior=prior, **options)
    assert_closed_form(post, closed_form(X, 50, atoms))
    assert summary(post)["estimate"].item() == pytest.approx(X.mean())


def test_with_clusters_an_atom_is_a_cluster_of_one_row():
    rows = {"x": np.repeat(X, 3), "id": np.arange(600) // 3}
    prior = bb.DirichletProcess(50, normal)
    post = quick("lossless", bb.Mean("x"), rows, cluster="id", prior=prior, draws=2000)
    # The delta method for a ratio of totals, over 200 clusters of three and 50 of one.
    mean = (3 * X.sum() + 50 * 2) / 650
    squares = 9 * np.square(X - mean).sum() + 50 * (9 + (2 - mean) ** 2)
    assert_closed_form(post, (mean, np.sqrt(squares) / 650))


@pytest.mark.parametrize("atoms", [None, 100])
def test_a_faint_prior_leaves_the_bootstrap(atoms):
    prior = bb.DirichletProcess(1e-9, normal, atoms)
    got, want = (quick("lossless", bb.Mean("x"), {"x": X}, prior=p) for p in (prior, None))
    np.testing.assert_allclose(got.draws, want.draws, atol=1e-9)


@pytest.mark.parametrize("stored", [False, True])
def test_the_scale_of_sampling_weights_does_not_change_the_priors_worth(stored, tmp_path):
    rows, prior = {"x": X, "w": np.full(200, 1000)}, bb.DirichletProcess(50, normal)
    rows = bb.shuffle(rows, tmp_path / "store", seed=0) if stored else rows
    got, want = (quick("lossless", bb.Mean("x"), rows, prior=prior, weights=w) for w in ("w", None))
    np.testing.assert_allclose(got.draws, want.draws, atol=1e-6)


def test_a_draws_atoms_do_not_depend_on_the_number_of_draws():
    prior = bb.DirichletProcess(500, normal)  # so that the draws' atoms fill several pieces
    short, long = (quick("lossless", bb.Mean("x"), {"x": X}, prior=prior, draws=n) for n in (5, 40))
    np.testing.assert_allclose(short.draws, long.draws[:5], atol=1e-6)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x[:, None],
        lambda x: {"x0": list(x)},
        lambda x: pd.Series(x, name="x0"),
        lambda x: pd.DataFrame({"other": "a", "x0": x}, index=np.ones(len(x))),
    ],
)
def test_forms_of_the_base(form):
    got, want = (
        quick("lossless", bb.Mean(), X, prior=bb.DirichletProcess(5, base), draws=8)
        for base in (lambda rng, n: form(rng.random(n)), lambda rng, n: {"x0": rng.random(n)})
    )
    assert_same(got, want)


@pytest.mark.parametrize("method", RESAMPLING)
@pytest.mark.parametrize(
    "ids", [lambda s: s, lambda s: "site " + s.astype(str)], ids=["int", "str"]
)
def test_the_base_need_not_give_cluster_ids_or_weights(method, ids):
    frame = people()[["y", "w"]].assign(site=ids(people()["site"]))
    prior = bb.DirichletProcess(5, lambda rng, size: {"y": rng.normal(size=size)})
    options = {"prior": prior, "cluster": "site", "weights": "w", "draws": 4}
    got = quick(method, bb.Statistic(lambda f, w: w @ f["y"]), frame, **options)
    want = quietly(quick, method, bb.Mean("y"), frame, **options)
    np.testing.assert_allclose(roots(got), roots(want), atol=1e-5)


@pytest.mark.parametrize(
    ("base", "options", "message"),
    [
        (lambda rng, n: [0.0] * n, {}, "must give a frame"),
        (lambda rng, n: {"x": 0.0, "y": 0.0, "arm": "a"}, {}, "prior's base"),
        (lambda rng, n: people()[: n + 1], {}, "gave 5 rows when asked for 4"),
        (lambda rng, n: people()[["x", "arm"]][:n], {}, "also give the columns 'y'"),
        (lambda rng, n: people()[:n].assign(x=np.nan), {}, "missing values in 'x'"),
        (lambda rng, n: people()[:n].assign(x=np.inf), {}, "'x'"),
        (lambda rng, n: people()[:n].assign(x="high"), {}, "'x'"),
        (lambda rng, n: people()[:n].assign(arm="c"), {}, "'c'"),
        (lambda rng, n: people()[:n].assign(hit=2), {"by": "hit"}, "no group '2'"),
    ],
)
def test_a_bad_base(base, options, message):
    prior = bb.DirichletProcess(5, base, atoms=4)
    with pytest.raises(bb.BBDaskError, match=message):
        quick("lossless", bb.Linear("y ~ x + arm"), people(), prior=prior, draws=4, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[((alpha, normal), "alpha") for alpha in (0, -1, np.inf, np.nan, "1", True, 1e5)],
        *[((1, normal, atoms), "atoms") for atoms in (0, 2.5, True, 10**6)],
        ((1, None), "base must be a function"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.DirichletProcess(*arguments)
