"""The library's messages name Python options. Here they become the flags that set them."""

import ast
import re
import shlex
from typing import Any

from bbdask.cli import parser

_OPTIONS = {*parser.OF_MODELS, *parser.OF_METHODS, *parser.OF_TABLES, *parser.OF_TEXT, "overwrite"}
_PHRASES = {
    "terms= and groups=": "--plot-terms and --plot-groups",
    "dask.config.set({'bbdask.scratch': FOLDER})": "--scratch FOLDER",
    "open it with bb.table": "use it as it is",
    "bb.shuffle": "'bbdask shuffle'",
    "Posterior.save": "'bbdask fit --save'",
    "NaN in .draws and ": "",
}
_TEXT = r"""(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")"""
_INSIDE = rf"""(?:{_TEXT}|[^'"{{}}\n])*?"""
_VALUE = rf"{_TEXT}|\[{_INSIDE}\]|\{{{_INSIDE}\}}|True|False|-?\d+(?:[.,]\d+)*"
# Quoted text is the user's own, and is matched only to be passed over.
_PIECE = re.compile(
    rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    rf"|(?<!\w){_TEXT}"
    rf"|(?<![\w(/.-])(?P<option>{'|'.join(sorted(_OPTIONS))})\b(?P<sign>=(?P<value>{_VALUE})?)?"
)


def in_flags(message: str, by: str | None = None) -> str:
    """Reword a message. `by` names a column whose groups it may write as `column=value`.

    Examples
    --------
    >>> in_flags("column 'header=1' is doubtful; say decimal=',' or types={'x': 'text'}")
    "column 'header=1' is doubtful; say --decimal , or --types x=text"
    """

    def reworded(found: re.Match[str]) -> str:
        option = found["option"]
        if option is None or option == by:
            return _PHRASES.get(found["phrase"], found[0])
        if found["value"]:
            return _setting(option, found["value"])
        # Without a sign or an underscore, "draws" or "seed" is mostly a plain word.
        leads = found.start() == 0 and message.startswith((" must", " (in"), found.end())
        return parser.flag(option) if found["sign"] or "_" in option or leads else option

    return _PIECE.sub(reworded, message)


def _setting(option: str, written: str) -> str:
    flag = parser.flag(option)
    try:
        value: Any = ast.literal_eval(written) if written[0] in "'\"[{TF" else written
    except (ValueError, SyntaxError):
        return f"{flag} {written}"
    match value:
        case bool():
            return flag if value else f"--no-{flag[2:]}"
        case dict() if option == "types":
            return shlex.join([flag, *(f"{column}={kind}" for column, kind in value.items())])
        case dict():
            return " ".join(shlex.join(["--missing-in", c, *map(str, v)]) for c, v in value.items())
        case list():
            return _several(flag, [str(item) for item in value])
    return shlex.join([flag, str(value)])


def _several(flag: str, values: list[str]) -> str:
    """A value that looks like a flag has to be joined to a flag of its own."""
    dashed = [value for value in values if re.match(r"-(?!\d*\.?\d+$).", value)]
    plain = [value for value in values if value not in dashed]
    return shlex.join([flag, *plain, *(f"{flag}={value}" for value in dashed)])
