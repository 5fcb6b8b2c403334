"""What people bring to a formula from R and Stata, refused with the spelling to use here."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from bbdask.data.formula.spelling import Aliases
from bbdask.errors import InputError

_TOKEN = re.compile(r"%[^%\s()]{0,2}%|&&|\|\||##|[~=!<>]=|<>|=>|=<|[\w.]+|\S")
_COMPARISONS = {"==", "!=", "<", "<=", ">", ">="}
# These mean nothing here, in a call or outside one.
_OPERATORS = {
    "%%": "for a remainder, write I(a % b)",
    "%/%": "for whole division, write I(a // b)",
    "%*%": "for a product, write a:b or I(a * b)",
    "!": "for 'not', write I(~flag) or I(~(a > 0)), and for a number I(x == 0)",
    "&&": "for 'and', write I((a > 0) & (b > 0))",
    "||": "for 'or', write I((a > 0) | (b > 0)); for random effects, use Mixed",
    "~=": "for 'not equal', write I(a != b)",
    "<>": "for 'not equal', write I(a != b)",
    "=>": "write I(a >= b)",
    "=<": "write I(a <= b)",
    "#": "for an interaction, write a:b or C(g):x, and for a square I(x**2)",
    "##": "for terms and their interaction, write a * b or C(g) * x, and for a square x + I(x**2)",
}
# Stata's operators on a variable, as in i.region and L2.gdp.
_PREFIXES = {
    r"i|i?bn": "for a factor, write C({0})",
    r"i?b\d+": "for a factor with that base level, write C({0}, contr.treatment({1}))",
    r"i?\d+": "for one level's dummy, write I({0} == {1})",
    r"c": "a number needs no mark, so write {0}, and I({0}**2) for its square",
    r"(?i:[lfds]\d*)+": (
        "lags, leads and differences look beyond their row, so compute the column first, as with "
        "data.groupby(id)['{0}'].shift()"
    ),
}


@dataclass
class _Bracket:
    """An open bracket: the name before it, and the tokens of its current argument."""

    function: str
    in_expression: bool
    tokens: list[str] = field(default_factory=list)


def refuse_other_dialects(protected: str, aliases: Aliases) -> None:
    """Check a formula whose strings and awkward names have been swapped for aliases."""
    for written, advice in _foreign_syntax(_TOKEN.findall(protected), aliases):
        raise InputError(
            f"cannot read {aliases.shown(written)!r} in the formula {aliases.text!r}: "
            f"{advice}{aliases.backtick_hint()}"
        )


def _foreign_syntax(tokens: list[str], aliases: Aliases) -> Iterator[tuple[str, str]]:
    brackets = [_Bracket("", False)]
    for before, token, after in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
        inner = brackets[-1]
        if token in _OPERATORS:
            yield token, _OPERATORS[token]
        # Outside a call, %in% nests terms, as it does in R.
        elif token == "%in%" and (inner.in_expression or after in ("c", "[")):
            yield token, "for membership, write x.isin([1, 2])"
        elif token == "=" and inner.in_expression and not _names_an_option(inner):
            yield token, "for 'equal', write =="
        elif inner.in_expression and _lacks_brackets(token, inner.tokens):
            yield (
                "&" if "&" in (token, *inner.tokens) else "|",
                "it binds more tightly than a comparison, so write one comparison in each bracket, "
                "as in (a > 1) & (b < 2); to test bits, write (k & 1) == 1",
            )
        elif after != "(" and (advice := _prefix_advice(token, aliases)):
            yield token, advice

        if token in ("(", "[", "{"):
            function = before if token == "(" and re.fullmatch(r"[\w.]+", before) else ""
            brackets.append(
                _Bracket(function, inner.in_expression or token == "{" or bool(function))
            )
        elif token in (")", "]", "}") and len(brackets) > 1:
            brackets.pop()
        else:
            inner.tokens = [] if token == "," else [*inner.tokens, token]


def _names_an_option(bracket: _Bracket) -> bool:
    takes_options = bracket.function not in ("", "I", "np.where", "ifelse", "cond")
    return takes_options and len(bracket.tokens) == 1


def _lacks_brackets(token: str, earlier: list[str]) -> bool:
    """Whether the token puts a comparison side by side with & or |."""
    if token in _COMPARISONS:
        return "&" in earlier or "|" in earlier
    return token in ("&", "|") and not _COMPARISONS.isdisjoint(earlier)


def _prefix_advice(token: str, aliases: Aliases) -> str | None:
    prefix, _, name = token.partition(".")
    if name in aliases.schema and not re.fullmatch(r"[\d.]+([eE]\d*)?", token):
        for pattern, advice in _PREFIXES.items():
            if re.fullmatch(pattern, prefix):
                return advice.format(name, prefix.lstrip("ib"))
    return None
