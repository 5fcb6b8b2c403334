"""Which columns a run reads, and what each is for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bbdask.data.columns import Column, Columns, Schema, take
from bbdask.data.formula import needed_columns
from bbdask.errors import InputError, unknown_column
from bbdask.functionals.protocol import Frame
from bbdask.methods.options import Common


@dataclass(frozen=True, kw_only=True)
class Roles:
    """`model` are the functional's own columns, and `offered` those it could choose from."""

    model: tuple[str, ...]
    offered: Schema
    unit: str | None
    subjects: str | None
    weights: str | None
    by: str | None

    @classmethod
    def of(cls, common: Common, schema: Schema) -> "Roles":
        functional = common.functional
        roles = cls(
            model=(),
            offered=schema,
            unit=common.unit,
            subjects=functional.subjects,
            weights=common.weights,
            by=common.by,
        )
        for name in roles.columns:
            if name not in schema:
                raise unknown_column(name, schema)
        if common.weights is not None and schema[common.weights].kind not in ("number", "boolean"):
            raise InputError(f"the weights column {common.weights!r} does not hold numbers")
        # "Every column", as in Mean() or "y ~ .", leaves out those that have another role.
        offered = {name: field for name, field in schema.items() if name not in roles.columns}
        try:
            named = isinstance(functional.inputs, Frame) or not offered
            model = None if named else needed_columns(functional.inputs, offered)
        except InputError:
            model = None
        if model is None:
            offered, model = schema, needed_columns(functional.inputs, schema)
        return replace(roles, model=tuple(model), offered=offered)

    @property
    def columns(self) -> list[str]:
        named = (*self.model, self.unit, self.subjects, self.weights, self.by)
        return [name for name in dict.fromkeys(named) if name is not None]

    def sampling_weights(self, columns: Columns) -> np.ndarray | None:
        if self.weights is None:
            return None
        values = np.asarray(columns[self.weights], dtype=np.float64)
        if len(values) and not 0 <= values.min() <= values.max() < np.inf:
            bad = values.min() if values.min() < 0 else values.max()
            raise InputError(
                f"the weights column {self.weights!r} holds {bad}; weights must be finite and "
                "not negative"
            )
        return values


def gaps(columns: Columns) -> Mapping[str, np.ndarray]:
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
