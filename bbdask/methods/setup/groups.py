"""The `by` groups, numbered in the order in which results show them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Column, Field
from bbdask.data.labels import labels_of
from bbdask.errors import InputError, listing, option


@dataclass(frozen=True)
class Groups:
    """Without `by` there is one group, which has no value."""

    by: str | None = None
    field: Field | None = None
    values: tuple[Any, ...] = ()

    @classmethod
    def of(cls, by: str, field: Field, counts: Mapping[Any, int]) -> "Groups":
        """The values that occur: those of a declared order first, and the others sorted."""
        present = {value: value for value, count in counts.items() if count}
        declared = [present.pop(value) for value in field.levels or () if value in present]
        try:
            values = (*declared, *sorted(present))
        except TypeError:
            message = f"{option('by', by)} mixes kinds of values: {listing(present)}"
            raise InputError(message) from None
        return cls(by, field, tuple(dict.fromkeys(labels_of(values, field))))

    @property
    def count(self) -> int:
        return len(self.values) or 1

    def name(self, group: int) -> str:
        return f"{self.by}={self.values[group]}"

    def members(self, column: Column) -> dict[int, np.ndarray]:
        """The rising positions of each group's rows in the `by` column, if it has any."""
        assert self.field is not None
        codes, found = pd.factorize(column)
        numbers = {value: number for number, value in enumerate(self.values)}
        labels = labels_of(pd.Index(found).tolist(), self.field)
        if unknown := [label for label in labels if label not in numbers]:
            raise InputError(f"{option('by', self.by)} has no group {listing(unknown)} in the data")
        codes = np.array([numbers[label] for label in labels], np.int16)[codes]
        runs = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return {group: rows for group, rows in enumerate(runs) if len(rows)}
