"""Absorbed effects against the same model in dummies, and against plain refits in float64."""

from functools import cache, partial

import dask
import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from bbdask.data.formula import effects
from bbdask.functionals.absorbed import solver
from bbdask.functionals.linalg import gather
from bbdask.methods.setup import memory
from tests.methods.support import (
    PRIOR,
    STRICT,
    assert_draws_agree,
    assert_same,
    least_squares,
    quietly,
    sd_error,
    summary,
    two_stage,
    warned,
)

pytestmark = STRICT
LINE = bb.Linear("y ~ x + v | worker + firm")


def with_outcomes(worker, firm, seed=0):
    rng, size = np.random.default_rng(seed), len(worker)
    own, place = (rng.normal(size=ids.max() + 1)[ids] for ids in (worker, firm))
    z, z2, shared, noise = rng.normal(size=(4, size))
    x, d = rng.normal(size=size) + own - place, z + z2 + shared + place
    frame = pd.DataFrame({"worker": worker, "firm": firm, "x": x, "z": z, "z2": z2, "d": d})
    frame["v"], frame["w"] = rng.uniform(1, 3, (2, size))
    frame["y"] = x + d + 3 * own + 2 * place + shared + noise * (1 + np.abs(z))
    frame["visits"] = rng.poisson(frame["v"] * np.exp(0.3 * x + 0.5 * place + 0.3 * noise))
    frame["arm"], frame["year"] = rng.choice(["a", "b"], size), rng.integers(3, size=size)
    return frame.iloc[rng.permutation(size)].reset_index(drop=True)


@cache
def panel(kind="unbalanced"):
    """About 60 workers in 12 firms."""
    rng = np.random.default_rng(1)
    worker = np.repeat(np.arange(60), rng.lognormal(2, 1, 60).astype(int) + 1 + (kind == "weak"))
    firm = {
        "unbalanced": np.minimum(rng.geometric(0.3, len(worker)), 12) - 1,
        "unconnected": worker % 3 * 4 + rng.integers(4, size=len(worker)),
        "nested": worker // 5,
        # A chain: each firm meets the next through one row of one worker.
        "weak": worker // 5 + ((worker % 5 == 4) & (np.diff(worker, append=99) > 0)),
    }[kind]
    return with_outcomes(worker, firm)


def dummies(frame):
    return np.hstack([pd.get_dummies(frame[name]).values for name in ("worker", "firm")]) * 1.0


def within(frame, w, *names):
    values, marks = frame[list(names)].values, dummies(frame)
    return values - marks @ least_squares(marks, values, w).reshape(-1, len(names))


def refit_linear(frame, w):
    values = within(frame, w, "x", "v", "y")
    return least_squares(values[:, :2], values[:, 2], w)


def refit_iv(frame, w):
    x, d, z, z2, y = within(frame, w, "x", "d", "z", "z2", "y").T
    return two_stage(np.column_stack([x, d]), np.column_stack([x, z, z2]), y, w)


def refit_poisson(frame, w):
    """Reweighted least squares, without the levels that have only zeros."""
    totals = [frame.groupby(name)["visits"].transform("sum") for name in ("worker", "firm")]
    live = (np.minimum(*totals) > 0).values
    frame, w = frame[live], w[live]
    design, y = np.column_stack([frame["x"], dummies(frame)]), frame["visits"].values
    offset = np.log(frame["v"].values)
    eta = np.log(y + 0.5)
    for _ in range(12):
        beta = least_squares(design, eta - offset + y * np.exp(-eta) - 1, w * np.exp(eta))
        eta = design @ beta + offset
    return beta[:1]


MODELS = {
    "Linear": (LINE, refit_linear),
    "IV": (bb.IV("y ~ x + [d ~ z + z2] | worker + firm"), refit_iv),
    "Poisson": (bb.Poisson("visits ~ x + offset(log(v)) | worker + firm"), refit_poisson),
}


def run(functional, data, method=bb.lossless, **options):
    return quietly(method, functional, data, **{"draws": 8, "seed": 3} | options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("unbalanced", {}),
        ("unbalanced", {"cluster": "worker", "weights": "w"}),
        ("unbalanced", {"by": "arm", "cluster": "firm"}),
        ("unconnected", {}),
        ("nested", {}),
        ("weak", {}),
        ("weak", {"cluster": "worker"}),
    ],
    ids=str,
)
def test_draws_are_float64_refits(name, kind, options):
    (model, refit), rows = MODELS[name], panel(kind)
    got = run(model, bb.table(rows, chunk_rows=300), **options)
    want = run(bb.Statistic(refit), rows, **options)
    assert_draws_agree(got, want)
    gaps = (summary(got)["estimate"].values - summary(want)["estimate"]) / summary(want)["sd"]
    assert gaps.abs().max() < 1e-4


@pytest.mark.parametrize("kind", ["unbalanced", "weak"])
@pytest.mark.parametrize("options", [{}, {"cluster": "worker"}], ids=str)
@pytest.mark.parametrize(
    ("kind_of_model", "formula"),
    [
        (bb.Linear, "y ~ x * arm"),
        (bb.IV, "y ~ x + [d ~ z + z2]"),
        (bb.Poisson, "I(visits + 1) ~ x + arm"),
    ],
)
def test_draws_are_those_of_dummies(kind_of_model, formula, options, kind):
    got = run(kind_of_model(f"{formula} | worker + firm + year"), panel(kind), draws=100, **options)
    written = kind_of_model(f"{formula} + C(worker) + C(firm) + C(year)")
    want = run(written, panel(kind), draws=100, **options).draws.sel(term=got.draws["term"])
    assert "Intercept" not in got.draws["term"]
    assert (abs(got.draws - want) / want.std("draw")).max() < 0.001


def test_a_long_chain_of_firms_converges():
    worker = np.repeat(np.arange(150), 4)
    rows = with_outcomes(worker, worker + (np.arange(600) % 4 == 3))
    assert_draws_agree(run(LINE, rows), run(bb.Statistic(refit_linear), rows))


def test_what_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 3)
    with pytest.raises(bb.BBDaskError, match="too weakly connected"):
        run(LINE, panel("weak"))


def test_a_draw_that_does_not_converge_is_counted(monkeypatch):
    monkeypatch.setattr("bbdask.functionals.absorbed.fit.TOLERANCE", -1.0)
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 40)
    post = run(LINE, panel())
    assert post.diagnostics["failed_fits"].value == 8


@pytest.mark.parametrize(
    ("absorbed", "columns"),
    [
        ("name + firm", {"name": lambda f: "w" + f["worker"].astype(str)}),
        ("big + C(firm)", {"big": lambda f: f["worker"] + 2**62}),
        ("day + firm", {"day": lambda f: pd.to_datetime(f["worker"], unit="D", utc=True)}),
        ("`a|b`:odd + firm", {"a|b": lambda f: f["worker"] // 2, "odd": lambda f: f["worker"] % 2}),
        ("I(worker // 2):I(worker % 2) + firm + I(firm > 3)", {}),
    ],
)
def test_ids_of_any_kind(absorbed, columns, tmp_path):
    panel().assign(**columns).to_parquet(tmp_path / "rows.parquet", row_group_size=100)
    table = bb.table(tmp_path / "rows.parquet", chunk_rows=170)
    assert_draws_agree(run(bb.Linear(f"y ~ x + v | {absorbed}"), table), run(LINE, panel()))


def test_a_dot_leaves_out_the_absorbed_factors():
    rows = panel()[["y", "x", "v", "worker", "firm"]]
    assert_same(run(bb.Linear("y ~ . | worker + firm"), rows), run(LINE, rows))


def test_large_offsets_and_a_nearly_exact_fit():
    rows = panel().assign(y=lambda f: 1e-4 * f["y"] + f["x"] + 10 * f["worker"])
    got = run(LINE, rows.assign(v=rows["v"] + 1e6))
    assert_draws_agree(got, run(bb.Statistic(refit_linear), rows))


def test_rows_with_no_id_are_dropped_and_counted():
    rows = panel().assign(firm=lambda f: f["firm"].mask(f.index % 10 == 0))
    got = run(LINE, rows)
    assert got.n_dropped == rows["firm"].isna().sum()
    assert_draws_agree(got, run(bb.Statistic(refit_linear), rows))


def test_single_rows_and_levels_of_zeros_are_counted():
    rows = with_outcomes(np.append(np.arange(400) // 20, [20, 21, 22]), np.zeros(403, int))
    rows["visits"] = (rows["visits"] + 1).mask(rows["worker"] < 2, 0)
    post = bb.lossless(bb.Poisson("visits ~ x | worker"), rows, seed=0)
    assert "3 of them have one row" in post.diagnostics["model"].message
    assert (
        "In 2 of them the outcome is always 0, so their 40 rows"
        in post.diagnostics["model"].message
    )


def test_small_levels_without_a_cluster_are_doubted():
    rows, model = (
        with_outcomes(np.arange(2000) // 2, np.zeros(2000, int)),
        bb.Linear("y ~ x | worker"),
    )
    short = warned("'worker' are small, with 2.0 rows.*cluster=", bb.lossless, model, rows, seed=0)
    right = bb.lossless(model, rows, cluster="worker", seed=0)
    assert summary(short)["sd"].item() / summary(right)["sd"].item() == pytest.approx(
        0.89, abs=0.07
    )


def few_movers():
    """Each firm has 40 workers who stay, and three who leave. `x` changes only with a move."""
    rng, worker = np.random.default_rng(0), np.arange(4 * 43 * 100) // 4
    moves = (worker % 43 < 3) & (np.arange(len(worker)) % 4 > 1)
    firm = np.where(moves, rng.integers(100, size=4300)[worker], worker // 43)
    x = moves * rng.normal(size=4300)[worker]
    y = x + rng.normal(size=len(worker))
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y})


def test_effects_that_rest_on_few_movers_are_doubted_and_not_held_still():
    model, options = (
        bb.Linear("y ~ x | worker + firm"),
        {"cluster": "worker", "draws": 8, "seed": 0},
    )
    post = warned("few workers change firm.*'x'", bb.bucketed, model, few_movers(), **options)
    assert post.method == "lossless"


def test_levels_of_many_rows_in_two_clusters_are_doubted():
    rng, town = np.random.default_rng(0), np.arange(4000) // 20
    rows = {"town": town, "pair": town // 2, "x": rng.normal(size=200)[town]}
    rows["y"] = rng.normal(size=200)[town] + rng.normal(size=4000)
    model = bb.Linear("y ~ x | pair")
    warned("Few rows or clusters", bb.asymptotic, model, rows, cluster="town", seed=0)
    bb.lossless(model, rows, cluster="pair", draws=8, seed=0)


def test_effects_far_larger_than_the_noise():
    rows = panel().assign(y=lambda f: f["y"] + 1e7 * f["worker"])
    assert_draws_agree(run(LINE, rows), run(LINE, panel()))


def test_an_outcome_that_the_effects_absorb_has_no_slope():
    got = summary(run(LINE, panel().assign(y=lambda f: np.sin(f["worker"]) + f["firm"])))
    assert got[["estimate", "sd"]].abs().max().max() < 1e-9


def test_poisson_on_millions_of_observations():
    model, rows = MODELS["Poisson"][0], panel().assign(n=10**4)
    got, want = summary(run(model, rows, counts="n")), summary(run(model, rows))
    np.testing.assert_allclose(got["estimate"], want["estimate"], rtol=1e-6)


@pytest.mark.parametrize("kind", [bb.Linear, bb.Poisson])
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + sin(worker)", r"absorb 'sin\(worker\)'"),
        ("I(sin(worker) + cos(firm)) + x", r"absorb 'I\(sin"),
        (
            "x + I(x + sin(firm))",
            r"'I\(x \+ sin\(firm\)\)' is a linear combination.* effects and 'x'",
        ),
        ("x + I(0 * x + 7)", "absorb 'I"),
    ],
)
def test_a_term_that_the_effects_absorb_is_named(kind, terms, message):
    with pytest.raises(bb.BBDaskError, match=message):
        run(kind(f"visits ~ {terms} | worker + firm"), panel("weak"))


def test_an_absorbed_instrument_is_left_out():
    got = run(bb.IV("y ~ x + [d ~ z + sin(firm) + z2] | worker + firm"), panel())
    assert "left out: 'sin(firm)'" in repr(got)
    assert_draws_agree(got, run(MODELS["IV"][0], panel()))


def test_separation_by_a_term_is_named():
    rows = panel().assign(never=lambda f: (f["visits"] == 0) & (f.index % 3 == 0))
    with pytest.raises(bb.BBDaskError, match=r"separation.*by 'never'"):
        run(bb.Poisson("visits ~ x + never | worker + firm"), rows)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (bb.Logistic("I(y > 0) ~ x | firm"), {}, "incidental parameter.*C\\(id\\)"),
        (bb.QuantileRegression("y ~ x | firm"), {}, "only Linear, IV and Poisson"),
        (bb.Linear("y ~ 1 | firm"), {}, "nothing to estimate"),
        (bb.Linear("y ~ x | frim"), {}, "did you mean 'firm'"),
        (bb.Linear("y ~ x |"), {}, "must end in one"),
        (bb.Linear("y ~ x | firm^year"), {}, "a:b"),
        (bb.Linear("y ~ x | firm[x]"), {}, "slopes"),
        (bb.IV("y ~ x | firm | d ~ z"), {}, r"\[d ~ z\] \| firm"),
        (LINE, {"prior": PRIOR}, "cannot take a prior"),
        (LINE, {"method": bb.asymptotic, "cov": "model"}, "use cov='sandwich'"),
        (LINE, {"method": bb.blbb}, "levels of 'worker'.*cluster="),
        (LINE, {"method": bb.sdbb, "gamma": 0.8, "cluster": "firm"}, "levels of 'worker'"),
        (LINE, {"method": bb.asymptotic, "gamma": 0.8, "cluster": "firm"}, "levels of 'worker'"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(bb.BBDaskError, match=message):
        run(model, panel(), **options)


def test_too_many_levels_are_refused_with_both_numbers(monkeypatch):
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr("bbdask.runtime.engine.local_memory", lambda: 20_000)
    with pytest.raises(bb.BBDaskError, match=r"72 levels.*needs about .* kiB.*a task has .* kiB"):
        run(LINE, panel())
    monkeypatch.setattr(effects, "MAX_ABSORBED_LEVELS", 50)
    with pytest.raises(bb.BBDaskError, match="at least 60 levels, and the limit is 50"):
        run(LINE, panel())


@pytest.mark.parametrize("name", MODELS)
def test_batches_of_draws_and_rows_that_are_not_held_change_nothing(name, monkeypatch):
    want = run(MODELS[name][0], panel(), draws=70)
    monkeypatch.setattr(gather, "MAX_STATE", 8000)
    monkeypatch.setattr(memory, "MAX_HELD", 0)
    assert_draws_agree(run(MODELS[name][0], panel(), draws=70), want, sds=1e-4)


def test_on_a_cluster(client):
    table = bb.table(panel(), chunk_rows=400)
    got, lazy = run(bb.Linear("y ~ x | worker"), table), partial(run, compute=False)
    with dask.config.set(scheduler="sync"):
        assert_same(got, run(bb.Linear("y ~ x | worker"), table))
    assert_same(quietly(lazy(bb.Linear("y ~ x | worker"), table).compute), got)


def test_a_checkpoint_holds_finished_batches_and_not_their_sweeps(tmp_path, monkeypatch):
    monkeypatch.setattr(gather, "MAX_STATE", 4000)
    want = run(LINE, panel(), draws=40, checkpoint=tmp_path)
    sorted(tmp_path.glob("*.npz"))[-1].unlink()
    solved, solve = [], solver.Equations.solve

    def counted(self, sides, *rest):
        solved.append(sides.shape[-1])
        return solve(self, sides, *rest)

    monkeypatch.setattr(solver.Equations, "solve", counted)
    assert_same(run(LINE, panel(), draws=40, checkpoint=tmp_path), want)
    assert solved == [1, 1, 4]  # the fit and its probe, replayed, and the last batch of draws


@cache
def long_panel():
    rng = np.random.default_rng(2)
    return with_outcomes(np.arange(18_000) // 6, rng.integers(20, size=18_000))


@pytest.mark.parametrize("name", MODELS)
def test_the_approximations_agree_with_lossless(name):
    model, options = MODELS[name][0], {"cluster": "worker", "draws": 600}
    want = summary(run(model, long_panel(), **options))
    for method, own in {
        bb.bucketed: {},
        bb.asymptotic: {},
        bb.blbb: {"subset_size": 1000, "draws": 200},
    }.items():
        post = method(model, long_panel(), seed=0, **options | own)
        assert post.method == method.__name__
        np.testing.assert_allclose(summary(post)["estimate"], want["estimate"], rtol=1e-6)
        np.testing.assert_allclose(summary(post)["sd"], want["sd"], rtol=1.4 * sd_error(600))


def test_the_buckets_error_does_not_depend_on_chunks():
    rows = long_panel().sort_values("year")
    one, other = (
        run(LINE, bb.table(rows, chunk_rows=size), bb.bucketed, cluster="worker")
        for size in (700, 18_000)
    )
    assert_draws_agree(one, other)
    assert one.diagnostics["buckets"].value == pytest.approx(other.diagnostics["buckets"].value)


def test_buckets_give_way_where_the_effects_move_too_much():
    post = run(LINE, long_panel(), bb.bucketed)
    assert post.method == "lossless"
    assert "Too much of the data is heavy" in post.reason


def test_plan_and_a_budget_consider_only_every_row():
    assert bb.plan(LINE, long_panel(), cluster="worker").index.tolist() == ["lossless", "bucketed"]
    assert run(LINE, long_panel(), bb.bootstrap, cluster="worker", budget=0.01).sample_coverage == 1
