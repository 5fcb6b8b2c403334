import datetime
import decimal
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from bbdask.data import chunking
from bbdask.data.columns import Field, concatenate
from bbdask.data.readers import memory
from bbdask.data.sources import table
from bbdask.errors import InputError, InputTypeError
from tests.data.tables import assert_holds, never_compute, plain, read, read_columns, sample


def polars_frame(frame):
    return pl.from_pandas(frame).with_columns(pl.col("size").cast(pl.Enum(["S", "M", "L"])))


FORMS = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda frame: {name: frame[name] for name in frame},
    "dask": lambda frame: dd.from_pandas(frame, npartitions=4),
    "persisted": lambda frame: dd.from_pandas(frame, npartitions=4).persist(),
    "arrow": lambda frame: pa.concat_tables([pa.table(frame)[:7], pa.table(frame)[7:]]),
    "polars": polars_frame,
    "lazy polars": lambda frame: polars_frame(frame).lazy(),
    "table": table,
}


@pytest.mark.parametrize("chunk_rows", [None, 17])
@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_column_comes_through_exactly(form, chunk_rows):
    source = FORMS[form](sample())
    with dask.config.set(scheduler=never_compute):
        rows = table(source, chunk_rows=chunk_rows)
        assert "'city'" in repr(rows)
    kinds = [field.kind for field in rows.schema.values()]
    assert kinds == ["number", "number", "number", "boolean", "text", "text", "time"]
    assert rows.schema["size"].levels == ("S", "M", "L")
    assert not rows.shuffled
    assert rows.profile(["x"]) is None
    assert_holds(rows, sample())
    assert chunk_rows is None or rows.lengths == (17, 17, 17, 9)


@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        np.asfortranarray,
        np.ndarray.tolist,
        xr.DataArray,
        lambda values: values.astype(">f8"),
        lambda values: da.from_array(values, (7, 2)),
        lambda values: xr.DataArray(values).chunk(7),
        lambda values: (lambda lazy: lazy[lazy[:, 0] > -1])(da.from_array(values, (7, 2))),
    ],
)
def test_arrays(wrap):
    values = np.arange(90.0).reshape(30, 3)
    assert_holds(table(wrap(values)), pd.DataFrame(values, columns=["x0", "x1", "x2"]))
    assert_holds(
        table(wrap(values), columns=list("abc")), pd.DataFrame(values, columns=list("abc"))
    )
    with pytest.raises(InputError, match="2 names but the array has 3"):
        table(wrap(values), columns=["a", "b"])


@pytest.mark.parametrize("wrap", [lambda values: values, lambda values: da.from_array(values, 2)])
def test_masked_values_are_missing(wrap):
    for values in ([2**62 + 1, 5, 6], [0.5, 1.5, 2.5], [True, True, False], ["a", "b", "c"]):
        rows = table(wrap(np.ma.MaskedArray(values, [False, True, False])))
        assert read(rows) == {"x0": [values[0], None, values[2]]}


def test_single_columns_keep_their_names():
    series = pd.Series([1.0, 2.0], name="wage")
    for source in (series, dd.from_pandas(series, 2), pl.from_pandas(series), series.to_xarray()):
        assert read(table(source)) == {"wage": [1.0, 2.0]}
        assert read(table(source, columns=["pay"])) == {"pay": [1.0, 2.0]}
    assert table(series.rename(None)).columns == ["x0"]


def test_object_columns_are_told_apart():
    given = {
        "number": [2**63 + 1, None, 3],
        "boolean": [True, None, False],
        "text": ["a", np.nan, "b"],
        "time": [datetime.date(2020, 1, 2), None, datetime.date(1969, 1, 1)],
        "other": [1, "one", [1]],
    }
    rows = table(given | {"money": [decimal.Decimal("1.5"), None, decimal.Decimal(2)]})
    assert [field.kind for field in rows.schema.values()] == [*given, "number"]
    assert read(rows, ["number", "boolean", "money", "time"]) == {
        "number": given["number"],
        "boolean": given["boolean"],
        "money": [1.5, None, 2.0],
        "time": [pd.Timestamp("2020-01-02"), None, pd.Timestamp("1969-01-01")],
    }


def test_unusual_dtypes_take_the_common_form():
    frame = pd.DataFrame(
        {
            "nullable": pd.array([0.5, None], "Float64"),
            "sparse": pd.arrays.SparseArray([0.0, 2.0]),
            "zoned": pd.to_datetime(["2020-01-01 01:00", None]).tz_localize("CET"),
            "bins": pd.cut([7, 1], [0, 5, 10]),
            "grade": pd.Categorical([3, 1], categories=[3, 2, 1]),
        }
    )
    rows = table(frame)
    assert read_columns(rows)["nullable"].dtype == np.float64
    assert rows.schema["bins"] == Field("text", ("(0, 5]", "(5, 10]"))
    assert rows.schema["grade"] == Field("text", (3, 2, 1), unordered=True)
    assert read(rows) == {
        "nullable": [0.5, None],
        "sparse": [0.0, 2.0],
        "zoned": [pd.Timestamp("2020-01-01"), None],
        "bins": ["(5, 10]", "(0, 5]"],
        "grade": [3, 1],
    }


def test_a_filtered_dask_frame_with_an_empty_partition_and_unknown_categories():
    frame = sample()
    lazy = dd.from_pandas(frame, npartitions=4).astype({"city": "category"})
    rows = table(lazy[(lazy.place < 15) | (lazy.place > 33)])
    assert rows.lengths is None
    assert rows.schema["city"].levels is None
    assert_holds(rows, frame[(frame.place < 15) | (frame.place > 33)])
    assert rows.lengths == (15, 0, 11, 15)


def test_dask_chunks_do_not_depend_on_the_columns_read(tmp_path):
    frame = pd.DataFrame(np.arange(800.0).reshape(80, 10), columns=list("abcdefghij"))
    dd.from_pandas(frame, npartitions=8).to_parquet(tmp_path)
    rows = table(dd.read_parquet(tmp_path)).with_lengths()
    assert rows.reader(["a"]).count == rows.reader(rows.columns).count == 8
    assert_holds(rows, frame)


def test_collections_persisted_on_workers(client):
    assert_holds(table(dd.from_pandas(sample(), npartitions=3).persist()), sample())
    assert_holds(table(da.arange(20, chunks=6).persist()), pd.DataFrame({"x0": range(20)}))


def test_a_dask_frame_that_changes_is_refused():
    sizes = iter([3, 4])
    lazy = dd.from_map(lambda _: pd.DataFrame({"x": np.ones(next(sizes))}), [0], meta={"x": float})
    with pytest.raises(InputError, match="same rows each time"):
        read(table(lazy).with_lengths())


def test_a_wrong_dask_meta_is_refused():
    lazy = dd.from_map(
        lambda _: pd.DataFrame({"x": ["a"]}), [0], meta={"x": float}, enforce_metadata=False
    )
    with pytest.raises(InputError, match="declares column 'x' as number"):
        read(table(lazy))


def test_dask_arrays_with_different_chunks_stay_in_step():
    given = {"a": da.arange(20, chunks=7), "b": da.arange(20, chunks=3), "c": list("xy" * 10)}
    assert_holds(table(given), pd.DataFrame({"a": range(20), "b": range(20), "c": given["c"]}))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_has_a_row_for_each_point(lazy):
    values = np.arange(24.0).reshape(6, 4)
    grid = xr.Dataset(
        {"rain": (("day", "site"), values), "wind": (("site", "day"), -values.T), "version": 2},
        coords={"site": list("abcd"), "day": np.arange(6) * 10},
    )
    wanted = grid.drop_vars("version").to_dataframe(["day", "site"]).reset_index()
    assert_holds(table(grid.chunk(day=4, site=3) if lazy else grid), wanted)
    mixed = grid.assign(height=("site", np.ones(4)))
    with pytest.raises(InputError, match="different dimensions"):
        table(mixed)
    assert len(table(mixed, columns=["height", "site"])) == 4


def test_names():
    frame = pd.DataFrame([[1, 2, 3, 4]], columns=[0, "a", "a", ("wage", "mean")])
    with pytest.raises(InputError, match="more than one column named 'a'"):
        table(frame)
    assert read(table(frame, columns=["wage_mean", 0])) == {"wage_mean": [4], "0": [1]}
    with pytest.raises(InputError, match="did you mean 'city'"):
        table(sample()).reader(["citty"])
    with pytest.raises(InputError, match="'x' is not in the data"):
        table(table(sample(), columns=["city"]), columns=["x"])


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        (np.zeros((2, 2, 2)), {}, InputError, r"shape is \(2, 2, 2\)"),
        ({"a": [1, 2], "b": [1]}, {}, InputError, "'b' has 1 rows"),
        ({"a": 1.0}, {}, InputError, "one-dimensional"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, {}, InputError, "indexes"),
        (pd.DataFrame(), {}, InputError, "no columns"),
        (None, {}, InputTypeError, "NoneType"),
        ([1.0], {"chunk_rows": 0}, InputError, "at least 1"),
        ([1.0], {"chunk_rows": 2.5}, InputTypeError, "whole number"),
        ([1.0], {"delimiter": ";"}, InputError, "'delimiter' cannot be used"),
        ({"a": [1]}, {"columns": ["a", "a"]}, InputError, "more than once"),
    ],
)
def test_bad_input(source, options, error, message):
    with pytest.raises(error, match=message):
        table(source, **options)


def test_only_the_columns_asked_for_are_converted_and_only_once(monkeypatch):
    converted, convert = [], memory.as_column
    monkeypatch.setattr(memory, "as_column", lambda v, k: converted.append(v.name) or convert(v, k))
    frame = sample()
    rows = table(frame)
    for _ in range(2):
        chunk = rows.reader(["x", "city"]).chunk(0).call()
    assert converted == ["x", "city"]
    assert np.shares_memory(chunk["x"], frame["x"].to_numpy())


def test_a_job_pickles_only_its_own_rows():
    frame = pd.DataFrame({"x": np.arange(50_000.0), "id": [f"user {i}" for i in range(50_000)]})
    data = pickle.dumps(table(frame).reader(["x", "id"]).spans([(10, 20), (40_000, 40_010)]).call)
    assert len(data) < 5000
    assert plain(pickle.loads(data)()) == plain(frame.iloc[np.r_[10:20, 40_000:40_010]])


def test_no_rows():
    rows = table(sample().iloc[:0])
    assert (len(rows), read(rows)["city"]) == (0, [])


def test_chunks_of_different_types_join():
    parts = [{"a": pd.array([1, None]), "c": pd.Categorical([None, None], pd.Index([], "str"))}]
    joined = concatenate([*parts, {"a": np.array([0.5]), "c": pd.Categorical([7])}])
    assert joined["a"].dtype == np.float64
    assert plain(joined) == {"a": [1, None, 0.5], "c": [None, None, 7]}


@given(st.lists(st.integers(0, 50), min_size=1), st.integers(1, 20))
def test_regrouping_keeps_every_row_and_bounds_chunks(lengths, target):
    chunks = chunking.regrouped(lengths, target)
    assert sum(chunks) == sum(lengths)
    assert max(chunks) <= 2 * target
    assert len(chunks) <= 2 * sum(lengths) / target + 1
