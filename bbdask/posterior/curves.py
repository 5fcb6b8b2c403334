"""What the plots show: one `Curve` per posterior, group and term."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bbdask.errors import InputError, listing
from bbdask.posterior.record import Run, Sample
from bbdask.posterior.summaries import summarize, summarize_steps, widened_roots


@dataclass(frozen=True, eq=False)
class Source:
    """One of the posteriors in a figure."""

    label: str
    sample: Sample
    run: Run
    level: float

    @cached_property
    def summary(self) -> dict[str, np.ndarray]:
        return summarize(self.sample, self.level)

    @cached_property
    def history(self) -> list[dict[str, np.ndarray]]:
        return list(summarize_steps(self.sample, self.run.steps, self.level))

    @cached_property
    def widened(self) -> np.ndarray:
        return widened_roots(self.sample)


@dataclass(frozen=True)
class Curve:
    source: Source
    term: str
    group: str  # empty without `by`
    cell: tuple[int, int]

    def __getitem__(self, column: str) -> float:
        return float(self.source.summary[column][self.cell])

    def of(self, array: np.ndarray) -> np.ndarray:
        """This curve's part of an array whose last axes are groups and terms."""
        return array[..., self.cell[0], self.cell[1]]


def labelled(given: Sequence[tuple[str | None, Sample, Run]], level: float) -> list[Source]:
    """Label each posterior as the user did, or by its method, numbered where that repeats."""
    labels = [run.method if label is None else str(label) for label, _, run in given]
    counts = Counter(labels)
    return [
        Source(label if counts[label] == 1 else f"{label} ({place})", sample, run, level)
        for place, (label, (_, sample, run)) in enumerate(zip(labels, given, strict=True), 1)
    ]


def select(sources: Sequence[Source], terms: Any, groups: Any) -> list[Curve]:
    """The curves of the chosen terms and groups, ordered by term, then group, then source."""
    terms = _chosen("term", terms, [term for each in sources for term in each.sample.terms])
    known = [group for each in sources for group in each.sample.groups]
    groups = [None, *_chosen("group", groups, known)]
    places = [
        (
            {group: at for at, group in enumerate(each.sample.groups or (None,))},
            {term: at for at, term in enumerate(each.sample.terms)},
        )
        for each in sources
    ]
    curves = [
        Curve(
            source,
            term,
            "" if group is None else f"{source.sample.by}={group}",
            (group_at[group], term_at[term]),
        )
        for term in terms
        for group in groups
        for source, (group_at, term_at) in zip(sources, places, strict=True)
        if group in group_at and term in term_at
    ]
    if not curves:
        raise InputError("terms= and groups= leave nothing to plot; name at least one of each")
    return curves


def _chosen(what: str, wanted: Any, known: list[Any]) -> list[Any]:
    distinct = dict.fromkeys(known)
    if wanted is None:
        return list(distinct)
    wanted = list(dict.fromkeys(wanted)) if np.ndim(wanted) else [wanted]
    if unknown := [name for name in wanted if name not in distinct]:
        there = f"its {what}s are {listing(distinct, 12)}" if distinct else "it was run without by="
        raise InputError(f"the posterior has no {what} {listing(unknown)}; {there}")
    return wanted
