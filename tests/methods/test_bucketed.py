"""`bucketed`: its passes, its knowledge of its own error, and its ways back to `lossless`."""

from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from bbdask.methods.buckets import reduction
from bbdask.methods.passes import preview
from bbdask.methods.passes.whole import WholeTable
from bbdask.methods.setup import census
from tests.methods.support import (
    PRIOR,
    STRICT,
    assert_draws_agree,
    assert_same,
    people,
    quietly,
    sd_error,
    summary,
    warned,
)

pytestmark = STRICT
LINE = bb.Linear("y ~ x")
ROWS = 60_000


def run(functional, data, **options):
    post = bb.bucketed(functional, data, **{"draws": 48, "seed": 0} | options)
    assert post.method == "bucketed"
    return post


@pytest.fixture
def previewed(monkeypatch):
    """Tables of the tests' size get a preview."""
    monkeypatch.setattr(preview, "PREVIEW_ROWS", 6000)
    monkeypatch.setattr(preview, "MIN_TABLE_ROWS", 10_000)


@pytest.fixture
def passes(monkeypatch):
    """Counts how often the first chunk is read, be it to count or to encode it."""
    seen, open_chunk = [], WholeTable.open_chunk

    def opening(self, loads, index):
        seen.extend([index][: index == 0])
        return open_chunk(self, loads, index)

    def counting(roles, with_digest, argument, loads):
        seen.append(0)
        return census.count_piece(roles, with_digest, argument, loads)

    monkeypatch.setattr(WholeTable, "open_chunk", opening)
    monkeypatch.setattr("bbdask.methods.passes.first.count_piece", counting)
    return seen


@pytest.mark.parametrize("preview_too", [False, True])
@pytest.mark.parametrize(
    ("functional", "options"),
    [
        (bb.Variance("x", "y"), {"by": "arm"}),
        (bb.Ratio("y", "v"), {"cluster": "user"}),
        (bb.Linear("y ~ arm"), {}),  # every row's leverage is tied with many others'
        (bb.IV("y ~ x + [d ~ z + z2]"), {"weights": "w"}),
        (bb.Logistic("hit ~ x"), {"prior": PRIOR}),
        (bb.Poisson("visits ~ x"), {"cluster": "site"}),
        (bb.Mixed("y ~ x", groups="user"), {}),
        (bb.Quantile("y", [0.3, 0.99]), {"by": "arm"}),
        (bb.QuantileRegression("y ~ x"), {"cluster": "site"}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_draws_do_not_depend_on_chunks_or_source(
    functional, options, preview_too, request, tmp_path
):
    if preview_too:
        request.getfixturevalue("previewed")
    rows = people(ROWS)
    whole = run(functional, rows, **options)
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=7777)
    uneven = dd.from_pandas(rows, 1).repartition(divisions=[0, 1, 3, 17_000, ROWS - 1])
    for data in (bb.table(tmp_path / "rows.parquet", chunk_rows=9001), uneven):
        assert_draws_agree(run(functional, data, **options), whole)


def test_the_draws_do_not_depend_on_the_workers(client):
    got = run(LINE, people(ROWS), draws=600)
    assert_same(bb.bucketed(LINE, people(ROWS), draws=600, seed=0, compute=False).compute(), got)
    with dask.config.set(scheduler="sync"):
        assert_same(run(LINE, people(ROWS), draws=600), got)


def test_kept_rows_have_the_weights_that_lossless_gives_them():
    rows = people(ROWS).assign(rare=lambda f: f.index % 2000 == 0)
    model = bb.Linear("y ~ 0 + C(rare)")
    got, want = run(model, rows), bb.lossless(model, rows, draws=48, seed=0)
    np.testing.assert_allclose(got.draws[:, 1], want.draws[:, 1], rtol=1e-5)
    assert abs(np.corrcoef(got.draws[:, 0], want.draws[:, 0])[0, 1]) < 0.5


def test_groups_that_share_clusters_are_drawn_jointly():
    rows = people(ROWS).assign(y=lambda f: np.sin(f["site"]))
    options = {"by": "arm", "cluster": "site", "draws": 2000, "seed": 0}
    got, want = (
        np.corrcoef(method(bb.Mean("y"), rows, **options).draws.values.reshape(2000, 2).T)[0, 1]
        for method in (bb.bucketed, bb.lossless)
    )
    assert want > 0.7
    assert got == pytest.approx(want, abs=0.04)


@pytest.mark.parametrize(
    ("functional", "options", "count"),
    [
        (LINE, {}, 1),
        (bb.IV("y ~ x + [d ~ z]"), {}, 1),
        (bb.Ratio("y", "v"), {"by": "arm", "cluster": "user"}, 1),
        (bb.Correlation("x", "y"), {}, 1),
        (bb.Moments(lambda f: np.log(f["v"]), np.exp, columns=["v"]), {}, 1),
        (LINE, {"cluster": "user"}, 2),
        (LINE, {"weights": "w"}, 3),
    ],
    ids=str,
)
def test_a_preview_saves_passes_and_changes_no_sd(functional, options, count, passes, request):
    rows = people(ROWS)
    want = summary(run(functional, rows, draws=400, **options))
    assert len(passes) >= 3
    passes.clear()
    request.getfixturevalue("previewed")
    got = summary(run(functional, rows, draws=400, **options))
    assert len(passes) == count
    np.testing.assert_allclose(got["estimate"], want["estimate"], rtol=1e-10)
    np.testing.assert_allclose(got["sd"], want["sd"], rtol=0.03)


MISLEADING = {
    "sorted by the outcome": lambda f: f.sort_values("y"),
    "sorted by level": lambda f: f.sort_values("arm"),
    "a break": lambda f: f.assign(y=f["y"] + 5 * f["x"] * (np.arange(len(f)) > 8000)),
    "constant at first": lambda f: f.assign(x=f["x"] * (np.arange(len(f)) > 8000)),
    "constant later": lambda f: f.assign(x=f["x"] * (np.arange(len(f)) < 30)),
    "missing later": lambda f: f.assign(x=f["x"].mask(np.arange(len(f)) > 40_000)),
    "missing at first": lambda f: f.assign(x=f["x"].mask(np.arange(len(f)) < 8000)),
    "a new level": lambda f: f.assign(arm=f["arm"].mask(np.arange(len(f)) > 59_900, "c")),
}


@pytest.mark.parametrize("change", MISLEADING)
@pytest.mark.parametrize(
    ("functional", "options"),
    [(bb.Linear("y ~ x + arm"), {}), (bb.Mean("x", "y"), {"by": "arm"})],
    ids=["Linear", "Mean"],
)
def test_first_rows_that_mislead_do_no_harm(functional, options, change, request):
    rows = MISLEADING[change](people(ROWS))
    calls = [
        partial(quietly, method, functional, rows, draws=draws, seed=0, **options)
        for method, draws in {bb.bucketed: 4000, bb.lossless: 8, bb.asymptotic: 8}.items()
    ]
    before = [call() for call in calls]
    request.getfixturevalue("previewed")
    got, *others = (call() for call in calls)
    assert (got.method, got.n) == ("bucketed", before[0].n)
    np.testing.assert_allclose(summary(got)["estimate"], summary(before[0])["estimate"], atol=1e-9)
    np.testing.assert_allclose(summary(got)["sd"], summary(before[0])["sd"], rtol=0.05)
    for post, want in zip(others, before[1:], strict=True):
        assert_same(post, want)


def test_bad_rows_beyond_the_preview_get_their_usual_error(previewed):
    rows = people(ROWS).assign(hit=lambda f: f["hit"].mask(f.index == 50_000, 2))
    with pytest.raises(bb.BBDaskError, match="'hit' has the value 2"):
        bb.bucketed(bb.Logistic("hit ~ x"), rows)


def test_the_error_is_reported_beside_the_monte_carlo_error():
    post = run(bb.Mean("y"), people(ROWS), draws=1000)
    assert post.diagnostics["buckets"].value == pytest.approx((2 * 2**15) ** -0.5, rel=0.1)
    assert "32,768 buckets" in repr(post)
    assert "Monte Carlo error of an sd is up to 2." in " ".join(repr(post).split())


def test_the_reported_error_is_the_real_one():
    values = np.random.default_rng(0).normal(size=20_000)
    exact = np.sqrt(np.var(values) / (len(values) + 1))
    posts = [
        quietly(bb.bucketed, bb.Mean(), values, buckets=32, draws=2000, seed=seed)
        for seed in range(60)
    ]
    real = np.sqrt(np.mean([(summary(post)["sd"].item() / exact - 1) ** 2 for post in posts]))
    reported = np.mean([post.diagnostics["buckets"].value for post in posts])
    assert real == pytest.approx(reported, rel=sd_error(60))


def test_too_few_buckets_are_used_with_a_warning():
    post = warned("too much for 'y'; leave buckets= out", run, bb.Mean("y"), people(), buckets=64)
    assert "buckets=64" in post.replay


def states(size):
    """Fifty states hold nine rows in ten, and the others are clusters of their own."""
    rows = people(size)
    return rows.assign(state=np.where(rows.index % 10 > 0, rows["site"] % 50, -rows.index - 1))


@pytest.mark.parametrize(
    ("functional", "rows", "options", "why"),
    [
        (LINE, people(), {}, "only 2,400 rows"),
        (LINE, people(ROWS).assign(state=lambda f: f["site"] % 50), {"cluster": "state"}, "50 cl"),
        (bb.Logistic("hit ~ x"), states(ROWS), {"cluster": "state"}, "Too much of the data"),
    ],
    ids=["small", "few clusters", "heavy clusters"],
)
def test_it_runs_lossless_where_buckets_would_not_do(functional, rows, options, why, tmp_path):
    options = {"draws": 48, "seed": 0, **options}
    for _ in range(2):
        post = bb.bucketed(functional, rows, checkpoint=tmp_path, **options)
        assert post.method == "lossless"
        assert why in post.reason
        assert "bucketed ran lossless" in " ".join(repr(post).split())
        assert_same(post, bb.lossless(functional, rows, **options))


def test_a_statistic_is_refused_by_name():
    with pytest.raises(bb.BBDaskError, match="Statistic has none; use lossless"):
        bb.bucketed(bb.Statistic(lambda f, w: w @ f["y"]), people())


@pytest.mark.parametrize("value", [0, 15, 2**20 + 1, 100.5, "many"])
def test_a_bad_number_of_buckets(value):
    with pytest.raises(bb.BBDaskError, match="buckets must be"):
        bb.bucketed(LINE, people(), buckets=value)


@pytest.mark.parametrize("options", [{}, {"cluster": "user"}], ids=str)
def test_many_groups_take_several_passes_of_bounded_size(options, monkeypatch):
    rows = people(ROWS).assign(town=lambda f: f.index % 12)
    options = {"by": "town", "buckets": 2**13, "tolerance": 0.05, "draws": None, **options}
    want = run(LINE, rows, **options)
    monkeypatch.setattr(reduction, "MAX_BUCKET_CELLS", 5 * 4 * 2**13)
    sizes, sum_buckets = [], reduction.sum_buckets

    def watched(rows, made_by):
        sizes.append(len(made_by.summands))
        return sum_buckets(rows, made_by)

    monkeypatch.setattr("bbdask.methods.bucketed.sum_buckets", watched)
    got = run(LINE, rows, **options)
    assert sizes[:3] == [5, 5, 2]
    assert got.diagnostics["tolerance"].status == "ok"
    assert_draws_agree(got, want)


def test_a_group_that_cannot_be_fitted_leaves_the_others():
    rows = people(ROWS).assign(x=lambda f: f["x"] * (f["arm"] == "a"))
    table = summary(warned("arm=b", run, LINE, rows, by="arm"))
    assert table.loc["a", "sd"].gt(0).all()
    assert table.loc["b", "sd"].isna().all()


def test_many_terms():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.integers(70, size=ROWS).astype(str), "y": rng.normal(size=ROWS)})
    got = summary(run(bb.Linear("y ~ 0 + g"), rows, draws=1000))["sd"]
    want = rows.groupby("g")["y"].agg(lambda y: np.sqrt(y.var(ddof=0) / (len(y) + 1)))
    np.testing.assert_allclose(got, want, rtol=sd_error(1000))


@pytest.mark.parametrize("functional", [bb.Logistic("hit ~ x"), bb.Quantile("y")], ids=repr)
def test_a_checkpoint_resumes_without_another_pass(functional, passes, tmp_path):
    rows = people(ROWS)
    want = run(functional, rows)
    assert_same(run(functional, rows, checkpoint=tmp_path), want)
    passes.clear()
    assert_same(run(functional, rows, checkpoint=tmp_path), want)
    assert len(passes) == 1  # the count, which shows that the rows are the same


def test_more_buckets_than_memory_holds_are_refused(monkeypatch):
    monkeypatch.setattr("bbdask.runtime.engine.local_memory", lambda: 2**26)
    with pytest.raises(bb.BBDaskError, match=r"1,048,576 buckets needs about .*fewer buckets"):
        bb.bucketed(LINE, people(), buckets=2**20)
