"""Long rows as stacks of short slabs, for matrix products with few variables.

OpenBLAS is much faster on small products, and one NumPy call on a stack of them gives up the GIL
once, where a loop would hand it to and fro between threads.
"""

from collections.abc import Iterator

import numpy as np

STACK_CELLS = 2**18
# OpenBLAS's faster kernel takes products of up to this many multiplications.
SMALL_PRODUCT = 10**6


def product_rows(variables: int) -> int:
    """How many rows to take at a time in a product of a block with itself."""
    return min(4096, SMALL_PRODUCT // (variables * (variables + 1))) if variables < 34 else 2048


def stacks(*arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Views, slabs × variables × rows, that together cover arrays of variables × rows.

    The first array sets the sizes. One of a single variable may be flat.
    """
    size, count = arrays[0].shape
    step, at = product_rows(size), 0
    while at < count:
        width = min(step, count - at)
        slabs = min(max(1, STACK_CELLS // (size * width)), (count - at) // width)
        rows, at = slice(at, at + slabs * width), at + slabs * width
        yield [array[..., rows].reshape(-1, slabs, width).swapaxes(0, 1) for array in arrays]


def summed_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ left·rightᵀ over a stack, in float64."""
    return (left @ right.mT).sum(axis=0, dtype=np.float64)
