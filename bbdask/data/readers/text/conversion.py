"""From the evidence on a column to its type, and from its cells to values of that type."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.columns import Kind
from bbdask.data.readers.text import dates, numbers
from bbdask.data.readers.text.codepages import encoding_advice
from bbdask.data.readers.text.missing import is_missing
from bbdask.data.readers.text.options import as_type
from bbdask.data.readers.text.survey import Survey, cleaned
from bbdask.errors import option

_ANSWERS = {"yes": "yes", "y": "yes", "no": "no", "n": "no"}
_TYPES = {
    "number": pa.float64(),
    "text": pa.string(),
    "boolean": pa.bool_(),
    "time": dates.TIMESTAMP,
}


@dataclass(frozen=True)
class Conversion:
    """How a column is converted, or the `fault` that forbids it.

    A `provisional` plan may be changed by later rows, as whole numbers are by a decimal.
    """

    kind: Kind
    fault: str | None = None
    provisional: bool = False
    #: The type of a column of whole numbers.
    integer: pa.DataType | None = None
    decimal: str = "."
    day_first: bool = True
    #: Whether the text is yes and no, and whether it has several spellings of them to unite.
    answers: bool = False
    respell: bool = False

    @property
    def type(self) -> pa.DataType:
        return _TYPES[self.kind] if self.integer is None else self.integer


@dataclass
class _FaultError(Exception):
    """What forbids a conversion, in words that follow the column's name."""

    problem: str
    provisional: bool = False


def usual_decimal(surveys: Iterable[Survey]) -> str | None:
    """The decimal mark of the file, if all the columns of numbers that show one agree."""
    marks = {mark for survey in surveys for mark in survey.marks if _kind(survey) == "number"}
    return marks.pop() if len(marks) == 1 else None


def decide(survey: Survey, file_decimal: str | None) -> Conversion:
    """The conversion that the evidence so far calls for."""
    kind = _kind(survey)
    try:
        _require_only(kind, survey)
        if kind == "number":
            return _number(survey, file_decimal)
        if kind == "time":
            return _time(survey)
        return _text(survey) if kind == "text" else Conversion(kind)
    except _FaultError as fault:
        return Conversion(kind, f"column {survey.name!r} {fault.problem}", fault.provisional)


def _require_only(kind: Kind, survey: Survey) -> None:
    """Refuse a column that has a cell which is not of its kind, or not UTF-8."""
    if "undecodable" in survey.seen:
        value, place = survey.seen["undecodable"]
        raw = value.encode("latin-1")
        raise _FaultError(
            f"has {raw[:60]!r} in {place}, which is not UTF-8; if the file mixes encodings, save "
            f"it again in one, and if not, {encoding_advice(raw)}"
        )
    strays, wanted = {
        "number": (("word", "date"), "a number"),
        "time": (("word", "number"), "a date"),
        "boolean": (("not true/false", "number", "date"), "true or false"),
    }.get(kind, ((), ""))
    if stray := next((survey.seen[trait] for trait in strays if trait in survey.seen), None):
        lower = f", or give {option('skip_rows=')} if the header is lower"
        raise _FaultError(
            f"has {stray}, which is not {wanted}; mend it{lower * stray.place.startswith('row 1 ')}"
            f". If it means missing, say {option('missing_values', [stray.value[:60], 'NA'])}; "
            f"if the column holds labels or ids, {as_type(survey.name, 'text')}"
        )


def _kind(survey: Survey) -> Kind:
    if declared := survey.options.types.get(survey.name):
        return declared  # type: ignore[return-value]
    rows, seen = survey.rows, survey.seen
    variety = Counter({category: len(values) for category, values in survey.distinct.items()})
    if not rows.total():
        return "text" if "undecodable" in seen else "number"
    if rows["word"] == rows.total():
        return "text" if "not true/false" in seen else "boolean"
    if rows["number"] and "formatted" not in seen:
        # Bare digits are ids if they are padded, too long, or share the column with other ids.
        among_ids = variety["id"] >= 10 or variety["id"] >= max(2, variety["number"] / 10)
        if among_ids or "padded" in seen or "beyond uint64" in seen:
            return "text"
    if rows["word"] > rows.total() / 2:
        if "not true/false" not in seen:
            return "boolean"
        if variety["word"] >= max(2, min(variety["number"] + variety["date"], 500)):
            return "text"
    return "time" if rows["date"] > rows["number"] else "number"


def _text(survey: Survey) -> Conversion:
    seen, words = survey.seen, survey.distinct.get("word", set())
    only_words = words and survey.rows["word"] == survey.rows.total()
    if only_words and all(word.lower() in _ANSWERS for word in words):
        respell = len(words) > len({_ANSWERS[word.lower()] for word in words})
        return Conversion("text", provisional=True, answers=True, respell=respell)
    if only_words and "NA" in seen and "not a code" not in seen:
        raise _FaultError(
            f"has {seen['NA']} among two-letter codes, where it may be a code (Namibia, North "
            f"America) or missing; say {option('missing_values', {survey.name: []})} if it is a "
            f"code, and {option('missing_values', {survey.name: ['NA']})} if not",
            provisional=True,
        )
    return Conversion("text", provisional=not survey.rows.total())


def _number(survey: Survey, file_decimal: str | None) -> Conversion:
    seen, is_declared = survey.seen, survey.name in survey.options.types
    as_text, as_number = as_type(survey.name, "text"), as_type(survey.name, "number")
    signs = [sign for sign in numbers.CURRENCIES if sign in seen]
    doubtful = [s for s in "%(" if s in seen and (s == "%" or not signs)] or signs[1:]
    if doubtful and not is_declared:
        raise _FaultError(
            f"has {seen[doubtful[0]]}, whose sign may change its meaning; with {as_number} "
            f"currencies are ignored, 12% is 12 and (5) is -5; {as_text} keeps the text"
        )
    shown = _shown_decimal(survey)
    decimal = shown or _assumed_decimal(survey, file_decimal)
    if not survey.rows.total() or {"fraction", "float", f"1{decimal}234"} & seen.keys():
        if "beyond float64" in seen and not is_declared:
            raise _FaultError(
                f"has {seen['beyond float64']} among decimals, where it would be rounded; say "
                f"{as_text} for ids, or {as_number} to round it"
            )
        in_doubt = bool({"1.234", "1,234"} & seen.keys()) or not survey.rows.total()
        return Conversion("number", provisional=in_doubt and not shown, decimal=decimal)
    if "beyond int64" not in seen:
        return Conversion("number", provisional=True, integer=pa.int64(), decimal=decimal)
    if not {"negative", "beyond uint64"} & seen.keys():
        return Conversion("number", provisional=True, integer=pa.uint64(), decimal=decimal)
    if is_declared:
        return Conversion("number", decimal=decimal)
    raise _FaultError(
        f"has whole numbers that no 64-bit type holds, from {seen['beyond int64']}; say "
        f"{as_text} for ids, or {as_number} to round them",
        provisional=True,
    )


def _shown_decimal(survey: Survey) -> str | None:
    """The decimal mark that the user gave or the column's values show."""
    shown, given = survey.marks, survey.options.decimal_mark
    if given and (other := next((shown[mark] for mark in shown if mark != given), None)):
        raise _FaultError(f"has {other}, which is not a number if {option('decimal', given)}")
    if len(shown) == 2:
        raise _FaultError(
            f"mixes decimal marks: {shown['.']} and {shown[',']}; mend one, or if the column "
            f"holds labels, say {as_type(survey.name, 'text')}"
        )
    return given or next(iter(shown), None)


def _assumed_decimal(survey: Survey, file_decimal: str | None) -> str:
    """The mark of a column that shows none: that of the other columns, if it matters."""
    seen = survey.seen
    doubtful_point = "1.234" in seen and (survey.continental or file_decimal == ",")
    decimal = file_decimal if survey.continental or not doubtful_point else None
    if decimal is None and (doubtful_point or "1,234" in seen):
        mark = "," if "1,234" in seen else "."
        raise _FaultError(
            f"has {seen[f'1{mark}234']}, where {mark!r} may mark decimals or thousands; "
            f"say {option('decimal', mark)} or {option('thousands', mark)}",
            provisional=True,
        )
    return decimal or "."


def _time(survey: Survey) -> Conversion:
    seen, given = survey.seen, survey.options.day_first
    as_text = f"mend it, or say {as_type(survey.name, 'text')}"
    if "zoned" in seen and "unzoned" in seen:
        both = f"{seen['zoned']} with a time zone and {seen['unzoned']} without"
        raise _FaultError(f"has {both}; {as_text}")
    shown = {t == "day first": seen[t] for t in ("day first", "month first") if t in seen}
    if given is not None and (not given) in shown:
        raise _FaultError(f"has {shown[not given]}, no date if {option('day_first', given)}")
    if len(shown) == 2:
        both = f"{shown[True]} with the day first and {shown[False]} with the month first"
        raise _FaultError(f"has {both}; {as_text}")
    day_first = next(iter(shown), given)
    if day_first is None and "either order" in seen:
        raise _FaultError(
            f"has {seen['either order']}, and no date in it shows whether the day or the month "
            f"comes first; say {option('day_first', True)} or {option('day_first', False)}",
            provisional=True,
        )
    return Conversion("time", day_first=day_first is not False)


def convert(cells: pa.Array, plan: Conversion, missing: tuple[str, ...] | None) -> pa.Array:
    """The values of cells that a survey has found fit for `plan`."""
    text, values = cells.cast(pa.string()), None
    if plan.kind == "number" and plan.decimal == ".":
        values = numbers.cast(_nulled(text, is_missing(text, missing, text=True)), plan.type)
    if values is None:
        encoded = text.dictionary_encode()
        distinct = cleaned(encoded.dictionary)
        absent = is_missing(distinct, missing, text=plan.kind == "text" and not plan.answers)
        values = _parsed(_nulled(distinct, absent), plan).take(encoded.indices)
    return without_codes(values, missing) if plan.kind == "number" else values


def _nulled(values: pa.Array, mask: pa.Array) -> pa.Array:
    return pc.if_else(mask, None, values) if pc.any(mask).as_py() else values


def _parsed(values: pa.Array, plan: Conversion) -> pa.Array:
    if plan.kind == "number":
        return numbers.plain(values, plan.decimal).cast(plan.type)
    if plan.kind == "boolean":
        return pc.equal(pc.ascii_lower(values), "true")
    if plan.kind == "time":
        read = dates.read(values)
        return pa.array(read.day_first if plan.day_first else read.month_first, plan.type)
    if plan.respell:
        spelled = [word and _ANSWERS.get(word.lower(), word) for word in values.to_pylist()]
        return pa.array(spelled, pa.string())
    return values


def without_codes(values: pa.Array, missing: tuple[str, ...] | None) -> pa.Array:
    """Null what equals a numeric code for missing, so that -99 also covers -99.0."""
    for spelling in missing or ():
        with suppress(pa.ArrowInvalid):
            code = pa.scalar(spelling.removesuffix(".0")).cast(values.type)
            values = _nulled(values, pc.equal(values, code))
    return _nulled(values, pc.is_nan(values)) if pa.types.is_floating(values.type) else values
