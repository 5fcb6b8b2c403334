"""Dates and times as people write them. Every function takes an Arrow array of strings."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.readers.text.numbers import cast

TIMESTAMP = pa.timestamp("us")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    spelling: f"{number:02}"
    for number, name in enumerate(_MONTHS, 1)
    for spelling in (name, name[:3], name[:4])
}
_NAME = f"(?P<month>{'|'.join(_MONTH_NUMBERS)})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:(?:t|,? +|:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r"\s?(?P<half>am|pm)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
# The first has either order of day and month. Not 1.2.10, which is more often a version.
PATTERNS = [
    date + _CLOCK
    for date in (
        rf"{_DAY}[-/]{_MONTH}[-/]{_YEAR}",
        rf"{_DAY}\. ?{_MONTH}\. ?(?P<year>\d{{4}})",
        rf"(?P<year>[12]\d{{3}})[-/.]{_MONTH}[-/.]{_DAY}",
        rf"{_WEEKDAY}{_DAY}(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[.,]?[-/ ]?{_YEAR}",
        rf"{_WEEKDAY}{_NAME}\.?[-/ ]{_DAY}(?:st|nd|rd|th)?,?[-/ ]{_YEAR}",
    )
]


@dataclass(frozen=True)
class Dates:
    """For each value: what it means (NaT if nothing), and its minutes east of UTC (NaN if none)."""

    offset: np.ndarray
    day_first: np.ndarray
    month_first: np.ndarray


def read(values: pa.Array) -> Dates:
    """Read values under both orders of day and month. Times with a zone become UTC."""
    count = len(values)
    if pc.all(pc.match_substring_regex(values[:1], r"^[12]\d{3}-")).as_py():
        for zone in (None, "UTC"):
            if (times := cast(values, pa.timestamp("us", zone))) is not None:
                exact = times.cast(TIMESTAMP).to_numpy(zero_copy_only=False)
                return Dates(_iso_offsets(values) if zone else np.full(count, np.nan), exact, exact)
    unread = np.full(count, np.datetime64("NaT", "us"))
    dates = Dates(np.full(count, np.nan), unread, unread.copy())
    maybe = pc.match_substring_regex(values, r"\d[-/.] ?\d+[-/.] ?\d|\pL{3}.*\d\d$|\d:\d\d")
    rows = np.flatnonzero(maybe.fill_null(False))
    for index, pattern in enumerate(PATTERNS):
        if not len(rows):
            break
        found = pc.extract_regex(pc.ascii_lower(values.take(rows)), rf"\A{pattern}\z")
        hits = np.asarray(found.is_valid())
        at, rows, parts = rows[hits], rows[~hits], found.drop_null()
        day, month = _integers(parts.field("day")), _month(parts.field("month"))
        dates.offset[at] = _offsets(parts.field("zone"))
        dates.day_first[at] = _assemble(parts, day, month)
        dates.month_first[at] = _assemble(parts, month, day) if index == 0 else dates.day_first[at]
    return dates


def _offsets(zones: pa.Array) -> np.ndarray:
    digits = _integers(pc.utf8_rpad(pc.replace_substring_regex(zones, r"\D", ""), 4, "0"))
    east = np.where(pc.starts_with(zones, "-"), -1, 1) * (digits // 100 * 60 + digits % 100)
    return np.where(pc.equal(zones, ""), np.nan, east)


def _iso_offsets(values: pa.Array) -> np.ndarray:
    ends = pc.utf8_slice_codeunits(values.fill_null(""), -6).dictionary_encode()
    zones = pc.replace_substring_regex(ends.dictionary, r"^.*([-+Z])", r"\1")
    return _offsets(zones)[ends.indices.to_numpy()]


def _integers(digits: pa.Array) -> np.ndarray:
    return pc.utf8_lpad(digits, 1, "0").cast(pa.int64()).to_numpy()


def _month(written: pa.Array) -> np.ndarray:
    named = pc.index_in(written, pa.array(list(_MONTH_NUMBERS)))
    return _integers(pc.coalesce(pa.array(list(_MONTH_NUMBERS.values())).take(named), written))


def _assemble(parts: pa.StructArray, day: np.ndarray, month: np.ndarray) -> np.ndarray:
    year, hour, minute, second = (
        _integers(parts.field(name)) for name in ("year", "hour", "minute", "second")
    )
    year = year + np.select([year < 69, year < 100], [2000, 1900])  # POSIX's rule
    am, pm = (np.asarray(pc.equal(parts.field("half"), half)) for half in ("am", "pm"))
    valid = (hour < np.where(am | pm, 13, 24)) & (minute < 60) & (second < 61)
    hour = np.where(am | pm, hour % 12 + 12 * pm, hour)

    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid &= (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)

    east = np.nan_to_num(_offsets(parts.field("zone"))).astype(np.int64)
    valid &= abs(east) < 24 * 60
    part = _integers(pc.utf8_rpad(pc.utf8_slice_codeunits(parts.field("part"), 0, 6), 6, "0"))
    clock = ((hour * 60 + minute - east) * 60 + second) * 1_000_000 + part
    return np.where(valid, days + clock.astype("timedelta64[us]"), np.datetime64("NaT", "us"))
