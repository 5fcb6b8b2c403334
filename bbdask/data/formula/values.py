"""The forms that values take inside a formula: wide NumPy arrays, and categoricals for text.

Times with a zone are pandas arrays. Floats stay narrow where they decide a row's side or level.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Kind
from bbdask.data.precision import as_decimals, is_narrow
from bbdask.errors import InputError, listing

_TRUTH = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}


def unmasked(values: Any) -> Any:
    """A pandas masked array as a NumPy one; anything else as it is."""
    dtype = getattr(values.dtype, "numpy_dtype", None)
    if dtype is None or dtype.kind not in "biuf":
        return values
    return values.astype(float).to_numpy(float) if values.isna().any() else values.to_numpy(dtype)


def is_zoned(value: Any) -> bool:
    """Whether this is a time with a zone, or an array of them."""
    return getattr(value, "tz", None) is not None


def upcast(values: Any) -> Any:
    """Any array as float64, 64-bit integers, booleans, times (zoned or not) or a categorical."""
    if isinstance(values, pd.Series):
        values = values.infer_objects()
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if is_zoned(values):
        return values
    values = unmasked(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biufmM":
        text = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
        if text.codes.min(initial=0) < 0:
            raise InputError("some rows come out without a value")
        return text
    if values.dtype.kind == "f":
        return values.astype(np.float64, copy=False)
    if values.dtype.kind == "i" or (values.dtype.kind == "u" and values.max(initial=0) < 2**63):
        return values.astype(np.int64, copy=False)
    return values


def kind_of(value: Any) -> Kind:
    """The kind of an array or of a single value."""
    if isinstance(value, pd.Categorical | str):
        return "text"
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.arrays.DatetimeArray):
        return "time"
    if not isinstance(value, np.ndarray | np.generic | int | float):
        return "other"
    code = np.asarray(value).dtype.kind
    return "boolean" if code == "b" else "time" if code in "mM" else "number"


def distinct(values: Any) -> tuple[np.ndarray, list[Any]]:
    """Each row's position in a list of values. The list may hold some that no row has."""
    if isinstance(values, pd.Categorical) and len(values.categories) <= len(values):
        return values.codes, values.categories.tolist()
    codes, uniques = pd.factorize(values, use_na_sentinel=False)
    if is_narrow(values):
        uniques = as_decimals(uniques, values.dtype)
    return codes, (pd.Index(uniques) if kind_of(values) == "time" else uniques).tolist()


def occurring(values: Any) -> list[Any]:
    codes, listed = distinct(values)
    return [listed[code] for code in np.flatnonzero(np.bincount(codes))]


def per_level(function: Callable[[pd.Series], Any], values: Any) -> Any:
    """Apply a row-wise function of a Series once to each value that occurs."""
    codes, uniques = pd.factorize(values, use_na_sentinel=False)
    if isinstance(uniques, pd.Categorical):
        uniques = uniques.categories.take(uniques.codes)
        uniques = uniques if len(uniques) else uniques.astype(str)
    return upcast(function(pd.Series(uniques)))[codes]


def as_number(value: Any, name: str = "column") -> Any:
    """An array or a single value as numbers: booleans and yes/no text are 0 and 1."""
    kind = kind_of(value)
    if kind == "number":
        return upcast(value) if np.ndim(value) and value.dtype.kind in "iu" else value
    if kind == "boolean":
        return np.asarray(value, np.int64)
    if kind == "time":
        raise InputError(time_is_no_number(name))
    if not isinstance(value, pd.Categorical):
        raise InputError(f"{value!r} stands where one number or a column of numbers is needed")
    codes, listed = distinct(value)
    truth = [_TRUTH.get(str(level).strip().casefold(), -1) for level in listed]
    numbers = np.array(truth, np.int64)[codes]
    if numbers.min(initial=0) < 0:
        levels = occurring(value)
        odd = (level for level in levels if str(level).strip().casefold() not in _TRUTH)
        examples = " or ".join(f"I({name} == {level!r})" for level in islice(odd, 2))
        advice = f"in a formula, {examples} is 1 for that value and 0 for the rest"
        raise InputError(
            f"a number is needed, but this is text ({listing(levels, 4)}), and only yes/no, y/n "
            f"and true/false are read as 1/0; {stray_word_hint(levels) or advice}"
        )
    return numbers


def as_float(value: Any) -> np.ndarray:
    return np.asarray(as_number(value), np.float64)


def time_is_no_number(name: str) -> str:
    return (
        f"a time is not a number; in a formula, write {name}.dt.year, C({name}.dt.month) or "
        f"I(({name} - pd.Timestamp('2020-01-01')).dt.days) for a date, and "
        f"{name}.dt.total_seconds() for a duration"
    )


def stray_word_hint(levels: Iterable[Any]) -> str:
    """Advice for text that is mostly numbers, and nothing for other text."""
    texts = pd.Series([level for level in levels if isinstance(level, str)], dtype=object)
    words = texts[pd.to_numeric(texts, errors="coerce").isna()]
    if len(texts) < 3 or 2 * len(words) >= len(texts):
        return ""
    if words.empty:
        return "it looks like numbers held as text, so convert the column to numbers"
    return (
        f"it is mostly numbers, but {listing(words, 3)} made it text, so mark that as missing "
        "and convert the column to numbers"
    )


def require_finite(values: np.ndarray, name: str) -> None:
    """Refuse a column of floats that holds ±inf or NaN."""
    finite = np.isfinite(values)
    if not finite.all():
        raise InputError(
            f"column {name!r} holds {values[finite.argmin()]}, which is not a finite number; "
            "remove those rows or correct them"
        )
