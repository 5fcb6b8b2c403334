"""Missing values and levels, found and counted. A store keeps the counts, which saves a pass."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bbdask.data.columns import Column, Columns, row_count, take

MAX_LEVELS = 10_000
MAX_NUMBERS = 256
MAX_PATTERNS = 256
MAX_CELLS = 50_000

# The columns that are missing in a row, in the table's order.
Pattern: TypeAlias = tuple[str, ...]


@dataclass(frozen=True)
class Profile:
    """Counts for some columns.

    `rows` are complete in all of them and `dropped` are not. `missing` has an entry for each.
    `levels` counts the values that occur in complete rows, for text and boolean columns of up
    to 10,000 levels and numeric ones of up to 256 values.
    """

    rows: int
    dropped: int
    missing: dict[str, int]
    levels: dict[str, dict[Any, int]]


@dataclass(frozen=True)
class ValueCounts:
    """Counts from which the `Profile` of any columns follows. Those of two chunks add up.

    A count that outgrows its limit becomes None, whatever the order of adding.
    """

    rows: int
    missing: dict[str, int]
    patterns: dict[Pattern, int] | None
    #: By column, the rows that have each value.
    levels: dict[str, dict[Any, int] | None]
    #: By column, the rows that have each (pattern, value), but for the empty pattern.
    cells: dict[str, dict[tuple[Pattern, Any], int] | None]
    limits: dict[str, int]

    @classmethod
    def of(cls, columns: Columns, max_levels: int | None = None) -> "ValueCounts":
        """`max_levels` holds for every kind of column; by default the limit depends on the kind."""
        absent, rows = gaps(columns), row_count(columns)
        found = _patterns(absent)
        patterns = None
        if found is not None:
            names, partial_rows, which = found
            patterns = dict(zip(names, np.bincount(which).tolist(), strict=True))
            patterns[()] = rows - len(partial_rows)
        missing = {name: int(np.sum(absent.get(name, 0))) for name in columns}
        made = cls(rows, missing, patterns, {}, {}, {})
        for name, column in columns.items():
            made.limits[name] = limit = max_levels or _level_limit(column)
            made.levels[name] = made.cells[name] = None
            if coded := _coded(column, limit):
                codes, values, made.levels[name] = coded
                if found is not None:
                    made.cells[name] = _cells(codes[partial_rows], values, which, names)
        return made

    def __add__(self, other: "ValueCounts") -> "ValueCounts":
        patterns = _merged(self.patterns, other.patterns, MAX_PATTERNS + 1)
        levels = {n: _merged(self.levels[n], other.levels[n], self.limits[n]) for n in self.levels}
        cells = {
            name: None
            if patterns is None or counts is None
            else _merged(self.cells[name], other.cells[name], MAX_CELLS)
            for name, counts in levels.items()
        }
        missing = {name: count + other.missing[name] for name, count in self.missing.items()}
        return ValueCounts(self.rows + other.rows, missing, patterns, levels, cells, self.limits)

    def profile(self, columns: Sequence[str]) -> Profile | None:
        """None if the columns have missing values, and their patterns were too many to count."""
        missing = {name: self.missing[name] for name in columns}
        levels = {name: dict(c) for name in columns if (c := self.levels[name]) is not None}
        if not any(missing.values()):
            return Profile(self.rows, 0, missing, levels)
        if self.patterns is None:
            return None
        lost = {pattern for pattern in self.patterns if not missing.keys().isdisjoint(pattern)}
        for name, counts in levels.items():
            cells = self.cells[name]
            if cells is None:
                return None
            for (pattern, value), count in cells.items():
                if pattern in lost:
                    counts[value] -= count
            levels[name] = {value: count for value, count in counts.items() if count}
        dropped = sum(self.patterns[pattern] for pattern in lost)
        return Profile(self.rows - dropped, dropped, missing, levels)

    def to_json(self, dtypes: Mapping[str, np.dtype]) -> dict[str, Any]:
        """Sorted, and with values of their column's final dtype, so chunking leaves no trace."""
        number = {pattern: index for index, pattern in enumerate(sorted(self.patterns or ()))}
        columns = {}
        for name, levels in self.levels.items():
            plain = float if dtypes[name].kind == "f" else lambda value: value
            cells = self.cells[name]
            columns[name] = {
                "missing": self.missing[name],
                "levels": levels and sorted([plain(v), count] for v, count in levels.items()),
                "cells": cells and sorted([number[p], plain(v), c] for (p, v), c in cells.items()),
            }
        patterns = self.patterns and sorted(self.patterns.items())
        return {"rows": self.rows, "patterns": patterns, "columns": columns}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "ValueCounts":
        patterns = saved["patterns"] and {tuple(p): count for p, count in saved["patterns"]}
        made, names = cls(saved["rows"], {}, patterns, {}, {}, {}), list(patterns or ())
        for name, column in saved["columns"].items():
            levels, cells = column["levels"], column["cells"]
            made.missing[name] = column["missing"]
            made.levels[name] = levels and dict(levels)
            made.cells[name] = cells and {(names[p], value): count for p, value, count in cells}
        return made


def gaps(columns: Columns) -> dict[str, np.ndarray]:
    """For each column that has missing values, where they are."""
    return {name: mask for name, column in columns.items() if (mask := _gaps(column)) is not None}


def _gaps(column: Column) -> np.ndarray | None:
    if isinstance(column, np.ndarray):
        # A minimum is NaN if any value is, and costs less than a mask.
        if column.dtype.kind in "iub" or not len(column):
            return None
        if column.dtype.kind == "f" and not np.isnan(column.min()):
            return None
    mask = np.asarray(pd.isna(column))
    return mask if mask.any() else None


def complete_rows(masks: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.flatnonzero(~np.logical_or.reduce(list(masks.values())))


def without_gaps(columns: Columns) -> Columns:
    masks = gaps(columns)
    return take(columns, complete_rows(masks)) if masks else columns


def _merged(left: dict | None, right: dict | None, limit: int) -> dict | None:
    if left is None or right is None:
        return None
    total = Counter(left)
    total.update(right)
    return dict(total) if len(total) <= limit else None


def _patterns(absent: dict[str, np.ndarray]) -> tuple[list[Pattern], np.ndarray, np.ndarray] | None:
    """The patterns of incomplete rows, those rows, and the number of each one's pattern."""
    rows = np.flatnonzero(np.logical_or.reduce(list(absent.values()))) if absent else np.arange(0)
    which = np.zeros(len(rows), np.int64)
    patterns: list[Pattern] = [()] if absent else []
    for name, mask in absent.items():
        which, pairs = pd.factorize(2 * which + mask[rows])
        if len(pairs) > MAX_PATTERNS:
            return None
        patterns = [patterns[pair // 2] + (name,) * (pair % 2) for pair in pairs.tolist()]
    return patterns, rows, which


def _level_limit(column: Column) -> int:
    if isinstance(column, pd.Categorical):
        return MAX_LEVELS
    return MAX_NUMBERS if column.dtype.kind in "iufb" else -1


def _coded(column: Column, limit: int) -> tuple[np.ndarray, list[Any], dict[Any, int]] | None:
    """Codes, the values they stand for, and the counts; None if there are too many values."""
    if isinstance(column, pd.Categorical):
        codes, values = column.codes, column.categories
    elif limit < 0 or len(pd.unique(column[: 8 * limit])) > limit + 1:
        return None
    else:
        codes, values = pd.factorize(column)
    counts = np.bincount(codes.astype(np.int64) + 1, minlength=len(values) + 1)[1:]
    used = np.flatnonzero(counts)
    if len(used) > limit:
        return None
    renumbered = np.full(len(values) + 1, -1, np.int16)
    renumbered[used] = np.arange(len(used))
    seen = pd.Index(values[used]).tolist()
    return renumbered[codes], seen, dict(zip(seen, counts[used].tolist(), strict=True))


def _cells(
    codes: np.ndarray, values: list[Any], which: np.ndarray, patterns: list[Pattern]
) -> dict[tuple[Pattern, Any], int] | None:
    counts = np.bincount((which * len(values) + codes)[codes >= 0])
    cells = np.flatnonzero(counts).tolist()
    if len(cells) > MAX_CELLS:
        return None
    size = len(values)
    return {(patterns[cell // size], values[cell % size]): int(counts[cell]) for cell in cells}
