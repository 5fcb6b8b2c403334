"""A factor's levels: finding them, ordering them, and looking rows up among them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.formula.values import distinct, stray_word_hint
from bbdask.errors import InputError, listing, option

MAX_TERMS = 2_000


@dataclass(frozen=True)
class Distinct:
    """The distinct values met, or `most` + 1 of them if there are more than `most`."""

    most: int
    values: tuple[Any, ...]

    @classmethod
    def of(cls, most: int, values: Iterable[Any]) -> "Distinct":
        return cls(most, tuple(islice(values, most + 1)))

    def __add__(self, other: "Distinct") -> "Distinct":
        return Distinct.of(self.most, dict.fromkeys(self.values + other.values))


def in_order(values: Collection[Any], declared: Sequence[Any] | None) -> tuple[Any, ...]:
    """The values in their declared order, and then any others sorted."""
    ranks = {level: rank for rank, level in enumerate(declared or ())}
    others = [value for value in values if value not in ranks]
    if {type(value) for value in others} == {int, float}:  # as in one column that held them all
        others = [float(value) for value in others]
    try:
        others.sort()
    except TypeError:
        others.sort(key=lambda value: (type(value).__name__, str(value)))
    return (*sorted((value for value in values if value in ranks), key=ranks.__getitem__), *others)


def too_many_levels(label: str, levels: Collection[Any], count: str) -> InputError:
    advice = (
        "absorb it, as in 'y ~ x | id', or merge its levels or leave it out (for ids, see also "
        f"{option('cluster=')} and Mixed)"
    )
    return InputError(
        f"cannot use {label!r}: it has {count} levels, and a model may have at most "
        f"{MAX_TERMS:,} terms; {stray_word_hint(levels) or advice}"
    )


@dataclass(frozen=True)
class LevelCodes:
    """The whole table's levels of one factor."""

    values: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:  # without what is cached
        return LevelCodes, (self.values,)

    @cached_property
    def _codes(self) -> dict[Any, int]:
        return {level: code for code, level in enumerate(self.values)}

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(list(self.values), tupleize_cols=False)

    def codes(self, values: Any) -> np.ndarray:
        positions, listed = distinct(values)
        codes = np.array([self._codes.get(level, -1) for level in listed], np.intp).take(positions)
        if codes.min(initial=0) < 0:
            raise InputError(
                f"the level {listed[positions[codes.argmin()]]!r} does not occur in the data, "
                f"whose levels are {listing(self.values)}; use only those"
            )
        return codes
