"""Cells: the kinds of rows of which a fit needs some, such as a level or the ones of a 0/1 term."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from bbdask.data.columns import take
from bbdask.functionals.protocol import Formula
from bbdask.methods.problem import Problem
from bbdask.methods.view import Chunk
from bbdask.rounds import Largest

WHOLE_GROUP = "all rows"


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
    block, encoder = chunk.blocks[group], problem.view.encoder
    if problem.common.by is not None:
        yield WHOLE_GROUP, np.arange(len(block))
    if not isinstance(block.data, np.ndarray):
        return
    for factor, (codes, levels) in encoder.factors(
        take(chunk.columns, chunk.members[group])
    ).items():
        order = np.argsort(codes.astype(np.int16), kind="stable")
        runs = np.split(order, np.cumsum(np.bincount(codes, minlength=len(levels)))[:-1])
        yield from ((f"{factor} = {level}", run) for level, run in zip(levels, runs, strict=True))
    for j, name in enumerate(encoder.layout.names):
        if name == "Intercept":
            continue
        nonzero = block.data[j] != 0
        yield f"{name} ≠ 0", np.flatnonzero(nonzero)
        if j in binary:
            yield f"{name} = 0", np.flatnonzero(~nonzero)
    if own:
        for name, mask in problem.common.functional.cells(encoder.layout, block.data).items():
            yield name, np.flatnonzero(mask)


def cell_label(problem: Problem, group: int, name: str) -> str:
    if problem.common.by is None:
        return name
    return problem.group_name(group) + ("" if name == WHOLE_GROUP else f": {name}")


def unit_ranges(problem: Problem, chunk: Chunk) -> dict[tuple[int, str], Largest]:
    """Each cell's highest unit, and the complement of its lowest."""
    ranges = {}
    for group, block in chunk.blocks.items():
        units = block.weights.units  # type: ignore[attr-defined]
        for name, rows in cells_of(problem, chunk, group, (), own=False):
            if len(rows):
                # Without clusters the units are rising positions, so the two ends are enough.
                within = units[rows[[0, -1]] if problem.common.unit is None else rows]
                ranges[group, name] = Largest(np.array([within.max(), ~within.min()]))
    return ranges


def lone_cells(problem: Problem, ranges: Mapping[tuple[int, str], Largest]) -> list[str]:
    """The levels, terms and groups that rest on one unit."""
    modelled = isinstance(problem.common.functional.inputs, Formula)
    lone: dict[tuple[int, int], str] = {}
    for (group, name), ends in ranges.items():
        if ends.value[0] == ~ends.value[1] and (modelled or name == WHOLE_GROUP):
            lone.setdefault((group, int(ends.value[0])), cell_label(problem, group, name))
    return list(lone.values())
