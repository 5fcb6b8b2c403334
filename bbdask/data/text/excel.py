"""A workbook's sheet as CSV in memory, so that it passes the same checks as any other file."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd

from bbdask.data.text.options import TextOptions
from bbdask.data.text.streams import Source
from bbdask.errors import InputError, StorageError, listing, require


@dataclass(frozen=True)
class Sheet(Source):
    content: bytes = b""

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        yield io.BytesIO(self.content)

    def stamp(self) -> list[Any]:
        return []


def read_sheet(source: Source, options: TextOptions) -> Sheet:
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
            raise InputError(
                f"{path!r} has several sheets ({listing(filled)}); choose one, as in "
                f"sheet={filled[0]!r}"
            )
        return cells(filled[0] if filled else 0)
    if sheet not in names and sheet not in range(len(names)):
        raise InputError(f"{path!r} has no sheet={sheet!r}; its sheets are {listing(names, 20)}")
    return cells(sheet)
