"""One seed gives one result: under any chunks or scheduler, eagerly or lazily."""

import importlib

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest

import bbdask as bb
from tests.methods.support import (
    METHODS,
    PRIOR,
    STRICT,
    SUBSETTING,
    assert_draws_agree,
    assert_same,
    people,
    quick,
    quietly,
    summary,
)

pytestmark = STRICT
LINE = bb.Linear("y ~ x")
SOURCES = {
    "frame": lambda rows, path: rows,
    "array": lambda rows, path: bb.table(
        da.from_array(rows.values, (800, 2)), columns=rows.columns
    ),
    "filtered": lambda rows, path: (lazy := dd.from_pandas(rows, 3))[lazy["z"] > -1],
    "persisted": lambda rows, path: dd.from_pandas(rows, 3).persist(),
    "store": lambda rows, path: bb.shuffle(rows, path / "store", subset_size=800, seed=0),
}


def refuse_to_compute(*arguments, **options):
    raise AssertionError("something was computed")


@pytest.mark.parametrize(
    "functional",
    [
        bb.Variance("x", "y"),
        bb.Linear("y ~ center(x) + arm"),
        bb.Logistic("hit ~ x"),
        bb.Mixed("y ~ x", groups="user"),
        bb.Quantile("y", 0.3),
        bb.QuantileRegression("y ~ x"),
        bb.Statistic(lambda f, w: w @ f["y"]),
    ],
    ids=lambda functional: type(functional).__name__,
)
def test_lossless_does_not_depend_on_the_chunks(functional):
    whole = quick("lossless", functional, people(), draws=12)
    uneven = dd.from_pandas(people(), 1).repartition(divisions=[0, 1, 3, 1700, 2399])
    for rows in (bb.table(people(), chunk_rows=333), uneven):
        assert_draws_agree(quick("lossless", functional, rows, draws=12), whole)


def test_a_chunk_that_is_encoded_in_slices_gives_the_same_draws(monkeypatch):
    want = quick("lossless", LINE, people())
    monkeypatch.setattr("bbdask.methods.setup.memory.slice_rows", lambda view: 333)
    assert_draws_agree(quick("lossless", LINE, people()), want)


def small(method, functional, rows, **options):
    return quietly(quick, method, functional, rows, draws=6, **options)


def check_lazy_and_eager(method, source, path, **options):
    rows = SOURCES[source](people()[["x", "y", "z"]], path)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = small(method, LINE, rows, compute=False, **options)
    assert dask.is_dask_collection(lazy)
    with dask.config.set(scheduler="sync"):
        here = rows if source == "store" else SOURCES[source](people()[["x", "y", "z"]], path)
        want = small(method, LINE, here, **options)
        assert_same(quietly(small(method, LINE, here, compute=False, **options).compute), want)
    assert_same(quietly(lazy.compute), want)
    assert_same(small(method, LINE, rows, **options), want)


every_call = pytest.mark.parametrize(
    ("method", "options"),
    [*((m, {}) for m in [*METHODS, "bootstrap"]), *((m, {"shuffled": True}) for m in SUBSETTING)],
    ids=str,
)


@every_call
@pytest.mark.parametrize("source", SOURCES)
def test_threads(method, options, source, tmp_path):
    with dask.config.set(scheduler="threads"):
        check_lazy_and_eager(method, source, tmp_path, **options)


@pytest.mark.parametrize(
    ("method", "options"),
    [("lossless", {}), ("blbb", {"shuffled": True}), ("sdbb", {}), ("asymptotic", {})],
    ids=str,
)
@pytest.mark.parametrize("source", SOURCES)
def test_a_cluster(method, options, source, client, tmp_path):
    check_lazy_and_eager(method, source, tmp_path, **options)


@pytest.mark.parametrize("method", ["lossless", "blbb"])
@pytest.mark.parametrize(
    "functional",
    [bb.Mixed("y ~ x", groups="user"), bb.Statistic(lambda f, w: w @ f["y"], columns=["y"])],
    ids=["Mixed", "Statistic"],
)
def test_every_option_lazily_on_a_cluster(method, functional, client):
    options = {"by": "arm", "cluster": "site", "weights": "w", "prior": PRIOR}
    with dask.config.set(scheduler="sync"):
        want = small(method, functional, people(), **options)
    assert_same(small(method, functional, people(), compute=False, **options).compute(), want)


def test_more_lazy_runs_than_threads_do_not_block_each_other(client):
    runs = [small("lossless", LINE, people(), seed=seed, compute=False) for seed in range(3)]
    for seed, got in enumerate(dask.compute(*runs)):
        with dask.config.set(scheduler="sync"):
            assert_same(got, small("lossless", LINE, people(), seed=seed))


@pytest.mark.parametrize("method", [*METHODS, "bootstrap"])
def test_a_lazy_run_writes_nothing_and_checks_names_at_once(method, tmp_path):
    lazy = small(method, LINE, people(), compute=False, checkpoint=tmp_path / "checkpoint")
    assert not list(tmp_path.iterdir())
    assert_same(quietly(lazy.compute), small(method, LINE, people()))
    assert list(tmp_path.glob("checkpoint/*.npz"))
    with pytest.raises(bb.BBDaskError, match="'xx'"):
        small(method, bb.Mean("xx"), people(), compute=False)


@pytest.mark.parametrize("method", ["lossless", "blbb", "sdbb"])
def test_the_graph_grows_linearly_with_the_chunks(method):
    def size(chunks):
        options = {"lossless": {}, "blbb": {}, "sdbb": {"draws": chunks}}[method]
        options |= {} if method == "lossless" else {"shuffled": True}
        rows = da.ones((chunks * 10**6, 2), chunks=(10**6, 2))
        with dask.config.set(scheduler=refuse_to_compute):
            graph = dict(getattr(bb, method)(bb.Mean(), rows, compute=False, **options).dask)
        return np.array([len(graph), len(cloudpickle.dumps(graph))])

    growth = size(400) / size(50)
    assert 6 < growth.min() <= growth.max() < 9


@pytest.mark.parametrize("method", [*METHODS, "bootstrap"])
def test_only_needed_columns_are_read(method, tmp_path):
    names = ["x", "y", "w", "arm", "site"]
    columns = {name: da.from_array(np.asarray(people()[name]), 800) for name in names}
    unread = columns["x"].map_blocks(refuse_to_compute, meta=np.array([0.0]))
    options = {"weights": "w", "by": "arm", "cluster": "site"}
    assert small(method, LINE, columns | {"unread": unread}, **options).n == 2400

    bb.shuffle(people(), tmp_path / "store", seed=0)
    lost = [file for file in (tmp_path / "store/z").rglob("*") if file.name.isdigit()]
    assert lost
    for file in lost:
        file.unlink()
    assert small(method, LINE, tmp_path / "store", **options).n == 2400


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Every shuffle goes through a temporary store in this folder."""
    monkeypatch.setattr(
        importlib.import_module("bbdask.data.store.shuffle"), "MAX_BYTES_IN_MEMORY", 0
    )
    with dask.config.set({"bbdask.scratch": str(tmp_path)}):
        yield tmp_path


@pytest.mark.parametrize(
    ("method", "options"), [("blbb", {}), ("sdbb", {}), ("asymptotic", {"cluster": "site"})]
)
@pytest.mark.parametrize("failure", [None, KeyError, KeyboardInterrupt])
def test_temporary_stores_are_removed(method, options, failure, scratch):
    used = []

    def rho(frame):
        used.extend(scratch.glob("*store*"))
        if failure:
            raise failure
        return frame["y"]

    model = bb.Moments(rho, np.sum, columns=["y"])
    if failure:
        with dask.config.set(scheduler="sync"), pytest.raises(failure):
            small(method, model, people(), **options)
    else:
        small(method, model, people(), **options)
    assert used
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("method", SUBSETTING)
@pytest.mark.parametrize("cluster", [None, "site"])
def test_a_temporary_store_gives_what_a_shuffle_in_memory_does(method, cluster, request):
    want = small(method, LINE, people(), cluster=cluster)
    request.getfixturevalue("scratch")
    assert_same(small(method, LINE, people(), cluster=cluster), want)


@pytest.mark.parametrize("method", METHODS)
def test_data_that_changes_between_reads_is_refused(method):
    reads = []

    def shrinking():
        reads.append(None)
        return people()[["x", "y"]][: 2400 - len(reads)]

    rows = dd.from_delayed([dask.delayed(shrinking)()], meta=people()[["x", "y"]][:0])
    with pytest.raises(bb.BBDaskError, match="persist it"):
        summary(small(method, LINE, rows))
