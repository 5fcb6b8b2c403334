"""What a report says, as cells of plain text that any format can lay out."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bbdask.errors import InputError, did_you_mean, listing
from bbdask.posterior.intervals import too_few_draws
from bbdask.posterior.result import Posterior, record_of

Row = list[str]
#: A group's value for each `by` column; empty for a posterior without groups.
Group = frozenset[tuple[str, str]]
_OPTIONS = {
    "cluster": "Clustered by",
    "strata": "Stratified by",
    "weights": "Weighted by",
    "counts": "Counted by",
    "where": "Where",
}


@dataclass(frozen=True)
class Grid:
    """Rows of equal length, whose first `stubs` cells say what the row is."""

    stubs: int
    head: Row
    #: Past the stubs these hold numbers. Every other cell, and any note, may hold a user's text.
    body: list[Row]
    foot: list[Row]
    notes: list[str]


def grid_of(
    columns: Sequence[tuple[str, Posterior]],
    terms: Sequence[str] | None,
    labels: Mapping[str, str],
    level: float | None,
    digits: int | None,
) -> Grid:
    """The table of these headings and posteriors: with intervals of `level`, or else with sds."""
    # Without intervals, too few draws for their tails are nothing to warn of.
    summaries = [posterior.summary(level or 0.5) for _, posterior in columns]
    cells = [_cells(summary, level is not None, digits) for summary in summaries]
    by = list(dict.fromkeys(str(name) for each in summaries for name in each.index.names[:-1]))
    known = list(dict.fromkeys(term for column in cells for _, term in column))
    _require_known([*(terms or ()), *labels], known)
    body = []
    for group in dict.fromkeys(group for column in cells for group, _ in column):
        for term in dict.fromkeys(terms or known):
            if any((group, term) in column for column in cells):
                pairs = [column.get((group, term), ("", "")) for column in cells]
                stub = [*(dict(group).get(name, "") for name in by), str(labels.get(term, term))]
                body.append([*stub, *(mean for mean, _ in pairs)])
                body.append([*[""] * len(stub), *(spread for _, spread in pairs)])
    facts = [_facts(posterior) for _, posterior in columns]
    names = dict.fromkeys(name for each in facts for name in each)
    foot = [
        [name, *[""] * len(by), *(each.get(name, "") for each in facts)]
        for name in sorted(names, key=lambda name: not name.startswith("Observations"))
        if any(each.get(name) for each in facts)
    ]
    head = [*by, "", *(heading for heading, _ in columns)]
    return Grid(len(by) + 1, head, body, foot, _notes(columns, summaries, level))


def _require_known(terms: Iterable[str], known: list[str]) -> None:
    for term in terms:
        if term not in known:
            hint = did_you_mean(term, known) or f"the terms are {listing(known, 12)}"
            raise InputError(f"no posterior has the term {term!r}; {hint}")


def _cells(
    summary: pd.DataFrame, intervals: bool, digits: int | None
) -> dict[tuple[Group, str], tuple[str, str]]:
    """For each group and term, the mean and what goes beneath it."""
    index, cells = summary.index, {}
    # As whole columns, so that dates lose their midnight and integers stay integers.
    levels = [index.get_level_values(at).astype(str) for at in range(index.nlevels)]
    for *values, term, row in zip(*levels, summary.itertuples(index=False), strict=True):
        sd = float(np.hypot(row.sd, row.center_se))
        mean, spread, lower, upper = (
            _number(value, sd, digits) for value in (row.mean, sd, row.lower, row.upper)
        )
        beneath = f"[{lower}, {upper}]" if intervals else f"({spread})"
        group = frozenset(zip(map(str, index.names[:-1]), map(str, values), strict=True))
        cells[group, term] = ("failed", "") if math.isnan(row.mean) else (mean, beneath)
    return cells


def _number(value: float, sd: float, decimals: int | None) -> str:
    """With so many decimals, or else down to the second digit of the sd."""
    if not math.isfinite(value):
        return "n/a"
    if decimals is not None:
        return f"{value:z.{decimals}f}"
    if not 0 < sd < math.inf:
        return f"{value:z.12g}"
    last = _exponent(sd) - 1
    if -8 <= last <= 8:
        return f"{value:z.{max(-last, 0)}f}"
    return f"{value:z.{min(_exponent(max(abs(value), sd)) - last, 16)}e}"


def _exponent(size: float) -> int:
    """The power of ten once rounded to two digits, so that 0.0999 counts as 0.10."""
    return int(f"{size:.1e}".partition("e")[2])


def _facts(posterior: Posterior) -> dict[str, str]:
    options, coverage = posterior.options, posterior.sample_coverage
    return {
        "Observations": f"{posterior.n:,}",
        **{
            f"Observations, {name}": f"{n:,}"
            for name, n in posterior.n_each.items()
            if n != posterior.n
        },
        "Sample coverage": f"{min(100 * coverage, 99.9):.3g}%" if coverage < 1 else "",
        "Method": posterior.method,
        "Draws": f"{len(record_of(posterior)[0].roots):,}",
        **{name: str(options.get(option) or "") for option, name in _OPTIONS.items()},
    }


def _notes(
    columns: Sequence[tuple[str, Posterior]], summaries: list[pd.DataFrame], level: float | None
) -> list[str]:
    if level is None:
        notes = ["Posterior means, with standard deviations in parentheses."]
    else:
        notes = [f"Posterior means, with equal-tailed {100 * level:.10g}% intervals in brackets."]
    for (heading, posterior), summary in zip(columns, summaries, strict=True):
        if (summary["center_se"] > 0).any():
            spreads = "standard deviations" if level is None else "intervals"
            notes.append(
                f"In {heading}, the centre is from part of the rows; the {spreads} include its "
                "error."
            )
        if level is not None and too_few_draws(record_of(posterior)[0], level):
            notes.append(f"In {heading}, too few draws make the intervals too short.")
        if doubts := dict.fromkeys(check.name for check in posterior.diagnostics.doubtful):
            notes.append(f"In {heading}, these checks are doubtful: {', '.join(doubts)}.")
    return notes
