"""Which columns a run reads, and what each is for."""

from dataclasses import dataclass, replace

import numpy as np

from bbdask.data.columns import Columns, Schema
from bbdask.data.formula import needed_columns
from bbdask.errors import InputError, unknown_column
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
            by=spec.by,
        )
        for name in roles.columns:
            if name not in schema:
                raise unknown_column(name, schema)
        if spec.weights is not None and schema[spec.weights].kind not in ("number", "boolean"):
            raise InputError(f"the weights column {spec.weights!r} does not hold numbers")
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

    @property
    def labels(self) -> list[str]:
        """The columns that tell groups, clusters and subjects apart."""
        return [name for name in (self.by, self.unit, self.subjects) if name is not None]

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
