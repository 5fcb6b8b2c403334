"""Numbers as people write them. Every function takes an Arrow array of trimmed strings."""

import pyarrow as pa
import pyarrow.compute as pc

_SPACES = " '’\u00a0\u202f\u2009"
CURRENCIES = "$€£¥₹"
_SIGNS = f"[{CURRENCIES}%()]"


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    if thousands == ",":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?\d+)?|(?i:inf|infinity))"


#: By decimal mark. Whole numbers match both, and so does 1,234.
PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def matching(values: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(values, rf"\A(?:{pattern})\z")


def without_signs(values: pa.Array) -> pa.Array:
    """Drop currency and per cent signs, and read an accountant's (5) as -5."""
    if not pc.any(pc.match_substring_regex(values, _SIGNS)).as_py():
        return values
    space = "[ \u00a0\u202f]*"
    for pattern, replacement in [
        (rf"^([-+−(]?)[{CURRENCIES}]{space}", r"\1"),
        (rf"{space}[{CURRENCIES}%](\)?)$", r"\1"),
        (r"^\((.+)\)$", r"-\1"),
    ]:
        values = pc.replace_substring_regex(values, pattern, replacement)
    return values


def plain(values: pa.Array, decimal: str) -> pa.Array:
    """Numbers that match `PATTERNS[decimal]`, in the form that Arrow parses."""
    thousands = "," if decimal == "." else "."
    values = pc.replace_substring_regex(without_signs(values), rf"^\+|[{thousands}{_SPACES}]", "")
    return pc.replace_substring(pc.replace_substring(values, "−", "-"), ",", ".")


def cast(values: pa.Array, to: pa.DataType) -> pa.Array | None:
    """`values` as this type, or None if any of them is not of it."""
    try:
        values[:32].cast(to)  # a cast that fails is slow, so try a few first
        return values.cast(to)
    except pa.ArrowInvalid:
        return None
