"""The `by` groups, numbered in the order in which results show them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Column, Columns, Field, Schema
from bbdask.data.labels import labels_of
from bbdask.errors import InputError, listing, option
from bbdask.posterior.record import By, by_columns, group_name


def combinations(columns: Columns, names: Sequence[str]) -> tuple[np.ndarray, list[tuple]]:
    """A code for each row, and for each code its values in these columns."""
    codes, found = _factorize(columns[names[-1]])
    values = pd.Index(found).tolist()
    if len(names) == 1:
        return codes, [(value,) for value in values]
    earlier, rest = combinations(columns, names[:-1])
    codes, pairs = _renumbered(earlier * len(values) + codes, len(rest) * len(values))
    return codes, [(*rest[pair // len(values)], values[pair % len(values)]) for pair in pairs]


def _factorize(column: Column) -> tuple[np.ndarray, Any]:
    if not isinstance(column, pd.Categorical):
        return pd.factorize(column)
    codes, used = _renumbered(column.codes.astype(np.intp), len(column.categories))
    return codes, column.categories[used]


def _renumbered(codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Codes below `count` without those that do not occur, and the ones that do."""
    if count > len(codes):
        return pd.factorize(codes)
    occurs = np.zeros(count, bool)
    occurs[codes] = True
    return codes if occurs.all() else (np.cumsum(occurs) - 1)[codes], np.flatnonzero(occurs)


@dataclass(frozen=True)
class Groups:
    """Without `by` there is one group, which has no value. With several, a value is a tuple."""

    by: By = None
    fields: tuple[Field, ...] = ()
    values: tuple[Any, ...] = ()

    @classmethod
    def of(cls, by: By, schema: Schema, found: Sequence[tuple]) -> "Groups":
        """The combinations found, ordered by one column after the other."""
        fields = tuple(schema[name] for name in by_columns(by))
        ranks = [
            _ranks(name, schema[name], values)
            for name, values in zip(by_columns(by), zip(*found, strict=True), strict=True)
        ]
        ordered = sorted(found, key=lambda row: [r[v] for r, v in zip(ranks, row, strict=True)])
        return cls(by, fields, tuple(dict.fromkeys(_labels(ordered, fields))))

    @property
    def count(self) -> int:
        return len(self.values) or 1

    def name(self, group: int) -> str:
        return group_name(self.by, self.values[group])

    @cached_property
    def _numbers(self) -> Mapping[Any, int]:
        return {value: number for number, value in enumerate(self.values)}

    def members(self, columns: Columns) -> dict[int, np.ndarray]:
        """The rising positions of each group's rows, if it has any."""
        codes, found = combinations(columns, by_columns(self.by))
        labels = _labels(found, self.fields)
        if unknown := [label for label in labels if label not in self._numbers]:
            raise InputError(f"{option('by', self.by)} has no group {listing(unknown)} in the data")
        codes = np.array([self._numbers[label] for label in labels], np.int16)[codes]
        order = np.argsort(codes, kind="stable")
        runs = np.split(order, codes[order].searchsorted(np.arange(1, self.count, dtype=np.int16)))
        return {group: rows for group, rows in enumerate(runs) if len(rows)}


def _ranks(name: str, field: Field, values: Iterable[Any]) -> dict[Any, int]:
    """Values of a declared order come first, and the others sorted."""
    present = {value: value for value in values}
    declared = [present.pop(value) for value in field.levels or () if value in present]
    try:
        return {value: rank for rank, value in enumerate((*declared, *sorted(present)))}
    except TypeError:
        message = f"{option('by', name)} mixes kinds of values: {listing(present)}"
        raise InputError(message) from None


def _labels(rows: Sequence[tuple], fields: Sequence[Field]) -> list[Any]:
    labels = list(map(labels_of, zip(*rows, strict=True), fields))
    return labels[0] if len(fields) == 1 else list(zip(*labels, strict=True))
