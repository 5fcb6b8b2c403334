"""The sampling design: each stratum's units, and the sums that their weights are divided by.

It is that of all the table's rows. A unit that `where` or a missing value leaves without rows still
has its weight, as a survey's domain must be estimated within the whole sample.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.data.chunking import edges_of
from bbdask.data.columns import row_count, take
from bbdask.data.identity import hash_ids
from bbdask.data.profile import complete_rows, gaps
from bbdask.data.table import Table
from bbdask.errors import InputError, listing, option
from bbdask.functionals.protocol import NEIGHBOURS
from bbdask.methods.passes.sweeper import chunk_pieces
from bbdask.methods.setup import memory
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.setup.specification import LOSSLESS
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece
from bbdask.weights.strata import Strata, StratifiedWeights

MAX_STRATA, MAX_CLUSTERS = 10**5, 10**7
CLUSTERS_PER_TASK = 2**16


@dataclass(frozen=True)
class _Units:
    """Distinct units; the hash of each one's stratum; and the units that it stands for."""

    units: np.ndarray
    ids: np.ndarray
    counts: np.ndarray | None = None

    def __add__(self, other: "_Units") -> "_Units":
        return _Units(np.append(self.units, other.units), np.append(self.ids, other.ids)).distinct()

    def distinct(self) -> "_Units":
        units, first = np.unique(self.units, return_index=True)
        _require_at_most(len(units), MAX_CLUSTERS, "clusters")
        return _Units(units, self.ids[first])

    def sizes(self) -> Counter[int]:
        ids, codes = np.unique(self.ids, return_inverse=True)
        _require_at_most(len(ids), MAX_STRATA, "strata")
        return Counter(dict(zip(ids.tolist(), np.bincount(codes, self.counts), strict=True)))


def _require_at_most(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"there are at least {count:,} {what}, and {option('strata=')} and Total take {most:,}"
        )


def with_design(engine: Engine, problem: Problem, table: Table, draws: int) -> Problem:
    """The problem with its `strata`, good for so many draws."""
    roles = problem.roles
    _require_at_most(problem.census.units * problem.clustered, MAX_CLUSTERS, "clusters")
    reader = table.reader(roles.design or [roles.model[0]])
    edges = reader.edges or edges_of(problem.census.lengths)
    pieces, graph = chunk_pieces(reader, lambda index: edges[index]), reader.graph
    found = engine.fold(partial(_count, roles), pieces, graph, "strata")
    if isinstance(found, _Units):
        runs = (
            slice(at, at + CLUSTERS_PER_TASK) for at in range(0, len(found.ids), CLUSTERS_PER_TASK)
        )
        units = [Piece(_Units(found.units[run], found.ids[run])) for run in runs]
        found = found.sizes()
    else:
        units = pieces
    _require_at_most(len(found), MAX_STRATA, "strata")
    ids = np.array(sorted(found), np.uint64)
    strata = Strata(ids, np.array([found[one] for one in ids.tolist()], float), not roles.strata)
    if (lone := ids[strata.sizes < 2]).size:
        names = engine.fold(partial(_labels, str(roles.strata), lone), pieces, graph, "strata")
        raise InputError(
            f"in {option('strata', roles.strata)}, {listing(dict.fromkeys(names))} has only one "
            f"{problem.spec.noun}, which cannot show its spread; merge it with a similar stratum"
        )
    count = (draws // NEIGHBOURS + 2) * NEIGHBOURS  # solvers look at a draw's neighbours
    what = f"weighing {len(ids):,} strata in {draws:,} draws"
    memory.require_room(engine, 8 * memory.SOLVER_ARRAYS * count * len(ids), what, "ask for fewer")
    work = partial(_variate_sums, roles, strata, problem.spec.key(LOSSLESS), count)
    return replace(
        problem, strata=replace(strata, totals=engine.fold(work, units, graph, "strata"))
    )


def _units_in(roles: ColumnRoles, start: int, loads: Loads) -> _Units:
    columns = loads[0]()
    positions = np.arange(start, start + row_count(columns), dtype=np.uint64)
    if masks := gaps({name: columns[name] for name in roles.design}):
        rows = complete_rows(masks)
        columns, positions = take(columns, rows), positions[rows]
    units, ids = roles.units(columns, positions), roles.stratum_ids(columns)
    if roles.unit is not None:
        return _Units(units, ids).distinct()
    if (counts := roles.observations(columns)) is None:
        return _Units(units, ids)
    return _Units(units[counts > 0], ids[counts > 0], counts[counts > 0])


def _count(roles: ColumnRoles, start: int, loads: Loads) -> _Units | Counter[int]:
    """Clusters may span chunks, so they are gathered. Rows are only counted."""
    units = _units_in(roles, start, loads)
    return units.sizes() if roles.unit is None else units


def _labels(column: str, ids: np.ndarray, _: int, loads: Loads) -> list[Any]:
    values = loads[0]()[column]
    return list(dict.fromkeys(values[np.isin(hash_ids(values), ids)]))


def _variate_sums(
    roles: ColumnRoles, strata: Strata, key: int, count: int, given: _Units | int, loads: Loads
) -> np.ndarray:
    own = given if isinstance(given, _Units) else _units_in(roles, given, loads)
    weights = StratifiedWeights(
        own.units,
        key,
        scale=own.counts,
        counts=own.counts,
        apart=own.counts is not None,
        strata=strata,
        stratum=np.searchsorted(strata.ids, own.ids),
    )
    return weights.variate_sums(count)
