"""What a user's function of the draws returns, as terms, groups and one plain array."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from bbdask.errors import InputError, InputTypeError, listing
from bbdask.posterior.labels import group_dim
from bbdask.posterior.record import Sample


@dataclass(frozen=True, eq=False)
class Derived:
    terms: tuple[str, ...]
    groups: tuple[Any, ...]  # empty if the result is not by group
    values: np.ndarray  # (draws, groups, terms)


def read_output(result: Any, given: xr.DataArray, sample: Sample) -> Derived:
    """Flatten `result`, which f returned for the draws `given`."""
    parts = result if isinstance(result, Mapping) else {None: result}
    arrays = {key: _labelled(part, given) for key, part in parts.items()}
    if not arrays or any(array.size == 0 for array in arrays.values()):
        raise InputError("the function given to apply returned no values")
    by = None if sample.by is None else group_dim(sample)
    groupings = {
        tuple(array.get_index(by)) if by in array.dims else () for array in arrays.values()
    }
    # Parts that are not all by the same groups carry their group in the term's name.
    groups = groupings.pop() if len(groupings) == 1 else ()
    terms, columns = [], []
    for key, array in arrays.items():
        array = array.transpose("draw", *([by] if groups else []), ...)
        terms += _names(key, array, array.dims[2 if groups else 1 :])
        columns.append(array.to_numpy().reshape(len(given), len(groups) or 1, -1))
    for labels in (terms, groups):
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            raise InputError(
                f"the function given to apply returned {listing(repeated)} more than once; "
                "return a dict with a name for each result"
            )
    return Derived(tuple(terms), groups, np.concatenate(columns, axis=2, dtype=float))


def _labelled(part: Any, given: xr.DataArray) -> xr.DataArray:
    if isinstance(part, list | tuple) and any(isinstance(item, xr.DataArray) for item in part):
        raise InputTypeError(
            f"the function given to apply returned a {type(part).__name__} of arrays; "
            "return a dict, whose keys name the results"
        )
    values = np.asarray(part)
    if values.dtype.kind not in "biuf":
        raise InputTypeError(
            f"the function given to apply returned {type(part).__name__} (dtype {values.dtype}); "
            "it must return real numbers: a DataArray, an array, or a dict of them"
        )
    if not isinstance(part, xr.DataArray):
        if values.shape == given.shape:
            part = given.copy(data=values)
        else:
            dims = [f"axis {axis}" if axis else "draw" for axis in range(values.ndim)]
            part = xr.DataArray(values, dims=dims)
    if part.sizes.get("draw") != len(given):
        raise InputError(
            f"the function given to apply must return one result per draw, but for {len(given):,} "
            f"draws it returned shape {part.shape}; keep the 'draw' dim, as in d.sum('term'), "
            "and use .summary() to average over draws"
        )
    return part


def _names(key: Any, array: xr.DataArray, dims: tuple[Any, ...]) -> list[str]:
    name = array.name if key is None else key
    if not dims:
        leftover = array.coords.get("term")
        if name is None and leftover is not None and leftover.ndim == 0:
            name = leftover.item()
        return ["value" if name is None else str(name)]
    labels = [", ".join(map(str, each)) for each in product(*map(array.get_index, dims))]
    if name is None and dims == ("term",):
        return labels
    return [f"{'value' if name is None else name}[{label}]" for label in labels]
