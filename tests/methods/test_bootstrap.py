"""The chooser, `plan`, and the refusal of what cannot fit."""

from dataclasses import replace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from bbdask.methods.blbb import BLBB
from bbdask.methods.bucketed import Bucketed
from bbdask.methods.lossless import Lossless
from bbdask.methods.planning.planner import Planner
from bbdask.methods.sdbb import SDBB
from bbdask.methods.setup import memory
from bbdask.runtime.engine import Engine
from tests.methods.support import METHODS, PRIOR, STRICT, assert_same, people, quick, quietly

pytestmark = STRICT
LINE = bb.Linear("y ~ x")
OWN = bb.Statistic(lambda f, w: w @ f["y"], columns=["y"])


@pytest.fixture
def cramped(monkeypatch):
    """A task has 100 KiB."""
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(Engine, "task_memory", 100 * 1024)


def changed(forecast, changes):
    return lambda *arguments: replace(forecast(*arguments), **changes)


def replay(post, functional, data):
    return quietly(eval, post.replay, {"bb": bb, "model": functional, "data": data})


@pytest.mark.parametrize(("budget", "why"), [(None, "No budget"), (1000, "which fits")])
def test_it_is_exact_where_it_can_be(budget, why):
    post = bb.bootstrap(LINE, people(), budget=budget, cluster="site", weights="w", by="arm")
    assert post.method == "lossless"
    assert why in post.reason
    assert_same(replay(post, LINE, people()), post)


def test_the_replay_of_a_run_with_a_prior_names_the_prior():
    assert "prior=" in bb.bootstrap(LINE, people(), prior=PRIOR, draws=4).replay


@pytest.mark.parametrize(
    ("blbb", "sdbb", "chosen"),
    [
        ({"coverage": 0.5}, {"coverage": 0.6, "draws": 1000}, "blbb"),
        ({"coverage": 0.1}, {"coverage": 0.6, "draws": 1000}, "sdbb"),
        ({"coverage": 0.1}, {"coverage": 0.6, "draws": 120}, "blbb"),
        ({"coverage": 0.5, "feasible": False}, {"coverage": 0.1}, "sdbb"),
    ],
)
def test_the_forecasts_choose_the_approximation(blbb, sdbb, chosen, monkeypatch, tmp_path):
    for kind, changes in {Lossless: {"seconds": 1e4}, BLBB: blbb, SDBB: sdbb}.items():
        monkeypatch.setattr(kind, "forecast", changed(kind.forecast, changes))
    options = {"budget": 20, "draws": 30, "checkpoint": tmp_path}
    post = quietly(bb.bootstrap, LINE, people(), **options)
    assert post.method == chosen
    assert "1e+04 s" in post.reason
    assert chosen.upper() in post.reason
    assert_same(replay(post, LINE, people()), post)
    monkeypatch.undo()  # a resumed run keeps to the choice, whatever the forecast is now
    assert_same(quietly(bb.bootstrap, LINE, people(), **options), post)


def test_a_real_pilot_gives_up_on_lossless_when_it_would_take_hours():
    rows = da.random.default_rng(0).normal(size=10**6, chunks=10**4)
    model = bb.Statistic(lambda f, w: w @ f["x0"])
    post = quietly(bb.bootstrap, model, rows, budget=0.5, draws=10**6, shuffled=True, seed=0)
    assert post.method in ("blbb", "sdbb")
    assert "Lossless was forecast" in post.reason


@pytest.mark.parametrize("compute", [True, False])
def test_a_statistic_too_large_for_a_task_gets_subsets(cramped, compute):
    post = quietly(bb.bootstrap, OWN, people(), seed=0, compute=compute)
    post = post if compute else post.compute()
    assert post.method == "blbb"
    assert "would need" in post.reason
    assert_same(replay(post, OWN, people()), post)


@pytest.mark.parametrize(
    ("method", "functional", "options"),
    [("lossless", OWN, {}), *((m, LINE, {"subset_size": 2000}) for m in METHODS[1:])],
)
def test_work_that_cannot_fit_is_refused_with_both_numbers(cramped, method, functional, options):
    with pytest.raises(bb.BBDaskError, match=r"needs about [\d.]+ kiB.*has 100.00 kiB"):
        quick(method, functional, people(), **options)


def test_the_default_subset_size_suits_the_memory(request):
    roomy = bb.blbb(LINE, people(), draws=4, seed=0)
    request.getfixturevalue("cramped")
    post = quietly(bb.blbb, LINE, people(), draws=4, seed=0)
    assert post.subset_size < roomy.subset_size == round(2400**0.8)
    assert_same(replay(post, LINE, people()), post)


@pytest.mark.parametrize("method", METHODS)
def test_more_draws_than_memory_holds_are_refused_before_any_is_made(method, monkeypatch):
    monkeypatch.setattr(memory, "local_memory", lambda: 2**25)
    monkeypatch.setattr("bbdask.weights.tiles.KeyedWeights.noise", lambda *a: pytest.fail("drew"))
    with pytest.raises(bb.BBDaskError, match=r"need about [\d.]+ [MG]iB.*has 32.00 MiB"):
        quick(method, LINE, people(), draws=10**7)


@pytest.mark.parametrize(
    ("functional", "options"),
    [
        (LINE, {}),
        (LINE, {"cluster": "site", "weights": "w", "by": "arm", "prior": PRIOR, "draws": 8}),
        (bb.Logistic("hit ~ x"), {"gamma": 0.7, "shuffled": True}),
        (bb.Mixed("y ~ x", groups="user"), {}),
        (OWN, {"draws": 8}),
    ],
)
def test_a_plan_has_a_row_for_each_method(functional, options):
    plan = bb.plan(functional, people(), **options)
    assert list(plan.index) == ["lossless", "blbb", "sdbb", *["bucketed"] * (functional is not OWN)]
    assert list(plan) == ["seconds", "memory", "coverage", "subset_size", "draws", "feasible"]
    assert (plan > 0).all(axis=None)
    assert np.isfinite(plan["seconds"]).all()
    assert plan["coverage"][:2].tolist() == [1, 1]
    post = quietly(bb.blbb, functional, people(), seed=0, **options)
    assert plan.loc["blbb", "subset_size"] == pytest.approx(post.subset_size, rel=0.1)
    assert plan.loc["blbb", "draws"] == len(post.draws)


def test_a_plan_for_a_budget_that_nothing_meets():
    plan = bb.plan(LINE, people(), budget=1e-6)
    assert not plan["feasible"].any()
    assert plan["draws"].tolist() == [1000, 100, 100, 1000]
    assert plan.loc["blbb", "coverage"] < 1


@pytest.fixture
def stretch(monkeypatch):
    """Sorted rows, with all that is of interest in one stretch that a pilot does not read."""
    monkeypatch.setattr("bbdask.methods.planning.pilot.MAX_CELLS", 2**12)
    rng, row = np.random.default_rng(0), np.arange(20_000)
    x, y, coin = rng.normal(size=(3, len(row)))
    inside = (row >= 3000) & (row < 4000)
    columns = {"x": x, "y": y, "user": row // 10, "new": 1.0 * inside, "d": inside + coin / 9}
    columns |= {"hit": 1.0 * (inside & (coin > 0)), "arm": np.where(inside, "a", "b")}
    return pd.DataFrame(columns | {"late": np.where(inside, y, np.nan)})


@pytest.mark.parametrize(
    ("functional", "options"),
    [
        (bb.Logistic("hit ~ x"), {}),
        (bb.Poisson("hit ~ x"), {"cluster": "user"}),
        (bb.Linear("y ~ C(arm, contr.treatment('a'))"), {}),
        (bb.IV("y ~ [d ~ new]"), {}),
        (bb.Mixed("y ~ new + x", "user", random="1 + x"), {}),
        (bb.QuantileRegression("y ~ new"), {}),
        (bb.Mean("late"), {}),
        (bb.Mean("y"), {"weights": "new"}),
        (bb.Statistic(lambda f, w: pd.Series(w).groupby(f["new"]).sum()[1], columns=["new"]), {}),
    ],
)
def test_a_pilot_that_cannot_be_fitted_still_forecasts(stretch, functional, options):
    rows = dd.from_pandas(stretch, npartitions=2)
    plan = bb.plan(functional, rows, draws=8, subset_size=200, **options)
    assert plan["seconds"].between(1e-4, 100).all()
    assert plan.loc["lossless", "subset_size"] == len(stretch)


def test_random_rows_stand_in_at_the_whole_tables_width(stretch):
    rows = bb.table(dd.from_pandas(stretch, npartitions=2))
    spec = Lossless.of(bb.Logistic("hit ~ x + I(x**2)"), {"cluster": "user"}).spec
    planner = Planner(Engine(), spec, rows, 0.01)
    costs = planner.costs(planner.pilot(8), 100)
    assert (costs.terms, costs.units_among(len(stretch))) == (3, 2000)
    assert costs.fit_sweeps > 2  # Newton's method ran


def test_a_budget_is_kept_to_when_the_pilot_cannot_be_fitted(stretch):
    rows = dd.from_pandas(stretch, npartitions=2)
    post = quietly(bb.bootstrap, bb.Logistic("hit ~ x"), rows, budget=1, draws=10**6, seed=0)
    assert post.method != "lossless"


def test_a_plan_reports_a_fault_of_the_whole_table(stretch):
    with pytest.raises(bb.BBDaskError, match="separation"):
        bb.plan(bb.Logistic("hit ~ new"), stretch)


def forecasting(monkeypatch, **seconds):
    for kind in (Lossless, Bucketed, BLBB, SDBB):
        changes = {"seconds": seconds[kind.name], "feasible": True}
        monkeypatch.setattr(kind, "forecast", changed(kind.forecast, changes))


@pytest.mark.parametrize(
    ("bucketed", "subsets", "chosen", "why"),
    [
        (10, 1, "bucketed", "Bucketed was forecast to take 10 s, which fits"),
        (40, 45, "bucketed", "no part of the rows would be much quicker"),  # as with a shuffle
        (40, 20, "blbb", "BLBB"),
    ],
)
def test_every_row_is_used_unless_a_part_is_quicker(bucketed, subsets, chosen, why, monkeypatch):
    forecasting(monkeypatch, lossless=1e4, bucketed=bucketed, blbb=subsets, sdbb=subsets)
    post = quietly(bb.bootstrap, LINE, people(20_000), budget=20, draws=40)
    assert post.method == chosen
    assert why in post.reason
    assert_same(replay(post, LINE, people(20_000)), post)


@pytest.mark.parametrize("lossless", [100, 1000])
def test_with_no_budget_it_says_early_that_bucketed_would_save_minutes(lossless, monkeypatch):
    forecasting(monkeypatch, lossless=lossless, bucketed=5, blbb=1, sdbb=1)
    monkeypatch.setattr("bbdask.methods.bootstrap.MIN_WEIGHTS_TO_ADVISE", 0)
    if lossless < 120:
        assert bb.bootstrap(LINE, people()).method == "lossless"
        return
    monkeypatch.setattr(Lossless, "run", lambda *a: pytest.fail("the warning came too late"))
    with pytest.raises(bb.BBDaskWarning, match=r"16m 40s.*Bucketed would use every row too"):
        bb.bootstrap(LINE, people())
