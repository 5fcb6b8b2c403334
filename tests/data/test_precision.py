import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bbdask as bb
from bbdask.data.labels import labels_of
from bbdask.data.precision import as_decimals
from tests.data.designs import design


@pytest.fixture(scope="module", params=["float32", "float16"])
def frame(request):
    x = (np.arange(1, 31) / 10).astype(request.param)
    return pd.DataFrame({"x": x, "k": np.full(30, 3, np.int8), "y": np.arange(30.0)})


@pytest.mark.parametrize(
    "text",
    [
        *(f"x {operator} CUT" for operator in ("<", "<=", "==", "!=", ">=", ">")),
        "CUT < x",
        "x.ge(CUT)",
        "x.between(CUT, CUT + 0.5)",
        "x * 10 > CUT * 10",
        "x + 0.1 >= CUT",
        "x * k > CUT",
        "x * (y > 3) > CUT",
        "abs(x - 1) <= CUT",
        "np.where(y > 3, x, 0) > CUT",
        "x.clip(0.1, CUT) == CUT",
        "x.astype(float) > CUT",
        "np.floor(x / CUT)",
        "(x / CUT).astype(int)",
        "x // CUT",
        "np.digitize(x, [CUT])",
    ],
)
def test_rows_are_those_that_pandas_selects(frame, text):
    texts = [text.replace("CUT", cut) for cut in ("0.1", "0.2", "0.3", "0.7", "0.9", "1.1")]
    found = design(" + ".join(f"I({one})" for one in texts), frame)
    for at, one in enumerate(texts):
        assert found.iloc[:, at].tolist() == list(eval(one, {"np": np}, dict(frame.items()))), one


def test_bins_are_those_of_pandas(frame):
    edges = [0, 0.2, 0.7, 4]
    expected = pd.cut(frame["x"].astype("float32"), edges).cat.codes
    assert design(f"pd.cut(x, {edges})", frame).iloc[:, :3].to_numpy().argmax(1).tolist() == list(
        expected
    )


def test_lists_and_dicts_match_as_equality_does(frame):
    found = design(
        "I(x.isin([0.1, 0.3])) + I(x.replace({0.1: 9}) > 0.3) + I(x.astype(str) == '0.2')", frame
    )
    assert found.iloc[:4, :3].T.to_numpy().tolist() == [[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 0, 0]]


def parquet(frame, folder):
    frame.to_parquet(folder / "a.parquet")
    return folder / "a.parquet"


@pytest.mark.parametrize(
    "source",
    [
        lambda f, _: f,
        lambda f, _: pa.table(f),
        lambda f, _: pl.from_arrow(pa.table(f)).lazy(),
        lambda f, _: dd.from_pandas(f, npartitions=2),
        parquet,
        lambda f, folder: bb.shuffle(f, folder / "a.zarr", seed=0),
    ],
)
def test_levels_have_their_short_names_from_every_source(frame, source, tmp_path):
    data = source(frame[:3], tmp_path)
    assert design("I(x == 0.2) + I(x > 0.3)", data).sum().tolist() == [1, 0, 3]
    found = design("C(x, levels=[0.3, 0.1, 0.2])", data).sort_values("y")
    assert [name[-5:] for name in found.columns[:3]] == ["[0.3]", "[0.1]", "[0.2]"]
    assert found.iloc[:, :3].to_numpy().argmax(1).tolist() == [1, 2, 0]
    assert labels_of(frame["x"][:3].tolist(), bb.table(data).schema["x"]) == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("form", [pd.array, pd.arrays.SparseArray, list])
def test_other_forms_of_float32(form):
    data = {"x": form(np.float32([0.1, 0.2, 0.3])), "y": [0.0, 1, 2]}
    assert design("I(x > 0.2)", data).iloc[:, 0].tolist() == [0, 0, 1]


def test_stata_floats_and_groups(tmp_path):
    rows = pd.DataFrame({"x": np.float32([0.1, 0.2, 0.3] * 40), "y": np.arange(120.0)})
    rows.to_stata(tmp_path / "a.dta", write_index=False)
    for data in (rows, tmp_path / "a.dta", bb.shuffle(tmp_path / "a.dta", tmp_path / "a", seed=0)):
        assert design("I(x > 0.2)", data).iloc[:, 0].sum() == 40
        post = bb.lossless(bb.Mean("y"), data, by="x", draws=50, seed=0)
        assert post.summary().index.get_level_values("x").tolist() == [0.1, 0.2, 0.3]


def test_a_users_function_selects_the_same_rows(frame):
    def shares(rows, weights):
        return [np.average(rows["x"] > cut, weights=weights) for cut in (0.2, 0.3, 0.7)]

    post = bb.lossless(bb.Statistic(shares), frame, draws=50, seed=0)
    assert post.summary()["estimate"].tolist() == pytest.approx([28 / 30, 27 / 30, 23 / 30])


def test_decimals_come_back_and_nothing_else_moves_further_than_rounding():
    rng = np.random.default_rng(0)
    parts = zip(rng.integers(-(10**6), 10**6, 5000), rng.integers(-12, 1, 5000), strict=True)
    written = np.array([0.0, 12345.67, *(float(f"{digits}e{power}") for digits, power in parts)])
    assert (as_decimals(written.astype(np.float32), "float32") == written).all()
    anything = (rng.normal(size=5000) * 10.0 ** rng.integers(-40, 37, 5000)).astype(np.float32)
    assert (as_decimals(anything, "float32").astype(np.float32) == anything).all()
