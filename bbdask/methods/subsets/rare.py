"""`rare="keep"`: the rows that random subsets would lack go into all of them, at shape 1."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bbdask.data.chunking import Span, positions_of
from bbdask.data.columns import concatenate, take
from bbdask.data.identity import hash_ids
from bbdask.data.table import Reader
from bbdask.errors import InputError, listing, option
from bbdask.methods.passes.cells import WHOLE_GROUP, Cell, cell_label, cells_of, two_valued
from bbdask.methods.passes.chunks import Chunk, encode, keyed
from bbdask.methods.passes.sweeper import spread_spans
from bbdask.methods.setup.problem import Problem
from bbdask.methods.subsets.schedule import ClusterIndex
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece

# A cell is rare if a subset expects fewer units of it than this; than the second, if the first
# would keep too many rows. Eight expected are absent from one subset in 3,000.
EXPECTED = (20, 8)
# A subset of all units lacks nothing, but the cells of one unit are still kept, to be warned of.
LONE = (1.5,)
# A cell with this share of the units is never rare: then it is the subsets that are too small.
NEVER_RARE = 0.2
# The limit on kept rows is this, or the rows of a subset if that is more.
MAX_KEPT = 50_000
PILOT_CELLS, MIN_PILOT_ROWS, GATHER_CELLS = 2**22, 20_000, 2**22


@dataclass(frozen=True)
class RareRows:
    """The rare rows: whole clusters, where there are clusters."""

    chunk: Chunk
    units: int
    cells: frozenset[Cell]
    labels: tuple[str, ...]


def find_rare(
    engine: Engine, problem: Problem, reader: Reader, index: ClusterIndex, size: int
) -> RareRows | None:
    """Judge the cells on a pilot sample; only if some are rare, pass over the table for them."""
    if not (problem.layout.names or problem.spec.by):
        return None
    per_grain = index.rows / index.grains
    subset_rows = index.grains_for(size) * per_grain
    wanted = max(MIN_PILOT_ROWS, subset_rows, min(4 * subset_rows, PILOT_CELLS / problem.width))
    pilot = spread_spans(index.grains, max(1, int(wanted / per_grain)), 4)
    rows = index.rows_of(pilot)
    piece = Piece(rows, [reader.spans(rows)])
    ((binary, counts),) = engine.map(partial(_count_cells, problem), [piece], reader.graph)
    shares = {cell: count / index.units_in(pilot) for cell, count in counts.items()}

    limit = int(max(MAX_KEPT, subset_rows))
    batches = index.batches([(0, index.grains)], max(2**13, GATHER_CELLS // problem.width))
    for group in range(len(problem.groups.values)):  # the pilot may have missed some
        shares.setdefault((group, WHOLE_GROUP), 0.0)
    for expected in EXPECTED if size < index.units else LONE:
        rare = [
            cell for cell in shares if _is_rare(cell, shares[cell], size, expected, problem.width)
        ]
        if not rare:
            return None
        # Even if the rare cells overlap threefold, as a level and its term do, they are too many.
        if sum(shares[cell] for cell in rare) * problem.census.rows > 6 * limit:
            continue
        work = partial(_gather, problem, binary, frozenset(rare), limit)
        pieces = [Piece(spans, [reader.spans(spans)]) for spans in batches]
        found = engine.fold(work, pieces, reader.graph, "rare rows")
        if found.rows <= limit:
            return _rare_rows_of(problem, found)
    labels = [cell_label(problem, *cell) for cell in sorted(rare, key=shares.__getitem__)]
    raise InputError(
        f"{option('rare', 'keep')} holds up to {limit:,} rows in every subset, and more than that "
        f"lie in levels too rare for subsets of {size:,}: {listing(labels)}. Use "
        f"{problem.spec.cures}, a larger {option('subset_size')} or fewer levels; "
        f"{option('rare', 'ignore')} lets subsets that lack a level fail"
    )


def _is_rare(cell: Cell, share: float, size: int, expected: float, width: int) -> bool:
    needed = expected * (max(1, width / 2) if cell[1] == WHOLE_GROUP else 1)
    return share < NEVER_RARE and share * size < needed


def _count_cells(problem: Problem, spans: list[Span], loads: Loads) -> tuple[Any, dict[Cell, int]]:
    chunk = encode(problem, loads[0](), positions_of(spans))
    binary, counts = two_valued(chunk), {}
    for group, block in chunk.blocks.items():
        units = keyed(block).units if problem.clustered else None
        for name, rows in cells_of(problem, chunk, group, binary):
            counts[group, name] = len(rows if units is None else np.unique(units[rows]))
    return binary, counts


@dataclass(frozen=True)
class _Gathered:
    """Rare rows as (columns, positions), which are let go once there are over `limit`."""

    limit: int
    rows: int
    parts: list[Any]
    cells: frozenset[Cell]

    def __add__(self, other: "_Gathered") -> "_Gathered":
        rows = self.rows + other.rows
        parts = self.parts + other.parts if rows <= self.limit else []
        return _Gathered(self.limit, rows, parts, self.cells | other.cells)


def _gather(
    problem: Problem,
    binary: Collection[int],
    rare: frozenset[Cell],
    limit: int,
    spans: list[Span],
    loads: Loads,
) -> _Gathered:
    chunk = encode(problem, loads[0](), positions_of(spans))
    marked, cells = np.zeros(len(chunk.positions), bool), set()
    for group, members in chunk.members.items():
        for name, rows in cells_of(problem, chunk, group, binary):
            if len(rows) and (group, name) in rare:
                marked[rows if isinstance(members, slice) else members[rows]] = True
                cells.add((group, name))
    if cells and problem.spec.unit is not None:
        units = hash_ids(chunk.columns[problem.spec.unit])
        marked = np.isin(units, units[marked])
    rows = np.flatnonzero(marked)
    parts = [(take(chunk.columns, rows), chunk.positions[rows])] if 0 < len(rows) <= limit else []
    return _Gathered(limit, len(rows), parts, frozenset(cells))


def _rare_rows_of(problem: Problem, found: _Gathered) -> RareRows | None:
    if not found.rows:
        return None
    columns, positions = zip(*found.parts, strict=True)
    chunk = encode(problem, concatenate(columns), np.concatenate(positions))
    unit = problem.spec.unit
    units = found.rows if unit is None else len(np.unique(hash_ids(chunk.columns[unit])))
    labels = sorted(cell_label(problem, *cell) for cell in found.cells)
    # A level and its own term are the same rows; name them once.
    plain = [label for label in labels if "[" not in label] or labels
    return RareRows(chunk, units, found.cells, tuple(plain))
