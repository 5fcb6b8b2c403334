"""The library's messages name Python options. Here they become the flags that set them."""

import ast
import re
import shlex
from contextlib import suppress
from typing import Any

from bbdask.cli import parser
from bbdask.errors import Message

OPTIONS = {*parser.OF_MODELS, *parser.OF_METHODS, *parser.OF_TABLES, *parser.OF_TEXT, "overwrite"}
PHRASES = {
    "terms= and groups=": "--plot-terms and --plot-groups",
    "Mixed(formula, groups=..., random=...)": "--mixed FORMULA --groups COLUMN --random TERMS",
    "dask.config.set({'bbdask.scratch': FOLDER})": "--scratch FOLDER",
    "open it with bb.table": "use it as it is",
    "bb.shuffle": "'bbdask shuffle'",
    "Posterior.save": "'bbdask fit --save'",
    "NaN in .draws and ": "",
}


def in_flags(message: str) -> str:
    """The message with its marked options as flags. Nothing else in it changes.

    >>> from bbdask.errors import option
    >>> in_flags(f"'header=1' is doubtful; say {option('types', {'x': 'text'})}")
    "'header=1' is doubtful; say --types x=text"
    """
    parts = Message(message).parts
    parts[1::2] = map(_as_flag, parts[1::2])
    return "".join(parts)


def _as_flag(option: str) -> str:
    """`name`, `name=` or `name=value` as it is typed in a shell."""
    name, _, written = option.partition("=")
    if name not in OPTIONS:
        return PHRASES.get(option, option)
    flag = parser.flag(name)
    match _literal(written):
        case bool(value):
            return flag if value else f"--no-{flag[2:]}"
        case str(value):
            return shlex.join([flag, value])
        case dict(kinds) if name == "types":
            return shlex.join([flag, *(f"{column}={kind}" for column, kind in kinds.items())])
        case dict(lists):
            return " ".join(shlex.join(["--missing-in", c, *map(str, v)]) for c, v in lists.items())
        case list(values):
            return _several(flag, list(map(str, values)))
    return f"{flag} {written}".rstrip()  # a number as it was written, or a placeholder


def _literal(written: str) -> Any:
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(written)


def _several(flag: str, values: list[str]) -> str:
    """A value that looks like a flag has to be joined to a flag of its own."""
    dashed = [value for value in values if re.match(r"-(?!\d*\.?\d+$).", value)]
    plain = [value for value in values if value not in dashed]
    return shlex.join([flag, *plain, *(f"{flag}={value}" for value in dashed)])
