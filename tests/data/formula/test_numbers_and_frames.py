import pickle

import numpy as np
import pandas as pd
import pytest

from bbdask.data.formula import needed_columns
from bbdask.errors import InputError
from bbdask.functionals.protocol import Frame, Numbers


def test_numbers_in_the_order_named(surveyed, frame):
    got = surveyed(Numbers(("k", "smoker", "flag", "k")), frame, (100,))
    assert got.parts == {"terms": ("k", "smoker", "flag", "k")}
    assert (got.needed, got.sweeps) == (["k", "smoker", "flag"], 0)
    expected = np.c_[frame.k, frame.smoker == "Yes", frame.flag, frame.k]
    np.testing.assert_array_equal(got.matrix(), expected)
    assert got.encode(frame[:0]).shape == (4, 0)


def test_no_name_means_numbers_and_booleans(schema):
    assert needed_columns(Numbers(), schema) == ["y", "x", "z", "age", "k", "flag"]
    with pytest.raises(InputError, match="none of the columns 'g'"):
        needed_columns(Numbers(), {"g": schema["g"]})


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        (Numbers(("agee",)), "did you mean 'age'"),
        (Frame(("agee",)), "did you mean 'age'"),
        (Numbers(("t",)), "column 't' does not hold numbers"),
        (Numbers(("g",)), r"I\(g == "),
        (Numbers(("stray",)), "'none' made it text"),
        (Numbers(("x", "bad")), "column 'bad' holds -inf"),
        (Frame(("x", "bad")), "column 'bad' holds -inf"),
    ],
)
def test_refusals(surveyed, frame, inputs, words):
    frame = frame.assign(
        bad=frame.x.where(frame.index != 9, -np.inf),
        stray=frame.age.astype(str).where(frame.index != 9, "none"),
    )
    with pytest.raises(InputError, match=words):
        surveyed(inputs, frame).encode(frame)


@pytest.mark.parametrize(("known", "sweeps"), [((), 1), (("g", "h", "smoker", "size"), 0)])
def test_chunks_join_up_to_the_frame(surveyed, frame, known, sweeps):
    got = surveyed(Frame(), frame, (1, 100), known)
    parts = [got.encoder(chunk) for chunk in got.chunks]
    expected = frame.astype(dict.fromkeys(["g", "h", "smoker"], "category"))
    expected["size"] = expected["size"].cat.remove_unused_categories()
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), expected)
    pd.testing.assert_frame_equal(got.encode(frame[:0]), expected[:0])
    assert all(part.index.identical(pd.RangeIndex(len(part))) for part in parts)
    assert (got.sweeps, got.parts) == (sweeps, {})


def test_frames_hold_wide_numpy_types(surveyed):
    types = {"a": "Int8", "b": "boolean", "c": "float32", "d": "UInt64"}
    frame = pd.DataFrame(dict.fromkeys(types, (1, 0))).astype(types)
    dtypes = surveyed(Frame(), frame).encode(frame).dtypes
    assert dtypes.tolist() == [np.int64, np.bool, np.float64, np.uint64]


@pytest.mark.parametrize(("count", "dtype"), [(10_000, "category"), (10_001, "str")])
def test_text_with_very_many_levels_is_plain(surveyed, count, dtype):
    frame = pd.DataFrame({"id": [f"u{i}" for i in range(count)]})
    ids = surveyed(Frame(), frame, (4000, 8000)).encode(frame[:2])["id"]
    assert (ids.dtype.name, ids.tolist()) == (dtype, ["u0", "u1"])


def test_an_unseen_level_is_named(surveyed, frame):
    with pytest.raises(InputError, match="'g': the level 'e' does not occur"):
        surveyed(Frame(("g",)), frame).encode(pd.DataFrame({"g": ["e"]}))


def test_writing_to_a_frame_leaves_the_source_alone(surveyed, frame):
    got = surveyed(Frame(), frame)
    chunk, before = got.chunks[0], pickle.dumps(got.chunks[0])
    given = got.encoder(chunk)
    for name in given:
        given[name].array[:] = given[name].iloc[-1]
    assert given.nunique().max() == 1
    assert pickle.dumps(chunk) == before


def test_float_columns_are_copied_whatever_their_number_and_memory(surveyed):
    values = np.random.default_rng(0).normal(size=(40, 37))
    names = [f"c{j}" for j in range(40)]
    encoder = surveyed(Numbers(tuple(names)), pd.DataFrame(values.T, columns=names)).encoder
    columns = dict(zip(names, values.copy(), strict=True))
    columns["c3"].flags.writeable = False
    columns["c4"], columns["c5"] = values[4].repeat(2)[::2], values[5].astype(">f8")
    np.testing.assert_array_equal(encoder(columns), values)
    columns["c39"][-1] = -np.inf
    with pytest.raises(InputError, match="'c39'"):
        encoder(columns)
