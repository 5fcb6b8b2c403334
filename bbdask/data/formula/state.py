"""A fitted formula as JSON values, and the design that they give again.

This is a stored format, which every later release must read. It holds no code and no name of ours:
the formula is parsed anew, and takes back what its factors had learnt.
"""

import math
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Field, Schema
from bbdask.data.formula.design import DesignEncoder, Variable, build_encoder
from bbdask.data.formula.encoder import Encoder
from bbdask.data.formula.expressions import Expression
from bbdask.data.formula.levels import LevelCodes
from bbdask.data.formula.nodes import Call, Node, Unfitted, columns_read, walk
from bbdask.data.formula.parsing import ParsedFormula, parse
from bbdask.data.formula.transforms import Polynomials, Powers, Scaled, SeenLevels, SplineBasis
from bbdask.data.zones import in_zone, zone_name
from bbdask.errors import InputError
from bbdask.functionals.protocol import Formula, Functional

VERSION = 1
# The parts that a prediction needs. An offset that came last would be taken off the outcome.
_PARTS = ("offset", "terms", "endogenous")
_SPLINE_OPTIONS = ("degree", "include_intercept", "extrapolation")
_SPLINE_STATE = ("lower_bound", "upper_bound", "knots", "constraints")


def design_state(functional: Functional, encoder: Encoder, schema: Schema) -> dict[str, Any] | None:
    """What `Posterior.predict` needs; None for no regression. `schema` is what the formula saw."""
    formula = functional.inputs
    if functional.link is None or not isinstance(formula, Formula):
        return None
    if not isinstance(encoder, DesignEncoder):
        return _unavailable("the model absorbs effects, which are not kept; write them as C(id)")
    model = parse(formula, schema)
    variables = [encoder.variables[at] for at in _predictors(model)]
    read = {name for node in model.nodes for name in columns_read(node)}
    # Parsing also looks up a column that is only subtracted, as in "y ~ . - id".
    text = unicodedata.normalize("NFKC", formula.text)
    fields = {
        name: field if name in read else Field(field.kind)
        for name, field in schema.items()
        if name in read or unicodedata.normalize("NFKC", name) in text
    }
    try:
        return {
            "version": VERSION,
            "link": functional.link,
            "formula": formula.text,
            "instruments": formula.instruments,
            "offset": formula.offset,
            "columns": [_field_entry(name, field) for name, field in fields.items()],
            "factors": list(map(_factor_entry, variables)),
        }
    except TypeError as error:
        return _unavailable(str(error))


def restored_encoder(state: Mapping[str, Any]) -> DesignEncoder:
    """The encoder of the parts "offset", "terms" and "endogenous", as far as the model has them."""
    schema = {entry["name"]: _field_from(entry) for entry in state["columns"]}
    model = parse(Formula(state["formula"], state["instruments"], offset=state["offset"]), schema)
    place = {old: new for new, old in enumerate(_predictors(model))}
    expressions = tuple(model.expressions[at] for at in place)
    parts = {
        part: tuple(
            replace(one, factors=tuple((place[at], reduced) for at, reduced in one.factors))
            for one in model.parts[part]
        )
        for part in _PARTS
        if part in model.parts
    }
    entries = {entry["label"]: entry for entry in state["factors"]}
    variables = [_variable_from(one, entries[one.label]) for one in expressions]
    return build_encoder(variables, ParsedFormula(expressions, parts))


def _unavailable(reason: str) -> dict[str, Any]:
    return {"version": VERSION, "unavailable": reason}


def _predictors(model: ParsedFormula) -> list[int]:
    products = (one for part in _PARTS for one in model.parts.get(part, ()))
    return list(dict.fromkeys(at for one in products for at, _ in one.factors))


def _field_entry(name: str, field: Field) -> dict[str, Any]:
    return {
        "name": name,
        "kind": field.kind,
        "levels": _level_entries(field.levels),
        "unordered": bool(field.unordered),
        "zone": field.zone,
        "precision": field.precision,
    }


def _field_from(entry: Mapping[str, Any]) -> Field:
    levels = _levels_from(entry["levels"])
    return Field(entry["kind"], levels, entry["zone"], entry["precision"], entry["unordered"])


def _factor_entry(variable: Variable) -> dict[str, Any]:
    functions = (node.function for node in walk(variable.node) if isinstance(node, Call))
    return {
        "label": variable.label,
        "levels": _level_entries(None if variable.levels is None else variable.levels.values),
        "transforms": [entry for entry in map(_transform_entry, functions) if entry],
    }


def _variable_from(expression: Expression, entry: Mapping[str, Any]) -> Variable:
    node = _refitted(expression.node, map(_transform_from, entry["transforms"]))
    levels = _levels_from(entry["levels"])
    return Variable(expression.label, node, None if levels is None else LevelCodes(levels))


def _refitted(node: Node, learnt: Iterator[Callable[[Any], Any]]) -> Node:
    """The node with its transforms' functions, which come outermost first and left to right."""
    if isinstance(node, Unfitted):
        return Call(next(learnt), (_refitted(node.argument, learnt),))
    if not isinstance(node, Call):
        return node
    arguments = tuple([_refitted(argument, learnt) for argument in node.arguments])
    options = {name: _refitted(option, learnt) for name, option in node.options.items()}
    return replace(node, arguments=arguments, options=options)


def _transform_entry(function: Any) -> dict[str, Any] | None:
    """None for a function that has learnt nothing."""
    match function:
        case Scaled(origin, shift, scale):
            return _numbers(kind="scale", origin=origin, shift=shift, scale=scale)
        case Powers(fields):
            return {"kind": "powers", "degree": len(fields)}
        case Polynomials(origin, count, a, b):
            return _numbers(kind="polynomials", origin=origin, count=count, a=a, b=b)
        case SplineBasis(name, options, state):
            return _numbers(kind=name, **options, **state)
        case SeenLevels(levels):
            return {"kind": "compared", "levels": _level_entries(levels)}
    return None


def _numbers(**values: Any) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def _transform_from(entry: Mapping[str, Any]) -> Callable[[Any], Any]:
    match entry["kind"]:
        case "scale":
            return Scaled(entry["origin"], entry["shift"], entry["scale"])
        case "powers":
            return Powers(tuple(range(entry["degree"])))
        case "polynomials":
            return Polynomials(
                entry["origin"], entry["count"], *map(np.array, (entry["a"], entry["b"]))
            )
        case "bs" | "cr" | "cc" as name:
            options = {key: entry[key] for key in _SPLINE_OPTIONS if key in entry}
            state = {key: entry[key] for key in _SPLINE_STATE if key in entry}
            if state.get("constraints") is not None:
                state["constraints"] = np.array(state["constraints"])
            return SplineBasis(name, options, state)
        case "compared":
            return SeenLevels(_levels_from(entry["levels"]), strict=True)
    raise InputError(f"the transform {entry['kind']!r} is not known")


def _level_entries(levels: tuple[Any, ...] | None) -> list[Any] | None:
    return None if levels is None else list(map(_level_entry, levels))


def _levels_from(entries: list[Any] | None) -> tuple[Any, ...] | None:
    return None if entries is None else tuple(map(_level_from, entries))


def _level_entry(level: Any) -> Any:
    match level:
        case np.number() | np.bool_() | np.str_():
            return _level_entry(level.item())
        case float() if not math.isfinite(level):
            return {"number": str(level)}
        case str() | int() | float():
            return level
        case pd.Timestamp():
            return {"time": level.isoformat(), "zone": zone_name(level.tz)}
        case pd.Timedelta():
            return {"duration": level.isoformat()}
        case pd.Period():
            return {"period": level.start_time.isoformat(), "frequency": level.freqstr}
        case pd.Interval():
            return {"interval": _level_entries((level.left, level.right)), "closed": level.closed}
        case date():
            return {"date": level.isoformat()}
    raise TypeError(f"the level {level!r} is of a type that cannot be stored")


def _level_from(entry: Any) -> Any:
    match entry:
        case {"number": text}:
            return float(text)
        case {"time": text, "zone": zone}:
            time = pd.Timestamp(text)
            return time if zone is None else in_zone([time.tz_convert(None)], zone)[0]
        case {"duration": text}:
            return pd.Timedelta(text)
        case {"period": text, "frequency": frequency}:
            return pd.Timestamp(text).to_period(frequency)
        case {"interval": ends, "closed": closed}:
            return pd.Interval(*map(_level_from, ends), closed=closed)
        case {"date": text}:
            return date.fromisoformat(text)
    return entry
