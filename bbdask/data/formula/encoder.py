"""What every encoder offers, and the one that makes a DataFrame. `design` has the other."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns, Schema
from bbdask.data.formula.levels import LevelCodes
from bbdask.data.formula.nodes import errors_in
from bbdask.data.formula.values import require_finite, unmasked, upcast
from bbdask.data.precision import as_decimals
from bbdask.data.zones import in_zone
from bbdask.errors import unknown_column
from bbdask.functionals.protocol import Layout

MAX_CATEGORIES = 10_000


@dataclass(frozen=True, eq=False)
class Encoder(ABC):
    """Turns rows into a block's data. A row's result does not depend on the rows beside it.

    It is immutable, so threads can share it, and it pickles small.
    """

    layout: Layout

    @abstractmethod
    def __call__(self, columns: Columns) -> Any:
        """New data, in the form that `Block` describes."""

    def factors(self, columns: Columns) -> dict[str, tuple[np.ndarray, tuple[Any, ...]]]:
        """For each categorical factor of a formula, each row's code, and all of its levels."""
        return {}

    @property
    def factor_columns(self) -> list[str]:
        """The columns that `factors` reads."""
        return []

    def outcome(self, columns: Columns) -> np.ndarray:
        """A formula's outcome alone, which needs no level to be known."""
        raise NotImplementedError

    def coded(self) -> "Encoder":
        """An encoder that holds factors as codes, if that saves much; else this one."""
        return self


@dataclass(frozen=True, eq=False)
class FrameEncoder(Encoder):
    """Rows as the DataFrame that a user's own function gets."""

    schema: Schema
    categories: Mapping[str, LevelCodes]

    def __call__(self, columns: Columns) -> pd.DataFrame:
        return pd.DataFrame({name: self._own(name, columns) for name in self.schema}, copy=False)

    def _own(self, name: str, columns: Columns) -> Any:
        """A copy of the column, so that writing to the frame leaves the source alone."""
        if name not in columns:
            raise unknown_column(name, columns)
        field = self.schema[name]
        if name in self.categories:
            with errors_in(name):
                codes = self.categories[name].codes(upcast(columns[name]))
            ordered = field.levels is not None and not field.unordered
            categories = self.categories[name].index
            return pd.Categorical.from_codes(codes, categories, ordered, validate=False)
        if field.kind == "text":
            return pd.array(np.array(columns[name], dtype=object), dtype="str")
        values = np.asarray(unmasked(columns[name]))
        if values.dtype.kind == "f":
            require_finite(values, name)
            if field.precision:  # so that the user's x > 0.2 is false for a float32 0.2
                return as_decimals(values, field.precision)
            return values.astype(np.float64)
        if values.dtype.kind in "iu" and values.dtype != np.uint64:
            return values.astype(np.int64)  # int8 would wrap in the user's arithmetic
        return in_zone(values.copy(), field.zone)
