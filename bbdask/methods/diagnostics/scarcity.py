"""Levels, terms and groups that rest on too few rows or clusters to show their own spread."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bbdask.errors import listing
from bbdask.functionals.protocol import Formula
from bbdask.methods.diagnostics.general import of_each
from bbdask.methods.passes.cells import (
    FEW_CLUSTERS,
    NONZERO,
    NOT_ONE,
    VERY_FEW_CLUSTERS,
    WHOLE_GROUP,
    Cell,
    cell_label,
    units_by_cell,
)
from bbdask.methods.setup.problem import Problem
from bbdask.methods.subsets.fitter import SubsetFitter
from bbdask.posterior.diagnostics import Check


def scarcity(problem: Problem, found: Mapping[Any, Any]) -> list[Check]:
    """The checks that follow from `units_by_cell`."""
    if members := problem.members():
        return of_each({name: scarcity(own, found[name]) for name, own in members.items()})
    units = {cell: frozenset(few.units.tolist()) for cell, few in found.items()}
    if not isinstance(problem.functional.inputs, Formula):
        units = {cell: units[cell] for cell in units if cell[1] == WHOLE_GROUP}
    if not problem.clustered:
        lone: dict[object, str] = {}
        for cell in units:
            if len(units[cell]) == 1:
                lone.setdefault(units[cell], cell_label(problem, *cell))
        return list(_single_unit(problem, tuple(lone.values())))
    return list(_of_clusters(problem, units))


def of_rare_rows(fitter: SubsetFitter) -> list[Check]:
    """The same for a run on subsets, which has all the units of its rare cells at hand."""
    if fitter.rare is None:
        return []
    found, cells = units_by_cell(fitter.problem, fitter.rare.chunk), fitter.rare.cells
    cells |= {(group, name.replace(" = 0", NOT_ONE)) for group, name in cells}
    return scarcity(fitter.problem, {cell: found[cell] for cell in found if cell in cells})


def is_dummy(terms: Sequence[str], checks: Sequence[Check]) -> np.ndarray:
    """Which terms are clusters' own dummies, whose intervals a note has already given up on."""
    dummies = {term for check in checks if check.name == "cluster_dummies" for term in check.terms}
    return np.array([term in dummies for term in terms])


def _single_unit(problem: Problem, labels: tuple[str, ...]) -> Iterator[Check]:
    if labels:
        noun = problem.spec.noun
        message = (
            f"{listing(labels)} has only one {noun}, and one {noun} cannot show its own spread, so "
            "the intervals that rest on it are too short. Merge it with another level or drop it."
        )
        yield Check("single_unit", "doubtful", message, labels, len(labels))


def _of_clusters(problem: Problem, units: dict[Cell, frozenset[int]]) -> Iterator[Check]:
    dummies = _dummy_cells(problem, units)
    if terms := tuple(dict.fromkeys(term for _, name in dummies if (term := _term_of(name)))):
        if "Intercept" in problem.layout.names:
            terms = ("Intercept", *terms)
        message = (
            f"Each cluster has a term of its own, and one cluster cannot show its own spread: the "
            f"intervals of {listing(terms, 3)} mean nothing. Those of the other terms hold."
        )
        yield Check("cluster_dummies", "note", message, terms, len(terms))
    groups = {cell: units[cell] for cell in units if cell[1] == WHOLE_GROUP}
    # A level and its term are the same rows, and all of a small group's cells are small.
    named = {(cell[0], units[cell]) for cell in units.keys() - dummies if _term_of(cell[1])}
    sizes = {
        cell_label(problem, group, _term_of(name) or name): len(own)
        for (group, name), own in units.items()
        if (group, name) not in dummies
        and len(groups.get((group, WHOLE_GROUP), range(FEW_CLUSTERS))) > len(own)
        and (_term_of(name) or (group, own) not in named)
        and len(own) < VERY_FEW_CLUSTERS
    }
    sizes |= {problem.groups.name(g): len(own) for (g, _), own in groups.items()}
    yield from _single_unit(problem, tuple(label for label in sizes if sizes[label] == 1))
    few = tuple(label for label in sizes if 1 < sizes[label] < FEW_CLUSTERS)
    if few and problem.census.units >= FEW_CLUSTERS:
        message = (
            f"There are only {max(sizes[label] for label in few)} clusters or fewer in "
            f"{listing(few)}, so the intervals there are too short; read them as a lower bound."
        )
        yield Check("clusters", "doubtful", message, few, len(few))


def _dummy_cells(problem: Problem, units: dict[Cell, frozenset[int]]) -> dict[Cell, None]:
    """The cells, in order, of a factor or a set of columns that gives each cluster its own term."""

    def one_each(cells: list[Cell]) -> bool:
        clusters = frozenset().union(*(units[cell] for cell in cells))
        enough = max(2, min(0.9 * problem.census.units, problem.census.units - 2))
        return len(clusters) >= enough and all(len(units[cell]) == 1 for cell in cells)

    by_factor: dict[str, list[Cell]] = {}
    for cell in units:
        if cell[1] != WHOLE_GROUP and not _term_of(cell[1]):
            by_factor.setdefault(cell[1].partition(" = ")[0], []).append(cell)
    lone = [cell for cell in units if len(units[cell]) == 1 and cell[1].endswith(NONZERO)]
    if nested := [factor for factor, cells in by_factor.items() if one_each(cells)]:
        terms = [cell for cell in units if any(f":{f}[" in f":{cell[1]}" for f in nested)]
        return dict.fromkeys([*terms, *(cell for factor in nested for cell in by_factor[factor])])
    # Dummies made by hand. Where a cluster has two such terms, either may be the one that matters.
    counts = Counter((cell[0], units[cell]) for cell in lone)
    return dict.fromkeys(c for c in lone if counts[c[0], units[c]] == 1) if one_each(lone) else {}


def _term_of(name: str) -> str:
    """The term that a cell is named after, or "" for a level or a group."""
    if name.endswith(NONZERO):
        return name.removesuffix(NONZERO)
    return name.removesuffix(NOT_ONE) if name.endswith(NOT_ONE) else ""
