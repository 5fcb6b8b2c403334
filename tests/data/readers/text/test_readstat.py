import datetime as dt
import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bbdask as bb
from bbdask.data.columns import Field
from bbdask.data.readers.text import readstat
from bbdask.data.readers.text.opening import open_text
from bbdask.errors import BBDaskWarning, InputError, MissingExtraError, StorageError

WRITERS = {
    "sav": (pyreadstat.write_sav, {}),
    "packed.sav": (pyreadstat.write_sav, {"row_compress": True}),
    "zsav": (pyreadstat.write_sav, {"compress": True}),
    "por": (pyreadstat.write_por, {}),
    "5.xpt": (pyreadstat.write_xport, {"file_format_version": 5}),
    "8.xpt": (pyreadstat.write_xport, {"file_format_version": 8}),
}
FRAME = pd.DataFrame(
    {
        "ZIP": ["01067", "10115", "20095", ""],
        "WAGE": [0.25, np.nan, 1.5, -3.0],
        "DAY": [dt.date(2024, 1, 31), None, dt.date(2024, 2, 1), dt.date(1950, 12, 25)],
    }
)


@pytest.fixture
def written(tmp_path):
    """The bytes of a frame in one of the forms."""

    def write(frame, form="sav", **options):
        writer, usual = WRITERS[form]
        writer(pd.DataFrame(frame), tmp_path / "written", **usual | options)
        return (tmp_path / "written").read_bytes()

    return write


@pytest.mark.parametrize("cells", [1, 9, 100])
@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_clean_result(read, written, monkeypatch, form, cells):
    monkeypatch.setattr(readstat, "CHUNK_CELLS", cells)
    content, clean = written(FRAME, form), read(FRAME.to_csv(index=False))
    assert read(content).equals(clean)
    assert read(gzip.compress(content), "DAY", "WAGE").equals(clean.select(["DAY", "WAGE"]))


@pytest.mark.parametrize("form", WRITERS)
def test_a_file_that_was_cut_short_is_refused(read, written, form):
    content = written({name: np.arange(500) / 7 for name in "ABC"}, form)
    # Also at the end of a row, and of a transport file's record.
    for lost in (24, 80, 100, 800, 801, len(content) - 600):
        if (form, lost) != ("por", 24):  # which is padding
            with pytest.raises(StorageError, match=r"not a whole (SAS|SPSS) file"):
                read(content[:-lost], "A")


def test_a_folder_of_files_is_a_table(tmp_path, written):
    (tmp_path / "waves").mkdir()
    for name, content in {"1.sav": written(FRAME), "2.zsav": written(FRAME, "zsav")}.items():
        (tmp_path / "waves" / name).write_bytes(content)
    (tmp_path / "waves/clean.sps").write_text("GET FILE='1.sav'.")
    post = bb.lossless(bb.Mean("WAGE"), tmp_path / "waves", seed=0)
    assert (post.n, post.n_dropped) == (6, 2)


def test_labels_keep_the_order_of_their_codes(save, load, written):
    labels = {"school": {3: "college", 1: "none", 2.5: "high", 4: "college"}}
    path = save(written({"school": [3, 1, np.nan, 4]}, variable_value_labels=labels))
    levels = ("none", "high", "college (3)", "college (4)")
    assert open_text([path]).schema == {"school": Field("text", levels)}
    assert load(path)["school"].to_pylist() == ["college (3)", "none", None, "college (4)"]
    assert load(path, types={"school": "number"})["school"].to_pylist() == [3, 1, None, 4]


def test_partly_labelled(read, written):
    content = written({"pay": [-9, 1200]}, variable_value_labels={"pay": {-9: "refused"}})
    with pytest.raises(InputError, match=r"none for 1200 in row 2 .*types="):
        read(content)
    assert read(content, missing_values=[-9])["pay"].to_pylist() == [None, 1200]
    assert read(content, types={"pay": "text"})["pay"].to_pylist() == ["refused", "1200"]


def test_what_the_file_declares_missing_is_missing_and_no_level(read, written):
    content = written(
        {"pay": [-9, 1200, 9998], "vote": [1, 8, 2], "town": ["Ayr", "?", "Ely"]},
        variable_value_labels={"pay": {-9: "refused"}, "vote": {1: "yes", 2: "no", 8: "unsure"}},
        missing_ranges={"pay": [-9, {"lo": 9990, "hi": 9999}], "vote": [8], "town": ["?"]},
    )
    assert read(content).to_pydict() == {
        "pay": [None, 1200, None],
        "vote": ["yes", None, "no"],
        "town": ["Ayr", None, "Ely"],
    }
    assert read(content)["vote"].chunk(0).dictionary.to_pylist() == ["yes", "no"]


def test_special_missing_values_of_sas(read, written):
    content = written({"X": [1.0, np.nan, np.nan, np.nan]}, "5.xpt")
    for tag in (b"A", b"_"):
        content = content.replace(b"." + bytes(7), tag + bytes(7), 1)
    assert read(content)["X"].to_pylist() == [1, None, None, None]


@pytest.mark.parametrize(
    ("form", "shown", "number", "meant"),
    [
        ("8.xpt", "MMDDYYS10.", 366, dt.datetime(1961, 1, 1)),
        ("8.xpt", "E8601DA.", -1, dt.datetime(1959, 12, 31)),
        ("8.xpt", "DATETIME22.3", 61.5, dt.datetime(1960, 1, 1, 0, 1, 1, 500_000)),
        ("8.xpt", "TIME8.", 61, 61),
        ("8.xpt", "DOLLAR8.2", 61, 61),
        ("sav", "MOYR8", 18 * 86_400, dt.datetime(1582, 11, 1)),
        ("sav", "DTIME11", 61, 61),
    ],
)
def test_formats_say_what_is_a_time(read, written, form, shown, number, meant):
    content = written({"T": [number, np.nan]}, form, variable_format={"T": shown})
    assert read(content)["T"].to_pylist() == [meant, None]


def test_a_number_that_is_no_date_is_refused(read, written):
    with pytest.raises(InputError, match="no date"):
        read(written({"T": [2e9]}, "8.xpt", variable_format={"T": "DATE9."}))


def test_encodings(read, written):
    towns = {"TOWN": ["Zürich", "東京"]}
    assert read(written(towns)).to_pydict() == read(written(towns, "8.xpt")).to_pydict() == towns
    legacy = written({"TOWN": ["Z?rich"]}, "5.xpt").replace(b"Z?rich", b"Z\xfcrich")
    with pytest.warns(BBDaskWarning, match="read as cp1252"):
        assert read(legacy)["TOWN"].to_pylist() == ["Zürich"]
    assert read(legacy, encoding="latin_1")["TOWN"].to_pylist() == ["Zürich"]
    assert read(legacy, encoding="cp1251")["TOWN"].to_pylist() == ["Zьrich"]
    with pytest.raises(InputError, match="another encoding="):
        read(written({"TOWN": ["Z?rich"]}).replace(b"Z?rich", b"Z\xfcrich"))


def test_transport_files_that_cannot_be_one_table(read, written):
    content = written(FRAME, "5.xpt")
    with pytest.raises(InputError, match="several data sets"):
        read(content + content[240:])
    with pytest.raises(InputError, match="PROC CPORT"):
        read(b"**COMPRESSED** " * 20)


def test_options_that_do_not_apply_and_the_missing_extra(read, written, monkeypatch):
    with pytest.raises(InputError, match=r"decimal= does not apply .* SPSS"):
        read(written(FRAME), decimal=",")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(MissingExtraError, match=r"\[files\]"):
        read(written(FRAME))
