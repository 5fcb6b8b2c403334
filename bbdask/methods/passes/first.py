"""The first passes of every run: count the rows, then fix the meaning of the formula."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.data.chunking import lengths_of
from bbdask.data.columns import Columns, row_count
from bbdask.data.formula.inputs import factor_columns
from bbdask.data.profile import without_gaps
from bbdask.data.table import Reader, Table
from bbdask.errors import InputError
from bbdask.methods.passes.sweeper import Sweeper, chunk_pieces, reader_for, sent_once
from bbdask.methods.setup import memory
from bbdask.methods.setup.census import Census, count_piece, look_like_counts, weight_kinds
from bbdask.methods.setup.problem import Problem, bind
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.setup.specification import Specification
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece


def set_up(engine: Engine, spec: Specification, table: Table) -> tuple[Problem, Reader]:
    """The problem, and a reader of the columns that it needs."""
    roles, reader = open_columns(engine, spec, table)
    return bound(engine, spec, roles, table, reader), reader


def open_columns(engine: Engine, spec: Specification, table: Table) -> tuple[ColumnRoles, Reader]:
    roles = ColumnRoles.of(spec, table.schema)
    return roles, sent_once(engine, table, reader_for(table, roles.columns))


def bound(
    engine: Engine,
    spec: Specification,
    roles: ColumnRoles,
    table: Table,
    reader: Reader,
    counts: dict[str, Any] | None = None,
) -> Problem:
    """The problem. `counts` is the sum of `count_piece`, if another pass has taken it."""
    pieces = chunk_pieces(reader, lambda index: _used_columns)
    census = _recorded_census(engine, spec, roles, table, reader)
    if census is None:
        work = partial(count_piece, roles, engine.checkpoint is not None)
        if (counts := counts or engine.fold(work, pieces, reader.graph, "counting")) is None:
            raise InputError("the data has no rows")
        census = Census.from_counts(roles, counts)
    census.require_usable(roles, spec.missing)
    each = [(own.inputs, roles.members[name]) for name, own in spec.members.items()]
    each = each or [(spec.functional.inputs, roles)]
    factors = (name for inputs, own in each for name in factor_columns(inputs, own.offered))
    table.warn_of_merged_labels(dict.fromkeys((*factors, *roles.labels)))
    rows = Sweeper(engine, roles, pieces, reader.graph)
    problem = rows.run(bind(spec, roles, census), "formula")
    memory.require_room_for_effects(engine, problem)
    return problem


def _recorded_census(
    engine: Engine, spec: Specification, roles: ColumnRoles, table: Table, reader: Reader
) -> Census | None:
    """A store's own counts, unless the run needs the mean of the weights, which they lack."""
    if reader.edges is None or (spec.weights is not None and spec.prior is not None):
        return None
    census = Census.from_store(roles, table, lengths_of(reader.edges))
    if census is None or spec.weights is None:
        return census
    # Weights such as 1e-50 would vanish in float32 unless they were scaled.
    weights = table.reader([spec.weights])
    ((largest, kinds),) = engine.map(_weights_in, [Piece(roles, [weights.chunk(0)])], weights.graph)
    return (
        replace(census, whole_weights=look_like_counts(kinds)) if 1e-15 < largest < 1e15 else None
    )


def _weights_in(roles: ColumnRoles, loads: Loads) -> tuple[float, np.ndarray]:
    weights = np.asarray(without_gaps(loads[0]())[str(roles.weights)], float)
    return float(weights.max(initial=0)), weight_kinds(weights)


def _used_columns(roles: ColumnRoles, loads: Loads) -> list[Columns]:
    columns = roles.used(loads[0]())
    return [columns] if row_count(columns) else []
