"""Which columns a run reads, and what each is for."""

from dataclasses import dataclass, replace

import numpy as np

from bbdask.data.columns import Columns, Schema, take
from bbdask.data.formula import needed_columns
from bbdask.data.formula.inputs import ROW_COUNTS
from bbdask.data.formula.values import unmasked
from bbdask.data.profile import without_gaps
from bbdask.errors import InputError, option, unknown_column
from bbdask.functionals.protocol import Frame
from bbdask.methods.setup.specification import Specification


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
    by: str | None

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
            by=spec.by,
        )
        for name in roles.columns:
            if name not in schema:
                raise unknown_column(name, schema)
        given = {"weights": spec.weights, "counts": spec.counts, "trials": functional.trials}
        for role, column in given.items():
            if column is not None and schema[column].kind not in ("number", "boolean"):
                raise InputError(f"the {role} column {column!r} does not hold numbers")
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
        named = (*self.model, self.unit, self.subjects, self.weights, *self.counts, self.by)
        return [name for name in dict.fromkeys(named) if name is not None]

    @property
    def labels(self) -> list[str]:
        """The columns that tell groups, clusters and subjects apart."""
        return [name for name in (self.by, self.unit, self.subjects) if name is not None]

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
        columns = without_gaps(columns)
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
