"""Checks of the data itself, from its counts: missing values, and levels that look alike."""

import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

from bbdask.errors import listing, option
from bbdask.functionals.protocol import Formula, Frame
from bbdask.methods.setup.problem import Problem
from bbdask.posterior.diagnostics import Check

# The share of its own rows that a column may lose to other columns' gaps without a warning. A
# regression cannot do without complete rows, and users expect it to lose some.
LOST_SHARE, LOST_SHARE_IN_FORMULA = 0.1, 0.25


def of_data(problem: Problem) -> Iterator[Check]:
    if problem.census.dropped:
        yield _missing(problem)
    yield from of_columns(problem)


def of_columns(problem: Problem) -> Iterator[Check]:
    """The checks that several functionals share."""
    if problem.census.whole_weights and not (problem.roles.counts or problem.roles.strata):
        message = (
            f"The weights in {problem.roles.weights!r} are whole numbers, and were taken as "
            "sampling weights: a row is one observation, whatever its weight. If they say how many "
            f"observations a row stands for, use {option('counts', problem.roles.weights)}."
        )
        yield Check("weights", "note", message)
    yield from _similar_levels(problem)


def _missing(problem: Problem) -> Check:
    census, inputs = problem.census, problem.functional.inputs
    if inputs == Frame():
        message = (
            f"{census.dropped:,} rows were dropped for values missing in "
            f"{listing(census.missing)}. If your function does not use them all, name those it "
            f"does with {option('columns=')}."
        )
        return Check("missing", "doubtful", message, value=census.dropped)
    given = census.observations + census.dropped
    lost = {
        name: 1 - census.observations / (given - census.missing.get(name, 0))
        for name in problem.roles.model
    }
    limit = LOST_SHARE_IN_FORMULA if isinstance(inputs, Formula) else LOST_SHARE
    if not (losers := tuple(name for name in lost if lost[name] > limit)):
        message = f"Rows were dropped for values missing in {listing(census.missing)}."
        return Check("missing", "note", message, value=census.dropped)
    loser = max(losers, key=lost.__getitem__)
    causes = sorted(census.missing.keys() - {loser}, key=lambda name: -census.missing[name])
    if causes[0] in problem.roles.where:
        message = (
            f"{census.observations:,} rows were used, and {census.missing[causes[0]]:,} dropped "
            f"because a missing value leaves {causes[0]} unknown. If those do not belong, say so "
            "with `& x.notna()` in the condition."
        )
        return Check("missing", "doubtful", message, losers, census.dropped)
    message = (
        f"{loser!r} loses {lost[loser]:.0%} of its rows to values missing in {listing(causes)}, so "
        "the result is about the complete rows only, and they may differ from the others. Leave "
        "out the column with the gaps or, if the complete rows are what you mean, drop the others "
        "first."
    )
    return Check("missing", "doubtful", message, losers, census.dropped)


def _similar_levels(problem: Problem) -> Iterator[Check]:
    roles = problem.roles
    # A function that is given every column may use none of the text.
    used = () if problem.functional.inputs == Frame() else roles.model
    for column in dict.fromkeys((*used, *roles.labels)):
        if alike := _look_alikes(problem.census.levels.get(column, ())):
            shown = "; ".join(listing(levels, 4) for levels in alike[:3])
            more = f"; and {len(alike) - 3:,} more sets" if len(alike) > 3 else ""
            message = (
                f"Column {column!r} has values that differ only in case, width, spaces or a final "
                f"stop ({shown}{more}). They were kept apart; if they mean the same, recode them."
            )
            names = tuple(level for levels in alike for level in levels)
            yield Check("similar_levels", "doubtful", message, names, len(alike))


def _look_alikes(levels: Iterable[Any]) -> list[list[str]]:
    by_form: dict[str, list[str]] = {}
    for level in sorted(level for level in levels if isinstance(level, str)):
        form = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
        by_form.setdefault(form.rstrip(".。 ") or form, []).append(level)
    return [alike for alike in by_form.values() if len(alike) > 1]
