"""A fitted formula goes through JSON, and then encodes rows as it did in the fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from bbdask.data.formula import needed_columns, survey
from bbdask.data.formula.new_rows import design_at
from bbdask.data.formula.state import design_state
from bbdask.errors import InputError, StorageError
from bbdask.rounds import run_here

ROW = np.arange(48)
TIMES = pd.date_range("2021-03-26", periods=48, freq="5h", tz="Europe/Oslo")
FRAME = pd.DataFrame(
    {
        "y": ROW % 7,
        "x": 1 + ROW * 37 % 48 / 8,
        "small": np.float32(ROW % 4 / 10),
        "k": ROW % 3 * 2**60 + 1,
        "g": np.array(list("bca"))[ROW % 3],
        "rank": pd.Categorical.from_codes(ROW % 3, ["low", "mid", "high", "top"], ordered=True),
        "coded": pd.Categorical(ROW % 2 + 7),
        "flag": ROW % 5 == 0,
        "t": TIMES,
        "wait": pd.to_timedelta(ROW % 2 * 1001 - 5, "ns"),
        "odd name": ROW % 11,
    }
)
TERMS = [
    "center(x) * g + scale(log(x)) + I(center(x) * standardize(scale(x) ** 2))",
    "poly(x, 3) + poly(x, 2, raw=True):flag",
    "bs(x, df=5) + cr(x, df=4, constraints='center') + cc(x, df=3) + cr(x, knots=[2, 3])",
    "C(g, contr.treatment('c')) + C(rank, contr.poly):x + C(coded, contr.sum) + C(k) + C(flag)",
    "I(rank > 'low') + I(g == 'a') + g.isin(['b']) + g.str.upper() + C(g, levels=['c', 'b', 'a'])",
    "C(small) + I(small > 0.2) + pd.cut(x, [-np.inf, 2.5, 4, np.inf]) + `odd name`",
    "t.dt.hour + C(t.dt.date) + C(t.dt.floor('D')) + C(t.dt.to_period('W')) + C(wait)",
    "pd.cut(t, [pd.Timestamp('2021-01-01'), pd.Timestamp('2021-04-01'), pd.Timestamp('2022')])",
    ". - t - wait - k",
    "1",
]


def fitted(terms, frame=FRAME):
    """The state as it comes back from JSON, the terms, and their values in the fit."""
    model, rows = bb.Linear(f"y ~ {terms}"), bb.table(frame)
    chunk = rows.reader(needed_columns(model.inputs, rows.schema)).chunk(0).call()
    encoder = run_here(survey(model.inputs, rows.schema, {}), [chunk])
    text = json.dumps(design_state(model, encoder, rows.schema), allow_nan=False)
    return json.loads(text), encoder.layout.parts["terms"], encoder(chunk)[:-1]


@pytest.mark.parametrize("terms", TERMS)
def test_a_few_rows_get_the_values_that_they_had_in_the_fit(terms):
    state, names, want = fitted(terms)
    few = FRAME.drop(columns="y").iloc[[20, 4]]
    few = few.assign(t=few["t"].dt.tz_convert("Asia/Tokyo"), rank=few["rank"].astype(str))
    few = few.assign(coded=few["coded"].astype(int), flag=few["flag"].astype(int))
    x, offset = design_at(state, names, few)
    np.testing.assert_allclose(x, want[:, [20, 4]], rtol=1e-13, atol=1e-15)
    assert offset.tolist() == [0, 0]


def test_version_1_is_read():
    """Never write the file again: it stands for those that users have saved."""
    stored = json.loads(Path(__file__).with_name("state-1.json").read_text())
    for terms, state in zip(TERMS, stored, strict=True):
        _, names, want = fitted(terms)
        np.testing.assert_allclose(design_at(state, names, FRAME)[0], want, atol=1e-12)


def test_the_levels_of_unused_columns_stay_out():
    state, _, _ = fitted(". - rank - t - wait")
    assert "mid" not in json.dumps(state)


@pytest.mark.parametrize(
    ("terms", "change", "words"),
    [
        ("g", {"g": "d"}, "the level 'd' does not occur"),
        ("I(g == 'a')", {"g": "A"}, "the level 'A' does not occur"),
        ("rank", {"rank": "top"}, "the level 'top' does not occur"),
        ("C(k)", {"k": 2**60}, "does not occur"),
        ("x", {"x": np.nan}, "'x' has a missing value"),
        ("g", {"g": None}, "'g' has a missing value"),
        ("x", {"x": np.inf}, "not a finite number"),
        ("x", {"x": "yes"}, "'x' holds text, but in the fit it held numbers"),
        ("flag", {"flag": 2}, "in the fit it held True and False"),
        ("t.dt.hour", {"t": pd.Timestamp("2021")}, "had a time zone"),
        ("log(x)", {"x": 0}, "comes out as -inf"),
        ("bs(x, df=4)", {"x": 99}, "outside the spline's range"),
    ],
)
def test_rows_that_the_fit_cannot_speak_of(terms, change, words):
    state, names, _ = fitted(terms)
    with pytest.raises(InputError, match=words):
        design_at(state, names, FRAME.assign(**change))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "upgrade"),
        ({"factors": []}, "damaged"),
        ({"formula": "y ~ center(x)"}, "damaged"),
        ({"formula": "y ~ center(x) * g"}, "damaged"),
        ({"formula": "y ~ __import__('os').getpid()"}, "damaged"),
    ],
)
def test_a_state_that_is_not_ours(change, words):
    state, names, _ = fitted("center(x) + g")
    with pytest.raises(StorageError, match=words):
        design_at(state | change, names, FRAME)


def test_a_level_that_cannot_be_stored_costs_only_the_predictions(monkeypatch):
    monkeypatch.setattr("bbdask.data.formula.state.date", pd.Timestamp)  # so dates have no form
    post = bb.lossless(bb.Linear("y ~ C(t.dt.date)"), FRAME, draws=4, seed=0)
    with pytest.raises(InputError, match="cannot be stored"):
        post.predict(FRAME)
