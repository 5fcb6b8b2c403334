"""Plain columns into a design matrix, in one pass and one call without the GIL."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from numba import types

from bbdask.weights.compiling import kernel

# Numba compiles for each length of tuple, so columns go in tuples of this one.
_AT_ONCE = 16
_COLUMN = types.Array(types.float64, 1, "C", readonly=True)
#: Stands for a column of ones.
ONES = np.empty(0)


def is_plain(column: Any, rows: int) -> bool:
    """Whether `copy_columns` takes it."""
    return (
        type(column) is np.ndarray
        and column.dtype == np.float64
        and column.shape == (rows,)
        and column.flags.c_contiguous
        and column.flags.aligned
    )


def copy_columns(out: np.ndarray, columns: Mapping[int, np.ndarray]) -> bool:
    """Write each plain column to its row of the C-ordered `out`, and tell if all are finite."""
    places, values, finite = list(columns), list(columns.values()), True
    for at in range(0, len(places), _AT_ONCE):
        padded = (*values[at : at + _AT_ONCE], *[ONES] * _AT_ONCE)[:_AT_ONCE]
        finite &= _compiled()(out, np.array(places[at : at + _AT_ONCE], np.intp), padded)
    return finite


@cache
def _compiled() -> Callable[..., bool]:
    """The one version, which takes read-only and writable columns alike."""
    columns = types.UniTuple(_COLUMN, _AT_ONCE)
    return _copy.compile((types.float64[:, ::1], types.intp[::1], columns))


@kernel
def _copy(out: np.ndarray, places: np.ndarray, columns: tuple[np.ndarray, ...]) -> bool:
    bad = 0
    for number in range(len(places)):
        row, column = out[places[number]], columns[number]
        for i in range(len(column)):
            row[i] = column[i]
            bad += not abs(column[i]) < np.inf
        for i in range(len(row) - len(column)):
            row[i] = 1
    return bad == 0
