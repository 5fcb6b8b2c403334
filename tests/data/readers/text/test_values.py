"""What a column of cells becomes."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bbdask.data.readers.text.opening import open_text
from bbdask.data.zones import UNKNOWN_ZONE
from bbdask.errors import BBDaskWarning, InputError


def file_of(cells, delimiter="\t"):
    return f"key{delimiter}x\n" + "".join(f"k{delimiter}{cell}\n" for cell in cells)


@pytest.fixture
def column(read):
    return lambda cells, **options: read(file_of(cells), "x", **options)["x"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["9007199254740993", "-1", "NA"], [2**53 + 1, -1, None]),
        (["18446744073709551615", "1"], [2**64 - 1, 1]),
        (["18446744073709551616", "1"], ["18446744073709551616", "1"]),
        (["007", "12"], ["007", "12"]),
        (["0012", "12E3"], ["0012", "12E3"]),
        (["Le Mans", "Le\u00a0Mans"], ["Le Mans", "Le Mans"]),
        (["007.5", "012"], [7.5, 12.0]),
        (["1e+05", "2"], [100000.0, 2.0]),
        (["Inf", "-inf", "NaN"], [np.inf, -np.inf, None]),
        (["1.234", "5"], [1.234, 5.0]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["12,34,567.5", "1'000"], [1234567.5, 1000.0]),
        (["$5", "($1,200.50)"], [5.0, -1200.5]),
        (["TRUE", " false", "True", "NA"], [True, False, True, None]),
        (["Yes", "No", "-"], ["Yes", "No", None]),
        (["Yes", "yes ", "N"], ["yes", "yes", "no"]),
        (["None", "Mild", "NA", "Na"], ["None", "Mild", None, "Na"]),
        (["Emma", "Ulysses", "1984"], ["Emma", "Ulysses", "1984"]),
        (["17", "A18", "B19"], ["17", "A18", "B19"]),
        (['5" pipe', '6" pipe'], ['5" pipe', '6" pipe']),
        (["", "NA"], [None, None]),
    ],
)
def test_values(column, cells, expected):
    assert repr(column(cells).to_pylist()) == repr(expected)


@pytest.mark.parametrize(
    ("cells", "message", "options", "expected"),
    [
        (["5", "1,234"], "'1,234' in row 2 .*decimal=','", {"decimal": ","}, [5, 1.234]),
        (["5", "1,234"], "thousands=','", {"thousands": ","}, [5, 1234]),
        (["1.5", "2,5"], "mixes decimal marks", {"types": {"x": "text"}}, ["1.5", "2,5"]),
        (["1", "2", "3+"], r"'3\+' in row 3 ", {"types": {"x": "text"}}, ["1", "2", "3+"]),
        (["1", "0x1F"], "'0x1F' in row 2 ", {"missing_values": ["0x1F"]}, [1, None]),
        (["no", "no", "no", "7.5"], "'no' in row 1 ", {"missing_values": "no"}, [None] * 3 + [7.5]),
        (["12%", "5.5 %"], "'12%' in row 1 ", {"types": {"x": "number"}}, [12, 5.5]),
        ([2**53 + 1, "1e+05"], "rounded", {"types": {"x": "number"}}, [2**53, 1e5]),
        (["$1", "€2"], "'€2' in row 2 ", {"types": {"x": "number"}}, [1, 2]),
        (["ZA", "NA"], "'NA' in row 2 .*Namibia", {"missing_values": {"x": []}}, ["ZA", "NA"]),
        (["ZA", "NA"], "missing_values", {"missing_values": ["NA"]}, ["ZA", None]),
        (["01/02/2024"], "row 1 .*day_first", {"day_first": True}, [dt.datetime(2024, 2, 1)]),
        (["01/02/2024"], "01/02/2024", {"day_first": False}, [dt.datetime(2024, 1, 2)]),
    ],
)
def test_doubts(column, cells, message, options, expected):
    with pytest.raises(InputError, match=message):
        column(cells)
    assert column(cells, **options).to_pylist() == expected


def test_other_columns_show_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n")["a"].to_pylist() == [1234]
    assert read("a\tb\n1,234\t0.5\n")["a"].to_pylist() == [1234]
    with pytest.raises(InputError, match=r"thousands='\.'"):
        read("a;b\n1.234;5\n")


def test_declarations_are_enforced(column):
    with pytest.raises(InputError, match=r"'1\.5' in row 1 .*decimal=','"):
        column(["1.5"], decimal=",")
    assert column(["007"], types={"x": "number"}).to_pylist() == [7]
    assert column(["-99.0", "-99", "1.5"], missing_values=[-99]).to_pylist() == [None, None, 1.5]


@pytest.mark.parametrize("decimal", ".,")
def test_floats_are_exact(column, decimal):
    values = np.random.default_rng(0).integers(0, 2**64, 3000, np.uint64).view(np.float64)
    values = values[np.isfinite(values)].tolist()
    assert column([repr(x).replace(".", decimal) for x in values]).to_pylist() == values


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%y"),
        *("%B %d, %Y", "%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%dT%H:%M:%S.%f", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates_agree_with_strptime(column, form):
    seconds = np.random.default_rng(1).uniform(0, 2e9, 200)
    cells = [(dt.datetime(1970, 1, 1) + dt.timedelta(seconds=s)).strftime(form) for s in seconds]
    expected = [dt.datetime.strptime(cell, form) for cell in cells]
    assert column([*cells, "NA"]).to_pylist() == [*expected, None]


def test_zones_become_utc(column):
    for cells in (["2024-01-01T12:00:00Z", "2024-01-01T06:30-05:30"], ["1 Jan 2024 13:00 +0100"]):
        assert set(column(cells).to_pylist()) == {dt.datetime(2024, 1, 1, 12)}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2024-02-28", "2024-02-30"], "'2024-02-30' in row 2 .*not a date"),
        (["13/01/2024", "01/13/2024"], "day first .* month first"),
        (["2024-01-01 10:00", "2024-01-01 10:00Z"], "time zone"),
    ],
)
def test_bad_dates(column, cells, message):
    with pytest.raises(InputError, match=message):
        column(cells)


DIGITS = [str(n) for n in range(1, 801)]
IDS = [f"A{n}" for n in range(20)]


@pytest.mark.parametrize(
    ("cells", "kind", "expected"),
    [
        ([""] * 800 + ["a"], "text", [None] * 800 + ["a"]),
        (["NA"] * 800 + ["2.5"], "number", [None] * 800 + [2.5]),
        ([*DIGITS, "0.5"], "number", [*range(1, 801), 0.5]),
        ([*DIGITS, str(2**63 + 1)], "number", [*range(1, 801), 2**63 + 1]),
        (["1,234"] * 800 + ["0,5"], "number", [1.234] * 800 + [0.5]),
        (["Yes"] * 800 + ["YES"], "text", ["yes"] * 801),
        (
            ["1/2/2024"] * 800 + ["1/13/2024"],
            "time",
            [dt.datetime(2024, 1, 2)] * 800 + [dt.datetime(2024, 1, 13)],
        ),
    ],
)
def test_change_beyond_the_head(small_blocks, save, cells, kind, expected):
    file = open_text([save(file_of(cells))])
    assert file.schema["x"].kind == kind
    for _ in range(2):
        batches = list(file.batches(["x"]))
        assert len(batches) > 3
        assert pa.Table.from_batches(batches)["x"].to_pylist() == expected


@pytest.mark.parametrize("late", [IDS, ["007"]])
def test_digits_then_ids(column, request, late):
    assert column(DIGITS + late).to_pylist() == DIGITS + late
    request.getfixturevalue("small_blocks")
    with pytest.raises(InputError, match=r"row 801 .*types=\{'x': 'text'\}"):
        column(DIGITS + late)
    assert column(DIGITS + late, types={"x": "text"}).to_pylist() == DIGITS + late


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*DIGITS, "oops"], r"'oops' in row 801 \(line 802\)"),
        ([f"{n}.5" for n in DIGITS] + ["oops", "1.5"], "'oops' in row 801 "),
        (["pending"] * 800 + DIGITS, "'pending' in row 1 "),
        (["ZA"] * 800 + ["NA"], "'NA' in row 801 "),
    ],
)
def test_fault_beyond_the_head(small_blocks, read, cells, message):
    with pytest.raises(InputError, match=message):
        read(file_of(cells), "x")
    assert len(read(file_of(cells), "key")) == len(cells)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "pair",
    [
        ("1.1", "1.10"),
        ("007", "7"),
        ("1e3", "1000"),
        ("12E3", "120E2"),
        ("1.00000000000000001", "1.00000000000000002"),
    ],
)
def test_labels_that_are_one_number(small_blocks, save, load, pair):
    path = save(file_of([*(f"{n}.5" for n in DIGITS), "NA", "", *pair]))
    file = open_text([path])
    assert list(file.batches(["x"]))[-1]["x"][-1].as_py() == float(pair[1])
    assert "merges {!r}, {!r}; ".format(*sorted(pair)) in file.merged_labels("x")
    assert load(path, types={"x": "text"})["x"].to_pylist()[-2:] == list(pair)
    assert open_text([path], types={"x": "number"}).merged_labels("x") is None


@pytest.mark.parametrize(
    "cells", [DIGITS, ["1.5", " 1.5", "2", "NA", "-", ""], [2**62, -1, 1 + 2**62]]
)
def test_labels_that_stay_apart_as_numbers(save, cells):
    assert open_text([save(file_of(cells))]).merged_labels("x") is None


def test_merged_labels_among_more_values_than_are_sampled(save):
    file = open_text([save(file_of([*(f"{n}.1" for n in range(3000)), "2999.10"]))])
    assert "'2999.1', '2999.10'" in file.merged_labels("x")
    assert file.merged_labels("x", thorough=False) is None


@pytest.mark.parametrize("form", [None, "%d %b %Y %H:%M %z"])
@pytest.mark.parametrize(
    ("zone", "expected"),
    [
        (None, None),
        ("UTC", "UTC"),
        ("Asia/Kolkata", "+05:30"),
        ("America/Phoenix", "-07:00"),
        ("Europe/London", UNKNOWN_ZONE),  # summer time begins far beyond the head
    ],
)
def test_offsets_give_the_zone(small_blocks, save, load, zone, expected, form):
    times = pd.date_range("2024-01-01", periods=300, freq="11h", tz=zone, unit="us")
    path = save(pd.DataFrame({"t": times, "n": 1}).to_csv(index=False, date_format=form))
    assert open_text([path]).schema["t"].zone == expected
    assert (load(path)["t"].to_numpy() == pd.to_datetime(times, utc=True).tz_convert(None)).all()


def test_offset_far_below_utc_times(small_blocks, read):
    with pytest.warns(BBDaskWarning, match=r"other offsets .*row 801"):
        read(file_of(["2024-01-01T10:00Z"] * 800 + ["2024-01-01T10:00+02:00"]))
