"""One delimited file as chunks of unconverted cells.

Blocks are cut at the end of a record and parsed by pyarrow. A block with anything irregular
in it goes through Python's csv module, which knows the line of each row.
"""

import csv
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bbdask.data.readers.text.codepages import CodePages
from bbdask.data.readers.text.layout import SAMPLE_ROWS, Row, find_layout, split_rows
from bbdask.data.readers.text.options import TextOptions
from bbdask.data.readers.text.streams import LONGEST_ROW, InputFile, whole_lines
from bbdask.errors import InputError, option

BLOCK_BYTES = 4 << 20
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|sum)( \(?all\)?)?:?|total (général|general)|totale|totaal"
    r"|(gesamt)?summe|(ins)?gesamt|gesamtergebnis",
    re.IGNORECASE,
)


@dataclass
class Records:
    """Whole records, which begin at this row of the data and this line of the file."""

    path: str
    delimiter: str
    text: bytes
    row: int
    line: int
    is_last: bool = False
    cells: dict[str, pa.Array] = field(default_factory=dict)
    #: Each row's line, counted from 0 in `text`, where that is not just its position.
    starts: list[int] | None = None

    @property
    def row_count(self) -> int:
        return len(next(iter(self.cells.values())))

    @cached_property
    def line_count(self) -> int:
        count = self.text.count(b"\n")
        if b"\r" in self.text:
            count += self.text.count(b"\r") - self.text.count(b"\r\n")
        return count

    def rows(self) -> Iterator[Row]:
        try:
            yield from split_rows(self.text.splitlines(keepends=True), self.delimiter)
        except csv.Error as error:
            raise InputError(
                f"{self.path!r}, after line {self.line}: {error}; is a quote left open?"
            ) from None

    def place(self, index: int, start: int | None = None) -> str:
        """Where a row is, in words."""
        if start is None:
            if self.starts is None and self.line_count != self.row_count:
                self.starts = _record_starts(self.text, self.delimiter)
            start = index if self.starts is None else self.starts[index]
        return f"row {self.row + index} (line {self.line + start}) of {self.path!r}"


def _record(delimiter: str, *, loose: bool, repeat: str = "*") -> str:
    """A record's grammar. The loose one has spaces around quotes, and text after them."""
    mark = f"\\x{ord(delimiter):02x}"
    rest = rf"[^{mark}\r\n]{repeat}"
    pad = "" if delimiter == " " else f" {repeat}"
    quoted = rf'"[^"]{repeat}(?:""[^"]{repeat}){repeat}"'
    bare = rf'{pad}(?:[^" {mark}\r\n]{rest})?'
    cell = f"{quoted}|{bare}"
    if loose:
        on_one_line = quoted.replace('[^"]', r'[^"\r\n]')
        cell = f"{pad}{on_one_line}{rest}|{pad}{quoted}{pad}|{bare}"
    return rf"(?:{cell})(?:{mark}(?:{cell})){repeat}(?:\r\n|\n|\r)"


def _loose_record(delimiter: str) -> bytes:
    return _record(delimiter, loose=True, repeat="*+").encode()


def _record_starts(text: bytes, delimiter: str) -> list[int]:
    starts, line = [], 0
    for record in re.findall(_loose_record(delimiter), text):
        if record.strip(b"\r\n"):
            starts.append(line)
        line += len(record.splitlines())
    return starts


def _matches(text: bytes, pattern: str) -> bool:
    """Search with RE2, which is many times as fast as `re` on a large block."""
    return pc.match_substring_regex(pa.scalar(text), pattern).as_py()


class DelimitedFile:
    """Finds its `layout` from its first lines, and gives its rows in `chunks`."""

    def __init__(self, source: InputFile, options: TextOptions, pages: CodePages) -> None:
        self.source, self.path, self.options = source, source.path, options
        self._stamp, self._pages = source.stamp(), pages
        lines: list[bytes] = []
        with closing(self._lines(1 << 16)) as blocks:
            for block in blocks:
                lines += block.splitlines(keepends=True)
                if len(lines) > (options.skip_rows or 0) + SAMPLE_ROWS:
                    break
        self.layout = find_layout(lines, self.path, options)
        above = lines[: self.layout.lines_above]
        self._bytes_above = sum(map(len, above))
        self._header_line = above[-1].strip() if len(self.layout.header) > 1 else None

    def chunks(self, columns: list[str]) -> Iterator[Records]:
        """The cells of these columns as binary arrays, with empty ones null."""
        if self.source.stamp() != self._stamp:
            raise InputError(f"{self.path!r} has changed since it was opened; open it again")
        delimiter = self.layout.delimiter
        regular = rf"\A(?:{_record(delimiter, loose=False)})*\z"
        complete = re.compile(b"(?:%s)*+" % _loose_record(delimiter))
        row, line, rest = 1, self.layout.lines_above + 1, b""
        for block, is_last in self._blocks():
            text, rest = rest + block, b""
            is_regular = b'"' not in text or _matches(text, regular)
            if not is_regular:
                end = complete.match(text).end()  # type: ignore[union-attr]
                text, rest = text[:end], text[end:]
                is_regular = _matches(text, regular)
            chunk = Records(self.path, delimiter, text, row, line, is_last)
            if not (is_regular and self._parse_quickly(chunk, columns)):
                self._parse_carefully(chunk, columns)
            if rest and (is_last or len(rest) > LONGEST_ROW):
                raise InputError(
                    f"{chunk.place(chunk.row_count, chunk.line_count)} opens a quote that is "
                    f"not closed at the end of a value: {_shown(rest)}; mend the line, or if "
                    "the file was cut short there, copy it again"
                )
            if is_last and self.options.skip_footer != 0:
                self._refuse_totals(chunk)
            row, line = row + chunk.row_count, line + chunk.line_count
            if chunk.row_count:
                yield chunk

    def _lines(self, size: int) -> Generator[bytes]:
        """Blocks of whole lines, as UTF-8."""
        encoding = self.options.encoding
        with closing(self.source.blocks(encoding, size)) as blocks:
            for block in whole_lines(blocks, self.path):
                yield block if encoding else self._pages.to_utf8(self.path, block)

    def _blocks(self) -> Iterator[tuple[bytes, bool]]:
        """Whole lines between header and footer, and whether they are the last."""
        footer, skip = self.options.skip_footer or 0, self._bytes_above
        held: list[bytes] = []
        for block in self._lines(BLOCK_BYTES):
            block, skip = block[skip:], max(skip - len(block), 0)
            held.append(block)
            # Enough is held back that the footer, and a totals row above it, are in the last.
            while len(held) > 2 and self._end_without(b"".join(held[1:]), footer + 5):
                yield held.pop(0), False
        text = b"".join(held)
        yield text[: self._end_without(text, footer)], True

    def _end_without(self, text: bytes, count: int) -> int:
        """Where `text` ends without its last `count` filled lines."""
        blank, end = b" \t\r\n" + self.layout.delimiter.encode(), len(text)
        while count and end:
            start = text.rfind(b"\n", 0, end - 1) + 1 or text.rfind(b"\r", 0, max(end - 2, 0)) + 1
            count -= bool(text[start:end].strip(blank))
            end = start
        return end

    def _parse_quickly(self, chunk: Records, columns: list[str]) -> bool:
        names, text = self.layout.names, chunk.text
        if self._header_line and self._header_line in text:
            return False
        first = next(Records(self.path, chunk.delimiter, text[: 1 << 16], 0, 0).rows(), None)
        # Excel can end every line with delimiters; the cells beyond the header must be empty.
        beyond = [f"\0{index}" for index in range(len(names), len(first.cells) if first else 0)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    column_names=[*names, *beyond], use_threads=False, block_size=len(text) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=chunk.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(columns + beyond, pa.binary()),
                    include_columns=columns + beyond,
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return False
        if any(table[name].null_count < len(table) for name in beyond):
            return False
        mark = f"\\x{ord(chunk.delimiter):02x}"
        blank_cell = r'(?:[ \t]*|"")' if len(names) > 1 else r"[ \t]*"
        blank_row = rf"(?:\A|[\r\n])(?:[ \t]+|{blank_cell}(?:{mark}{blank_cell})+)[\r\n]"
        sample = table[columns[0]]
        if (sample.null_count or _starts_blank(sample)) and _matches(text, blank_row):
            return False
        chunk.cells = {name: table[name].combine_chunks() for name in columns}
        return True

    def _parse_carefully(self, chunk: Records, columns: list[str]) -> None:
        width, header = len(self.layout.names), list(self.layout.header)
        wanted: dict[int, list[bytes | None]] = {self.layout.names.index(c): [] for c in columns}
        chunk.starts = []
        for row in chunk.rows():
            cells = row.cells
            if self._header_line and [cells[0].lstrip("\ufeff"), *cells[1:width]] == header:
                continue  # files were joined end to end
            if any(cells[width:]) or (len(cells) < width and not self.options.pad_rows):
                raise self._ragged(chunk, row)
            for index, values in wanted.items():
                cell = cells[index] if index < len(cells) else ""
                values.append(cell.encode(errors="surrogateescape") or None)
            chunk.starts.append(row.start)
        chunk.cells = {self.layout.names[i]: pa.array(v, pa.binary()) for i, v in wanted.items()}

    def _ragged(self, chunk: Records, row: Row) -> InputError:
        index, width = len(chunk.starts or ()), len(self.layout.names)
        if len(row.cells) < width:
            advice = (
                f"if the file was cut short, copy it again; {option('skip_footer=')}N leaves out N "
                f"last lines such as notes, and {option('pad_rows', True)} takes absent values "
                "as missing"
            )
        else:
            advice = f"a value that holds {chunk.delimiter!r} must be in double quotes"
        if chunk.row + index <= 3:
            advice += f"; if the header was misjudged, give {option('skip_rows=')} or "
            advice += option("delimiter=")
        return InputError(
            f"{chunk.place(index, row.start)} has {len(row.cells)} values where the table has "
            f"{width} columns: {_shown(chunk.text.splitlines()[row.start])}; {advice}"
        )

    def _refuse_totals(self, chunk: Records) -> None:
        """Look near the end for a label such as Total, whichever columns are wanted."""
        start = self._end_without(chunk.text, 5)
        # A line within a quoted value is no label, and only the start of a line matters.
        lines = [line[:1000] for line in chunk.text[start:].splitlines()]
        if len(self.layout.names) == 1:
            return
        lines = lines[max((i + 1 for i, x in enumerate(lines) if x.count(b'"') % 2), default=0) :]
        rows = list(split_rows(lines, chunk.delimiter))
        for from_end, row in zip(range(len(rows), 0, -1), rows, strict=True):
            label = next(filter(None, row.cells), "")
            # A label that recurs is a level, as in male, female, total.
            if _TOTAL.fullmatch(label) and (from_end == 1 or chunk.text.count(label.encode()) == 1):
                footer = from_end + (self.options.skip_footer or 0)
                raise InputError(
                    f"{chunk.place(chunk.row_count - from_end)} looks like a row of totals: "
                    f"{_shown(lines[row.start])}; {totals_advice(footer)}"
                )


def totals_advice(footer: int) -> str:
    leave, keep = option("skip_footer", footer), option("skip_footer", 0)
    return f"{leave} leaves it out, and {keep} keeps it as data"


def _starts_blank(cells: pa.ChunkedArray) -> bool:
    return (pc.min(cells).as_py() or b" ")[:1] <= b" "


def _shown(text: bytes) -> str:
    return repr(text[:80].splitlines()[0].decode(errors="replace"))
