import pickle

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bbdask as bb
from bbdask.data.readers import spool
from bbdask.errors import InputError
from tests.data.tables import assert_holds, plain, read, sample


class Exporter:
    """Has nothing but the protocol."""

    def __init__(self, rows):
        self.__arrow_c_stream__ = rows.__arrow_c_stream__


def stream(frame=None):
    return pa.table(sample() if frame is None else frame).to_reader(max_chunksize=7)


@pytest.mark.parametrize("held_bytes", [0, 2**20])
@pytest.mark.parametrize("wrap", [lambda rows: rows, Exporter])
def test_a_table_of_a_stream_serves_any_columns(wrap, held_bytes, monkeypatch):
    monkeypatch.setattr(spool, "MAX_HELD_BYTES", held_bytes)
    monkeypatch.setattr(spool, "FILE_BYTES", 500)
    rows = bb.table(wrap(stream()))
    assert rows.schema == bb.table(pa.table(sample())).schema
    assert read(rows, ["x"]) == plain(sample()[["x"]])
    assert_holds(rows, sample())
    assert rows.in_memory == bool(held_bytes)
    assert_holds(pickle.loads(pickle.dumps(rows)), sample())


@pytest.mark.parametrize("wrap", [lambda rows: rows, Exporter])
def test_a_spent_stream_is_refused(wrap):
    once = wrap(stream())
    with pytest.raises(InputError, match="did you mean 'city'"):
        bb.table(once, columns=["citty"])
    assert read(bb.table(once, columns=["city", "x"])) == plain(sample()[["city", "x"]])
    with pytest.raises(InputError, match="read only once"):
        bb.lossless(bb.Mean("x"), once)


@pytest.mark.parametrize(("fault", "seen"), [(OSError, InputError), (KeyboardInterrupt,) * 2])
def test_the_rest_of_a_broken_stream_is_refused(fault, seen):
    def batch(number):
        if number == 2:
            raise fault("the line is down")
        return pa.record_batch({"x": [number]})

    rows = pa.RecordBatchReader.from_batches(batch(0).schema, map(batch, range(5)))
    with pytest.raises(seen, match="the line is down"):
        bb.table(rows)
    with pytest.raises(InputError, match="an earlier read"):
        bb.table(rows)


def test_levels_are_gathered_from_all_batches():
    parts = [pa.record_batch({"g": pa.array(list(x)).dictionary_encode()}) for x in ("cb", "ab")]
    rows = bb.table(pa.RecordBatchReader.from_batches(parts[0].schema, parts))
    assert rows.schema["g"].levels == ("c", "b", "a")
    assert read(rows) == {"g": list("cbab")}


def test_a_stream_of_no_table_is_refused():
    with pytest.raises(InputError, match="gives no table"):
        bb.table(Exporter(pa.chunked_array([[1.0]])))


@pytest.fixture
def database():
    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as connection:
        yield connection


def test_a_duckdb_relation_has_every_kind_of_column(database):
    frame = sample().rename(columns={"x": 'the "x"'})
    rows = bb.table(database.from_df(frame))
    assert rows.schema["size"].levels == ("S", "M", "L")
    assert len(rows) == len(frame)
    assert_holds(rows, frame)
    assert_holds(pickle.loads(pickle.dumps(bb.table(database.from_df(frame)))), frame)


def test_a_query_runs_once_for_a_fit_and_only_for_its_columns(database):
    query = "select i::double x, 2 * i y, error('unread')::int z from range(500) t(i)"
    rows = bb.table(database.sql(f"{query} order by random()"))
    found = read(rows, ["x"])
    assert read(rows, ["x"]) == found
    post = bb.lossless(bb.Mean("x"), rows, draws=50, seed=0)
    assert post.draws.equals(bb.lossless(bb.Mean("x"), pd.DataFrame(found), draws=50, seed=0).draws)
    both = read(rows, ["y", "x"])
    np.testing.assert_array_equal(both["y"], 2 * np.array(both["x"]))
    with pytest.raises(InputError, match=r"DuckDB query failed.*unread"):
        read(rows, ["z"])
