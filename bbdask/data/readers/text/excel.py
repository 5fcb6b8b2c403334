"""A workbook's sheet as CSV in memory, so that it passes the same checks as any other file."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd

from bbdask.data.readers.text.layout import is_value
from bbdask.data.readers.text.options import TextOptions
from bbdask.data.readers.text.streams import InputFile
from bbdask.errors import InputError, StorageError, listing, option, require

_NOTES = re.compile(
    r"read.?me|lies.?mich|lisez.?moi|l[eé]eme|\b(notes?|about|info(rmation)?|meta.?data|cover"
    r"|code.?book|dictionary|contents|legend|sources?|instructions|description|documentation"
    r"|definitions|licen[cs]e|hinweise|erläuterungen|notas)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Sheet(InputFile):
    content: bytes = b""

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        yield io.BytesIO(self.content)

    def stamp(self) -> list[Any]:
        return []


def read_sheet(source: InputFile, options: TextOptions) -> Sheet:
    calamine = require("python_calamine", "files", "reading a workbook")
    with source.open() as stream:
        content = io.BytesIO(stream.read())
    try:
        with pd.ExcelFile(content, engine="calamine") as book:
            cells = _chosen_sheet(book, options.sheet, source.path)
    except calamine.CalamineError as error:
        raise StorageError(
            f"{source.path!r} is not a workbook that can be read ({error}); "
            "open it in a spreadsheet program and save it again, without a password"
        ) from error

    def written(cell: Any) -> Any:
        if not isinstance(cell, float):
            return cell
        if options.decimal_mark == ",":
            return repr(cell).replace(".", ",")
        # A fourth decimal keeps 1.234 from being taken for thousands.
        return f"{cell!r}0" if repr(cell)[-4:-3] == "." and "e" not in repr(cell) else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(written, row) for row in cells.itertuples(index=False))
    return Sheet(source.path, content=text.getvalue().encode())


def _chosen_sheet(book: pd.ExcelFile, sheet: str | int | None, path: str) -> pd.DataFrame:
    def cells(name: str | int, rows: int | None = None) -> pd.DataFrame:
        return pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)

    names = book.sheet_names
    if sheet is None:
        filled = [name for name in names if len(names) == 1 or not cells(name, 100).empty]
        if len(filled) > 1:
            filled = [name for name in filled if _is_table(name, cells(name, 100))] or filled
        if len(filled) > 1:
            raise InputError(
                f"{path!r} has several sheets ({listing(filled)}); choose one, as in "
                + option("sheet", filled[0])
            )
        return cells(filled[0] if filled else 0)
    if sheet not in names and sheet not in range(len(names)):
        given = option("sheet", sheet)
        raise InputError(f"{path!r} has no {given}; its sheets are {listing(names, 20)}")
    return cells(sheet)


def _is_table(name: str, cells: pd.DataFrame) -> bool:
    """Whether a sheet holds data, and not notes. In doubt it does, and the user must choose."""
    text = cells.fillna("").map(lambda cell: str(cell).strip())
    columns = [[cell for cell in text[label] if cell] for label in text]
    is_named_notes = bool(_NOTES.search(name.replace("_", " ")))
    for column in columns:
        values = list(filter(is_value, column))
        numbers_notes = is_named_notes and values == [str(n + 1) for n in range(len(values))]
        if len(values) >= 2 and len(values) > len(column) / 2 and not numbers_notes:
            return True
    if is_named_notes:
        return False
    has_rows = (text != "").sum(axis=1).gt(1).sum() > 1
    # Notes in one column are sentences, and labels are a word or two.
    return has_rows or any(len(c) > 2 and max(len(x.split()) for x in c[1:]) <= 3 for c in columns)
