import datetime as dt
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bbdask.data.columns import Field
from bbdask.data.readers.text import stata
from bbdask.data.readers.text.opening import open_text
from bbdask.errors import InputError, MissingExtraError, StorageError

FRAME = pd.DataFrame(
    {
        "zip": ["01067", "10115", "20095", ""],
        "wage": [0.1 + 0.2, np.nan, 1.234, 1e-7],
        "hours": pd.array([None, 38, -2, 1], "Int32"),
        "day": pd.to_datetime(["2024-01-31", None, "2024-02-01", "1950-12-25"]),
    }
)


def dta(frame, **options):
    content = io.BytesIO()
    frame.to_stata(content, write_index=False, **options)
    return content.getvalue()


def xlsx(startrow=0, startcol=0, **sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False, startrow=startrow, startcol=startcol)
            if startrow:
                book.sheets[name]["B1"] = "A title"
    return content.getvalue()


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_gives_the_clean_result(read, monkeypatch, version):
    monkeypatch.setattr(stata, "CHUNK_BYTES", 1)
    content = dta(FRAME, version=version, convert_dates={"day": "td"})
    clean = read(FRAME.to_csv(index=False))
    assert read(content).equals(clean)
    assert read(gzip.compress(content), "day", "wage").equals(clean.select(["day", "wage"]))


def test_stata_labels_keep_the_order_of_their_codes(save, load):
    labels = {"school": {3: "college", 1: "none", 2: "high"}}
    path = save(dta(pd.DataFrame({"school": [3, 1, np.nan]}), value_labels=labels))
    assert open_text([path]).schema == {"school": Field("text", ("none", "high", "college"))}
    assert pa.types.is_dictionary(load(path)["school"].type)
    assert load(path)["school"].to_pylist() == ["college", "none", None]
    assert load(path, types={"school": "number"})["school"].to_pylist() == [3, 1, None]


def test_stata_partly_labelled(read):
    content = dta(pd.DataFrame({"pay": [-9, 1200]}), value_labels={"pay": {-9: "refused"}})
    with pytest.raises(InputError, match=r"none for 1200 in row 2 .*types="):
        read(content)
    assert read(content, missing_values=[-9])["pay"].to_pylist() == [None, 1200]
    assert read(content, types={"pay": "text"})["pay"].to_pylist() == ["refused", "1200"]


def test_stata_files_of_different_storage(save, load):
    paths = [save(dta(pd.DataFrame({"x": [value]}))) for value in (1, 2.5)]
    assert load(paths)["x"].to_pylist() == [1, 2.5]
    with pytest.raises(InputError, match="one format"):
        load([*paths, save("x\n1\n")])


def test_stata_without_rows(save):
    assert list(open_text([save(dta(FRAME[["wage"]][:0]))]).batches(["wage"])) == []


@pytest.mark.parametrize("version", [114, 118])
@pytest.mark.parametrize("share", [0.01, 0.6, 0.9])
def test_stata_cut_short(read, version, share):
    content = dta(pd.DataFrame({"x": np.arange(1000.0)}), version=version)
    with pytest.raises(StorageError, match="not a whole Stata file"):
        read(content[: len(content) - 8 * int(len(content) * (1 - share) / 8)])


@pytest.mark.parametrize("place", [{}, {"startrow": 3, "startcol": 1}])
@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_excel_gives_the_clean_result(read, place, options):
    frame = FRAME.assign(wage=FRAME.wage.round(9), rate=1.234, flag=[True, False, True, True])
    assert read(xlsx(**place, data=frame), **options).equals(read(frame.to_csv(index=False)))


def test_excel_sheets(read):
    content = xlsx(empty=pd.DataFrame(), first=FRAME, second=FRAME[["day"]])
    with pytest.raises(InputError, match="sheet='first'"):
        read(content)
    with pytest.raises(InputError, match="no sheet='third'"):
        read(content, sheet="third")
    assert read(content, sheet="second").equals(read(content, sheet=2))
    assert read(content, sheet=2)["day"][0].as_py() == dt.datetime(2024, 1, 31)


def test_excel_stray_word(read):
    with pytest.raises(InputError, match=r"'oops' in row 2 \(line 5\)"):
        read(xlsx(startrow=2, data=pd.DataFrame({"a": [1, "oops", 3], "b": 1, "c": 2})))


def test_excel_needs_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(MissingExtraError, match=r"\[files\]"):
        read(xlsx(data=FRAME))


@pytest.mark.parametrize(
    ("name", "notes"),
    [
        ("Read me", {"Item": ["Source", "Year", "Unit"], "Text": ["A survey", 2024, "euros"]}),
        ("Notes", {"No": [1, 2, 3], "Note": ["Gross pay", "Weekly hours", "Day of interview"]}),
        ("Sheet2", {"About this file": ["These wages come from a survey.", "Do not share them."]}),
    ],
)
def test_excel_notes_beside_the_table(read, name, notes):
    assert read(xlsx(**{name: pd.DataFrame(notes)}, data=FRAME)).equals(read(xlsx(data=FRAME)))


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("Notes", {"élève": ["Ana", "Luc", "Zoé"], "note": [12.5, 9, 17]}),
        ("towns", {"town": ["Bonn", "Graz"], "land": ["DE", "AT"]}),
        ("arms", {"arm": ["treated", "control", "treated"]}),
    ],
)
def test_excel_second_table_is_not_taken_for_notes(read, name, table):
    with pytest.raises(InputError, match="sheet="):
        read(xlsx(**{name: pd.DataFrame(table)}, data=FRAME))


@pytest.mark.parametrize("options", [{}, {"missing_values": [-99]}])
def test_error_cells_are_missing_in_csv_as_in_a_workbook(read, options):
    frame = pd.DataFrame({"n": range(5), "x": [1.5, "#DIV/0!", "#REF!", "#N/A", 2]})
    expected = read(xlsx(data=frame), **options)
    assert expected["x"].to_pylist() == [1.5, None, None, None, 2]
    assert read(frame.to_csv(index=False), **options).equals(expected)
    localised = frame.assign(x=[1.5, "#¡DIV/0!", "#ЗНАЧ!", "#NV", 2])
    assert read(localised.to_csv(index=False), **options).equals(expected)


def coded(codes, labels):
    return dta(pd.DataFrame({"town": codes}), value_labels={"town": labels})


@pytest.mark.parametrize(
    ("files", "options", "expected"),
    [
        ([([1, 2, 3], {1: "A", 2: "A ", 3: "B"})], {}, ["A (1)", "A (2)", "B"]),
        ([([1, 3], {1: "A", 2: "A", 3: "B"})], {}, ["A", "B"]),
        ([([1, 2, 3], {1: "A", 2: "A", 3: "A (1)"})], {}, ["A (1) (1)", "A (2)", "A (1)"]),
        ([([1, 2, 3], {1: "A", 2: "A", 3: "B"})], {"missing_values": ["A"]}, [None, None, "B"]),
        ([([1, 2], {1: "2", 2: ""})], {}, ["2 (1)", "2"]),
        ([([1, 2, 3], {1: "2", 3: "9"})], {"types": {"town": "text"}}, ["2 (1)", "2", "9"]),
        ([([1], {1: "A"}), ([2], {2: "A"})], {}, ["A (1)", "A (2)"]),
        ([([1], {1: "A", 2: "A"}), ([2], {1: "A", 2: "A"})], {}, ["A (1)", "A (2)"]),
    ],
)
def test_stata_codes_that_share_a_label_stay_apart(save, load, files, options, expected):
    assert load([save(coded(*file)) for file in files], **options)["town"].to_pylist() == expected


def test_stata_files_with_their_own_codes_match_by_label(save, load):
    paths = [save(coded([1, 2], {1: "A", 2: "B"})), save(coded([1, 2], {1: "B", 2: "C"}))]
    assert load(paths)["town"].to_pylist() == ["A", "B", "B", "C"]
    assert "merges the codes of 'B'" in open_text(paths).merged_labels("town")
    assert open_text(paths[:1]).merged_labels("town") is None


def test_excel_text_cells_that_are_one_number(save):
    path = save(xlsx(data=pd.DataFrame({"version": ["1.1", "1.10"], "x": [1.125, 1.125]})))
    assert "'1.1', '1.10'" in open_text([path]).merged_labels("version")
    assert open_text([path]).merged_labels("x") is None
