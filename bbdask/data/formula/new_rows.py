"""A fitted formula's design at rows that it has not seen, for `Posterior.predict`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Column, Columns, Field, concatenate, row_count
from bbdask.data.compute import run_all
from bbdask.data.formula.nodes import Lookup, walk
from bbdask.data.formula.state import VERSION, restored_encoder
from bbdask.data.formula.values import unmasked
from bbdask.data.profile import gaps
from bbdask.data.sources import table
from bbdask.errors import InputError, StorageError

_HOLDS = {
    "number": "numbers",
    "boolean": "True and False",
    "text": "text",
    "time": "times",
    "other": "other objects",
}


def design_at(
    state: Mapping[str, Any], terms: Sequence[str], frame: Any
) -> tuple[np.ndarray, np.ndarray]:
    """These terms' values, terms × rows, and each row's offset. `state` is a `design_state`."""
    try:
        if state["version"] > VERSION:
            raise StorageError("the posterior's formula was saved by a later bbdask; upgrade")
        encoder = restored_encoder(state)
        place = {name: at for at, name in enumerate(encoder.layout.names)}
        order = [place.pop(term) for term in terms]
        if place.keys() != set(encoder.layout.parts.get("offset", ())):
            raise ValueError("it gives other terms than the posterior has")
    except (LookupError, TypeError, ValueError, StopIteration) as error:
        raise StorageError(
            f"the posterior's saved formula is damaged ({error!r}); run the fit again"
        ) from error
    nodes = (node for variable in encoder.variables for node in walk(variable.node))
    data = encoder(_read(frame, {n.name: n.field for n in nodes if isinstance(n, Lookup)}))
    return data[order], data[list(place.values())].sum(axis=0)


def _read(frame: Any, fields: Mapping[str, Field]) -> Columns:
    """The frame's columns in the form that they had in the fit."""
    rows = table(frame)
    reader = rows.reader(list(fields) or rows.columns[:1])  # an intercept needs just the length
    chunks = run_all([reader.chunk(index) for index in range(reader.count)], reader.graph)
    columns = concatenate(chunks or [reader.blank])
    if not row_count(columns):
        raise InputError("the frame has no rows to predict at")
    for name, missing in gaps({name: columns[name] for name in fields}).items():
        raise InputError(
            f"column {name!r} has a missing value, in the row at position {missing.argmax()}; "
            "fill it in, or leave that row out"
        )
    return columns | {n: _as_fitted(n, columns[n], rows.schema[n], fields[n]) for n in fields}


def _as_fitted(name: str, column: Column, given: Field, fitted: Field) -> Column:
    if given.kind == fitted.kind == "time" and (given.zone is None) != (fitted.zone is None):
        had = "no time zone" if fitted.zone is None else "a time zone"
        raise InputError(f"column {name!r} had {had} in the fit, and must have {had} here too")
    if given.kind == fitted.kind:
        return column
    # Numbers and booleans may have been a categorical's levels on either side.
    values = np.asarray(unmasked(column))
    if values.dtype.kind in "biuf":
        if fitted.kind == "text":
            return pd.Categorical(values)
        if fitted.kind == "number":
            return values * 1
        if fitted.kind == "boolean" and np.isin(values, (0, 1)).all():
            return values.astype(bool)
    raise InputError(
        f"column {name!r} holds {_HOLDS[given.kind]}, but in the fit it held "
        f"{_HOLDS[fitted.kind]}; convert it"
    )
