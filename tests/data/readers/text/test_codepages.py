"""Files in legacy code pages."""

import pytest

from bbdask.data.readers.text import delimited, records
from bbdask.errors import BBDaskWarning, InputError

GERMAN = ["Köln", "Gießen", "Zürich", "Fürth"]
POLISH = ["Łódź", "Kraków", "Gdańsk"]


def file_of(towns, page, delimiter=";"):
    rows = [("town", "n"), *((town, n) for n, town in enumerate(towns))]
    return "".join(f"{town}{delimiter}{n}\r\n" for town, n in rows).encode(page)


@pytest.mark.parametrize("delimiter", ";|")
@pytest.mark.parametrize(
    ("page", "towns"),
    [
        ("cp1252", GERMAN),
        ("cp1252", ["España", "São Paulo", "Tromsø", "Genève", "Côte d’Ivoire", "Forlì"]),
        ("cp1250", POLISH),
        ("cp1250", ["Plzeň", "České Budějovice", "Ústí"]),
        ("cp1251", ["Москва", "Казань", "Ні"]),
        ("cp1253", ["Αθήνα", "Πάτρα"]),
        ("cp932", ["東京", "大阪", "ポンド", "札幌"]),  # the second byte of ポ is a bar
        ("gbk", ["北京", "上海", "男", "女"]),  # 女 is also valid UTF-8
        ("cp949", ["서울", "부산", "대구", "인천"]),
        ("mac_roman", GERMAN),
        ("cp850", GERMAN),
    ],
)
def test_page_is_found_and_named(read, page, towns, delimiter):
    with pytest.warns(BBDaskWarning, match=f"encoding='{page}'"):
        table = read(file_of(towns, page, delimiter))
    assert table.to_pydict() == {"town": towns, "n": list(range(len(towns)))}


@pytest.mark.filterwarnings("error")
def test_named_page_is_obeyed(read):
    assert read(file_of(["Ґ"], "cp1251"), encoding="cp1251")["town"].to_pylist() == ["Ґ"]
    with pytest.raises(InputError, match=r"row 1 .*not UTF-8.*encoding='cp1252'"):
        read(file_of(GERMAN, "cp1252"), encoding="utf-8")


@pytest.mark.parametrize("page", ["cp1252", "mac_roman", "cp850"])
def test_no_break_space_marks_thousands(read, page):
    with pytest.warns(BBDaskWarning, match=page):
        assert read("Größe;n\n1\u00a0234,5;1\n".encode(page))["Größe"].to_pylist() == [1234.5]


def test_first_accent_far_down(monkeypatch, read):
    monkeypatch.setattr(records, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(delimited, "HEAD_BYTES", 1)
    towns = ["Lublin"] * 20_000 + ["Gdańsk"] + ["Lublin"] * 5000 + POLISH
    with pytest.warns(BBDaskWarning, match="cp1250") as caught:
        assert read(file_of(towns, "cp1250"))["town"].to_pylist() == towns
    assert len(caught) == 1


@pytest.mark.parametrize(
    "files",
    [
        [(["Poznań"], "cp1250"), (POLISH, "cp1250")],  # alone, the first would read as Poznañ
        [(["Gdańsk"], "cp1250"), (["Gdańsk"], "utf-8")],
        [(GERMAN, "cp1252"), (["Bonn"], "ascii"), (["Köln"], "mac_roman"), (GERMAN, "utf-16")],
    ],
)
def test_labels_read_alike_in_several_files(save, load, files):
    with pytest.warns(BBDaskWarning, match="not UTF-8"):
        table = load([save(file_of(*file)) for file in files])
    assert table["town"].to_pylist() == [town for towns, _ in files for town in towns]


def test_mixed_encodings_are_refused_where_they_would_split_a_level(read):
    content = file_of(GERMAN, "utf-8") + "Köln;4\r\n".encode("cp1252")
    with pytest.raises(InputError, match=r"row 5 .*mixes encodings"):
        read(content)
    assert read(content, "n")["n"].to_pylist() == [0, 1, 2, 3, 4]


def test_pages_that_part_the_values_differently_are_refused(read):
    with pytest.raises(InputError, match=r"differ between the likely code pages.*encoding="):
        read(b"a|b\n\x8a|1\n\x8a|2\n")  # Š and a bar, or one Japanese character
