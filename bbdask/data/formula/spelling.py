"""Column names as people write them, and plain aliases that a parser cannot trip over."""

import ast
import keyword
import re
import unicodedata
from dataclasses import dataclass, field

from bbdask.data.columns import Schema
from bbdask.errors import InputError, unknown_column

_LETTER = r"(?:\w|[^\x00-\x7f\s])"  # \w alone leaves out combining accents
_PIECE = re.compile(
    r"""(?P<string>[rR]?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"))"""
    r"|`(?P<quoted>[^`]*)`"
    rf"|(?P<word>(?<![.)\]`]){_LETTER}+(?:\.{_LETTER}*)*)"
    r"|\w+"
)
_ALIAS = re.compile(r"_bbdask\d+_")
_TEXT_ALIAS = re.compile(r"'_bbdask\d+_'")
_SYNTAX = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}


def written(name: str) -> str:
    """A column's name as an expression must have it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def find_column(name: str, schema: Schema) -> str | None:
    """The column of this name, or else the only one that differs just in its Unicode form."""
    if name in schema:
        return name
    for form in ("NFC", "NFKC"):
        folded = unicodedata.normalize(form, name)
        alike = [column for column in schema if unicodedata.normalize(form, column) == folded]
        if len(alike) == 1:
            return alike[0]
    return None


def _is_plain(name: str) -> bool:
    # formulaic calls the fitted part of an endogenous d "d_hat".
    reserved = keyword.iskeyword(name) or name.endswith("_hat") or _ALIAS.search(name)
    return name.isascii() and name.isidentifier() and not reserved


@dataclass
class Aliases:
    """Swaps awkward names and strings for aliases before parsing, and back for labels."""

    schema: Schema
    text: str = ""
    _aliases: dict[str, str] = field(default_factory=dict)
    _columns: dict[str, str] = field(default_factory=dict)
    _shown: dict[str, str] = field(default_factory=dict)

    def protect(self, text: str) -> str:
        self.text = text
        return _PIECE.sub(self._protected, text)

    def alias(self, column: str, shown: str | None = None) -> str:
        shown = shown or written(column)
        if shown == column and _is_plain(column):
            return column
        alias = self._new_alias(shown, "{}")
        self._columns[alias] = column
        return alias

    def _new_alias(self, shown: str, form: str) -> str:
        alias = self._aliases.setdefault(shown, form.format(f"_bbdask{len(self._aliases)}_"))
        self._shown[alias] = shown
        return alias

    def column(self, name: str, *, quoted: bool = False) -> str:
        """The column that a name stands for; outside quotes it may be an alias."""
        found = (None if quoted else self._columns.get(name)) or find_column(name, self.schema)
        if found is None:
            raise InputError(f"{unknown_column(name, self.schema)}{self.backtick_hint()}")
        return found

    def source(self, expression: str) -> str:
        """An expression with its strings put back."""
        return _TEXT_ALIAS.sub(lambda match: self._shown.get(match[0], match[0]), expression)

    def shown(self, expression: str) -> str:
        """An expression with its strings and names put back."""
        return _ALIAS.sub(
            lambda match: self._shown.get(match[0], match[0]), self.source(expression)
        )

    def backtick_hint(self) -> str:
        bare = unicodedata.normalize("NFC", re.sub(r"`[^`]*`|Q\(.*?\)", " ", self.text))
        forgotten = [
            column
            for column in self.schema
            if not column.isidentifier()
            and re.search(rf"(?<!\w){re.escape(unicodedata.normalize('NFC', column))}(?!\w)", bare)
            and not re.fullmatch(r"[^\W\d][\w.]*|\W*", column)
        ]
        return f" (write `{max(forgotten, key=len)}` in backticks)" if forgotten else ""

    def _protected(self, match: re.Match[str]) -> str:
        following = match.string[match.end() :].lstrip()[:1]
        if match["string"]:
            return self._new_alias(repr(ast.literal_eval(match["string"])), "'{}'")
        if match["quoted"] is not None:
            column = self.column(match["quoted"], quoted=True)
            return f" {self.alias(column, f'`{column}`')}{'' if following == '.' else ' '}"
        word = match["word"]
        if not word or word in _SYNTAX or re.fullmatch(r"[0-9][0-9._]*([eE][0-9]*)?", word):
            return match[0]
        # A name may hold dots, as R's often do, and may be followed by a method.
        parts = word.split(".")
        for count in range(len(parts) - (following == "("), 0, -1):
            name = ".".join(parts[:count])
            if not _is_plain(name) and (found := find_column(name, self.schema)):
                return ".".join([self.alias(found, found), *parts[count:]])
        return word if word.isascii() else self.column(word)
