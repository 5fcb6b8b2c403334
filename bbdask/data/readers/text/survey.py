"""What a column holds, gathered chunk by chunk. `conversion` draws the conclusions."""

import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta, timezone
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.readers.text import dates, numbers
from bbdask.data.readers.text.missing import is_missing
from bbdask.data.readers.text.options import TextOptions
from bbdask.data.readers.text.records import Records
from bbdask.data.zones import UNKNOWN_ZONE, zone_name

MAX_DISTINCT = 1000


class Example(NamedTuple):
    value: str
    place: str

    def __str__(self) -> str:
        return f"{self.value[:60]!r} in {self.place}"


def cleaned(values: pa.Array) -> pa.Array:
    """Trim, and undo what only the means of saving did: line ends, accents, Excel's ="007"."""
    values = pc.utf8_trim_whitespace(values)
    content = values.buffers()[2].to_pybytes() if values.buffers()[2] else b""
    if b"\0" in content:  # fixed-width exports pad with it
        values = pc.utf8_rtrim(values, "\0 ")
    if b"\r" in content:
        values = pc.replace_substring_regex(values, r"\r\n?", "\n")
    if b'="' in content:
        values = pc.replace_substring_regex(values, r'^="(.*)"$', r"\1")
    if content.isascii():
        return values
    return _composed(pc.replace_substring(values, "\u00a0", " "))


def _composed(values: pa.Array) -> pa.Array:
    """In Unicode's form NFC. Asked for that, older releases of Arrow take letters apart."""
    if pc.utf8_normalize("é", "NFC").as_py() == "é":
        return pc.utf8_normalize(values, "NFC")
    coded = values.dictionary_encode()
    texts = [unicodedata.normalize("NFC", text) for text in coded.dictionary.to_pylist()]
    return pa.array(texts, values.type).take(coded.indices)


@dataclass
class Survey:
    """Evidence on one column, in bounded memory.

    Values fall in the categories "number", "date" and "word", which `rows` counts and `distinct`
    samples. `seen` has the first value of each, and the first with each telling trait.
    """

    name: str
    options: TextOptions
    rows: Counter[str] = field(default_factory=Counter)
    distinct: dict[str, set[str]] = field(default_factory=dict)
    seen: dict[str, Example] = field(default_factory=dict)
    #: Whether a semicolon file is among the sources, where 1.234 is often a whole number.
    continental: bool = False
    #: The minutes east of UTC that its times are written with.
    offsets: set[int] = field(default_factory=set)

    def add(self, chunk: Records) -> None:
        cells = chunk.cells[self.name]
        self.continental |= chunk.delimiter == ";"
        if "undecodable" in self.seen:
            return
        text = numbers.cast(cells, pa.string())
        if text is None:
            self._note_undecodable(chunk)
        elif not self._add_floats(text):
            counted = pc.value_counts(text.drop_null())
            values = _Values(self, chunk, text, counted.field(0), counted.field(1).to_numpy())
            values.classify()

    def _add_floats(self, text: pa.Array) -> bool:
        """The short way for a column of decimals, where more of them tell nothing new."""
        if "point" not in self.seen or self.rows["word"]:
            return False
        spellings = self.options.missing_in(self.name)
        present = text.drop_null()
        present = present.filter(pc.invert(is_missing(present, spellings, text=True)))
        if numbers.cast(present, pa.float64()) is None:
            return False
        self.rows["number"] += len(present)
        self.sample("number", present)
        return True

    def sample(self, category: str, values: pa.Array) -> None:
        kept = self.distinct.setdefault(category, set())
        if len(kept) < MAX_DISTINCT:
            kept.update(pc.unique(values)[:MAX_DISTINCT].to_pylist())

    @property
    def marks(self) -> dict[str, Example]:
        """The decimal marks that its values show, each with the first value that does."""
        return {m: self.seen[t] for m, t in [(".", "point"), (",", "comma")] if t in self.seen}

    @property
    def zone(self) -> str | None:
        """The zone in which its times read as they are written, as `Field.zone` names it."""
        if len(self.offsets) != 1:
            return UNKNOWN_ZONE if self.offsets else None
        return zone_name(timezone(timedelta(minutes=min(self.offsets))))

    def _note_undecodable(self, chunk: Records) -> None:
        for index, cell in enumerate(chunk.cells[self.name].to_pylist()):
            try:
                (cell or b"").decode()
            except UnicodeDecodeError:
                self.seen["undecodable"] = Example(cell.decode("latin-1"), chunk.place(index))
                return


class _Values:
    """A chunk's distinct values, in order of first appearance, sorted into categories."""

    def __init__(
        self, survey: Survey, chunk: Records, text: pa.Array, raw: pa.Array, counts: np.ndarray
    ) -> None:
        self.survey, self.chunk, self.text = survey, chunk, text
        self.raw, self.values, self.counts = raw, cleaned(raw), counts

    def note(self, trait: str, mask: pa.Array | np.ndarray) -> None:
        if trait not in self.survey.seen and (mask := np.asarray(mask)).any():
            index = int(mask.argmax())
            place = self.chunk.place(pc.index(self.text, self.raw[index]).as_py())
            self.survey.seen[trait] = Example(self.values[index].as_py(), place)

    def note_matching(self, trait: str, pattern: str, among: np.ndarray) -> None:
        if trait not in self.survey.seen and among.any():
            self.note(trait, among & np.asarray(pc.match_substring_regex(self.values, pattern)))

    def remove(self, category: str | None, mask: pa.Array | np.ndarray) -> None:
        """Count these values in a category, and go on with the others."""
        if not (mask := np.asarray(mask)).any():
            return
        if category:
            self.note(category, mask)
            self.survey.rows[category] += int(self.counts[mask].sum())
            self.survey.sample(category, self.values.filter(mask))
        self.raw, self.values = self.raw.filter(~mask), self.values.filter(~mask)
        self.counts = self.counts[~mask]

    def classify(self) -> None:
        spellings = self.survey.options.missing_in(self.survey.name)
        if spellings is None:
            self.note("NA", pc.equal(self.values, "NA"))
        self.remove(None, is_missing(self.values, spellings, text=False))
        for step in (self._digits, self._numbers, self._dates, self._words):
            if len(self.values):
                step()

    def _digits(self) -> None:
        digits = np.asarray(pc.ascii_is_decimal(self.values))
        lengths = pc.binary_length(self.values).to_numpy()
        self.note("padded", digits & (lengths > 1) & np.asarray(pc.starts_with(self.values, "0")))
        self._note_size(self.values, digits & (lengths >= 19))
        if (long := digits & (lengths >= 16) & (lengths <= 20)).any():
            some = np.flatnonzero(long)[:20]
            rounded = [n != int(float(n)) for n in map(int, self.values.take(some).to_pylist())]
            self.note("beyond float64", np.isin(np.arange(len(long)), some[rounded]))
        self.remove("number", digits)

    def _note_size(self, plain: pa.Array, long: np.ndarray) -> None:
        for trait, to in [("beyond int64", pa.int64()), ("beyond uint64", pa.uint64())]:
            if long.any() and numbers.cast(plain.filter(long), to) is None:
                self.note(trait, long)

    def _numbers(self) -> None:
        bare = numbers.without_signs(self.values)
        point, comma = (np.asarray(numbers.matching(bare, numbers.PATTERNS[m])) for m in ".,")
        number = point | comma
        if not number.any():
            return
        self.note("point", point & ~comma)
        self.note("comma", comma & ~point)
        self.note_matching("1.234", r"\.", point & comma)
        self.note_matching("1,234", ",", point & comma)
        self.note_matching("float", "[eEiI]", number)
        # In 1,234,567 the commas show which mark is the decimal one, but make no fraction.
        self.note_matching("fraction", r"\.", point & ~comma)
        self.note_matching("fraction", ",", comma & ~point)
        self.note_matching("negative", "[-−(]", number)
        self.note_matching("formatted", r"[^\deE]", number)  # 12E3 may be an id
        if bare is not self.values:
            for sign in numbers.CURRENCIES + "%(":
                self.note_matching(sign, f"[{sign}]", number)
        long = number & (pc.binary_length(bare).to_numpy() >= 19)
        if long.any() and not {"fraction", "float"} & self.survey.seen.keys():
            self._note_size(pc.replace_substring_regex(bare, r"[^-\d]", ""), long)
        self.remove("number", number)

    def _dates(self) -> None:
        read = dates.read(self.values)
        by_day, by_month = ~np.isnat(read.day_first), ~np.isnat(read.month_first)
        self.note("day first", by_day & ~by_month)
        self.note("month first", by_month & ~by_day)
        self.note("either order", by_day & by_month & (read.day_first != read.month_first))
        zoned = ~np.isnan(read.offset)
        self.note("zoned", (by_day | by_month) & zoned)
        self.note("unzoned", (by_day | by_month) & ~zoned)
        self.note_matching("offset", r"[-+]\d\d(:?\d\d)?$", zoned)
        self.survey.offsets.update(map(int, np.unique(read.offset[zoned & (by_day | by_month)])))
        self.remove("date", by_day | by_month)

    def _words(self) -> None:
        words = np.ones(len(self.values), bool)
        self.note("not true/false", ~np.asarray(numbers.matching(self.values, "(?i)true|false")))
        self.note("not a code", ~np.asarray(numbers.matching(self.values, "[A-Z]{2}")))
        # Not 12kg or 1O5, which are more likely slips among numbers.
        ids = (
            r"\pL+[-_ ]?\d[\pL\d_-]*|[\pL\d_-]*\d[-_]?\pL[\pL\d_-]*\d{2}[\pL\d_-]*|\d{3,}-\d[\d-]*"
        )
        self.survey.sample("id", self.values.filter(numbers.matching(self.values, ids)))
        self.remove("word", words)
