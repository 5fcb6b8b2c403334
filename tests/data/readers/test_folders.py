"""Which files of a folder are read, and the columns that key=value folders add."""

import datetime as dt
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bbdask as bb
from bbdask.data.readers import spool
from bbdask.data.sources import table
from bbdask.data.zones import UNKNOWN_ZONE
from bbdask.errors import BBDaskWarning, InputError, StorageError
from tests.data.tables import assert_holds, read

pytestmark = pytest.mark.filterwarnings("error::bbdask.errors.BBDaskWarning")

WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "npy": lambda frame, path: np.save(path, frame["x0"]),
    "nc": lambda frame, path: xr.Dataset({"x0": ("i", frame.x0.to_numpy())}).to_netcdf(path),
    "zarr": lambda frame, path: xr.Dataset({"x0": ("i", frame.x0.to_numpy())}).to_zarr(
        path, consolidated=False
    ),
}


def write(path, values=(1, 2), form="parquet"):
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[form](pd.DataFrame({"x0": values}), path)


@pytest.mark.parametrize("form", WRITERS)
def test_folders_give_columns_in_every_format(tmp_path, monkeypatch, form):
    monkeypatch.setattr(spool, "MEMORY_CHUNK_ROWS", 5)
    folders = {
        "day=2024-02-29/arm=a%2Fb/n=7": range(4),
        "day=2024-03-01/arm=__HIVE_DEFAULT_PARTITION__/n=-1": range(4, 11),
        "day=2024-03-02/arm=Z%C3%BCrich/n=__HIVE_DEFAULT_PARTITION__": range(11, 14),
    }
    for folder, values in folders.items():
        write(tmp_path / folder / f"part.{form}", list(values), form)
    keys = {
        "day": pd.to_datetime(["2024-02-29", "2024-03-01", "2024-03-02"]),
        "arm": ["a/b", None, "Zürich"],
        "n": pd.array([7, -1, None]),
    }
    wanted = pd.DataFrame(keys).iloc[[0] * 4 + [1] * 7 + [2] * 3].assign(x0=range(14))
    assert read(table(tmp_path), ["n"])["n"] == [7] * 4 + [-1] * 7 + [None] * 3
    assert_holds(table(tmp_path, chunk_rows=3), wanted)
    assert_holds(table(tmp_path / "*/*/*/*", columns=["x0", "day"]), wanted[["x0", "day"]])


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["1.1", "1.10"], None),
        (["007", "7"], None),
        (["1", "1.0"], None),
        (["True", "true"], None),
        (["1e5", "2e5"], None),
        (["2024-02-28", "2024-02-30"], None),
        (["NULL", "a"], None),
        (["0.5", "1e-05", "2"], [0.5, 1e-5, 2]),
        (["3", "NULL"], [3, None]),
        (["False", "true"], [False, True]),
        (["9999-12-31 10%3A00%3A00.5"], [dt.datetime(9999, 12, 31, 10, 0, 0, 500_000)]),
    ],
)
def test_the_type_of_a_key(tmp_path, labels, values):
    for index, label in enumerate(labels):
        write(tmp_path / str(index) / f"k={label}" / "a.parquet", [index])
    assert read(table(tmp_path))["k"] == (values or labels)


def test_the_zone_of_a_key(tmp_path):
    times = pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo")
    pd.DataFrame({"t": times, "y": 1}).to_parquet(tmp_path / "pandas", partition_cols=["t"])
    for time in times:
        write(tmp_path / "local" / f"t={quote(str(time))}" / "a.csv", [1], "csv")
    zones = {"pandas": "Europe/Oslo", "local/*-03-*": "+01:00", "local": UNKNOWN_ZONE}
    for path, zone in zones.items():
        rows = table(tmp_path / path)
        assert rows.schema["t"].zone == zone
        assert read(rows)["t"][:2] == times[:2].tz_convert(None).tolist()


def test_a_key_that_only_some_files_have_or_hold(tmp_path):
    write(tmp_path / "k=1" / "a.parquet")
    (tmp_path / "k=2").mkdir()
    pd.DataFrame({"x0": [3], "k": [2]}).to_parquet(tmp_path / "k=2" / "a.parquet")
    assert read(table(tmp_path))["k"] == [1, 1, 2]
    write(tmp_path / "more" / "a.parquet")
    with pytest.raises(InputError, match="'k' is not in 'more'"):
        read(table(tmp_path))


def test_rows_of_text_files_keep_their_folder(tmp_path):
    texts = {"a": 'y,note\n1,"two\nlines"\n\n2,x\n', "b": "y,note\n", "c": "Title\ny,note\n,z\n4,z"}
    for key, text in texts.items():
        (tmp_path / f"g={key}").mkdir()
        (tmp_path / f"g={key}" / "0.csv").write_text(text)
    assert read(table(tmp_path), ["g", "y"]) == {"g": list("aacc"), "y": [1, 2, None, 4]}


@pytest.mark.parametrize("name", ["run[12]", "run?", "r*"])
def test_a_name_that_exists_is_no_pattern(tmp_path, name):
    write(tmp_path / "run1" / "k=9" / "a.parquet", [9])
    for key in (1, 2):
        write(tmp_path / "top=1" / name / f"k={key}" / "a[0].parquet", [key])
        write(tmp_path / "top=1" / "run1" / f"k={key}" / "a0.parquet", [9])
    folder = tmp_path / "top=1" / name
    files = sorted(folder.rglob("*.parquet"))
    for path in (folder, folder / "*/*.parquet", folder / "**", folder / "*/a[0].parquet", files):
        assert read(table(path)) == {"x0": [1, 2], "k": [1, 2]}


@pytest.mark.parametrize(
    "name",
    [
        *(f"b.parquet{end}" for end in ("._COPYING_", ".tmp", ".part", ".crdownload", ".bak", "~")),
        "b.parquet.6eF5b5da",
        ".b.parquet.Xk29aB",
        ".part-0-0.inprogress.1f2e",
        "_2020.parquet",
        "2021.json",
        "_old/b.parquet",
        "_temporary/0/b.parquet",
    ],
)
def test_what_might_be_data_is_left_out_with_a_warning(tmp_path, name):
    write(tmp_path / name, [9])
    with pytest.raises(StorageError, match="which are left out"):
        table(tmp_path)
    write(tmp_path / "a.parquet")
    for path in (tmp_path, tmp_path / "*", tmp_path / "**"):
        with pytest.warns(BBDaskWarning, match=f"left out .*{name.split('/')[0]}"):
            assert read(table(path)) == {"x0": [1, 2]}
    assert len(table(tmp_path / name)) == 1


def test_markers_are_left_out_quietly(tmp_path):
    write(tmp_path / "k=v.old" / "a.parquet")
    for name in ("._a.parquet", ".a.parquet.crc", "_metadata", "_temporary/a", "metadata.json"):
        write(tmp_path / name, [9])
    for name in ("_SUCCESS", "k=v.old_$folder$", "done"):
        (tmp_path / name).touch()
    assert read(table(tmp_path)) == {"x0": [1, 2], "k": ["v.old"] * 2}


def test_a_link_to_a_folder_does_not_repeat_its_rows(tmp_path):
    write(tmp_path / "year=2024" / "a.parquet")
    (tmp_path / "latest").symlink_to("year=2024")
    for path in (tmp_path, tmp_path / "**/*.parquet"):
        assert read(table(path)) == {"x0": [1, 2], "year": [2024] * 2}


def test_outputs_whose_names_look_like_patterns(tmp_path):
    write(tmp_path / "run1" / "a.parquet")
    before = (tmp_path / "run1" / "a.parquet").read_bytes()
    for _ in range(2):
        post = bb.lossless(bb.Mean(), np.arange(99.0), seed=0, checkpoint=tmp_path / "run[12]")
        post.save(tmp_path / "run?", overwrite=True)
    assert bb.load(tmp_path / "run?").summary().equals(post.summary())
    assert (tmp_path / "run1" / "a.parquet").read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run1", "run?", "run[12]"]


def test_a_second_download_is_pointed_out(tmp_path):
    write(tmp_path / "a.parquet")
    write(tmp_path / "a (1).parquet")
    with pytest.warns(BBDaskWarning, match="looks like a copy of 'a.parquet'"):
        assert len(table(tmp_path)) == 4


@pytest.mark.parametrize(
    ("form", "mark"),
    [
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Iceberg", "metadata/00001-5f0c.metadata.json"),
        ("Paimon", "snapshot/snapshot-1"),
        ("Lance", "_versions/1.manifest"),
        ("Hive ACID", "delete_delta_0000002_0000002_0000/bucket_00000"),
        ("Spark streaming", "_spark_metadata/0"),
        ("Databricks", "data/_started_5125384731"),
    ],
)
def test_other_table_formats_are_refused_by_name(tmp_path, form, mark):
    root = tmp_path / "lake" / "t"
    files = [root / "data" / "a.parquet", root / "data" / "b.parquet"]
    for path in (*files, root / mark):
        write(path)
    (tmp_path / "link").symlink_to(root / "data")
    for path in (root, root.parent, root / "data", tmp_path / "**/*.parquet", tmp_path / "link"):
        with pytest.raises(InputError, match=form):
            table(path)
    with pytest.warns(BBDaskWarning, match=form):
        assert len(table(files)) == 4


def test_folders_that_only_sound_like_a_table_format(tmp_path):
    for folder in ("metadata", "snapshot", "base_2020", "delta_20200101_20200201"):
        write(tmp_path / folder / "a.parquet")
    assert len(table(tmp_path)) == 8
