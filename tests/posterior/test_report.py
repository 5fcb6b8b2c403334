import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import bbdask as bb
from bbdask.errors import BBDaskWarning, InputError, InputTypeError

MARKDOWN = MarkdownIt("commonmark", {"typographer": False}).enable(["table", "strikethrough"])
AWKWARD = [
    "a | b \\| c\\",
    "*x* _y_ `z` ~~w~~ ^v^",
    "<b>bold</b> &amp; <!--",
    "$5 and $6, 10% #1 {a}",
    "[link](there) ![x](y) \"q\" 'r' -- größe 東京",
]


class Page(HTMLParser):
    """The rows of a page's table, the text after it, and the tags that it uses."""

    def __init__(self, html):
        super().__init__()
        self.rows, self.notes, self.tags, self._inside = [], "", set(), None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
        self._inside = tag

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, text):
        if self._inside in ("td", "th"):
            self.rows[-1][-1] += text
        elif self._inside in ("p", "br"):
            self.notes += text


def rows_of(*posteriors, **options):
    return Page(bb.report(*posteriors, **options).to_html()).rows


@pytest.fixture
def exact(make, normal):
    """A posterior with just these means and sds."""

    def posterior(means, sds, **fields):
        return make(normal((200, np.size(means))), means, normal_sd=sds, **fields)

    return posterior


def test_the_layout(exact):
    first = exact([1.23456, -20.0], [0.0456, 3.21], terms=("x", "z"))
    second = exact(
        0.5, 0.25, terms=("x",), run={"method": "bucketed", "options": {"cluster": "id"}}
    )
    table = bb.report({"Plain": first, 2024: second})
    assert table.to_text().splitlines() == [
        "                 Plain      2024",
        "--------------------------------",
        "x                1.235      0.50",
        "               (0.046)    (0.25)",
        "z                -20.0",
        "                 (3.2)",
        "--------------------------------",
        "Observations    12,345    12,345",
        "Method        lossless  bucketed",
        "Draws              200       200",
        "Clustered by                  id",
        "--------------------------------",
        "Posterior means, with standard deviations in parentheses.",
    ]
    assert (repr(table), table._repr_html_()) == (table.to_text(), table.to_html())
    assert rows_of([first, second])[0] == ["", "(1)", "(2)"]
    assert table.to_latex().splitlines()[:7] == [
        r"\begin{tabular}{lcc}",
        r"\toprule",
        r"             &     Plain &     2024 \\",
        r"\midrule",
        r"x            &   $1.235$ &   $0.50$ \\",
        r"             & ($0.046$) & ($0.25$) \\",
        r"z            &   $-20.0$ &          \\",
    ]


@pytest.mark.parametrize(
    ("mean", "sd", "options", "cells"),
    [
        (1e9 + 0.1234, 0.01, {}, ["1000000000.123", "(0.010)"]),
        (0.5, 0.0999, {}, ["0.50", "(0.10)"]),
        (-0.001, 1.0, {}, ["0.0", "(1.0)"]),
        (51234.4, 1234.4, {}, ["51234", "(1234)"]),
        (1.2342e-12, 2e-14, {}, ["1.234e-12", "(2.0e-14)"]),
        (0.125, 0.0, {}, ["0.125", "(0)"]),
        (np.nan, np.nan, {}, ["failed", ""]),
        (1.23456, 0.5, {"digits": 4}, ["1.2346", "(0.5000)"]),
        (1.23456, 0.5, {"digits": 0}, ["1", "(0)"]),
        (1.0, 0.5, {"spread": "interval"}, ["1.00", "[0.02, 1.98]"]),
        (1.0, 0.5, {"spread": "interval", "level": 0.9}, ["1.00", "[0.18, 1.82]"]),
    ],
)
def test_digits(exact, mean, sd, options, cells):
    assert [row[1] for row in rows_of(exact(mean, sd), **options)[1:3]] == cells


def test_powers_of_ten_in_latex(exact):
    assert r"$-3.00\times10^{-12}$" in bb.report(exact(-3e-12, 2e-13)).to_latex()


def test_terms_are_chosen_ordered_and_renamed(exact):
    both = [exact([1, 2], 1, terms=("a", "b")), exact([3, 4], 1, terms=("c", "b"))]
    assert [row[0] for row in rows_of(both)[1:7:2]] == ["a", "b", "c"]
    rows = rows_of(both, terms=["c", "b"], labels={"b": "Bee"})
    assert rows[1:6:2] == [
        ["c", "", "3.0"],
        ["Bee", "2.0", "4.0"],
        ["Observations", *["12,345"] * 2],
    ]


def test_the_error_of_the_centre_and_doubts_are_shown(stopped_early):
    page, summary = Page(bb.report({"Early": stopped_early}).to_html()), stopped_early.summary()
    assert page.rows[2][2] == f"({np.sqrt(5) * summary['sd'].iloc[0]:.1f})"
    assert ["Sample coverage", "", "20%"] in page.rows
    assert "In Early, the centre is from part of the rows" in page.notes
    assert page.notes.endswith("In Early, these checks are doubtful: leverage.")
    ends = "[{lower:.1f}, {upper:.1f}]".format(**summary.iloc[0])
    assert rows_of(stopped_early, spread="interval")[2][2] == ends


@pytest.mark.filterwarnings("error")
def test_too_few_draws_matter_only_for_intervals(make, normal):
    post = make(normal(10))
    assert "too few" not in repr(bb.report(post))
    with pytest.warns(BBDaskWarning, match="needs at least"):
        assert "too few draws" in repr(bb.report(post, spread="interval"))


def test_groups_are_matched_by_their_values(make, normal, exact):
    def by_day(days, means):
        groups = tuple(pd.to_datetime(days))
        return make(normal((200, 2, 1)), np.c_[means], normal_sd=1, by="day", groups=groups)

    early, late = ["2026-01-01", "2026-01-02"], ["2026-01-02", "2026-01-03"]
    rows = rows_of([exact(9, 1), by_day(early, [1, 2]), by_day(late, [3, 4])])
    assert [rows[0], *rows[1:9:2]] == [
        ["day", "", "(1)", "(2)", "(3)"],
        ["", "t0", "9.0", "", ""],
        ["2026-01-01", "t0", "", "1.0", ""],
        ["2026-01-02", "t0", "", "2.0", "3.0"],
        ["2026-01-03", "t0", "", "", "4.0"],
    ]


def test_each_level_of_the_summarys_index_is_a_column(exact, monkeypatch):
    post = exact([1, 2], 1)
    index = pd.MultiIndex.from_product([["a"], [7, 8], ["x"]], names=["arm", "site", "term"])
    summary = post.summary().set_axis(index)
    monkeypatch.setattr(post, "summary", lambda level: summary)
    rows = rows_of(post)
    assert [rows[0], rows[3]] == [["arm", "site", "", "(1)"], ["a", "8", "x", "2.0"]]


@pytest.fixture
def everywhere(make, normal):
    """A report with this text as a heading, a term, a group, and the names of two columns."""

    def report(text):
        fields = {"terms": (text,), "by": text, "groups": (text,), "center_ratio": 1}
        return bb.report({text: make(normal(200), run={"options": {"cluster": text}}, **fields)})

    return report


@pytest.mark.parametrize(
    ("text", "shown"), [*zip(AWKWARD, AWKWARD, strict=True), ("a\n\n# b\x1b", r"a\n\n# b\x1b")]
)
def test_text_stays_text(everywhere, text, shown):
    table = everywhere(text)
    pages = Page(table.to_html()), Page(MARKDOWN.render(table.to_markdown()))
    assert pages[0].rows == pages[1].rows
    for page in pages:
        assert [cell for row in page.rows for cell in row].count(shown) == 5
        assert f"In {shown}, the centre" in page.notes
        assert page.tags <= {"div", "table", "thead", "tbody", "tfoot", "tr", "th", "td", "p", "br"}
    assert "\n".join(table.to_text().splitlines()[:9]).count(shown) == 5


def test_latex_spells_out_its_special_characters(everywhere):
    latex = everywhere("[*&%$#_{}~^\\<>|--\n").to_latex()
    spelt = (
        r"{[}{*}\&\%\$\#\_\{\}\textasciitilde{}\textasciicircum{}\textbackslash{}\textless{}"
        r"\textgreater{}\textbar{}-\kern0pt-\textbackslash{}n"
    )
    assert latex.count(spelt) == 6
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {2}


def test_wide_characters_keep_the_columns_in_line(exact):
    lines = bb.report(exact([1, 2], 1, terms=("東京", "abcd"))).to_text().splitlines()
    assert len(lines[2]) == len(lines[4]) - 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"posteriors": []}, InputError, "no posteriors"),
        ({"posteriors": "saved.bbdask"}, InputTypeError, "not of str"),
        ({"terms": "wages"}, InputError, "did you mean 'wage'"),
        ({"terms": []}, InputError, "empty"),
        ({"terms": {"wage": "Pay"}}, InputTypeError, "labels="),
        ({"labels": {"pay": "Pay"}}, InputError, "the terms are 'wage'"),
        ({"labels": ["Pay"]}, InputTypeError, "dict"),
        ({"spread": "se"}, InputError, "'sd', 'interval'"),
        ({"level": 0.9}, InputError, "needs spread='interval'"),
        ({"spread": "interval", "level": 0}, InputError, "between 0 and 1"),
        ({"digits": -1}, InputError, "from 0 to"),
        ({"digits": 2.5}, InputTypeError, "whole number"),
    ],
)
def test_bad_input(exact, options, error, message):
    with pytest.raises(error, match=message):
        bb.report(**{"posteriors": exact(1, 1, terms=("wage",))} | options)
