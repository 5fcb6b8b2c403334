"""A table is what its writer would read back, whatever the writer added or encoded."""

import uuid

import dask.dataframe as dd
import h5netcdf
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

from bbdask.data.readers import written
from bbdask.data.sources import table
from bbdask.data.store.shuffle import shuffle
from bbdask.errors import InputError
from tests.data.tables import assert_holds, read


def test_only_an_index_with_a_name_is_a_column(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2.0, 4.0]}, index=[3, 5, 9])
    dd.from_pandas(frame, 2).to_parquet(tmp_path / "unnamed")
    dd.from_pandas(frame.rename_axis("id"), 2).to_parquet(tmp_path / "named")
    assert table(tmp_path / "unnamed").columns == ["y"]
    assert table(pq.read_table(tmp_path / "unnamed")).columns == ["y"]
    assert read(table(tmp_path / "named"))["id"] == [3, 5, 9]


@pytest.mark.parametrize(
    ("time", "unit", "zone", "by_arrow"),
    [
        ("9999-12-31T01:02:03.000004", "us", None, False),
        ("1500-01-01", "us", "Asia/Tokyo", True),
        ("2024-01-01T00:00:00.000000001", "ns", "Europe/Oslo", True),
    ],
)
def test_int96_times(tmp_path, time, unit, zone, by_arrow):
    times, path = np.array([time, "NaT"], f"M8[{unit}]"), tmp_path / "a.parquet"
    rows = pa.table({"t": pa.array(times).cast(pa.timestamp(unit, zone))})
    pq.write_table(rows, path, use_deprecated_int96_timestamps=True, store_schema=by_arrow)
    assert table(path).schema["t"].zone == zone
    assert table(path).reader(["t"]).chunk(0).call()["t"].astype(str).tolist() == list(
        times.astype(str)
    )


@pytest.mark.filterwarnings("ignore:DatetimeIndex.values")
def test_zones_are_kept_and_never_mixed(tmp_path):
    frame = pd.DataFrame({"t": pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo"), "y": 1})
    frame.to_parquet(tmp_path / "1.parquet")
    frame.assign(t=frame.t.dt.as_unit("s")).to_parquet(tmp_path / "2.parquet")
    grid = frame.set_index("t").to_xarray().expand_dims(k=2)
    store = shuffle(frame, f"{tmp_path}.zarr").locations[0].path
    lazy = pl.from_pandas(frame).lazy()
    for source in (tmp_path, lazy, frame.to_xarray(), grid, grid.chunk(), xr.open_zarr(store)):
        rows = table(source)
        assert rows.schema["t"].zone == "Europe/Oslo"
        assert sorted(read(rows)["t"][:3]) == frame.t.dt.tz_convert(None).tolist()
    frame.assign(t=frame.t.dt.tz_localize(None)).to_parquet(tmp_path / "3.parquet")
    with pytest.raises(InputError, match="one type in all files"):
        read(table(tmp_path))


def test_a_zone_that_only_pandas_notes(tmp_path):
    rows = pa.table(pd.DataFrame({"t": pd.date_range("2024", periods=2, tz="Asia/Tokyo")}))
    with pq.ParquetWriter(tmp_path / "a.parquet", rows.schema, store_schema=False) as writer:
        writer.write_table(rows)
        writer.add_key_value_metadata(rows.schema.metadata)
    assert (
        table(tmp_path).schema["t"].zone == str(pd.read_parquet(tmp_path).t.dt.tz) == "Asia/Tokyo"
    )


def test_the_order_of_categories(tmp_path):
    for index, levels in enumerate([["m", "z"], ["z", "c", "a"]]):
        frame = pd.DataFrame({"g": pd.Categorical([None, *levels[::-1]], levels)})
        frame.to_parquet(tmp_path / f"{index}.parquet")
    assert table(tmp_path).schema["g"].levels == tuple(pd.read_parquet(tmp_path).g.cat.categories)
    types = {"chance": pl.Categorical, "chosen": pl.Enum(["z", "a", "m"])}
    frame = pl.DataFrame({name: ["m", "a", "z"] for name in types}, types)
    frame.write_parquet(tmp_path / "polars.parquet")
    assert table(tmp_path / "polars.parquet").schema == table(frame).schema
    assert table(frame.to_arrow()).schema == table(frame).schema


def test_floats_of_two_widths(tmp_path):
    for name, dtype in (("1", "f4"), ("2", "f8")):
        pd.DataFrame({"x": np.array([0.1], dtype)}).to_parquet(tmp_path / name)
    assert table(tmp_path / "1").schema["x"].precision == "float32"
    assert table(tmp_path).schema["x"].precision is None


def test_extension_types(tmp_path):
    ids = [None if i == 3 else uuid.UUID(int=(i % 5) << 120 | 255 * i) for i in range(12)]
    frame = pd.DataFrame(
        {
            "month": pd.period_range("2023-11", periods=12, freq="M").insert(2, pd.NaT)[:12],
            "band": pd.interval_range(0.0, 6.0, 12, closed="left"),
        }
    )
    rows = pa.table(frame).append_column("id", pa.array([i and i.bytes for i in ids], pa.uuid()))
    rows = rows.append_column("doc", pa.array(["{}"] * 12, pa.json_()))
    pq.write_table(rows, tmp_path / "a.parquet", row_group_size=5)
    wanted = pd.DataFrame(read(table(frame))).assign(id=[i and str(i) for i in ids], doc="{}")
    for source in (tmp_path, rows, rows.to_batches()[0]):
        assert {field.kind for field in table(source).schema.values()} == {"text"}
        assert_holds(table(source), wanted)


def test_parquet_intervals():
    parts = np.array([1, 2, 3], "<u4").tobytes()
    found = written.durations(pa.chunked_array([[None, parts]], pa.binary(12)))
    assert found.to_pylist() == [None, pd.Timedelta(days=32, milliseconds=3)]


@pytest.mark.parametrize("version", [2, 3])
def test_packed_zarr_arrays(tmp_path, version):
    y = np.r_[np.nan, np.linspace(10, 20, 11)]
    columns = {"packed": y, "filled": y, "t": pd.date_range("2024", periods=12), "flag": y > 15}
    encoding = {
        "packed": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5, "_FillValue": -9999},
        "filled": {"_FillValue": -1.0},
    }
    data = xr.Dataset({name: ("i", values) for name, values in columns.items()})
    data.to_zarr(tmp_path, zarr_format=version, consolidated=False, encoding=encoding)
    wanted = xr.open_zarr(tmp_path, consolidated=False).to_pandas()
    for name in columns:
        for source in (tmp_path / name, zarr.open_array(tmp_path / name)):
            assert_holds(table(source, columns=[name]), wanted[[name]])
            assert table(source).schema["x0"] == table(wanted).schema[name]


def test_the_fill_value_of_a_plain_zarr_array_is_a_value(tmp_path):
    zarr.create_array(tmp_path, data=np.arange(3), fill_value=0, zarr_format=2)
    assert read(table(tmp_path)) == {"x0": [0, 1, 2]}


def test_netcdf_floats_that_were_never_written(tmp_path):
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"i": 2}
        file.create_variable("y", ("i",), "f4", data=[1.5, 9.96921e36])
    assert read(table(tmp_path)) == {"y": [1.5, None]}
