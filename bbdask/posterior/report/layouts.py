"""A report's cells as text, Markdown, HTML and LaTeX. Whatever a user wrote stays plain text."""

import re
import textwrap
import unicodedata
from collections.abc import Callable
from html import escape

from bbdask.posterior.report.grid import Grid, Row

# Control characters, line breaks, marks that turn the line around, and halves of characters.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# With those of the common dialects: formulas, citations, emoji, links and curled quotes.
_MARKDOWN = re.compile(r"""[\\`*_{}\[\]<>|&$#~^@:"']|(?<=[-=+])[-=+]|(?<=\.)\.|(?<=www)\.""")
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    # At the start of a row, these would be read as arguments of the \\ before them.
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",  # the default text font has no straight one
}


def as_text(grid: Grid) -> str:
    sections = _aligned(grid, _printable, str)
    head, body, foot = (["  ".join(row).rstrip() for row in rows] for rows in sections)
    width = _width("  ".join(sections[0][0]))
    notes = [textwrap.fill(_printable(note), max(width, 80)) for note in grid.notes]
    rule = "-" * width
    return "\n".join([*head, rule, *body, rule, *foot, rule, *notes])


def as_markdown(grid: Grid) -> str:
    (head,), body, foot = _aligned(grid, _markdown, str)
    dashes = ["-" * (_width(cell) - 1) for cell in head]
    rule = [f":{line}" if at < grid.stubs else f"{line}:" for at, line in enumerate(dashes)]
    rows = [f"| {' | '.join(row)} |" for row in (head, rule, *body, *foot)]
    return "\n".join([*rows, "", *map(_markdown, grid.notes)])


def as_latex(grid: Grid) -> str:
    head, body, foot = (
        [" & ".join(row) + r" \\" for row in rows] for rows in _aligned(grid, _latex, _latex_number)
    )
    alignment = "l" * grid.stubs + "c" * (len(grid.head) - grid.stubs)
    rows = [r"\toprule", *head, r"\midrule", *body, r"\midrule", *foot, r"\bottomrule"]
    notes = "\n".join(map(_latex, grid.notes))
    table = [rf"\begin{{tabular}}{{{alignment}}}", *rows, r"\end{tabular}"]
    return "\n".join([*table, rf"\par\smallskip{{\footnotesize {notes}\par}}"])


def as_html(grid: Grid) -> str:
    def line(row: Row, scope: str) -> str:
        cells = []
        for at, text in enumerate(row):
            is_stub = at < grid.stubs
            tag = "th" if text and (is_stub or scope == "col") else "td"
            scoped = f' scope="{scope}"' if tag == "th" else ""
            style = f"text-align: {'left' if is_stub else 'right'}"
            cells.append(f'<{tag}{scoped} style="{style}">{_html(text)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    return "\n".join(
        [
            # The classes keep MathJax from reading a pair of dollar signs as a formula.
            '<div class="bbdask-report tex2jax_ignore mathjax_ignore">',
            "<table>",
            *["<thead>", line(grid.head, "col"), "</thead>"],
            *["<tbody>", *(line(row, "row") for row in grid.body), "</tbody>"],
            *["<tfoot>", *(line(row, "row") for row in grid.foot), "</tfoot>"],
            "</table>",
            f"<p>{'<br>'.join(map(_html, grid.notes))}</p>",
            "</div>",
        ]
    )


def _aligned(
    grid: Grid, text: Callable[[str], str], number: Callable[[str], str]
) -> list[list[Row]]:
    """The head, body and foot, with each cell written out and padded to its column's width."""
    stubs = grid.stubs
    sections = [
        [list(map(text, grid.head))],
        [[*map(text, row[:stubs]), *map(number, row[stubs:])] for row in grid.body],
        [list(map(text, row)) for row in grid.foot],
    ]
    columns = zip(*(row for rows in sections for row in rows), strict=True)
    widths = [max(3, *map(_width, column)) for column in columns]

    def padded(at: int, cell: str) -> str:
        gap = " " * (widths[at] - _width(cell))
        return cell + gap if at < stubs else gap + cell

    return [[[padded(*cell) for cell in enumerate(row)] for row in rows] for rows in sections]


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    spacing = (char for char in text if unicodedata.category(char) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in spacing)


def _printable(text: str) -> str:
    """Spell out what would break a row, so that labels that differ still look different."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _printable(text))


def _html(text: str) -> str:
    # Quarto and R Markdown read the text inside HTML as Markdown.
    return re.sub(r"[\\`*_\[\]$~^@]", lambda found: f"&#{ord(found[0])};", escape(_printable(text)))


def _latex(text: str) -> str:
    # pdfLaTeX knows accented letters only in their composed form.
    escaped = unicodedata.normalize("NFC", _printable(text)).translate(str.maketrans(_LATEX))
    return re.sub(r"([-,])(?=\1)", r"\1\\kern0pt", escaped)  # or two would join as one sign


def _latex_number(cell: str) -> str:
    def as_formula(found: re.Match[str]) -> str:
        power = rf"\times10^{{{int(found[2])}}}" if found[2] else ""
        return f"${found[1]}{power}$"

    return re.sub(r"(-?[\d.]+)(?:e([-+]\d+))?", as_formula, cell)
