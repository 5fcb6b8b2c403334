"""A table with a condition on its rows, which two added columns stand for.

Every row keeps its place. One that is left out has a gap in the first column, and one for which the
condition is unknown has a gap in the second. So whatever drops incomplete rows drops both.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.chunking import Span, pieces_of
from bbdask.data.columns import Column, Columns, Field
from bbdask.data.compute import then
from bbdask.data.formula.conditions import Condition
from bbdask.data.profile import Profile
from bbdask.data.table import Reader, Table
from bbdask.functionals.parts import places_of
from bbdask.runtime.jobs import Job


def added_columns(where: str | None) -> tuple[str, ...]:
    return () if where is None else (f"where {where}", f"({where})")


class FilteredTable(Table):
    """Runs of rows that the source's bounds rule out are not read, and have only gaps."""

    def __init__(
        self, table: Table, condition: Condition, columns: Sequence[str] | None = None
    ) -> None:
        super().__init__(table._source, None, table._chunk_rows)
        self._whole, self._condition, self._added = table, condition, added_columns(condition.text)
        schema = table.schema | dict.fromkeys(self._added, Field("boolean"))
        self._schema = {name: schema[name] for name in columns or schema}

    def _stored(self, columns: Sequence[str]) -> list[str]:
        own = [name for name in self._known(columns) if name not in self._added]
        return own if len(own) == len(columns) else [*dict.fromkeys(own + self._condition.columns)]

    def profile(self, columns: Sequence[str]) -> Profile | None:
        return None

    def outliers(self, columns: Sequence[str]) -> list[int]:
        return self._whole.outliers([name for name in columns if name not in self._added])

    def with_lengths(self) -> Table:
        self._whole.with_lengths()
        return self

    def narrowed(self, columns: Sequence[str] | None, chunk_rows: int | None = None) -> Table:
        names = self.columns if columns is None else columns
        whole = self._whole.narrowed(self._stored(names), chunk_rows)
        return FilteredTable(whole, self._condition, names)

    def reader(self, columns: Sequence[str]) -> Reader:
        reader = self._whole.reader(self._stored(columns))
        if not set(self._added).intersection(columns):
            return reader
        judged = partial(_judged, self._condition, list(columns))

        def cut(spans: list[Span]) -> Job:
            edges, dead = self._ruled_out
            pieces = pieces_of(spans, edges) if dead.any() else []
            live = [(edges[k] + a, edges[k] + b) for k, a, b in pieces if not dead[k]]
            if len(live) == len(pieces):
                return then(reader.cut(spans), judged)
            runs = [(not dead[k], b - a) for k, a, b in pieces]
            return then(then(reader.spans(live), judged), partial(_padded, runs))

        jobs = [then(job, judged) for job in reader.unmeasured]
        return replace(reader, blank=judged(reader.blank), cut=cut, unmeasured=jobs)

    @cached_property
    def _ruled_out(self) -> tuple[list[int], np.ndarray]:
        """Where runs of rows start and stop, and in which of them the condition is false."""
        found = {name: self._source.bounds(name) for name in self._condition.columns}
        edges = sorted({edge for bounds in found.values() if bounds for edge in bounds.edges})
        if not edges:
            return [], np.zeros(0, bool)
        least, most = ({name: np.full(len(edges) - 1, np.nan) for name in found} for _ in "ab")
        for name, bounds in found.items():
            if bounds:
                runs = np.searchsorted(bounds.edges, edges[:-1], "right") - 1
                least[name], most[name] = bounds.least[runs], bounds.most[runs]
        dead = self._condition.rules_out(least, most)
        changes = np.flatnonzero(np.append(True, dead[1:] != dead[:-1]))
        return [*(edges[k] for k in changes), edges[-1]], dead[changes]


def _judged(condition: Condition, names: list[str], columns: Columns) -> Columns:
    true, false = condition(columns)
    flags = (pd.arrays.BooleanArray(true, gap) for gap in (false, ~(true | false)))
    columns = columns | dict(zip(added_columns(condition.text), flags, strict=True))
    return {name: columns[name] for name in names}


def _padded(runs: list[tuple[bool, int]], columns: Columns) -> Columns:
    """The rows that were read, with gaps for the runs that were not."""
    were_read, lengths = zip(*runs, strict=True)
    if not any(were_read):
        gap = {name: _taken(column, np.array([-1])) for name, column in columns.items()}
        return {name: _repeated(column, sum(lengths)) for name, column in gap.items()}
    places = places_of(np.repeat(were_read, lengths))
    return {name: _taken(column, places) for name, column in columns.items()}


def _taken(column: Column, places: Any) -> Column:
    if isinstance(column, np.ndarray) and column.dtype.kind in "iub":
        column = pd.array(column)
    return pd.api.extensions.take(column, places, allow_fill=True)


def _repeated(gap: Column, rows: int) -> Column:
    return np.broadcast_to(gap, rows) if isinstance(gap, np.ndarray) else gap.repeat(rows)
