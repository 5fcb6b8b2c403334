"""AUC against scikit-learn's weighted roc_auc_score, and against DeLong's variance."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import bbdask as bb
from bbdask.functionals.auc import area, noise, placements
from tests.methods.support import STRICT, assert_draws_agree, quietly, sd_error, summary

pytestmark = STRICT
SCORES = ("smooth", "two", "ten", "heap")


@cache
def scored(rows, rate=0.3, shift=1.0):
    """Sorted by score, so that no chunk is like another. Do not change the frame."""
    rng = np.random.default_rng(rows)
    y = np.arange(rows) < rate * rows
    s = rng.normal(size=rows) + shift * y
    ties = {"two": s > 0.5, "ten": np.clip(2 * s, -4, 5).round(), "heap": s * (abs(s) > 1)}
    others = {"w": rng.lognormal(size=rows), "user": rng.integers(rows // 4, size=rows)}
    return pd.DataFrame({"y": y, "smooth": s} | ties | others).sort_values("smooth")


def assert_is_scikit_learn(frame, scores=SCORES, draws=4, **options):
    def refit(rows, w):
        return [roc_auc_score(rows["y"], rows[score], sample_weight=w) for score in scores]

    got = quietly(bb.lossless, bb.AUC("y", *scores), frame, draws=64, seed=0, **options)
    refits = bb.Statistic(refit, columns=["y", *scores])
    want = quietly(bb.lossless, refits, frame, draws=draws, seed=0, **options)
    sd = summary(got)["sd"].values
    assert (
        abs(summary(got)["estimate"].values - summary(want)["estimate"].values) < sd / 1e3
    ).all()
    assert (abs(got.draws.values[:draws] - want.draws.values) < sd / 1e3).all()


@pytest.fixture
def banded(monkeypatch):
    """Small tables take the way of long ones."""
    monkeypatch.setattr(area, "MAX_SORTED_ROWS", 0)


def crowd(rng, size):
    """A prior whose scores lie beyond the data's, and rank the classes the other way."""
    y = rng.random(size) < 0.5
    return {"y": y} | dict.fromkeys(SCORES, 20 + rng.normal(size=size) - y)


OPTIONS = {
    "plain": {},
    "weights and clusters": {"weights": "w", "cluster": "user"},
    "prior": {"prior": bb.DirichletProcess(200, crowd, atoms=50)},
}


@pytest.mark.parametrize("options", OPTIONS)
def test_sorted_rows(options):
    assert_is_scikit_learn(scored(500), **OPTIONS[options])


@pytest.mark.parametrize("options", OPTIONS)
def test_bands(options, banded):
    assert_is_scikit_learn(scored(6000), **OPTIONS[options])


def test_bands_narrow_for_clusters_of_copies(banded):
    frame = scored(400).assign(user=range(400))
    assert_is_scikit_learn(pd.concat([frame] * 100), ["smooth"], cluster="user")


@pytest.mark.parametrize(("rate", "shift"), [(0.5, 1), (0.5, 6), (2e-5, 1)])
def test_a_long_table_with_more_scores_than_landmarks(rate, shift):
    assert_is_scikit_learn(scored(140_000, rate, shift), ["smooth", "heap"], draws=2)


def test_chunks_do_not_change_the_draws():
    frame, model = scored(140_000, 0.5, 1), bb.AUC("y", "smooth")
    whole = bb.lossless(model, frame, draws=8, seed=0)
    cut = bb.lossless(model, bb.table(frame, chunk_rows=30_000), draws=8, seed=0)
    assert_draws_agree(cut, whole, 1e-8)


def test_the_draws_take_several_sweeps_if_their_sums_are_many(banded, monkeypatch):
    once = bb.lossless(bb.AUC("y", "ten"), scored(6000), draws=30, seed=0)
    monkeypatch.setattr(noise, "MAX_BAND_SUMS", 200)
    assert_draws_agree(bb.lossless(bb.AUC("y", "ten"), scored(6000), draws=30, seed=0), once, 1e-8)


def test_too_few_landmarks_give_a_warning(monkeypatch):
    monkeypatch.setattr(placements, "SAMPLE_SIZES", (16, 16))
    with pytest.warns(bb.BBDaskWarning, match="AUC of 'smooth' may be off"):
        bb.asymptotic(bb.AUC("y", "smooth"), scored(6000))


def test_counts_are_repeated_rows(banded):
    frame = scored(6000)
    counted = frame.value_counts(["y", "ten"]).reset_index()
    model, draws = bb.AUC("y", "ten"), 4000
    want = summary(bb.asymptotic(model, frame))
    got = summary(bb.lossless(model, counted, counts="count", draws=draws, seed=0))
    np.testing.assert_allclose(got["estimate"], roc_auc_score(frame["y"], frame["ten"]))
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=sd_error(draws))


def test_asymptotic_is_delong():
    frame = scored(2000)
    yes, no = (frame.loc[frame["y"] == y, list(SCORES)].to_numpy(float).T for y in (1, 0))
    pairs = (1 + np.sign(yes[:, :, None] - no[:, None, :])) / 2
    want = sum(np.cov(p, ddof=0) / p.shape[1] for p in (pairs.mean(axis=1), pairs.mean(axis=2)))
    post = bb.asymptotic(bb.AUC("y", *SCORES), frame, draws=20_000, seed=0)
    np.testing.assert_allclose(summary(post)["sd"], np.sqrt(np.diag(want)), rtol=1e-3)
    difference = np.array([1, 0, -1, 0])
    got = (post.draws.values @ difference).std()
    np.testing.assert_allclose(got, np.sqrt(difference @ want @ difference), rtol=sd_error(20_000))


def test_bucketed_keeps_rare_positives_whole():
    frame, model = scored(40_000, 2.5e-4, 1), bb.AUC("y", "smooth", "ten")
    got, want = (quietly(m, model, frame, draws=100, seed=0) for m in (bb.bucketed, bb.lossless))
    assert got.method == "bucketed"
    # The positives have the same weights, and the negatives only 4% of the sd.
    assert_draws_agree(got, want, 0.25)


def test_bucketed_leaves_a_single_wrong_pair_to_lossless():
    frame = pd.DataFrame({"y": np.arange(20_000) >= 10_000, "s": np.arange(20_000.0)})
    frame.loc[10_000, "s"] = 9998.5
    assert quietly(bb.bucketed, bb.AUC("y", "s"), frame, draws=8, seed=0).method == "lossless"


@pytest.mark.parametrize("max_sorted", [0, 1000])
def test_perfect_and_constant_scores_have_no_spread(max_sorted, monkeypatch):
    monkeypatch.setattr(area, "MAX_SORTED_ROWS", max_sorted)
    frame = scored(500, shift=30).eval("wrong = -smooth").assign(same=7.0)
    post = quietly(bb.lossless, bb.AUC("y", "smooth", "wrong", "same"), frame, weights="w", draws=8)
    assert (post.draws.values == [1, 0, 0.5]).all()


def test_every_kind_of_yes_and_no():
    frame, model = scored(500), bb.AUC("y", "ten")
    want = bb.lossless(model, frame, draws=8, seed=0)
    for y in (frame["y"].astype(int), frame["y"].map({True: "Yes", False: "No"})):
        assert_draws_agree(bb.lossless(model, frame.assign(y=y), draws=8, seed=0), want)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, 2], "'y' has the value 2"),
        (["cat", "dog"], "cat"),
        ([1, 1], r"is 1 \(yes\) in every row"),
        ([False, False], r"is 0 \(no\) in every row"),
    ],
)
def test_other_outcomes_are_refused(y, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.lossless(bb.AUC("y", "s"), {"y": y * 10, "s": np.arange(20.0)})


@pytest.mark.parametrize(
    ("scores", "message"),
    [((), "needs a score"), (("y",), "is the outcome"), (("s", "s"), "more than once")],
)
def test_bad_scores_are_refused(scores, message):
    with pytest.raises(bb.BBDaskError, match=message):
        bb.AUC("y", *scores)
