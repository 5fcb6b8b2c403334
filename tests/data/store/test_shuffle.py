import os
import pickle
from collections import Counter

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bbdask.data.readers import memory
from bbdask.data.sources import table
from bbdask.data.store import order, runs, writer
from bbdask.data.store import shuffle as shuffling
from bbdask.data.store import source as store
from bbdask.data.store.shuffle import shuffle, shuffled
from bbdask.errors import InputError, InputTypeError
from tests.data.tables import assert_holds, read, read_columns, sample


@pytest.fixture(autouse=True)
def scratch(tmp_path):
    """No test may leave anything in scratch space."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    with dask.config.set({"bbdask.scratch": str(folder)}):
        yield folder
    assert list(folder.iterdir()) == []


def in_memory_order(frame, seed, cluster=None):
    with shuffled(table(frame), ["place"], seed=seed, cluster=cluster) as rows:
        assert rows.in_memory
        assert rows.shuffled
        return read_columns(rows)["place"]


def permutation(rows, seed):
    return order.stable_sort(order.sort_keys({"x": np.empty(rows)}, 0, seed, None))[0]


def test_the_order_for_a_seed_never_changes():
    assert in_memory_order(sample(10), 0).tolist() == [1, 4, 7, 3, 8, 9, 2, 0, 5, 6]


def test_all_orders_are_equally_likely_over_consecutive_seeds():
    orders = [tuple(permutation(4, seed)) for seed in range(4800)]
    counts = Counter(orders)
    assert len(counts) == 24
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
    firsts = np.array(orders)[:, 0]
    assert stats.chisquare(np.bincount(4 * firsts[::2] + firsts[1::2])).pvalue > 0.001


def test_subsets_of_sorted_rows_vary_as_random_samples_do():
    rows, size = 200_000, 100
    means = permutation(rows, 1).reshape(-1, size).mean(axis=1)
    expected = rows / np.sqrt(12 * size)
    assert means.std() == pytest.approx(expected, rel=3.5 / np.sqrt(2 * len(means)))


@given(st.lists(st.integers(0, 40) | st.integers(0, 2**64 - 1)))
def test_the_sort_is_numpys_stable_sort(values):
    keys = np.array(values, np.uint64)
    found, ordered = order.stable_sort(keys)
    assert found.tolist() == np.argsort(keys, kind="stable").tolist()
    assert ordered.tolist() == sorted(values)


@pytest.mark.parametrize("cluster", [None, "city", "big"])
@pytest.mark.parametrize(("task_bytes", "most_runs"), [(10**6, 256), (3000, 256), (1500, 2)])
def test_a_store_has_the_order_of_memory(tmp_path, monkeypatch, cluster, task_bytes, most_runs):
    monkeypatch.setattr(writer, "TASK_BYTES", task_bytes)
    monkeypatch.setattr(runs, "MAX_RUNS", most_runs)
    frame = sample(150)
    wanted = frame.iloc[in_memory_order(frame, 5, cluster)]
    assert sorted(wanted.place) == list(range(150))
    options = {"seed": 5, "cluster": cluster, "subset_size": 40}
    rows = shuffle(dd.from_pandas(frame, npartitions=7), tmp_path / "a", **options)
    assert_holds(rows, wanted)
    monkeypatch.undo()
    assert shuffle(frame, tmp_path / "b", **options).identity == rows.identity


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("most_grains", [2**20, 30])
def test_clusters_stay_whole(monkeypatch, on_disk, most_grains):
    monkeypatch.setattr(order, "MAX_GRAINS", most_grains)
    monkeypatch.setattr(writer, "TASK_BYTES", 4000)
    monkeypatch.setattr(shuffling, "MAX_BYTES_IN_MEMORY", 0 if on_disk else 10**6)
    for module in (memory, store):
        monkeypatch.setattr(module, "MEMORY_CHUNK_ROWS", 100)
    ids = np.random.default_rng(0).integers(0, 80, 1000).astype(float)
    ids[::50] = np.nan
    source = table({"id": ids, "place": np.arange(1000)})
    with shuffled(source, ["place"], seed=1, cluster="id") as rows:
        assert (rows.cluster, rows.in_memory) == ("id", not on_disk)
        found = read_columns(rows)
        # NaN differs from itself, so each row with no id starts a cluster.
        starts = np.flatnonzero(np.r_[True, found["id"][1:] != found["id"][:-1], True])
        assert len(starts) - 1 == 80 + 20
        assert np.ptp(np.flatnonzero(np.isnan(found["id"]))) > 500
        assert set(np.flatnonzero(np.diff(found["place"]) < 0) + 1) <= set(starts)
        edges, counts = rows.grains
        assert counts.tolist() == [*range(0, 100, 1 if most_grains > 100 else 4), 100]
        assert edges.tolist() == starts[counts].tolist()
        for chunked in (rows, table(rows, chunk_rows=70)):
            assert len(chunked.lengths) > 3
            assert set(np.cumsum(chunked.lengths)) <= set(starts)


def test_the_order_of_clusters_does_not_depend_on_that_of_the_rows():
    ids = [f"user {index % 30}" for index in range(90)]
    orders = []
    for given_ids in (ids, sorted(ids)):
        with shuffled(table({"id": given_ids}), [], seed=3, cluster="id") as rows:
            orders.append(read(rows))
    assert orders[0] == orders[1]


def test_a_temporary_store_is_removed_after_an_error(scratch, monkeypatch):
    monkeypatch.setattr(shuffling, "MAX_BYTES_IN_MEMORY", 0)
    with pytest.raises(KeyError), shuffled(table(sample()), ["x"], seed=0) as rows:  # noqa: PT012
        assert rows.identity
        assert list(scratch.iterdir())
        raise KeyError


def test_subset_sizes(tmp_path):
    assert shuffle(np.arange(1000), tmp_path / "a").subset_size == 252
    assert shuffle(np.arange(10), tmp_path / "b", subset_size=1e6).subset_size == 10
    ids = {"id": np.arange(1000) % 32}
    assert shuffle(ids, tmp_path / "c", cluster="id").subset_size == pytest.approx(16, abs=1)
    assert writer.default_subset_size(10**8, 8 * 10**9) == 800_000


def test_without_a_seed_each_shuffle_differs(tmp_path):
    assert read(shuffle(np.arange(50), tmp_path / "a")) != read(
        shuffle(np.arange(50), tmp_path / "b")
    )


def test_columns_are_kept_with_the_cluster(tmp_path):
    assert shuffle(sample(), tmp_path / "a", columns=["x"], cluster="city").columns == ["x", "city"]
    rows = shuffle(np.ones((4, 2)), tmp_path / "b", columns=["id", "y"], cluster="id")
    assert rows.columns == ["id", "y"]


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        (np.empty(0), {}, InputError, "no rows"),
        ({"a": [1, "one"]}, {}, InputError, "'a' is none of these"),
        (np.ones(3), {"subset_size": 0}, InputError, "at least 1"),
        (np.ones(200_001), {"subset_size": 2}, InputError, "subset_size=3 or more"),
        (np.ones(3), {"seed": -1}, InputError, "at least 0"),
        (np.ones(3), {"seed": "1"}, InputTypeError, "whole number"),
        (np.ones(3), {"overwrite": "no"}, InputTypeError, "True or False"),
        (np.ones(3), {"cluster": "x1"}, InputError, "'x1' is not in the data"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, source, options, error, message):
    with pytest.raises(error, match=message):
        shuffle(source, tmp_path / "a", **options)
    assert os.listdir(tmp_path) == ["scratch"]


def test_a_subset_too_large_for_a_worker_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "worker_memory", lambda: 2 * 10**6)
    with pytest.raises(InputError, match=r"needs 6 MB .* has 2 MB"):
        shuffle(np.ones(10**5), tmp_path / "a", subset_size=10**5)


def test_the_graph_grows_linearly(tmp_path, monkeypatch):
    def measure(tasks, keys, **_):
        sizes[-1] += sum(len(pickle.dumps(task)) for task in tasks.values())
        return dask.get(tasks, keys)

    monkeypatch.setattr(writer, "TASK_BYTES", 1600)
    sizes = []
    for count in (10, 40):
        sizes.append(0)
        np.save(tmp_path / "a.npy", np.arange(200 * count))
        with dask.config.set(scheduler=measure):
            shuffle(tmp_path / "a.npy", tmp_path / str(count), subset_size=100)
    assert 3 < sizes[1] / sizes[0] < 4.5


def test_a_killed_worker_costs_only_time(client, tmp_path, monkeypatch):
    def die_once(part, mark):
        if part.place.iloc[0] == 400 and not os.path.exists(mark):
            open(mark, "w").close()
            os._exit(1)
        return part

    monkeypatch.setattr(writer, "TASK_BYTES", 10_000)
    frame, mark = sample(600), tmp_path / "died"
    mark.touch()
    lazy = dd.from_pandas(frame, npartitions=6)
    source = table(lazy.map_partitions(die_once, str(mark), meta=lazy._meta)).with_lengths()
    mark.unlink()
    rows = shuffle(source, tmp_path / "a", seed=2)
    assert mark.exists()
    assert_holds(rows, frame.iloc[in_memory_order(frame, 2)])
    assert shuffle(frame, tmp_path / "b", seed=2).identity == rows.identity


def test_every_task_can_run_twice(tmp_path, monkeypatch):
    def twice(graph, keys, **_):
        dask.get(graph, keys)
        return dask.get(graph, keys)

    monkeypatch.setattr(writer, "TASK_BYTES", 1500)
    monkeypatch.setattr(runs, "MAX_RUNS", 2)
    with dask.config.set(scheduler=twice):
        rows = shuffle(sample(100), tmp_path / "a", seed=2)
    assert_holds(rows, sample(100).iloc[in_memory_order(sample(100), 2)])


def test_partitions_of_different_dtypes(tmp_path):
    parts = [pd.DataFrame({"x": [1, 2]}), pd.DataFrame({"x": [0.5, None]})]
    lazy = dd.from_map(lambda part: part, parts, meta={"x": float}, enforce_metadata=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "TASK_BYTES", 32)
        rows = shuffle(lazy, tmp_path / "a")
    assert Counter(read(rows)["x"]) == Counter([1, 2, 0.5, None])
