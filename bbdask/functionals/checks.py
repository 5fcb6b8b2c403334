"""Checks of the arguments that functionals share."""

from collections.abc import Iterable
from typing import Any

from bbdask.errors import InputError, InputTypeError, listing, option


def text(value: Any, argument: str) -> str:
    if not isinstance(value, str):
        raise InputTypeError(f"{argument} must be a string, not {type(value).__name__}")
    return value


def optional_text(value: Any, name: str) -> str | None:
    return None if value is None else text(value, option(name))


def function(value: Any, argument: str) -> Any:
    if not callable(value):
        raise InputTypeError(f"{argument} must be a function, not {type(value).__name__}")
    return value


def name_list(values: str | Iterable[str] | None, argument: str) -> tuple[str, ...] | None:
    """Distinct names as a tuple. One string is one name."""
    if values is None:
        return None
    listed = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
    names = tuple(text(value, f"each of {argument}") for value in listed)
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{argument} has {listing(sorted(repeated))} more than once")
    return names


def term_names(given: tuple[str, ...] | None, count: int) -> tuple[str, ...]:
    """The user's names for `count` values, or default ones."""
    if given is None:
        return ("value",) if count == 1 else tuple(f"value_{i}" for i in range(count))
    if len(given) != count:
        raise InputError(f"names has {len(given)} entries, but there are {count} values")
    return given
