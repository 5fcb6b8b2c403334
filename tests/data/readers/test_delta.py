"""Delta tables, as the deltalake package writes them."""

import datetime as dt
import json
import sys

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from bbdask.data.sources import table
from bbdask.errors import BBDaskError, BBDaskWarning, InputError, MissingExtraError, StorageError
from tests.data.tables import assert_holds, read


@pytest.fixture
def root(tmp_path):
    """A table whose current rows are 1, 2 and 3, and whose files hold 8 and 9 as well."""
    path = tmp_path / "lake" / "t"
    write_deltalake(path, pa.table({"y": [8, 9], "k": ["a", "b"]}), partition_by="k")
    write_deltalake(path, pa.table({"y": [1, 2, 3], "k": ["a", "a", "b"]}), mode="overwrite")
    return path


def commit(root, *actions):
    log = root / "_delta_log" / f"{DeltaTable(root).version() + 1:020}.json"
    log.write_text("\n".join(map(json.dumps, actions)))


def test_history_types_and_added_columns(tmp_path):
    def rows(first, **more):
        return pa.table(
            {
                "zip": ["007", "7", "a b/%20", None],
                "day": [dt.date(2024, 2, 29)] * 4,
                "y": range(first, first + 4),
                "at": pa.array(range(4), pa.timestamp("us", "UTC")),
                **more,
            }
        )

    path = tmp_path / "t"
    write_deltalake(path, rows(0), partition_by=["zip", "day"])
    DeltaTable(path).delete("y = 1")
    DeltaTable(path).create_checkpoint()
    write_deltalake(path, rows(4, w=[5, 6, 7, 8]), mode="append", schema_mode="merge")
    wanted = DeltaTable(path).to_pyarrow_dataset().to_table().to_pandas().set_index("y", drop=False)
    wanted = wanted.assign(day=pd.to_datetime(wanted.day), at=wanted["at"].dt.tz_convert(None))
    found = table(path)
    order = read(found)["y"]
    assert sorted(order) == [0, 2, 3, 4, 5, 6, 7]
    assert found.columns == list(wanted)
    assert found.schema["at"].zone == "UTC"
    assert_holds(found, wanted.loc[order])
    DeltaTable(path).create_checkpoint()
    assert read(table(path.rename(tmp_path / "t[1] %20")))["y"] == order


def test_no_way_in_counts_stale_files(root, tmp_path):
    (tmp_path / "link").symlink_to(root)
    for path in (root, root.parent, root / "*", root / "**/*.parquet", tmp_path / "link"):
        assert read(table(path)) == {"y": [1, 2, 3], "k": ["a", "a", "b"]}
    for path in (root / "k=a", root / "k=a/*.parquet"):
        assert read(table(path))["y"] == [1, 2]
    with pytest.warns(BBDaskWarning, match="no part of the Delta table"):
        assert read(table(list(root.glob("*/*.parquet"))))["y"] == [1, 2, 3]
    pd.DataFrame({"y": [4]}).to_parquet(root.parent / "more.parquet")
    with pytest.raises(InputError, match="is a Delta table"):
        table(root.parent)


def test_a_table_whose_rows_were_all_deleted(root):
    DeltaTable(root).delete()
    assert read(table(root)) == {"y": [], "k": []}
    with pytest.raises(InputError, match="no part of its current version"):
        table(root / "k=a")


@pytest.mark.parametrize("feature", ["deletionVectors", "columnMapping", "somethingNew"])
def test_a_feature_that_is_not_honoured(root, feature):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    commit(
        root, {"protocol": versions | {"readerFeatures": [feature], "writerFeatures": [feature]}}
    )
    with pytest.raises(BBDaskError, match=feature):
        table(root)


def test_column_mapping_of_the_older_protocol(tmp_path):
    mapped = {"delta.columnMapping.mode": "name"}
    write_deltalake(tmp_path, pa.table({"y": [1]}), configuration=mapped)
    with pytest.raises(InputError, match="column mapping"):
        table(tmp_path)


def test_a_shallow_clone(root):
    file = {"path": "s3://elsewhere/a.parquet", "size": 9, "modificationTime": 0}
    commit(root, {"add": file | {"partitionValues": {"k": "c"}, "dataChange": True}})
    with pytest.raises(InputError, match="shallow clone"):
        table(root)


def test_damage(root):
    for file in root.glob("k=b/*"):
        file.unlink()
    with pytest.raises(StorageError, match="k=b"):
        table(root)
    (root / "_delta_log" / f"{1:020}.json").write_text('{"add": {"pa')
    with pytest.raises(StorageError, match="could not read the log"):
        table(root)


def test_without_the_package(root, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(MissingExtraError, match=r"\[delta\]"):
        table(root)
