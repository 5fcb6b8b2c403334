"""Products and solutions for many small matrices at once: one for each draw, or slab of rows."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from bbdask.functionals.protocol import MAX_DRAW_SUMS
from bbdask.weights.compiling import kernel

# Up to this many draws, weighting the rows directly beats building the pair products.
FEW_DRAWS = 4
STACK_CELLS = 2**18
# OpenBLAS's faster kernel takes products of up to this many multiplications.
SMALL_PRODUCT = 10**6


@kernel
def _fill_pairs(out: np.ndarray, values: np.ndarray) -> None:
    at = 0
    for i in range(len(values)):
        for j in range(i, len(values)):
            pair, left, right = out[at], values[i], values[j]
            for k in range(len(pair)):
                pair[k] = left[k] * right[k]
            at += 1


def pair_products(values: np.ndarray) -> np.ndarray:
    """The products vᵢvⱼ for i ≤ j of C-ordered variables × rows, as pairs × rows."""
    out = np.empty((pair_count(len(values)), values.shape[1]), values.dtype)
    _fill_pairs(out, values)
    return out


@kernel
def scale_columns(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply each column by its factor in place, and give its squared length from before."""
    squares = np.zeros(len(factors))
    for j in range(len(values)):
        row = values[j]
        for i in range(len(row)):
            squares[i] += row[i] * row[i]
            row[i] *= factors[i]
    return squares


def pair_count(size: int) -> int:
    return size * (size + 1) // 2


@cache
def _pair_places(size: int) -> np.ndarray:
    places = np.empty((size, size), np.intp)
    rows, columns = np.triu_indices(size)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def unpack(packed: np.ndarray, size: int) -> np.ndarray:
    """Symmetric matrices from their pair products along the last axis."""
    return packed.take(_pair_places(size), axis=-1)


def batches(count: int, cells_each: int, limit: int = MAX_DRAW_SUMS) -> Iterator[slice]:
    """Split `count` draws into equal runs of at most `limit` cells."""
    runs = -(-count // max(4, limit // cells_each))
    step = -(-count // (4 * runs)) * 4
    return (slice(start, start + step) for start in range(0, count, step))


def solve_each(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a stack of systems with matrix right sides, giving NaN for a singular one."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(sides.shape, np.nan)
        return np.concatenate(
            [solve_each(a[None], b[None]) for a, b in zip(matrices, sides, strict=True)]
        )


def stacks(*arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Views, slabs × variables × rows, that together cover arrays of variables × rows.

    The first array sets the sizes. One of a single variable may be flat. OpenBLAS is much faster
    on small products, and one NumPy call on a stack of them gives up the GIL only once.
    """
    size, count = arrays[0].shape
    step = min(4096, SMALL_PRODUCT // (size * (size + 1))) if size < 34 else 2048
    at = 0
    while at < count:
        width = min(step, count - at)
        slabs = min(max(1, STACK_CELLS // (size * width)), (count - at) // width)
        rows, at = slice(at, at + slabs * width), at + slabs * width
        yield [array[..., rows].reshape(-1, slabs, width).swapaxes(0, 1) for array in arrays]


def summed_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ left·rightᵀ over a stack, in float64."""
    return (left @ right.mT).sum(axis=0, dtype=np.float64)
