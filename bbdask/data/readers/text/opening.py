"""Tell CSV, Excel, Stata, SAS and SPSS files apart by their content, and open them."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from bbdask.data.readers.formats import FileSet
from bbdask.data.readers.text.delimited import DelimitedTable
from bbdask.data.readers.text.excel import read_sheet
from bbdask.data.readers.text.options import TextOptions
from bbdask.data.readers.text.readstat import PROGRAMS, SIGNATURE_BYTES, ReadStatTable, signature
from bbdask.data.readers.text.stata import StataTable
from bbdask.data.readers.text.streams import InputFile
from bbdask.data.readers.text.table import TextFile
from bbdask.errors import InputError, option

_OF_LAYOUT = {field.name for field in fields(TextOptions)} - {"types", "missing_values", "encoding"}
_NOT_FOR = {
    "CSV": {"sheet"},
    "Excel": {"encoding", "delimiter"},
    "Stata": _OF_LAYOUT | {"encoding"},
    "SAS": _OF_LAYOUT,
    "SPSS": _OF_LAYOUT,
}


def from_text(files: FileSet) -> TextFile:
    return open_text(files.urls, storage_options=files.storage_options, **files.text_options)


def open_text(
    paths: list[str], *, storage_options: Mapping[str, Any] | None = None, **options: Any
) -> TextFile:
    """Open paths or fsspec URLs of one format as one table, with the fields of `TextOptions`.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "prices.csv"
    >>> _ = path.write_text("Prices in 2024\\nzip;price\\n01067;1.234,5\\n")
    >>> next(open_text([str(path)]).batches(["zip", "price"])).to_pylist()
    [{'zip': '01067', 'price': 1234.5}]
    """
    settings = TextOptions.from_keywords(options)
    sources = [InputFile(str(path), storage_options) for path in paths]
    (form, path), *others = {_format(source): source.path for source in sources}.items()
    if others:
        raise InputError(
            f"{path!r} is {form} and {others[0][1]!r} is {others[0][0]}; "
            "the files of one table must have one format"
        )
    for name in _NOT_FOR[form]:
        if getattr(settings, name) != getattr(TextOptions(), name):
            raise InputError(
                f"{option(f'{name}=')} does not apply to {path!r}, which is {form}; leave it out"
            )
    if form == "Stata":
        return StataTable(sources, settings)
    if form in PROGRAMS.values():
        return ReadStatTable(sources, settings)
    if form == "Excel":
        sources = [read_sheet(source, settings) for source in sources]
        settings = replace(settings, delimiter=",")
    return DelimitedTable(sources, settings)


def _format(source: InputFile) -> str:
    with source.open() as stream:
        start = stream.read(SIGNATURE_BYTES)
    if form := signature(start):
        return PROGRAMS[form]
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return "Excel"
    # Before Stata 13: the release, the byte order, and a 1.
    is_old_stata = len(start) > 3 and 102 <= start[0] <= 115 and start[1:3] in (b"\1\1", b"\2\1")
    return "Stata" if is_old_stata or start.startswith(b"<stata_dta>") else "CSV"
