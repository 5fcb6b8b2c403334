"""Which columns a run reads, and what each is for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns, Schema, row_count, take
from bbdask.data.filtered import added_columns
from bbdask.data.formula import needed_columns
from bbdask.data.formula.inputs import ROW_COUNTS
from bbdask.data.formula.values import unmasked
from bbdask.data.identity import hash_ids, mix
from bbdask.data.profile import complete_rows, gaps
from bbdask.errors import InputError, option, unknown_column
from bbdask.functionals.protocol import Frame, Inputs
from bbdask.methods.setup.specification import Specification
from bbdask.posterior.record import by_columns


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    #: The functional's own columns, and those that it could choose from.
    model: tuple[str, ...]
    offered: Schema
    #: The whole table's.
    fields: Schema
    #: The column whose equal values share a weight.
    unit: str | None
    subjects: str | None
    weights: str | None
    counts: tuple[str, ...]
    strata: str | None
    by: tuple[str, ...]
    #: The two columns of a `FilteredTable`, if it is one.
    where: tuple[str, ...]
    #: For several functionals, each one's own.
    members: Mapping[str, "ColumnRoles"] = field(default_factory=dict)

    @classmethod
    def of(cls, spec: Specification, schema: Schema) -> "ColumnRoles":
        functional = spec.functional
        roles = cls(
            model=(),
            offered=schema,
            fields=schema,
            unit=spec.unit,
            subjects=functional.subjects,
            weights=spec.weights,
            counts=spec.count_columns,
            strata=spec.strata,
            by=by_columns(spec.by),
            where=added_columns(spec.where),
        )
        for name in roles.columns:
            if name not in schema:
                raise unknown_column(name, schema)
        given = {"weights": spec.weights, "counts": spec.counts, "trials": functional.trials}
        for role, column in given.items():
            if column is not None and schema[column].kind not in ("number", "boolean"):
                raise InputError(f"the {role} column {column!r} does not hold numbers")
        if not spec.members:
            return roles._reading(functional.inputs)
        members = {name: roles._reading(own.inputs) for name, own in spec.members.items()}
        model = dict.fromkeys(name for own in members.values() for name in own.model)
        return replace(roles, model=tuple(model), members=members)

    def _reading(self, inputs: Inputs) -> "ColumnRoles":
        schema = {name: own for name, own in self.fields.items() if name not in self.where}
        # "Every column", as in Mean() or "y ~ .", leaves out those that have another role.
        offered = {name: own for name, own in schema.items() if name not in self.columns}
        try:
            named = isinstance(inputs, Frame) or not offered
            model = None if named else needed_columns(inputs, offered)
        except InputError:
            model = None
        if model is None:
            offered, model = schema, needed_columns(inputs, schema)
        return replace(self, model=tuple(model), offered=offered)

    @property
    def columns(self) -> list[str]:
        named = (*self.model, self.unit, self.subjects, self.weights, *self.counts, *self.by)
        return [n for n in dict.fromkeys((*named, self.strata, *self.where)) if n is not None]

    @property
    def labels(self) -> list[str]:
        """The columns that tell groups, strata, clusters and subjects apart."""
        return [n for n in (*self.by, self.strata, self.unit, self.subjects) if n is not None]

    @property
    def design(self) -> list[str]:
        """The columns that say which units there are, and in which strata."""
        named = (self.strata, *(self.counts if self.unit is None else [self.unit]))
        return [name for name in dict.fromkeys(named) if name is not None]

    def units(self, columns: Columns, positions: Any = None) -> np.ndarray:
        """Each row's unit. A cluster's id is read within its stratum."""
        if self.unit is None:
            return positions
        units = hash_ids(columns[self.unit])
        return units if self.strata is None else mix(mix(self.stratum_ids(columns)) + units)

    def stratum_ids(self, columns: Columns) -> np.ndarray:
        if self.strata is None:
            return np.zeros(row_count(columns), np.uint64)
        return hash_ids(columns[self.strata])

    def gaps(self, columns: Columns) -> dict[str, np.ndarray]:
        """By column, the gaps that cost a row. Of several functionals, none must want it."""
        if self.where and (left_out := pd.isna(columns[self.where[0]])).all() and len(left_out):
            return {self.where[0]: left_out}  # as in a run of rows that was not read
        masks = gaps(columns)
        if not self.members or not masks:
            return masks
        wanted: Any = False
        for member in self.members.values():
            own = [masks[name] for name in member.columns if name in masks]
            wanted = wanted | ~np.logical_or.reduce(own, initial=False)
        return {name: lost for name, mask in masks.items() if (lost := mask & ~wanted).any()}

    def observations(self, columns: Columns) -> np.ndarray | None:
        """How many each row stands for, if that is given. A row with no count stands for one."""
        product = None
        for name in self.counts:
            values = np.asarray(unmasked(columns[name]), np.float64)
            values = np.where(np.isnan(values), 1.0, values)
            if (bad := ~((values >= 0) & (values < 2**53) & (values == values.round()))).any():
                raise InputError(
                    f"column {name!r} holds {values[bad][0]:.10g}, but a count must be a whole "
                    f"number, 0 or more; for other weights, use {option('weights=')}"
                )
            product = values if product is None else product * values
        return product

    def used(self, columns: Columns) -> Columns:
        """The rows with no gap that stand for some observations, with `ROW_COUNTS` if given."""
        if masks := self.gaps(columns):
            columns = take(columns, complete_rows(masks))
        if (counts := self.observations(columns)) is None:
            return columns
        return take(columns | {ROW_COUNTS: counts.astype(np.int64)}, np.flatnonzero(counts))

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
