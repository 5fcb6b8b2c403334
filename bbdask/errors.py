"""The errors and the warning that bbdask raises on purpose."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from inspect import currentframe
from pathlib import Path
from types import ModuleType

_MARK = "\ufdd0"  # a code point that Unicode keeps out of all text


def option(name: str, value: object = ...) -> str:
    """An option as a message names it, marked so that the command line can show its flag.

    >>> error = InputError(f"say {option('decimal', ',')}, or name the {option('columns=')}")
    >>> str(error), message_of(error).parts[1::2]
    ("say decimal=',', or name the columns=", ["decimal=','", 'columns='])
    """
    return _MARK + (name if value is ... else f"{name}={value!r}") + _MARK


class Message(str):
    """Text for the user that knows which options it names. `marked` goes into other messages."""

    marked: str

    def __new__(cls, text: str) -> "Message":
        message = super().__new__(cls, text.replace(_MARK, ""))
        message.marked = getattr(text, "marked", text)
        return message

    @classmethod
    def from_parts(cls, parts: Iterable[str]) -> "Message":
        return cls(_MARK.join(parts))

    @property
    def parts(self) -> list[str]:
        """Plain text and options by turns, starting and ending with text."""
        return self.marked.split(_MARK)


def message_of(error: BaseException) -> Message:
    """An error's or a warning's message, with the options that it names."""
    ours = isinstance(error, BBDaskError | BBDaskWarning) and error.args
    return Message(error.args[0] if ours else str(error))


class BBDaskError(Exception):
    """The base of every error that bbdask raises on purpose."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(Message(arg) if isinstance(arg, str) else arg for arg in args))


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
    warnings.warn(BBDaskWarning(Message(message)), stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def did_you_mean(given: object, known: Iterable[object]) -> str:
    """A question that names the nearest known value, ignoring case; empty if none is near."""
    by_case = {str(value).strip().casefold(): value for value in known}
    nearest = difflib.get_close_matches(str(given).casefold(), by_case, n=1)
    return f"did you mean {by_case[nearest[0]]!r}?" if nearest else ""


def unknown_column(name: str, known: Iterable[str]) -> InputError:
    """The error for a column that is not there, with the nearest one that is."""
    columns = list(known)
    hint = did_you_mean(name, columns) or f"its columns are {listing(columns, 12)}"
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
