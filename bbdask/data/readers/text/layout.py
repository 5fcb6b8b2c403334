"""Where the table lies in a file: its delimiter, title rows and names."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from bbdask.data.readers.text import dates, numbers
from bbdask.data.readers.text.codepages import encoding_advice
from bbdask.data.readers.text.missing import MISSING_VALUE
from bbdask.data.readers.text.options import TextOptions
from bbdask.errors import InputError, listing, option, warn

SAMPLE_ROWS = 200
DELIMITERS = ",;\t|"
_DATES = [re.compile(pattern, re.IGNORECASE) for pattern in dates.PATTERNS]
_VALUES = [*map(re.compile, [*numbers.PATTERNS.values(), "(?i)true|false"]), *_DATES]


@dataclass(frozen=True)
class FileLayout:
    delimiter: str
    names: tuple[str, ...]
    unnamed: frozenset[str]
    #: The header's cells as written, to know it when it comes again.
    header: tuple[str, ...]
    lines_above: int
    #: The row under the header, which may hold units.
    below_header: "Row | None" = None


@dataclass(frozen=True)
class Row:
    """A record's trimmed cells, and the lines `start:stop` that it takes."""

    cells: list[str]
    start: int
    stop: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def split_rows(lines: list[bytes], delimiter: str, start: int = 0) -> Iterator[Row]:
    """The rows that are not blank. Bytes that are not UTF-8 survive as surrogates."""
    text = (line.decode(errors="surrogateescape") for line in lines[start:])
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=delimiter != " ")
    done = start
    for cells in reader:
        row = Row([cell.strip() for cell in cells], done, start + reader.line_num)
        done = row.stop
        # A lone "" is how a table of one column writes a missing value.
        if row.filled or lines[row.start].strip() == b'""':
            yield row


def find_layout(lines: list[bytes], path: str, options: TextOptions) -> FileLayout:
    """The layout of the file that begins with `lines`."""
    if sum(line.count(b"\0") for line in lines[:20]) > 1:
        raise InputError(
            f"{path!r} is not CSV, TSV, Excel, Stata, SAS or SPSS: it holds binary data"
        )
    start, delimiter = options.skip_rows or 0, options.delimiter
    if lines and (declared := re.fullmatch(rb'"?sep=([ -~\t])"?[\r\n]*', lines[0])):
        start, delimiter = max(start, 1), delimiter or declared[1].decode()
    delimiter = delimiter or _find_delimiter(lines[start:][:SAMPLE_ROWS], path, options)
    rows = _sample(lines, delimiter, start)
    if not rows:
        below = f" below {option('skip_rows', start)}" if options.skip_rows else ""
        raise InputError(f"{path!r} is empty{below}")

    titles = 0 if options.skip_rows is not None else _count_titles(rows)
    first, *body = rows[titles:]
    if body and _has_bare_row_names(first, body, lines):
        first = replace(first, cells=["", *first.cells])
    has_header = options.header
    if has_header is None:
        has_header = _is_header(first, body, path, after_titles=titles > 0)
    if not has_header:
        names = tuple(f"x{index}" for index in range(len(first.cells)))
        return FileLayout(delimiter, names, frozenset(), (), first.start)

    cells = first.cells
    while len(cells) > 1 and not cells[-1] and not any(_column(body, len(cells) - 1)):
        cells = cells[:-1]  # a delimiter ends the line
    names = _name_columns(cells, path)
    unnamed = frozenset(name for name, cell in zip(names, cells, strict=True) if not cell)
    return FileLayout(delimiter, names, unnamed, tuple(cells), first.stop, next(iter(body), None))


def _sample(lines: list[bytes], delimiter: str, start: int) -> list[Row]:
    rows = []
    with suppress(csv.Error):  # a quote never closes; the reader will say where
        for row in islice(split_rows(lines, delimiter, start), SAMPLE_ROWS):
            rows.append(row)
    return rows


def _column(rows: list[Row], index: int) -> list[str]:
    return [row.cells[index] for row in rows if index < len(row.cells)]


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _find_delimiter(lines: list[bytes], path: str, options: TextOptions) -> str:
    unquoted = re.sub(rb'"[^"]*"', b"q", b"".join(lines)).decode(errors="replace")
    filled = [line for line in unquoted.splitlines() if line.strip()]
    if not filled:
        return ","
    likely = [mark for mark in DELIMITERS if 2 * sum(mark in x for x in filled) >= len(filled)]
    if likely == [","]:
        # One column of numbers such as 1,5: the commas are theirs.
        named_alone = "," not in filled[0] and all(is_value(x) for x in filled[1:] if "," in x)
        if named_alone or ("," in (options.decimal, options.thousands) and is_value(filled[0])):
            return ";"
    if "," in likely:
        # Commas lie within values if another mark is in every line that has one, header included.
        with_commas = [line for line in filled if "," in line]
        likely = [m for m in likely[1:] if all(m in line for line in with_commas)] or likely
    if len(likely) == 1:
        return likely[0]
    if not likely and _is_spaced(filled, path):
        return " "
    if not likely:  # many titles, many short rows, or one column
        ends = [m for m in DELIMITERS if m in filled[0] or all(m in x for x in filled[-2:])]
        return [*ends, *(mark for mark in DELIMITERS if mark not in unquoted), ","][0]
    # A tie goes to the rarer mark: commas also occur inside values.
    return max(reversed(likely), key=lambda mark: _delimiter_score(lines, mark))


def _delimiter_score(lines: list[bytes], delimiter: str) -> float:
    """How well a mark parts the lines: into rows of one width, whose cells hold no other mark."""
    rows = _sample(lines, delimiter, 0)
    if not rows:
        return 0
    width = _usual_width(rows)
    cells = [cell for row in rows if len(row.cells) == width for cell in row.cells]
    clean = sum(is_value(cell) or set(cell).isdisjoint(DELIMITERS + '"') for cell in cells)
    return (1 + clean) / len(rows) * (width - 1) / width**2


def _is_spaced(lines: list[str], path: str) -> bool:
    """Whether single spaces part the columns, as R's write.table and NumPy's savetxt do."""
    rows = [line.split(" ") for line in lines[1:]]
    if " " not in lines[0] or len({len(row) for row in rows}) != 1 or len(rows[0]) == 1:
        return False
    if all(any(date.fullmatch(line) for date in _DATES) for line in lines[1:]):
        return False
    if all(map(is_value, lines[1:])):
        raise InputError(
            f"in {path!r}, {lines[1]!r} may be one value or several; say "
            f"{option('delimiter', ' ')} for several, or {option('delimiter', ';')} for one"
        )
    return any(all(map(is_value, column)) for column in zip(*rows, strict=True))


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date, true or false."""
    return any(pattern.fullmatch(cell.strip()) for pattern in _VALUES)


def is_word(cell: str) -> bool:
    """Whether a cell is neither a value nor a usual spelling of a missing one."""
    spelling = cell.encode(errors="replace").lower().decode()
    return not is_value(cell) and spelling not in MISSING_VALUE


def _count_titles(rows: list[Row]) -> int:
    """How many rows stand above the table: they are much emptier than it, or comments."""
    width = _usual_width(rows[len(rows) // 2 :])
    table = [row for row in rows if len(row.cells) == width]
    used = [index for index in range(width) if any(_column(table, index))]

    def is_title(row: Row, below: Row) -> bool:
        if row.cells[0].startswith("#") and len(row.cells) != width:
            return True
        if len(used) == 2 and len(row.cells) == width and not row.cells[used[0]]:
            return False  # an unnamed index and one column
        if row.filled == 1 < len(used) and not _has_values(row):
            return not _has_values(below) or len(used) > 2
        sparse = row.filled <= len(used) / 2 or abs(len(row.cells) - width) > 1
        return sparse and not _has_values(below) and row.filled < below.filled

    # Everything above the last title is title, as long as no row of the table intervenes.
    count = 0
    for index, (row, below) in enumerate(pairwise(rows)):
        if is_title(row, below):
            count = index + 1
        elif len(row.cells) >= width - 1 and row.filled > len(used) / 2:
            break
    return count


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _has_bare_row_names(first: Row, body: list[Row], lines: list[bytes]) -> bool:
    """R's write.table puts a quoted name before each row, and nothing above the names."""
    return (
        len(first.cells) + 1 == _usual_width(body)
        and all(lines[row.start].startswith(b'"') for row in [first, *body])
        and len(set(_column(body, 0))) == len(body)
        and any(row.cells[-1] for row in body)
    )


def _is_header(first: Row, body: list[Row], path: str, *, after_titles: bool) -> bool:
    def holds_values(cells: list[str]) -> bool:
        return any(map(is_value, cells)) and not any(map(is_word, cells))

    values = [cell for cell in first.cells if is_value(cell)]
    if not values or any(
        is_word(cell) and holds_values(_column(body, index))
        for index, cell in enumerate(first.cells)
    ):
        return True
    only_numbers = all(first.cells) and not any(map(is_word, first.cells))
    has_decimals = any(re.search(r"^-?\d+[.,]\d+(e|$)", value) for value in values)
    if only_numbers and has_decimals and not after_titles:
        return False
    above = f", and say how many lines stand above it with {option('skip_rows=')}"
    raise InputError(
        f"{path!r}, line {first.start + 1}: {listing(first.cells, 5)} may be names or data; "
        f"say {option('header', True)}, or {option('header', False)} to name the columns "
        f"x0, x1, ...{above if after_titles else ''}"
    )


def _name_columns(cells: list[str], path: str) -> tuple[str, ...]:
    raw = [cell.encode(errors="surrogateescape") for cell in cells]
    try:
        cells = [cell.decode() for cell in raw]
    except UnicodeDecodeError as error:
        # A name read wrongly changes no number, so this need not stop the fit.
        cells = [cell.decode("cp1252", "replace") for cell in raw]
        advice = encoding_advice(error.object)
        warn(f"the header of {path!r} is not UTF-8 and was read as cp1252; {advice}")
    names = [
        unicodedata.normalize("NFC", " ".join(cell.split()).strip("\ufeff\u200b"))
        or f"unnamed_{index + 1}"
        for index, cell in enumerate(cells)
    ]
    for name in [name for name, count in Counter(names).items() if count > 1]:
        free = (f"{name}_{n}" for n in range(1, 2 * len(names)) if f"{name}_{n}" not in names)
        renamed = {index: next(free) for index, other in enumerate(names) if other == name}
        names = [renamed.get(index, other) for index, other in enumerate(names)]
        warn(f"{path!r} has several columns named {name!r}; they are {listing(renamed.values())}")
    return tuple(names)
