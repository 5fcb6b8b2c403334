"""Cells: the kinds of rows of which a fit needs some, such as a level or the ones of a 0/1 term."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bbdask.data.columns import take
from bbdask.functionals.linalg.coded import variable
from bbdask.functionals.protocol import Layout
from bbdask.methods.passes.chunks import Chunk, keyed
from bbdask.methods.setup.problem import Problem
from bbdask.records import record

WHOLE_GROUP = "all rows"
NONZERO, NOT_ONE = " ≠ 0", " ≠ 1"
# Under so many clusters intervals are too short: those of a data set, and those of a single term.
FEW_CLUSTERS, VERY_FEW_CLUSTERS = 20, 5
HEAD_ROWS = 512

Cell: TypeAlias = tuple[int, str]  # a group's number, and a name


def two_valued(chunk: Chunk) -> set[int]:
    """The variables that hold nothing but 0 and 1 here."""
    tables = [block.data for block in chunk.blocks.values() if isinstance(block.data, np.ndarray)]
    if not tables:
        return set()
    return {
        j
        for j in range(len(tables[0]))
        if all(0 <= data[j, 0] <= 1 and ((data[j] == 0) | (data[j] == 1)).all() for data in tables)
    }


def cells_of(
    problem: Problem, chunk: Chunk, group: int, binary: Collection[int], *, own: bool = True
) -> Iterator[tuple[str, np.ndarray]]:
    """Each cell's name and its rows in a group's block, empty cells too.

    `own` includes the cells that the functional asks for.
    """
    block, encoder = chunk.blocks[group], problem.encoder
    if problem.spec.by is not None:
        yield WHOLE_GROUP, np.arange(len(block))
    if not isinstance(block.data, np.ndarray):
        return
    for factor, (codes, levels) in encoder.factors(
        take(chunk.columns, chunk.members[group])
    ).items():
        runs = _rows_by_code(codes, len(levels))
        yield from ((f"{factor} = {level}", run) for level, run in zip(levels, runs, strict=True))
    for j, name, rows in _nonzero_rows(encoder.layout, block.data):
        if name == "Intercept":
            continue
        yield name + NONZERO, rows
        if j in binary:
            yield f"{name} = 0", np.flatnonzero(block.data[j] == 0)
    if own:
        for name, mask in problem.functional.cells(encoder.layout, block.data).items():
            yield name, np.flatnonzero(mask)


def _rows_by_code(codes: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(codes.astype(np.int16), kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1])


def _variables(layout: Layout) -> Iterator[tuple[int, str]]:
    """The number and name of each variable that is no absorbed factor, offset or margin."""
    parts = [part for part, names in layout.parts.items() for _ in names]
    others = ("effects", "offset", "margins")
    return ((j, n) for j, n in enumerate(layout.names) if parts[j] not in others)


def _nonzero_rows(layout: Layout, data: np.ndarray) -> Iterator[tuple[int, str, np.ndarray]]:
    coded, count = list[np.ndarray](), layout.entries
    if count:
        entries, rows = np.nonzero(data[count : 2 * count])
        places = data[entries, rows].astype(np.intp)
        coded = [rows[own] for own in _rows_by_code(places, layout.regressors)]
    for j, name in _variables(layout):
        yield j, name, coded[j] if j < len(coded) else np.flatnonzero(data[j - len(layout.names)])


def cell_label(problem: Problem, group: int, name: str) -> str:
    if problem.spec.by is None:
        return name
    return problem.groups.name(group) + ("" if name == WHOLE_GROUP else f": {name}")


@record("few-units")
@dataclass(frozen=True)
class FewUnits:
    """Distinct units, up to the number at which there are no longer few."""

    units: np.ndarray

    @classmethod
    def of(cls, units: np.ndarray) -> "FewUnits":
        head = np.fromiter(dict.fromkeys(units[: 5 * FEW_CLUSTERS].tolist()), units.dtype)
        return cls((head if len(head) >= FEW_CLUSTERS else pd.unique(units))[:FEW_CLUSTERS])

    def __add__(self, other: "FewUnits") -> "FewUnits":
        return FewUnits.of(np.append(self.units, other.units))


def _head(chunk: Chunk, group: int) -> Chunk:
    """A group's first rows, which mostly show that every cell has plenty."""
    block, members = chunk.blocks[group], chunk.members[group]
    rows = np.arange(min(len(block), HEAD_ROWS))
    members = rows if isinstance(members, slice) else members[rows]
    return replace(chunk, blocks={group: block.take(rows)}, members={group: members})


def units_by_cell(problem: Problem, chunk: Chunk) -> dict[Any, Any]:
    """`FewUnits` by `Cell`. Of several functionals, that by name."""
    if members := problem.members():
        numbers = {name: number for number, name in enumerate(problem.spec.members)}
        return {n: units_by_cell(own, chunk.part(numbers[n])) for n, own in members.items()}
    found = {}
    for group, block in chunk.blocks.items():
        units, counts = keyed(block).units, keyed(block).own_counts
        cells = list(cells_of(problem, _head(chunk, group), group, (), own=False))
        few = (FewUnits.of(units[rows]).units if problem.clustered else rows for _, rows in cells)
        if any(len(each) < FEW_CLUSTERS for each in few):
            cells = list(cells_of(problem, chunk, group, (), own=False))
        for name, rows in cells:
            if len(rows):
                enough = rows[:FEW_CLUSTERS] if not problem.clustered else rows
                own = units[enough]
                if counts is not None:  # a row's second observation is another unit
                    own = np.append(own, ~own[counts[enough] > 1])
                found[group, name] = FewUnits.of(own)
        if problem.clustered and isinstance(block.data, np.ndarray):
            # A 0/1 term rests on its zeros too. A few rows mostly show that they are plenty.
            some = slice(None, None, 1 + len(units) // 400)
            sample = block.data[:, some]
            for j, name in _variables(layout := problem.layout):
                others = FewUnits.of(units[some][variable(layout, sample, j) != 1])
                if len(others.units) < VERY_FEW_CLUSTERS:
                    others = FewUnits.of(units[variable(layout, block.data, j) != 1])
                if len(others.units):
                    found[group, name + NOT_ONE] = others
    return found
