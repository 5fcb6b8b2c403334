"""Dask collections that do not give the same rows twice."""

import gc

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from bbdask.data.readers.ledger import Ledger
from bbdask.errors import InputError
from tests.data.tables import plain, read, sample

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"key": np.arange(600) % 30, "x": RNG.normal(size=600)})
ROWS["y"] = ROWS["x"] + RNG.normal(size=600)
LINE = bb.Linear("y ~ x")
SHUFFLED = {
    "shuffle": lambda rows: rows.shuffle("key"),
    "set_index": lambda rows: rows.set_index("key", divisions=[0, 10, 29]),
    "merge": lambda rows: rows.merge(dd.from_pandas(ROWS[["key"]][:30], 2), broadcast=False),
}


def calls(log):
    """Count a call, in any process."""
    with open(log, "ab", buffering=0) as file:
        file.write(b".")
        return file.tell()


def restless(log, parts=1):
    """Partitions whose rows move on by one place whenever any is computed."""

    def part(rows):
        return rows.iloc[np.roll(np.arange(len(rows)), calls(log))]

    return dd.from_pandas(ROWS, parts).map_partitions(part, meta=ROWS[:0])


def draws(data, **options):
    return bb.lossless(LINE, data, draws=50, seed=0, **options).draws


@pytest.mark.parametrize("method", [bb.lossless, bb.bucketed, bb.asymptotic, bb.blbb])
def test_rows_that_move_between_passes_are_refused(method, tmp_path):
    with pytest.raises(InputError, match=r"another order, in column .* persist it"):
        method(LINE, restless(tmp_path / "log"), seed=0)


def test_an_array_whose_values_change_is_refused(tmp_path):
    values = da.arange(100.0).map_blocks(lambda x: x + calls(tmp_path / "log"), meta=np.empty(0))
    with pytest.raises(InputError, match="other values"):
        bb.lossless(bb.Mean(), values, seed=0)


@pytest.mark.parametrize("scheduler", ["threads", "client"])
def test_moved_rows_are_noticed_by_a_lazy_run(scheduler, request, tmp_path):
    if scheduler == "client":
        request.getfixturevalue("client")
    run = bb.lossless(bb.Mean("x"), restless(tmp_path / "log", 2), compute=False)
    assert not (tmp_path / "log").exists()
    with pytest.raises(InputError, match="another order"):
        run.compute()


@pytest.mark.parametrize("pickled", [False, True])
@pytest.mark.parametrize("name", list(sample()))
def test_two_swapped_values_of_any_kind_are_noticed(name, pickled):
    ledger, rows = Ledger(), bb.table(sample().dropna().drop_duplicates(name))
    column = rows.reader([name]).chunk(0).call()[name]
    swapped = column[[1, 0, *range(2, len(column))]]

    def check(part, values):
        # As in Dask's process pool, where each task has a copy.
        own = cloudpickle.loads(cloudpickle.dumps(ledger)) if pickled else ledger
        return own.checked(part, {name: values})

    assert check(0, column)[name] is column
    check(1, swapped)
    check(0, column.copy())
    with pytest.raises(InputError, match=f"column '{name}' of partition 0"):
        check(0, swapped)


def test_levels_in_another_order_are_no_change():
    ledger = Ledger()
    for levels in ("ab", "cba"):
        column = pd.Categorical(list("aab"), list(levels))
        assert ledger.checked(0, {"g": column})["g"] is column


@pytest.mark.parametrize(
    ("step", "scheduler"),
    [*((step, "threads") for step in SHUFFLED), ("shuffle", "client"), ("merge", "client")],
)
def test_a_shuffled_frame_is_computed_once(step, scheduler, request, tmp_path):
    if scheduler == "client":
        request.getfixturevalue("client")
    rows = bb.table(SHUFFLED[step](restless(tmp_path / "log", 3)))
    found, held = draws(rows), pd.DataFrame(read(rows, ["x", "y"]))
    assert len(rows) == len(ROWS)
    assert (tmp_path / "log").stat().st_size == 3
    assert sorted(held["x"]) == sorted(ROWS["x"])
    np.testing.assert_allclose(found, draws(held), atol=1e-5)


def test_a_shuffled_frame_serves_other_columns_later_and_leaves_no_files(tmp_path):
    scratch = tmp_path / "scratch"
    with dask.config.set({"bbdask.scratch": str(scratch)}):
        rows = bb.table(restless(tmp_path / "log", 3).shuffle("key"))
        assert sorted(read(rows, ["x"])["x"]) == sorted(ROWS["x"])
        apart = pd.DataFrame(read(rows, ["y"]) | read(rows, ["x"]))
        assert plain(apart.sort_values("x")) == plain(ROWS[["y", "x"]].sort_values("x"))
        assert list(scratch.iterdir())
    del rows
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("scheduler", ["threads", "client"])
def test_a_lazy_run_on_a_shuffled_frame_reads_nothing_at_first(scheduler, request, tmp_path):
    if scheduler == "client":
        request.getfixturevalue("client")
    frame = restless(tmp_path / "log", 2).shuffle("key")
    run = bb.lossless(bb.Mean("x"), frame, draws=50, seed=0, compute=False)
    assert not (tmp_path / "log").exists()
    assert run.compute().summary().loc["x", "estimate"] == pytest.approx(ROWS["x"].mean())
    assert (tmp_path / "log").stat().st_size == 2


def test_an_order_that_dask_keeps_gives_the_draws_of_pandas():
    frame = dd.from_pandas(ROWS, 3).set_index("x", drop=False, divisions=[-9.0, 0.0, 9.0])
    np.testing.assert_allclose(draws(frame), draws(ROWS.sort_values("x")), atol=1e-5)


def test_columns_that_are_shuffled_apart_are_refused():
    frame = dd.from_pandas(ROWS, 3).shuffle("key")
    with pytest.raises(InputError, match="pass the DataFrame"):
        draws({"x": frame["x"], "y": frame["y"]})
