"""The errors and the warning that bbdask raises on purpose."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from inspect import currentframe
from pathlib import Path
from types import ModuleType


class BBDaskError(Exception):
    """The base of every error that bbdask raises on purpose."""


class InputError(BBDaskError, ValueError):
    """The data or an option has a value that cannot work."""


class InputTypeError(BBDaskError, TypeError):
    """An argument is of the wrong kind."""


class FitError(InputError):
    """These rows cannot be fitted. Other subsets or groups may still be."""


class StorageError(BBDaskError, OSError):
    """A file or store is absent, damaged, in the way, or cannot be written."""


class MissingExtraError(BBDaskError, ImportError):
    """An optional dependency is not installed."""


class BBDaskWarning(UserWarning):
    """A result that needs a second look."""


def warn(message: str) -> None:
    """Issue a `BBDaskWarning` that points at the caller's own line."""
    package, frame, level = str(Path(__file__).parent), currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BBDaskWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown_column(name: str, known: Iterable[str]) -> InputError:
    """The error for a column that is not there, with the nearest one that is."""
    by_case = {column.casefold(): column for column in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    if nearest:
        hint = f"did you mean {by_case[nearest[0]]!r}?"
    else:
        hint = f"its columns are {listing(by_case.values(), 12)}"
    return InputError(f"column {name!r} is not in the data; {hint}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}; "
            f'in the bbdask checkout, run: pip install ".[{extra}]"'
        ) from error
