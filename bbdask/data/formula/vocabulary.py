"""All that an expression may call. Whatever is not listed might look beyond its own row."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, ContrastsRegistry

from bbdask.data.formula import operations as ops
from bbdask.data.formula import transforms
from bbdask.errors import InputError

OPERATORS = {syntax: ufunc for ufunc, syntax, _, _ in ops.SPELLINGS if syntax}

# A method is listed as ".name", and takes its object as the first argument.
UFUNCS: dict[str, np.ufunc] = {
    prefix + name: ufunc
    for name, ufunc in vars(np).items()
    if isinstance(ufunc, np.ufunc) and ufunc.nout == 1 and ufunc.signature is None
    if name not in ("isnan", "isnat")
    for prefix in ("", "np.")
} | {method: ufunc for ufunc, _, method, _ in ops.SPELLINGS if method}

# Any argument of these may be a column.
ROW_WISE: dict[str, Callable[..., Any]] = {
    "np.where": ops.where,
    "np.select": ops.select,
    "np.clip": ops.numpy_clip,
    ".clip": ops.clip,
    ".where": ops.keep_where,
    ".mask": ops.mask,
    ".between": ops.between,
}

_TEXT_METHODS = """capitalize casefold contains count endswith find fullmatch get isalpha isdigit
    len lower lstrip match removeprefix removesuffix replace rstrip slice startswith strip title
    upper zfill"""
_TIME_METHODS = """ceil day_name floor month_name normalize round strftime to_period total_seconds
    tz_convert tz_localize"""
_TIME_PROPERTIES = """date day day_of_week day_of_year dayofweek dayofyear days days_in_month hour
    is_leap_year is_month_end is_month_start is_quarter_end is_quarter_start is_year_end
    is_year_start minute month quarter second seconds weekday year"""

PROPERTIES: dict[str, Callable[..., Any]] = {
    f".dt.{name}": partial(ops.accessor, "dt", name) for name in _TIME_PROPERTIES.split()
}

_ROUNDING = ("round", "np.round", "np.around", ".round")

# Only the first argument of these may be a column.
ONE_COLUMN: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_ROUNDING, partial(ops.on_numbers, np.round)),
    "np.digitize": partial(ops.on_numbers, np.digitize),
    "np.interp": partial(ops.on_numbers, np.interp),
    "np.isin": ops.isin,
    ".isin": ops.isin,
    ".astype": ops.astype,
    ".map": partial(ops.recode, keep_others=False),
    ".replace": partial(ops.recode, keep_others=True),
    "pd.cut": ops.cut,
    "pd.to_datetime": ops.to_datetime,
    **{f".str.{name}": partial(ops.accessor, "str", name) for name in _TEXT_METHODS.split()},
    **{f".dt.{name}": partial(ops.accessor, "dt", name) for name in _TIME_METHODS.split()},
}

# The results of these jump at certain values, so a float32's last bit matters to them.
STEPWISE = {
    *ops.COMPARISONS,
    *(np.floor, np.ceil, np.trunc, np.rint, np.sign, np.heaviside),
    *(np.floor_divide, np.remainder, np.fmod),
    *_ROUNDING,
    *("np.digitize", "pd.cut", "np.isin", ".isin", ".between", ".astype", ".map", ".replace"),
}

# These take their state from the whole table.
STATEFUL: dict[str, Callable[..., transforms.Transform]] = {
    "center": transforms.center,
    "scale": transforms.Scale,
    "standardize": transforms.standardize,
    "poly": transforms.Poly,
    "bs": transforms.BSpline,
    "cr": transforms.CubicSpline,
    "cs": transforms.CubicSpline,
    "cc": partial(transforms.CubicSpline, cyclic=True),
}

CONTRASTS: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},  # type: ignore[dict-item]
    **{
        f"contr.{name}": contrast
        for name, contrast in vars(ContrastsRegistry).items()
        if not name.startswith("_")
    },
}

# No argument of these may be a column.
CONSTRUCTORS: dict[str, Callable[..., Any]] = {
    **CONTRASTS,
    "range": range,
    "list": list,
    "float": float,
    "np.array": np.array,
    "np.arange": np.arange,
    "np.linspace": np.linspace,
    "np.datetime64": pd.Timestamp,
    "np.timedelta64": pd.Timedelta,
    "pd.Timestamp": pd.Timestamp,
    "pd.Timedelta": pd.Timedelta,
}

CONSTANTS: dict[str, Any] = {
    **CONTRASTS,
    **{kind.__name__: kind for kind in (int, float, bool, str)},
    **{
        f"np.{name}": getattr(np, name)
        for name in ("pi", "e", "inf", "nan", "int8", "int32", "int64", "float32", "float64")
    },
}

_ADVICE = {
    "mean average std var": "use center(x) or scale(x), or write the number itself",
    "min max amin amax": "write the number itself; np.minimum(a, b) and np.maximum(a, b) work",
    "median quantile percentile sum": "work that number out first and write it in the formula",
    "qcut": "use pd.cut(x, [...]) with the edges written out",
    "isna isnull notna notnull isnan isnat fillna nan_to_num dropna": (
        "rows with a missing value are dropped first, so fill or flag them in the data"
    ),
    "factor Categorical": "use C(x)",
    "c": "write a list as [1, 2]",
    "inlist": "use x.isin([1, 2])",
    "inrange": "use x.between(1, 2)",
    "int float str bool": "use x.astype(...)",
    "ifelse cond": "use np.where(condition, a, b)",
    "offset": "add it as a term of its own, as in y ~ x + offset(log(t))",
    "ln": "use log(x)",
    "exp10": "use I(10 ** x)",
    "ns": "use cr(x, df=..., constraints='center')",
}


def refusal(name: str) -> InputError:
    """The error for a function, method or attribute that is not listed here."""
    last = name.rpartition(".")[2]
    advice = next(
        (advice for names, advice in _ADVICE.items() if last in names.split()),
        "compute it as a column of the data first",
    )
    return InputError(
        f"{name} is not one of the operations known to work row by row, and a formula must mean "
        f"the same in every chunk of rows; {advice}"
    )
