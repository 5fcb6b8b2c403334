import gc
import pickle
import shutil

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

from bbdask.data.readers import parquet, spool
from bbdask.data.sources import table
from bbdask.errors import InputError, StorageError
from tests.data.tables import assert_holds, never_compute, read, sample


@pytest.mark.parametrize(
    ("group_rows", "lengths"), [(3, (9,) * 6 + (6,)), (15, (15,) * 4), (60, (20, 20, 20))]
)
def test_row_groups_are_merged_or_split(tmp_path, monkeypatch, group_rows, lengths):
    monkeypatch.setattr(parquet, "FILE_CHUNK_ROWS", 10)
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 7)
    sample().to_parquet(tmp_path / "a.parquet", row_group_size=group_rows)
    rows = table(tmp_path / "a.parquet")
    assert rows.lengths == lengths
    assert rows.schema == table(sample()).schema
    assert not rows.reader(["x"]).graph
    assert_holds(rows, sample())


def test_many_files_are_read_in_natural_order(tmp_path):
    frame, folder = sample().set_axis(np.arange(60)[::-1] ** 2), tmp_path / "data [1]"
    (folder / "_temporary").mkdir(parents=True)
    paths = [folder / f"part.{index}.parquet" for index in range(13)]
    for index, path in enumerate(paths):
        frame.iloc[5 * index : 5 * index + 5].to_parquet(path)
    frame.to_parquet(folder / "_temporary" / "part.0.parquet")
    for name in ("_SUCCESS", "README.md", ".part.0.parquet.crc"):
        (folder / name).write_text("not data")
    for source in (folder, f"{folder}/", f"file://{folder}", paths, f"{tmp_path}/**/*.parquet"):
        assert_holds(table(source), frame)
    assert len(pickle.dumps(table(folder).reader(["x"]).spans([(0, 5)]).call)) < 1500


def test_folders_named_for_values_are_columns(tmp_path):
    frame = pd.DataFrame(
        {"year": [9] * 6 + [10] * 6, "zip": ["01", "a/b", None] * 4, "x": np.arange(12.0)}
    )
    pq.write_to_dataset(pa.table(frame), tmp_path / "run=1", partition_cols=["year", "zip"])
    rows = table(tmp_path / "run=1")
    assert [field.kind for field in rows.schema.values()] == ["number", "number", "text"]
    assert_holds(rows, frame.iloc[np.array(read(rows)["x"], int)])
    assert read(rows, ["year"])["year"] == frame.year.tolist()


def test_files_that_disagree(tmp_path):
    first = {"n": [1, 2], "empty": pa.nulls(2), "odd": [1, 2], "extra": [1, 2]}
    pq.write_table(pa.table(first), tmp_path / "a.parquet")
    pq.write_table(pa.table({"odd": ["x"], "empty": ["e"], "n": [0.5]}), tmp_path / "b")
    rows = table(tmp_path)
    assert read(rows, ["n", "empty"]) == {"n": [1, 2, 0.5], "empty": [None, None, "e"]}
    with pytest.raises(InputError, match=r"'odd' is int64 in .*a.parquet.* string in"):
        rows.reader(["odd"])
    with pytest.raises(InputError, match=r"'extra' is not in .*/b'"):
        rows.reader(["extra"])


def test_a_dot_in_a_name_is_not_a_nested_column(tmp_path):
    frame = pd.DataFrame({"Sepal.Length": np.arange(9.0), "Sepal": np.arange(9), "a b/é": 1.5})
    frame.to_parquet(tmp_path / "a.parquet")
    for name in frame:
        assert_holds(table(tmp_path / "a.parquet", columns=[name]), frame[[name]])


@pytest.mark.parametrize("name", ["a.parquet", "a.npy"])
def test_changed_and_damaged_files(tmp_path, name):
    def write(rows):
        if name == "a.npy":
            return np.save(path, np.arange(rows))
        return pd.DataFrame({"x0": range(rows)}).to_parquet(path)

    path = tmp_path / name
    write(100)
    rows = table(path)
    write(200)
    with pytest.raises(StorageError, match="changed while in use"):
        read(rows)
    for keep in (-20, 3, 0):
        path.write_bytes(path.read_bytes()[:keep])
        with pytest.raises(StorageError, match=name):
            read(table(path))


def test_bad_paths(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path / "*.parquet", tmp_path):
        with pytest.raises(StorageError, match="check the path"):
            table(path)
    sample().to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="twice"):
        table([tmp_path, tmp_path / "a.parquet"])
    with pytest.raises(InputError, match="'delimiter' cannot be used with Parquet"):
        table(tmp_path, delimiter=";")
    sample().to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="one format"):
        table(tmp_path)


@pytest.mark.parametrize("order", ["C", "F"])
def test_npy(tmp_path, order):
    values = np.arange(120, dtype=">i4").reshape(40, 3)
    np.save(tmp_path / "1.npy", np.asarray(values[:13], order=order))
    np.save(tmp_path / "2.npy", np.asarray(values[13:], order=order))
    wanted = pd.DataFrame(values.astype(int), columns=list("abc"))
    assert_holds(table(tmp_path, columns=list("abc"), chunk_rows=9), wanted)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
@pytest.mark.parametrize("name", ["é", "γ"])
def test_npy_with_fields(tmp_path, name):
    values = np.array([(i, "ab"[i % 2]) for i in range(9)], [(name, "f4"), ("arm", "U1")])
    np.save(tmp_path / "a.npy", values)
    assert_holds(table(tmp_path / "a.npy"), pd.DataFrame(values))


def test_npy_is_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, 1], object))
    with pytest.raises(InputError, match="pickled"):
        table(tmp_path / "a.npy")


@pytest.mark.parametrize("form", ["scipy", "h5netcdf", "zarr 2", "zarr 3"])
def test_netcdf_and_zarr_from_xarray(tmp_path, form):
    frame = sample()[["place", "x"]].assign(arm=["a", "bb"] * 30)
    for index, part in enumerate([frame[:25], frame[25:]]):
        data = xr.Dataset({name: ("row", part[name].to_numpy()) for name in part})
        if form.startswith("zarr"):
            data.to_zarr(tmp_path / f"{index}.zarr", zarr_format=int(form[-1]), consolidated=False)
        else:
            data.to_netcdf(tmp_path / f"{index}.nc", engine=form)
    with dask.config.set(scheduler=never_compute):
        rows = table(tmp_path / "*")
    assert not rows.shuffled
    assert_holds(rows, frame)


def test_plain_zarr(tmp_path):
    values = np.arange(60.0).reshape(20, 3)
    zarr.create_array(tmp_path / "array", data=values, chunks=(3, 2))
    assert_holds(table(tmp_path / "array"), pd.DataFrame(values).add_prefix("x"))
    group = zarr.open_group(tmp_path / "group")
    group.create_array("a", data=values[:, 0], chunks=(7,))
    group.create_array("b", data=values[:, 1], chunks=(4,))
    assert_holds(table(tmp_path / "group"), pd.DataFrame(values[:, :2], columns=["a", "b"]))


@pytest.fixture
def csv(tmp_path, monkeypatch):
    """A CSV file's frame and path. Scratch space is a folder beside it."""
    monkeypatch.setattr(spool, "MEMORY_CHUNK_ROWS", 25)
    frame = sample()[["place", "x"]].round(6).assign(arm=["a", "b"] * 30)
    frame.to_csv(tmp_path / "a.csv", index=False)
    with dask.config.set({"bbdask.scratch": str(tmp_path / "scratch")}):
        yield frame, tmp_path / "a.csv"


def test_a_small_text_file_is_held_in_memory(csv, tmp_path):
    rows = table(csv[1])
    assert rows.lengths is None
    assert len(rows) == 60
    assert_holds(rows, csv[0])
    assert rows.in_memory
    assert not (tmp_path / "scratch").exists()


def test_a_large_text_file_is_spooled_for_the_life_of_the_table(csv, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MAX_HELD_BYTES", 0)
    rows = table(csv[1])
    assert read(rows, ["place"]) == {"place": list(range(60))}
    assert_holds(rows, csv[0])
    assert not rows.in_memory
    job = rows.reader(["place"]).chunk(1)
    copy = pickle.loads(pickle.dumps(job))
    del rows
    gc.collect()
    assert copy.call()["place"].tolist() == list(range(20, 40))
    del job
    gc.collect()
    assert list((tmp_path / "scratch").iterdir()) == []


def test_scratch_space_that_a_worker_cannot_see(csv, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MAX_HELD_BYTES", 0)
    job = table(csv[1]).reader(["x"]).chunk(0)
    shutil.rmtree(tmp_path / "scratch")
    with pytest.raises(StorageError, match=r"cannot see the scratch folder.*bbdask\.scratch"):
        job.call()
