"""What a user can say about how a file is read."""

import codecs
import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from bbdask.errors import InputError, InputTypeError, listing, option

TYPES = ("number", "text", "boolean", "time")
Spellings = Sequence[str | float]


@dataclass(frozen=True, kw_only=True)
class TextOptions:
    """How to read a file. None means: find out from the file, and stop if it does not tell.

    Parameters
    ----------
    encoding : str, optional
        A Python codec such as "cp1252". A byte-order mark overrides it.
    delimiter : str, optional
        The character between values.
    decimal, thousands : {".", ","}, optional
        The marks in numbers. Either settles the other.
    skip_rows, skip_footer : int, optional
        Lines above the header, and filled lines below the data.
    header : bool, optional
        Whether the first row holds names. Without, the columns are x0, x1, ...
    pad_rows : bool
        Take the absent end of a short row as missing values.
    missing_values : list, or dict of column to list, optional
        What means missing, in place of the usual spellings. An empty cell always does.
    types : dict of column to {"number", "text", "boolean", "time"}
    day_first : bool, optional
        Whether 01/02/2024 is in February.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.

    Examples
    --------
    >>> TextOptions(thousands=".").decimal_mark
    ','
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    header: bool | None = None
    pad_rows: bool = False
    missing_values: Spellings | Mapping[str, Spellings] | None = None
    types: Mapping[str, str] = field(default_factory=dict)
    day_first: bool | None = None
    sheet: str | int | None = None

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any]) -> "TextOptions":
        known = [each.name for each in fields(cls)]
        for name in given.keys() - known:
            near = [_PANDAS[name]] if name in _PANDAS else difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"they are {listing(known, 20)}"
            raise InputTypeError(f"{name!r} is not an option for reading a file; {hint}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        if self.delimiter in ("\\t", "tab"):  # as typed in a shell
            object.__setattr__(self, "delimiter", "\t")
        for name, (is_valid, wanted) in _RULES.items():
            value = getattr(self, name)
            if value is not None and not is_valid(value):
                raise InputError(f"{option(name, value)} cannot work: it must be {wanted}")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"decimal and thousands are both {self.decimal!r}; they must differ")

    @property
    def decimal_mark(self) -> str | None:
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    def missing_in(self, column: str) -> tuple[str, ...] | None:
        """The user's spellings of missing for a column; None for the usual ones."""
        given = self.missing_values
        spellings = given.get(column) if isinstance(given, Mapping) else given
        if spellings is None:
            return None
        return tuple(str(spelling).strip() for spelling in _listed(spellings))


def as_type(column: str, kind: str) -> str:
    """The option that declares a column's kind, for a message."""
    return option("types", {column: kind})


def _is_codec(value: Any) -> bool:
    try:
        return isinstance("".encode(codecs.lookup(value).name), bytes)
    except (LookupError, TypeError):
        return False


def _is_delimiter(value: Any) -> bool:
    return isinstance(value, str) and len(value.encode()) == 1 and value not in '"\r\n\0'


def _is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def _listed(value: Any) -> Iterable[Any]:
    return value if isinstance(value, list | tuple | set | frozenset) else [value]


def _is_missing_values(value: Any) -> bool:
    lists = value.values() if isinstance(value, Mapping) else [value]
    return all(isinstance(item, str | int | float) for each in lists for item in _listed(each))


def _is_types(value: Any) -> bool:
    return isinstance(value, Mapping) and all(kind in TYPES for kind in value.values())


_FLAG = (lambda value: isinstance(value, bool), "True or False")
_COUNT = (_is_count, "a number of lines, 0 or more")
_RULES: dict[str, tuple[Any, str]] = {
    "encoding": (_is_codec, "the name of an encoding, such as 'cp1252' or 'utf-16'"),
    "delimiter": (_is_delimiter, "one ASCII character, such as ';'"),
    "decimal": (lambda value: value in (".", ","), "'.' or ','"),
    "thousands": (lambda value: value in (".", ",", " ", "'"), "'.', ',', ' ' or \"'\""),
    "skip_rows": _COUNT,
    "skip_footer": _COUNT,
    "header": _FLAG,
    "pad_rows": _FLAG,
    "day_first": _FLAG,
    "missing_values": (_is_missing_values, "a list such as ['NA', -99], or a dict of such lists"),
    "types": (_is_types, f"a dict from column names to one of {listing(TYPES)}"),
    "sheet": (lambda value: isinstance(value, str) or _is_count(value), "a name or a position"),
}
_PANDAS = {"sep": "delimiter", "na_values": "missing_values", "dtype": "types"}
