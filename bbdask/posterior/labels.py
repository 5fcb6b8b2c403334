"""Labels for a sample's arrays: pandas indexes and xarray dimensions."""

from collections.abc import Collection, Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bbdask.posterior.record import Sample, by_columns, group_name

if TYPE_CHECKING:
    import xarray as xr


def group_dims(sample: Sample, taken: Collection[str] = ("draw", "term")) -> list[str]:
    """The `by` columns' names, with "_group" added where a name has another meaning."""
    return [f"{name}_group" if name in taken else name for name in by_columns(sample.by)]


def group_rows(sample: Sample) -> list[tuple[Any, ...]]:
    """Each group's value in each `by` column."""
    return [(group,) if isinstance(sample.by, str) else group for group in sample.groups]


def column_names(sample: Sample, chosen: np.ndarray) -> list[str]:
    """Names for messages: of the (group, term) pairs where `chosen` is true."""
    where = [f" ({group_name(sample.by, group)})" for group in sample.groups] or [""]
    pairs = np.argwhere(chosen.reshape(sample.estimate.shape))
    return [sample.terms[term] + where[group] for group, term in pairs]


def as_frame(sample: Sample, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Arrays of shape (groups, terms) as the columns of a table."""
    index = pd.Index(sample.terms, name="term")
    if sample.by is not None:
        groups = [pd.Index(own).repeat(len(index)) for own in zip(*group_rows(sample), strict=True)]
        names = [*group_dims(sample, ["term"]), "term"]
        index = pd.MultiIndex.from_arrays([*groups, [*index] * len(sample.groups)], names=names)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)


def as_data_array(
    sample: Sample, values: np.ndarray, taken: Collection[str] = ("draw", "term")
) -> "xr.DataArray":
    """An array of shape (draws, groups, terms) with the dims draw, term and the `by` columns.

    A combination of their values that is no group is NaN.
    """
    import xarray as xr

    indexes = {"draw": pd.RangeIndex(len(values)), "term": pd.Index(sample.terms, dtype=object)}
    if sample.by is None:
        return xr.DataArray(values[:, 0], coords=indexes, dims=list(indexes))
    places, rows = [], group_rows(sample)
    for axis, dim in enumerate(group_dims(sample, taken)):
        order = _in_order(rows, axis)
        text = all(isinstance(value, str) for value in order)
        indexes[dim] = pd.Index(list(order), dtype=object if text else None)
        places.append([order[row[axis]] for row in rows])
    spread: Any = np.full([len(index) for index in indexes.values()], np.nan)
    spread[:, :, *places] = values.transpose(0, 2, 1)
    return xr.DataArray(spread, coords=indexes, dims=list(indexes))


def _in_order(rows: Sequence[tuple[Any, ...]], axis: int) -> dict[Any, int]:
    """The place of each of a column's values, in the order that the groups have them."""
    values = list(dict.fromkeys(row[axis] for row in rows))
    steps = [(a[axis], b[axis]) for a, b in pairwise(rows) if a[:axis] == b[:axis]]
    if axis and all(before <= after for before, after in steps):
        values.sort()
    elif axis:
        before = {value: {a for a, b in steps if b == value != a} for value in values}
        values = list(TopologicalSorter(before).static_order())
    return {value: place for place, value in enumerate(values)}
