"""From the evidence on a column to its type, and from its cells to values of that type."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.columns import Kind
from bbdask.data.readers.text import dates, numbers
from bbdask.data.readers.text.codepages import encoding_advice
from bbdask.data.readers.text.missing import is_missing
from bbdask.data.readers.text.survey import Survey, cleaned

_ANSWERS = {"yes": "yes", "y": "yes", "no": "no", "n": "no"}
_TYPES = {
    "number": pa.float64(),
    "text": pa.string(),
    "boolean": pa.bool_(),
    "time": dates.TIMESTAMP,
}


@dataclass(frozen=True)
class Plan:
    """How a column is converted, or the `fault` that forbids it.

    A `provisional` plan may be changed by later rows, as whole numbers are by a decimal.
    """

    kind: Kind
    type: pa.DataType
    fault: str | None = None
    provisional: bool = False
    decimal: str = "."
    day_first: bool = True
    answers: bool = False
    respell: bool = False


def _plan(kind: Kind, **details: bool | str) -> Plan:
    return Plan(kind, _TYPES[kind], **details)  # type: ignore[arg-type]


def _fault(survey: Survey, kind: Kind, problem: str, *, provisional: bool = False) -> Plan:
    return _plan(kind, fault=f"column {survey.name!r} {problem}", provisional=provisional)


def _declare(survey: Survey, kind: str) -> str:
    return f"types={{{survey.name!r}: {kind!r}}}"


def usual_decimal(surveys: Iterable[Survey]) -> str | None:
    """The decimal mark of the file, if all the columns of numbers that show one agree."""
    marks = {
        mark
        for survey in surveys
        for mark, trait in [(".", "point"), (",", "comma")]
        if trait in survey.seen and _kind(survey) == "number"
    }
    return marks.pop() if len(marks) == 1 else None


def decide(survey: Survey, file_decimal: str | None) -> Plan:
    kind, seen = _kind(survey), survey.seen
    if "undecodable" in seen:
        value, place = seen["undecodable"]
        raw = value.encode("latin-1")
        return _fault(
            survey,
            kind,
            f"has {raw[:60]!r} in {place}, which is not UTF-8; if the file mixes encodings, save "
            f"it again in one, and if not, {encoding_advice(raw)}",
        )
    if kind == "text":
        return _text(survey)
    strays, wanted = {
        "number": (("word", "date"), "a number"),
        "time": (("word", "number"), "a date"),
        "boolean": (("not true/false", "number", "date"), "true or false"),
    }[kind]
    if stray := next((seen[trait] for trait in strays if trait in seen), None):
        above = ", or give skip_rows= if the header is lower" * stray.place.startswith("row 1 ")
        return _fault(
            survey,
            kind,
            f"has {stray}, which is not {wanted}; mend it{above}. If it means missing, say "
            f"missing_values={[stray.value[:60], 'NA']}; if the column holds labels or ids, "
            f"{_declare(survey, 'text')}",
        )
    if kind == "number":
        return _number(survey, file_decimal)
    return _time(survey) if kind == "time" else _plan("boolean")


def _kind(survey: Survey) -> Kind:
    if declared := survey.options.types.get(survey.name):
        return declared  # type: ignore[return-value]
    rows, seen = survey.rows, survey.seen
    variety = {
        group: len(survey.distinct.get(group, ())) for group in ("number", "date", "word", "id")
    }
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


def _text(survey: Survey) -> Plan:
    seen, words = survey.seen, survey.distinct.get("word", set())
    only_words = survey.rows["word"] == survey.rows.total()
    if words and only_words and all(word.lower() in _ANSWERS for word in words):
        respell = len(words) > len({_ANSWERS[word.lower()] for word in words})
        return _plan("text", provisional=True, answers=True, respell=respell)
    if words and only_words and "NA" in seen and "not a code" not in seen:
        return _fault(
            survey,
            "text",
            f"has {seen['NA']} among two-letter codes, where it may be a code (Namibia, North "
            f"America) or missing; say missing_values={{{survey.name!r}: []}} if it is a code, "
            f"and missing_values={{{survey.name!r}: ['NA']}} if not",
            provisional=True,
        )
    return _plan("text", provisional=not survey.rows.total())


def _number(survey: Survey, file_decimal: str | None) -> Plan:
    seen, given = survey.seen, survey.options.decimal_mark
    signs = [sign for sign in numbers.CURRENCIES if sign in seen]
    if survey.name not in survey.options.types and (
        doubtful := [s for s in "%(" if s in seen and (s == "%" or not signs)] or signs[1:]
    ):
        return _fault(
            survey,
            "number",
            f"has {seen[doubtful[0]]}, whose sign may change its meaning; with "
            f"{_declare(survey, 'number')} currencies are ignored, 12% is 12 and (5) is -5; "
            f"{_declare(survey, 'text')} keeps the text",
        )
    shown = {mark: seen[t] for mark, t in [(".", "point"), (",", "comma")] if t in seen}
    if given and (other := next((shown[mark] for mark in shown if mark != given), None)):
        return _fault(survey, "number", f"has {other}, which is not a number if decimal={given!r}")
    if len(shown) == 2:
        return _fault(
            survey,
            "number",
            f"mixes decimal marks: {shown['.']} and {shown[',']}; mend one, or if the column "
            f"holds labels, say {_declare(survey, 'text')}",
        )
    decimal = given or next(iter(shown), None)
    provisional = decimal is None
    if decimal is None:
        doubtful_point = "1.234" in seen and (survey.continental or file_decimal == ",")
        decimal = file_decimal if survey.continental or not doubtful_point else None
        if decimal is None and (doubtful_point or "1,234" in seen):
            mark = "," if "1,234" in seen else "."
            return _fault(
                survey,
                "number",
                f"has {seen[f'1{mark}234']}, where {mark!r} may mark decimals or thousands; "
                f"say decimal={mark!r} or thousands={mark!r}",
                provisional=True,
            )
        decimal = decimal or "."
    whole = survey.rows.total() and not {"fraction", "float", f"1{decimal}234"} & seen.keys()
    if not whole and "beyond float64" in seen and survey.name not in survey.options.types:
        return _fault(
            survey,
            "number",
            f"has {seen['beyond float64']} among decimals, where it would be rounded; say "
            f"{_declare(survey, 'text')} for ids, or {_declare(survey, 'number')} to round it",
        )
    if not whole:
        provisional &= bool({"1.234", "1,234"} & seen.keys()) or not survey.rows.total()
        return _plan("number", provisional=provisional, decimal=decimal)
    if "beyond int64" not in seen:
        return Plan("number", pa.int64(), provisional=True, decimal=decimal)
    if not {"negative", "beyond uint64"} & seen.keys():
        return Plan("number", pa.uint64(), provisional=True, decimal=decimal)
    if survey.name in survey.options.types:
        return _plan("number", decimal=decimal)
    return _fault(
        survey,
        "number",
        f"has whole numbers that no 64-bit type holds, from {seen['beyond int64']}; say "
        f"{_declare(survey, 'text')} for ids, or {_declare(survey, 'number')} to round them",
        provisional=True,
    )


def _time(survey: Survey) -> Plan:
    seen, given = survey.seen, survey.options.day_first
    as_text = f"mend it, or say {_declare(survey, 'text')}"
    if "zoned" in seen and "unzoned" in seen:
        both = f"{seen['zoned']} with a time zone and {seen['unzoned']} without"
        return _fault(survey, "time", f"has {both}; {as_text}")
    shown = {
        first: seen[t] for first, t in [(True, "day first"), (False, "month first")] if t in seen
    }
    if given is not None and (not given) in shown:
        return _fault(survey, "time", f"has {shown[not given]}, no date if day_first={given}")
    if len(shown) == 2:
        both = f"{shown[True]} with the day first and {shown[False]} with the month first"
        return _fault(survey, "time", f"has {both}; {as_text}")
    day_first = next(iter(shown), given)
    if day_first is None and "either order" in seen:
        return _fault(
            survey,
            "time",
            f"has {seen['either order']}, and no date in it shows whether the day or the month "
            "comes first; say day_first=True or day_first=False",
            provisional=True,
        )
    return _plan("time", day_first=day_first is not False)


def convert(cells: pa.Array, plan: Plan, missing: tuple[str, ...] | None) -> pa.Array:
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


def _parsed(values: pa.Array, plan: Plan) -> pa.Array:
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
