"""Labels for a sample's arrays: pandas indexes and xarray dimensions."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bbdask.posterior.record import Sample

if TYPE_CHECKING:
    import xarray as xr


def group_dim(sample: Sample, taken: Collection[str] = ("draw", "term")) -> str:
    """The `by` column's name, with "_group" added if the name has another meaning."""
    return f"{sample.by}_group" if sample.by in taken else str(sample.by)


def column_names(sample: Sample, chosen: np.ndarray) -> list[str]:
    """Names for messages: of the (group, term) pairs where `chosen` is true."""
    where = [""] if sample.by is None else [f" ({sample.by}={group})" for group in sample.groups]
    pairs = np.argwhere(chosen.reshape(sample.estimate.shape))
    return [sample.terms[term] + where[group] for group, term in pairs]


def as_frame(sample: Sample, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Arrays of shape (groups, terms) as the columns of a table."""
    index = pd.Index(sample.terms, name="term")
    if sample.by is not None:
        names = [group_dim(sample, ["term"]), "term"]
        index = pd.MultiIndex.from_product([list(sample.groups), index], names=names)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)


def as_data_array(
    sample: Sample, values: np.ndarray, taken: Collection[str] = ("draw", "term")
) -> "xr.DataArray":
    """An array of shape (draws, groups, terms) with the dims draw, term and the `by` column."""
    import xarray as xr

    indexes = {"draw": pd.RangeIndex(len(values)), "term": pd.Index(sample.terms, dtype=object)}
    if sample.by is None:
        return xr.DataArray(values[:, 0], coords=indexes, dims=list(indexes))
    text = all(isinstance(group, str) for group in sample.groups)
    indexes[group_dim(sample, taken)] = pd.Index(sample.groups, dtype=object if text else None)
    return xr.DataArray(values.transpose(0, 2, 1), coords=indexes, dims=list(indexes))
