"""What the plots show: one `Curve` per posterior, group and term."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from bbdask.errors import InputError, listing, option
from bbdask.posterior.record import Run, Sample, group_name
from bbdask.posterior.summaries import summarize, summarize_steps, widened_roots

CHOOSERS = option("terms= and groups=")


@dataclass(frozen=True, eq=False)
class Plotted:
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

    @cached_property
    def cells(self) -> dict[tuple[Any, str], tuple[int, ...]]:
        """Where each (group, term) is in the arrays. Without `by`, the group is None."""
        pairs = product(self.sample.groups or (None,), self.sample.terms)
        return dict(zip(pairs, np.ndindex(self.sample.estimate.shape), strict=True))


@dataclass(frozen=True)
class Curve:
    source: Plotted
    term: str
    group: str  # empty without `by`
    cell: tuple[int, ...]

    def __getitem__(self, column: str) -> float:
        return float(self.source.summary[column][self.cell])

    def of(self, array: np.ndarray) -> np.ndarray:
        """This curve's part of an array whose last axes are groups and terms."""
        return array[..., self.cell[0], self.cell[1]]


def numbered(sources: Sequence[Plotted]) -> list[Plotted]:
    """The posteriors, with their places added to the labels that repeat."""
    counts = Counter(source.label for source in sources)
    return [
        source if counts[source.label] == 1 else replace(source, label=f"{source.label} ({place})")
        for place, source in enumerate(sources, 1)
    ]


def select(sources: Sequence[Plotted], terms: Any, groups: Any) -> list[Curve]:
    """The curves of the chosen terms and groups, ordered by term, then group, then source."""
    terms = _chosen("term", terms, [term for each in sources for term in each.sample.terms])
    known = [group for each in sources for group in each.sample.groups]
    groups = [None, *_chosen("group", groups, known)]
    curves = [
        Curve(each, term, "" if group is None else group_name(each.sample.by, group), cell)
        for term, group, each in product(terms, groups, sources)
        if (cell := each.cells.get((group, term)))
    ]
    if not curves:
        raise InputError(f"{CHOOSERS} leave nothing to plot; name at least one of each")
    return curves


def _chosen(what: str, wanted: Any, known: list[Any]) -> list[Any]:
    distinct = dict.fromkeys(known)
    if wanted is None:
        return list(distinct)
    is_one = not np.ndim(wanted) or (isinstance(wanted, tuple) and wanted in distinct)
    wanted = [wanted] if is_one else list(dict.fromkeys(wanted))
    if unknown := [name for name in wanted if name not in distinct]:
        ungrouped = f"it was run without {option('by=')}"
        there = f"its {what}s are {listing(distinct, 12)}" if distinct else ungrouped
        raise InputError(f"the posterior has no {what} {listing(unknown)}; {there}")
    return wanted
