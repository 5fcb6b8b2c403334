import uuid
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bbdask as bb
from bbdask.data.identity import hash_ids
from bbdask.errors import BBDaskWarning, InputError
from tests.data.designs import design, refused

IDS = [uuid.UUID(int=0xABCDEF << shift) for shift in (0, 40, 100)]
PERIODS = pd.period_range("2024-01", periods=3, freq="M").array


def groups(values):
    data = {"g": values, "y": np.arange(len(values), dtype=float)}
    return [name[2:-1] for name in design("g", data).columns[:-1]]


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (IDS, IDS),
        (pa.array([one.bytes for one in IDS], pa.uuid()), IDS),
        (pd.array([one.bytes for one in IDS], pd.ArrowDtype(pa.uuid())), IDS),
        (pa.array(['"a"', "1"], pa.json_()), ['"a"', "1"]),
        (pa.array(PERIODS), PERIODS),
        ([2**70, 2**70 + 1], [2**70, 2**70 + 1]),
        ([Decimal(2**60), Decimal(2**60 + 1)], [2**60, 2**60 + 1]),
        (pd.Categorical([1, "1", "a"], [1, "1", "a"]), ["1", "'1'", "a"]),
        (np.array([b"\xff", rb"\xff"]), [rb"\xff", b"\xff"]),
    ],
)
def test_values_stay_apart_as_levels(values, labels):
    assert groups(values) == list(map(str, labels))


def test_uuids_are_clusters_and_groups_and_go_in_a_store(tmp_path):
    ids = [*IDS, None] * 3
    arrow = pa.chunked_array([pa.array([one and one.bytes for one in ids], pa.uuid())] * 2)
    for at, values in enumerate((ids * 2, arrow)):
        rows = bb.shuffle({"g": values}, tmp_path / str(at), cluster="g", seed=0)
        assert rows.profile(["g"]).levels == {"g": {str(one): 6 for one in IDS}}
    assert (hash_ids(np.array(IDS)) == hash_ids(pd.Categorical(list(map(str, IDS))))).all()


def test_long_integers_hash_apart_whatever_is_beside_them():
    ids = np.array([2**70, 2**70 + 1, 5], object)
    assert len(set(hash_ids(ids))) == 3
    assert hash_ids(ids).tolist() == [hash_ids(ids[at : at + 1])[0] for at in range(3)]


def test_ids_that_read_the_same_are_not_merged_in_silence():
    assert len(set(hash_ids(np.array([1, "1"], object)))) == 2
    with pytest.raises(InputError, match="would be merged"):
        hash_ids(np.array([b"a", "a"], object))
    with pytest.warns(BBDaskWarning, match="merged"):
        groups(pa.array([2**70, 2**70 + 1], pa.decimal128(38, 0)))
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(pd.DataFrame({"g": [1, "a", "1", "a"], "y": 0.0}), npartitions=2)
        refused("g", lazy, "mixes text with other values")


@pytest.mark.parametrize("source", [lambda f: f, pa.table, lambda f: dd.from_pandas(f, 2)])
def test_unordered_categories_have_a_first_level_but_no_ranks(source):
    size = pd.Categorical(["S", "L", "M"], ["S", "M", "L"])
    frame = pd.DataFrame({"g": size, "ranked": size.as_ordered(), "y": [0.0, 1, 2]})
    assert list(design("g", source(frame))) == ["g[S]", "g[M]", "g[L]", "y"]
    assert design("I(ranked > 'M')", source(frame)).iloc[:, 0].tolist() == [0, 1, 0]
    refused("I(g > 'M')", source(frame), "unordered")
