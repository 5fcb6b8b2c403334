"""The methods' options: their types, and the checks that they pass once, at the door."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, TypedDict

import numpy as np

from bbdask.errors import InputError, InputTypeError, listing, option
from bbdask.methods.setup.prior import DirichletProcess

MAX_DRAWS = 10**7


class RowOptions(TypedDict, total=False):
    """The options that change the rows and their weights."""

    cluster: str | None
    weights: str | None
    counts: str | None
    strata: str | None
    by: str | Sequence[str] | None
    where: str | None
    prior: DirichletProcess | None


class RunOptions(RowOptions, total=False):
    """The options of every method."""

    draws: int | None
    seed: int | None
    missing: Literal["drop", "raise"]
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None


class SizeOptions(TypedDict, total=False):
    """The options that cut a table into subsets."""

    subset_size: float | None
    gamma: float | None
    shuffled: bool


class SubsetOptions(RunOptions, SizeOptions, total=False):
    """The options of the methods that resample subsets."""

    budget: float | None
    coverage: float | None
    tolerance: float | None
    center: Literal["pooled", "average"]
    rare: Literal["keep", "ignore"]


def _whole(least: int, most: float, name: str, value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # as in subset_size=1e5
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be {limit}, not {value}")
    return int(value)


def _positive(most: float, name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}")
    if not (0 < float(value) <= most and math.isfinite(value)):
        limit = "finite" if most == math.inf else f"at most {most:g}"
        raise InputError(f"{name} must be above 0 and {limit}, not {value}")
    return float(value)


def _choice(allowed: Sequence[str], name: str, value: Any) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {listing(allowed)}, not {value!r}")
    return value


def _blocks(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value != "rows":
        raise InputError(f"{name} must be a whole number or 'rows', not {value!r}")
    return value if isinstance(value, str) else _whole(1, math.inf, name, value)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _column(name: str, value: Any) -> str:
    if not isinstance(value, str):
        kind = type(value).__name__
        raise InputTypeError(f"{name} names a column, so it must be a string, not {kind}")
    return value


def _columns(name: str, value: Any) -> str | tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return _column(name, value)
    names = tuple(_column(name, one) for one in value)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{name} must name at least one column, and each once, not {value!r}")
    return names if len(names) > 1 else names[0]


def _condition(name: str, value: Any) -> str:
    if not isinstance(value, str):
        kind = type(value).__name__
        raise InputTypeError(f"{name} takes a condition as text, such as 'age >= 18', not {kind}")
    return value


def _tolerance(name: str, value: Any) -> float:
    if (tolerance := _positive(1, name, value)) < 0.001:
        raise InputError(f"{name} must be at least 0.001 (about 10⁶ draws), not {value}")
    return tolerance


def _prior(name: str, value: Any) -> DirichletProcess:
    if not isinstance(value, DirichletProcess):
        raise InputTypeError(f"prior must be a bb.DirichletProcess, not {type(value).__name__}")
    return value


def _folder(name: str, value: Any) -> str:
    path = str(value) if isinstance(value, str | os.PathLike) else ""
    if not path or "://" in path:
        raise InputTypeError(f"{name} must be a local path, not {value!r}")
    return os.path.abspath(os.path.expanduser(path))


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("cluster", "weights", "counts", "strata"), _column),
    **dict.fromkeys(("shuffled", "progress", "compute"), _flag),
    **dict.fromkeys(("gamma", "coverage"), partial(_positive, 1)),
    "by": _columns,
    "where": _condition,
    "prior": _prior,
    "blocks": _blocks,
    "checkpoint": _folder,
    "tolerance": _tolerance,
    "budget": lambda name, value: _positive(math.inf, f"{name} (in seconds)", value),
    "draws": partial(_whole, 1, MAX_DRAWS),
    "seed": partial(_whole, 0, 2**64 - 1),
    "subset_size": partial(_whole, 2, math.inf),
    "buckets": partial(_whole, 16, 2**20),
    "subsets": partial(_whole, 1, math.inf),
    "missing": partial(_choice, ("drop", "raise")),
    "center": partial(_choice, ("pooled", "average")),
    "rare": partial(_choice, ("keep", "ignore")),
    "cov": partial(_choice, ("sandwich", "model")),
}


def checked(name: str, value: Any) -> Any:
    """An option's value in its plain form, or an error. A method checks any others itself."""
    return _CHECKS[name](option(name), value) if name in _CHECKS else value


def max_draws_for(tolerance: float) -> int:
    """Where to give up on a tolerance: twenty times the draws that a normal posterior needs."""
    return min(MAX_DRAWS, max(2000, int(10 / tolerance**2)))
