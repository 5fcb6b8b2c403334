"""Row-wise operations on upcast values. Integers never wrap, and kinds are never confused."""

import ast
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.formula.values import as_float, as_number, is_zoned, kind_of, per_level, upcast
from bbdask.data.precision import as_decimals, is_narrow
from bbdask.data.zones import UNKNOWN_ZONE, in_zone, require_known_zone, zone_name
from bbdask.errors import InputError, listing, option

# A ufunc, its syntax, its method in pandas, and the operator that does its work on times and text.
SPELLINGS: list[tuple[np.ufunc, type | None, str | None, Any]] = [
    (np.add, ast.Add, ".add", operator.add),
    (np.subtract, ast.Sub, ".sub", operator.sub),
    (np.multiply, ast.Mult, ".mul", operator.mul),
    (np.divide, ast.Div, ".div", operator.truediv),
    (np.floor_divide, ast.FloorDiv, ".floordiv", operator.floordiv),
    (np.remainder, ast.Mod, ".mod", None),
    (np.power, ast.Pow, ".pow", None),
    (np.bitwise_and, ast.BitAnd, None, None),
    (np.bitwise_or, ast.BitOr, None, None),
    (np.bitwise_xor, ast.BitXor, None, None),
    (np.negative, ast.USub, None, operator.neg),
    (np.positive, ast.UAdd, None, None),
    (np.invert, ast.Invert, None, None),
    (np.absolute, None, ".abs", operator.abs),
    (np.equal, ast.Eq, ".eq", operator.eq),
    (np.not_equal, ast.NotEq, ".ne", operator.ne),
    (np.less, ast.Lt, ".lt", operator.lt),
    (np.less_equal, ast.LtE, ".le", operator.le),
    (np.greater, ast.Gt, ".gt", operator.gt),
    (np.greater_equal, ast.GtE, ".ge", operator.ge),
]
_OPERATORS = {ufunc: function for ufunc, _, _, function in SPELLINGS if function}
COMPARISONS = {np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal}
_GROWING = {np.add, np.subtract, np.multiply, np.power, np.square, np.negative, np.absolute}
_DIVIDING = {np.floor_divide, np.remainder, np.fmod}
_WHOLE = {np.sign, np.positive, np.minimum, np.maximum, np.fmin, np.fmax, np.gcd}
_WHOLE |= {np.floor, np.ceil, np.trunc}
_BITWISE = {np.bitwise_and, np.bitwise_or, np.bitwise_xor}


def apply_ufunc(ufunc: np.ufunc, *operands: Any) -> Any:
    """The ufunc on columns or single values. Integers stay exact, or become floats if too large."""
    kinds = {kind_of(operand) for operand in operands}
    if ufunc in COMPARISONS:
        return _compare(_OPERATORS[ufunc], *operands)
    if ufunc in (np.minimum, np.maximum) and kinds == {"time"}:
        first = _compare(operator.le if ufunc is np.minimum else operator.ge, *operands)
        return where(np.asarray(first), *operands)
    if ufunc in _OPERATORS and ("time" in kinds or (kinds == {"text"} and ufunc is np.add)):
        return _OPERATORS[ufunc](*map(_for_pandas, _on_one_clock(operands)))
    if kinds == {"boolean"} and (ufunc in _BITWISE or ufunc is np.invert):
        return ufunc(*operands)
    if ufunc is np.invert:
        raise InputError("~ negates a condition, not a number or text; write x == 0 or x != 'a'")
    numbers = [np.asarray(as_number(operand)) for operand in operands]
    whole = all(number.dtype.kind in "iu" for number in numbers)
    if whole and ufunc in _DIVIDING and numbers[1].all():
        if numbers[0].dtype.kind == "u" and numbers[1].min(initial=1) > 0:
            numbers[1] = numbers[1].astype(np.uint64)  # mixed signs would go through floats
        return ufunc(*numbers)
    if ufunc in _BITWISE or (whole and ufunc in _WHOLE):
        return ufunc(*numbers)
    precision = _narrow_type(operands) or np.float64
    rounded = ufunc(*(number.astype(precision, copy=False) for number in numbers))
    if ufunc in (np.remainder, np.fmod) and np.any(np.abs(numbers[0]) > np.float64(2**53)):
        raise InputError("these numbers are too large to have an exact remainder")
    if not (whole and ufunc in _GROWING and np.all(np.abs(rounded) < 2.0**62)):
        return rounded
    if ufunc is np.power and numbers[1].min(initial=0) < 0:
        return rounded
    # The result fits, so arithmetic modulo 2⁶⁴ gives it exactly.
    return ufunc(*(number.astype(np.int64, copy=False) for number in numbers))


def condition(symbol: str, value: Any) -> Any:
    """An operand of & or |. Only on 0 and 1 do they mean what they do in R and Stata."""
    if kind_of(value) != "number":
        return value
    numbers = np.asarray(value)
    if (odd := numbers[(numbers != 0) & (numbers != 1)]).size:
        function = "bitwise_and" if symbol == "&" else "bitwise_or"
        raise InputError(
            f"{symbol} joins conditions, but one side is {odd[0]} in some rows; write "
            f"(a != 0) {symbol} (b != 0), or {function}(a, b) to work on bits"
        )
    return numbers.astype(np.int64)


def _narrow_type(operands: Sequence[Any]) -> np.dtype | None:
    """The type in which NumPy would work, if some operand is float32 or float16."""
    if any(map(is_narrow, operands)) and "text" not in map(kind_of, operands):
        return np.result_type(*operands)
    return None


def _on_one_clock(operands: Sequence[Any]) -> Sequence[Any]:
    """The operands, with a fixed time that has no zone taken to be in that of the column."""
    zoned = [operand for operand in operands if is_zoned(operand)]
    if not zoned:
        return operands

    def placed(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind == "M":
            raise InputError(
                "it mixes times that have a zone with times that have none; give those a zone "
                "with t.dt.tz_localize('Europe/Paris'), or drop it with t.dt.tz_localize(None)"
            )
        if not isinstance(value, pd.Timestamp) or is_zoned(value):
            return value
        require_known_zone(zoned[0].tz)
        return value.tz_localize(zoned[0].tz)

    return [placed(operand) for operand in operands]


def _for_pandas(value: Any) -> Any:
    if isinstance(value, pd.Categorical):
        return pd.Series(np.asarray(value, dtype=object), dtype=object)
    return pd.Series(value) if isinstance(value, np.ndarray | pd.arrays.DatetimeArray) else value


def _compare(compare: Callable[..., Any], left: Any, right: Any) -> Any:
    kinds = {kind_of(left), kind_of(right)}
    if kinds <= {"number", "boolean"}:
        return compare(left, right)
    if "other" in kinds:
        raise InputError("a comparison takes one value; for several, write x.isin([...])")
    if isinstance(left, pd.Categorical) and np.ndim(right) == 0:
        return per_level(lambda levels: compare(_like(levels, [right]), right), left)
    if isinstance(right, pd.Categorical) and np.ndim(left) == 0:
        return per_level(lambda levels: compare(left, _like(levels, [left])), right)
    if kinds == {"text", "time"} and str in (type(left), type(right)):
        time = right if isinstance(left, str) else left
        parse = pd.Timedelta if pd.Series(time).dtype.kind == "m" else pd.Timestamp
        left, right = (parse(side) if isinstance(side, str) else side for side in (left, right))
    elif len(kinds) > 1:
        raise InputError(
            f"it compares a {kind_of(left)} value with a {kind_of(right)} value, which are never "
            "equal; write numbers, True and False without quotes, and text and dates within them"
        )
    return compare(*map(_for_pandas, _on_one_clock((left, right))))


def _like(levels: pd.Series, values: Iterable[Any]) -> pd.Series:
    """The levels, unless they are all words and a value is a number, or the other way round."""
    for value in (value for value in values if isinstance(value, str | int | float)):
        if len(levels) and all(isinstance(one, str) != isinstance(value, str) for one in levels):
            raise InputError(
                f"it compares {value!r} with levels such as {listing(levels.tolist(), 3)}, which "
                f"it never equals; write a level as shown or, for a file's codes, read the column "
                f"as numbers with {option('types=')}"
            )
    return levels


def rank_among(levels: Sequence[Any], value: Any) -> Any:
    """The position of text in a declared order."""
    ranks = {level: rank for rank, level in enumerate(levels)}

    def rank(level: Any) -> int:
        if level not in ranks:
            raise InputError(f"{level!r} is not among the ordered levels {listing(levels)}")
        return ranks[level]

    if not isinstance(value, pd.Categorical):
        return rank(value)
    return per_level(lambda found: np.array([rank(level) for level in found], np.int64), value)


def isin(values: Any, wanted: Iterable[Any]) -> Any:
    if not isinstance(wanted, list | tuple):
        raise InputError(f"isin takes a list of values, not {wanted!r}")
    if isinstance(values, pd.Categorical):
        return per_level(lambda levels: _like(levels, wanted).isin(wanted), values)
    matches = (_compare(operator.eq, values, one) for one in wanted)
    return reduce(operator.or_, matches, np.zeros(len(values), bool))


def where(condition: Any, chosen: Any, otherwise: Any, /) -> Any:
    sides = (chosen, otherwise)
    kinds = {kind_of(side) for side in sides}
    if "other" in kinds or (len(kinds) > 1 and kinds != {"number", "boolean"}):
        raise InputError("the values to choose from must be all numbers, all text or all times")
    if kinds == {"time"}:
        return _where_times(as_number(condition), _on_one_clock(sides))
    dtype = object if kinds == {"text"} else _narrow_type(sides)
    return np.where(as_number(condition), *(np.asarray(side, dtype=dtype) for side in sides))


def _where_times(condition: Any, sides: Sequence[Any]) -> Any:
    zone, *others = {zone_name(getattr(side, "tz", None)) for side in sides}
    instants = (side.tz_convert(None) if is_zoned(side) else side for side in sides)
    chosen = np.where(condition, *(np.asarray(getattr(side, "asm8", side)) for side in instants))
    return in_zone(chosen, UNKNOWN_ZONE if others else zone)


def keep_where(values: Any, cond: Any, other: Any) -> Any:
    return where(cond, values, other)


def mask(values: Any, cond: Any, other: Any) -> Any:
    return where(cond, other, values)


def select(condlist: list[Any], choicelist: list[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def clip(values: Any, lower: Any = None, upper: Any = None) -> Any:
    for ufunc, bound in ((np.maximum, lower), (np.minimum, upper)):
        values = values if bound is None else apply_ufunc(ufunc, as_number(values), bound)
    return values


def numpy_clip(values: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    lower, upper = bounds.pop("min", a_min), bounds.pop("max", a_max)
    return clip(values, lower, upper, **bounds)


def between(values: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    if inclusive not in ("both", "neither", "left", "right") or kind_of(values) == "text":
        raise InputError(
            "between takes numbers or times, and inclusive='both', 'neither', 'left' or 'right'"
        )
    above = operator.ge if inclusive in ("both", "left") else operator.gt
    below = operator.le if inclusive in ("both", "right") else operator.lt
    return _compare(above, values, left) & _compare(below, values, right)


def on_numbers(function: Callable[..., Any], values: Any, *fixed: Any, **options: Any) -> Any:
    return function(as_number(values), *fixed, **options)


def cut(values: Any, bins: Any, *fixed: Any, **options: Any) -> pd.Categorical:
    if np.ndim(bins) != 1 or "retbins" in options:
        raise InputError(
            "pd.cut with a number of bins takes its edges from the rows at hand; "
            "give the edges, as in pd.cut(x, [0, 10, 20])"
        )
    numbers = values if kind_of(values) == "time" else as_number(values)
    numbers, *edges = _on_one_clock([numbers, *bins])
    if is_zoned(numbers):
        numbers, edges = pd.DatetimeIndex(numbers), [edge.tz_convert(numbers.tz) for edge in edges]
    # As in pandas, float32 meets the edges in float64.
    binned = pd.cut(upcast(numbers), edges, *fixed, **options)
    outside = pd.isna(binned)
    if outside.any():
        raise InputError(
            f"{numbers[outside.argmax()]} is outside the bins; widen them (-np.inf and np.inf "
            "work as edges) or pass include_lowest=True"
        )
    return binned


def astype(values: Any, dtype: Any) -> Any:
    """Convert to the widest type of a kind."""
    if is_narrow(values) and (dtype == "category" or np.dtype(dtype).kind in "UO"):
        values = as_decimals(values, values.dtype)
    if dtype == "category":
        return pd.Categorical(values)
    code = np.dtype(dtype).kind
    if code in "UO":
        return per_level(lambda levels: levels.map(str).astype(str), values)
    if code not in "biuf":
        raise InputError(f"astype takes float, int, bool, str or 'category', not {dtype!r}")
    if isinstance(values, pd.Categorical) and code != "b":
        values = per_level(pd.to_numeric, values)
    numbers = as_number(values)
    if code == "b":
        return numbers != 0
    if code == "f":
        return numbers if numbers.dtype == dtype else as_float(numbers)
    whole = np.trunc(numbers)
    return whole.astype(np.int64) if np.all(np.abs(whole) < np.float64(2**63)) else whole


def recode(values: Any, mapping: Mapping[Any, Any], *, keep_others: bool) -> Any:
    if not isinstance(mapping, dict) or not mapping:
        raise InputError("map and replace take a dict, such as {'a': 1, 'b': 2}")
    kinds = {kind_of(value) == "text" for value in mapping.values()}
    is_text = kind_of(values) == "text"
    if len(kinds | ({is_text} if keep_others else set())) > 1:
        raise InputError("it mixes text and numbers; use map, with a value for every level")
    if not is_text and any(isinstance(key, str) for key in mapping):
        raise InputError("the keys are text, but the column is not; write them without quotes")
    if is_narrow(values):
        recoded = recode(as_decimals(values, values.dtype), mapping, keep_others=keep_others)
        return recoded.astype(values.dtype) if keep_others else recoded
    mapping = dict(zip(_on_one_clock([values, *mapping])[1:], mapping.values(), strict=True))
    return per_level(partial(_recode_levels, mapping, keep_others), values)


def _recode_levels(mapping: Mapping[Any, Any], keep_others: bool, levels: pd.Series) -> pd.Series:
    absent = [level for level in levels if level not in mapping]
    if absent and not keep_others:
        raise InputError(f"the dict has no entry for {listing(absent)}")
    # With all of the dict's values in it, the result has one type whichever rows are at hand.
    recoded = [*mapping.values(), *(mapping.get(level, level) for level in levels)]
    return pd.Series(recoded).iloc[len(mapping) :]


def to_datetime(values: Any, *, format: str | None = None) -> Any:
    if format in (None, "mixed"):
        raise InputError("pd.to_datetime would guess anew in each chunk; give format='%Y-%m-%d'")
    return per_level(lambda levels: pd.to_datetime(levels.astype(str), format=format), values)


def accessor(family: str, name: str, values: Any, *fixed: Any, **options: Any) -> Any:
    """`values.str.name(...)`, or `values.dt.name` with or without a call."""

    def get(series: pd.Series) -> Any:
        found = getattr(getattr(series, family), name)
        return found(*fixed, **options) if callable(found) else found

    if kind_of(values) != {"str": "text", "dt": "time"}[family]:
        raise InputError(f".{family} does not apply to a {kind_of(values)} column")
    if family == "str":
        return per_level(get, values)
    if any(option in ("infer", "NaT") for option in (*fixed, *options.values())):
        raise InputError("'infer' and 'NaT' do not work row by row; convert the column first")
    if is_zoned(values) and name != "tz_convert":
        require_known_zone(values.tz)
        if name == "to_period":  # a period has no zone, and pandas warns of dropping it
            values = values.tz_localize(None)
    return upcast(get(pd.Series(values)))
