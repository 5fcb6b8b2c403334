import errno
import itertools
import json
import os
import pickle
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from bbdask.data import profile
from bbdask.data.sources import table
from bbdask.data.store import chunks, manifest, rereads, writer
from bbdask.data.store import source as store
from bbdask.data.store.shuffle import shuffle
from bbdask.errors import StorageError
from tests.data.tables import assert_holds, plain, read, read_columns, sample

FIXTURE = Path(__file__).parent / "format-1.zarr"


@pytest.fixture
def path(tmp_path):
    """A store of `sample()` in three chunks."""
    shuffle(sample(), tmp_path / "a.zarr", subset_size=25, seed=0)
    return tmp_path / "a.zarr"


def files_in(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def edit_metadata(path, **changes):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["bbdask"].update(changes)
    (path / "zarr.json").write_text(json.dumps(root))


def test_a_store_of_format_1_opens_whole():
    rows = table(FIXTURE)
    assert (rows.shuffled, rows.cluster, rows.subset_size) == (True, "id", 2)
    assert rows.schema["size"].levels == ("S", "M", "L")
    assert rows.grains[0].tolist() == [0, 1, 3, 4, 5]
    assert rows.profile(["big", "size"]) == profile.Profile(
        4, 1, {"big": 1, "size": 0}, {"big": {2**63 - 1: 1, -1: 3}, "size": {"S": 2, "L": 2}}
    )
    found = read(rows)
    assert found["place"] == [1, 0, 3, 2, 4]
    assert {name: [v[found["place"].index(i)] for i in range(5)] for name, v in found.items()} == {
        "place": [0, 1, 2, 3, 4],
        "id": ["é", "", None, "é", "b"],
        "wage/h": [0.5, None, 2.5, 3.5, 4.5],
        "big": [2**63 - 1, None, -1, -1, -1],
        "flag": [True, None, False, True, True],
        "size": ["S", "L", "L", "L", "S"],
        "when": [pd.Timestamp("2020-01-01 00:00:00.000000001"), *[None] * 4],
    }


def test_xarray_opens_it_and_its_chunks_are_the_subsets(path):
    rows = table(path)
    with warnings.catch_warnings(action="error"):
        data = xr.open_zarr(path)
        values = data.compute()
    assert data.chunks == {"row": (20, 20, 20)}
    assert set(data.data_vars) == set(rows.columns)
    assert data.attrs["bbdask"].items() >= {"shuffled": True, "rows": 60, "seed": 0}.items()
    assert data["size"].attrs["levels"] == ["S", "M", "L"]
    wanted = plain(sample().iloc[values.place.values])
    for name in ("x", "flag", "when"):
        assert plain({name: values[name].values})[name] == wanted[name]
    assert values.big.isnull().sum() == 12
    assert read(table(data), ["city", "size"]) == {n: wanted[n] for n in ("city", "size")}


def test_awkward_names(tmp_path):
    names = ["a/b", "a_b", "é x", "A_B", "", ".", "..", "zarr.json", "_bbdask", "row", "n" * 300]
    frame = pd.DataFrame(np.arange(6 * len(names)).reshape(6, -1), columns=names)
    rows = shuffle(frame, tmp_path / "a", seed=0)
    assert rows.columns == names
    assert_holds(rows, frame.iloc[np.array(read(rows)["a/b"]) // len(names)])
    data = xr.open_zarr(tmp_path / "a")
    assert {v.attrs["long_name"]: v.values.tolist() for v in data.values()} == read(rows)
    assert {"é x", "a_b", "row"} <= set(data.data_vars)


def test_folder_names_are_valid_on_windows(tmp_path):
    names = ["a:b", "x<1", "x>1", 'a "b"', "a|b", "end.", "end ", "CON", "nul.txt", "Com1", "cone"]
    frame = pd.DataFrame(np.arange(2 * len(names)).reshape(2, -1), columns=names)
    assert shuffle(frame, tmp_path / "a", seed=0).columns == names
    folders = {path.name for path in (tmp_path / "a").iterdir()} - {"zarr.json", "_bbdask"}
    assert folders == {
        *("a_b", "x_1", "x_1_2", "a _b_", "a_b_2", "end_", "end__2"),
        *("columnCON", "columnnul.txt", "columnCom1", "cone"),
    }


def test_extreme_values_survive(tmp_path):
    place = np.arange(257)
    frame = pd.DataFrame(
        {
            "place": place,
            "bytes": pd.array([*range(-128, 128), None], "Int8"),
            "unsigned": pd.array([2**64 - 1 - i for i in range(256)] + [None], "UInt64"),
            "lowest": pd.array([-(2**63)] * 256 + [None], "Int64"),
            "zeros": np.zeros(257, np.float32),
            "infinite": np.where(place % 2, np.inf, -np.inf),
            "nothing": pd.array([None] * 257, "str"),
            "grade": pd.Categorical(place % 2, categories=[2, 1, 0]),
            "unused": pd.Categorical([None] * 257, categories=[2, 1]),
            "wait": pd.to_timedelta(place, unit="ms"),
        }
    )
    rows = shuffle(frame, tmp_path / "a", subset_size=100)
    assert_holds(rows, frame.iloc[read(rows)["place"]])
    assert rows.schema == table(frame).schema
    assert read_columns(rows)["zeros"].dtype == np.float32
    assert rows.profile(["infinite"]).levels == {"infinite": {-np.inf: 129, np.inf: 128}}
    assert xr.open_zarr(tmp_path / "a").compute().sizes == {"row": 257}


def test_text_of_many_levels(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "TASK_BYTES", 800_000)
    ids = ["", None, "<NA>", *(f"ü{index}" for index in range(13_000))]
    place = np.arange(len(ids))
    frame = pd.DataFrame({"place": place, "coded": pd.Categorical(-place, -place), "id": ids})
    rows = shuffle(frame, tmp_path / "a", subset_size=3000, seed=0)
    wanted = frame.iloc[read(rows)["place"]]
    assert_holds(rows, wanted)
    assert rows.schema == table(frame).schema
    assert rows.profile(["id"]) == profile.Profile(len(ids) - 1, 1, {"id": 1}, {})
    with warnings.catch_warnings(action="error"):
        assert read(table(xr.open_zarr(tmp_path / "a")), ["id"]) == plain(wanted[["id"]])


def test_profiles_match_pandas_and_read_no_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "TASK_BYTES", 5000)
    frame = sample(400)
    rows = shuffle(frame, tmp_path / "a")
    for name in frame:
        shutil.rmtree(tmp_path / "a" / name)
    for names in map(list, itertools.combinations(frame.columns, 3)):
        complete = frame[names].dropna()
        counted = [name for name in names if name in ("flag", "city", "size")]
        levels = {name: complete[name].astype(object).value_counts().to_dict() for name in counted}
        missing = frame[names].isna().sum().to_dict()
        assert rows.profile(names) == profile.Profile(
            len(complete), 400 - len(complete), missing, levels
        )


def test_with_too_many_patterns_only_complete_columns_have_a_profile(tmp_path):
    values = np.where(np.random.default_rng(0).random((2000, 12)) < 0.5, np.nan, 1.0)
    rows = shuffle(pd.DataFrame(values).assign(arm=[0, 1] * 1000), tmp_path / "a")
    assert rows.profile(["0", "arm"]) is None
    assert rows.profile(["arm"]).levels == {"arm": {0: 1000, 1: 1000}}


def test_a_job_is_small_and_opens_the_store_by_itself(path):
    data = pickle.dumps(table(path).reader(["place", "city"]).spans([(15, 45)]).call)
    store._open.clear()
    assert len(data) < 1000
    assert pickle.loads(data)()["place"].tolist() == read(table(path))["place"][15:45]


DAMAGE = {
    "lost": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-9]),
    "longer": lambda file: file.write_bytes(file.read_bytes() + b"\0"),
    "one byte": lambda file: file.write_bytes(b"\xff" + file.read_bytes()[1:]),
    "swapped": lambda file: shutil.copy(file.with_name("0"), file),
}


@pytest.mark.parametrize("verified", [False, True])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_an_error(path, damage, verified):
    job = table(path).reader(["place"]).spans([(25, 27)])
    if verified:
        os.utime(path / "place/c/1", (0, 0))  # Lest the damage fall in the same tick of the clock.
        job.call()
    DAMAGE[damage](path / "place/c/1")
    with pytest.raises(StorageError, match="damaged: its chunk 'place/c/1'"):
        job.call()


def test_a_chunk_is_verified_once(path, monkeypatch):
    job = table(path).reader(["x"]).spans([(25, 27)])
    wanted = plain(job.call())
    monkeypatch.setattr(chunks, "google_crc32c", None)
    assert plain(job.call()) == wanted


@pytest.mark.skipif(not rereads.AVAILABLE, reason="needs Linux")
def test_verified_chunks_are_read_in_one_call_that_closes_its_files(tmp_path, monkeypatch):
    rows = shuffle(sample(), tmp_path / "données 1", subset_size=25, seed=0)
    job = rows.reader(list(rows.columns)).spans([(40, 55), (0, 30), (20, 21)])
    wanted, files = plain(job.call()), len(os.listdir("/proc/self/fd"))
    monkeypatch.setattr(chunks, "_read_local", None)
    assert plain(job.call()) == wanted
    assert len(os.listdir("/proc/self/fd")) <= files


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: edit_metadata(path, complete=False), "unfinished"),
        (lambda path: edit_metadata(path, format=3), "format version 3.*upgrade"),
        (lambda path: edit_metadata(path, rows=59), "changed or damaged"),
        (lambda path: (path / "zarr.json").unlink(), "lost its metadata"),
        (lambda path: (path / "zarr.json").write_text("{"), "lost its metadata"),
        (lambda path: shutil.rmtree(path / "_bbdask"), "is missing"),
    ],
)
def test_a_harmed_store_does_not_open_but_can_be_replaced(path, harm, message):
    harm(path)
    with pytest.raises(StorageError, match=message):
        table(path)
    assert len(shuffle(np.arange(5), path, overwrite=True)) == 5


@pytest.mark.parametrize("fresh_process", [False, True])
def test_a_store_replaced_under_an_open_table(path, fresh_process):
    old = table(path)
    read(old)
    new = shuffle(sample(), path, subset_size=25, seed=1, overwrite=True)
    if fresh_process:
        store._open.clear()
    assert new.identity != old.identity
    with pytest.raises(StorageError, match="was replaced"):
        read(old)
    assert os.listdir(path.parent) == [path.name]
    shutil.rmtree(path)
    with pytest.raises(StorageError, match="is gone"):
        read(new)


def test_nothing_but_a_store_is_replaced_and_only_when_asked(path, tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/draft.tex").write_text("words")
    xr.Dataset({"a": ("i", [1])}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    (path / "notes.txt").write_text("words")
    before = files_in(tmp_path)
    with pytest.raises(StorageError, match="overwrite=True"):
        shuffle(sample(), path)
    with pytest.raises(StorageError, match=r"holds 'notes\.txt'"):
        shuffle(sample(), path, overwrite=True)
    for name in ("thesis", "thesis/draft.tex", "theirs.zarr", "."):
        with pytest.raises(StorageError, match="not a bbdask store"):
            shuffle(sample(), tmp_path / name, overwrite=True)
    with pytest.raises(StorageError, match="could not write"):
        shuffle(sample(), tmp_path / "thesis/draft.tex/a")
    assert files_in(tmp_path) == before
    (tmp_path / "empty").mkdir()
    assert len(shuffle(sample(), tmp_path / "empty")) == 60


def test_the_source_is_never_harmed(path, tmp_path):
    (tmp_path / "raw").mkdir()
    sample().to_parquet(tmp_path / "raw/a.parquet")
    (tmp_path / "link").symlink_to(path)
    before = files_in(tmp_path)
    for source, target in [
        (path, path),
        (table(path, columns=["x"]), tmp_path / "link"),
        (xr.open_zarr(path), path),
        (path, path / "inner"),
        (tmp_path / "raw", tmp_path / "raw/../raw/out.zarr"),
        (tmp_path / "raw/*.parquet", tmp_path / "raw"),
        (tmp_path / "raw/a.parquet", tmp_path / "raw/a.parquet"),
    ]:
        with pytest.raises(StorageError, match="overlaps the source"):
            shuffle(source, target, overwrite=True)
    assert files_in(tmp_path) == before
    assert len(shuffle(tmp_path / "raw/*.parquet", tmp_path / "raw/out.zarr")) == 60


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def interrupt(*_, **__):
    raise KeyboardInterrupt


def refuse_the_new_store(source, target, rename=os.rename):
    if ".partial-" in source and not target.endswith(".removed"):
        raise PermissionError(errno.EACCES, "Permission denied")
    rename(source, target)


@pytest.mark.parametrize(
    ("owner", "name", "fault", "error", "message"),
    [
        (writer, "write_chunk", full_disk, StorageError, "the disk is full"),
        (pa.ipc, "new_file", full_disk, StorageError, r"disk is full.*bbdask\.scratch"),
        (shutil, "disk_usage", lambda _: SimpleNamespace(free=0), StorageError, "too full"),
        (manifest, "write_metadata", interrupt, KeyboardInterrupt, None),
        (os, "rename", refuse_the_new_store, StorageError, "Permission denied"),
    ],
)
def test_a_failure_leaves_the_old_store_whole(
    path, monkeypatch, owner, name, fault, error, message
):
    before = files_in(path.parent)
    monkeypatch.setattr(owner, name, fault)
    with dask.config.set({"bbdask.scratch": str(path.parent)}), pytest.raises(error, match=message):
        shuffle(sample(), path, seed=9, overwrite=True)
    assert files_in(path.parent) == before
    assert os.listdir(path.parent) == [path.name]
