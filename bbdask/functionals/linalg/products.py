"""Every draw's weighted cross-products, as one matrix product per tile."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from bbdask.functionals.linalg.slabs import stacks, summed_product
from bbdask.functionals.protocol import MAX_DRAW_SUMS, Block
from bbdask.rounds import Program, Sweep
from bbdask.weights.compiling import kernel
from bbdask.weights.tiles import slab_size

# Up to this many draws, weighting the rows directly beats building the pair products.
FEW_DRAWS = 4


@kernel
def _fill_pairs(out: np.ndarray, values: np.ndarray) -> None:
    at = 0
    for i in range(len(values)):
        for j in range(i, len(values)):
            _multiply(out[at], values[i], values[j])
            at += 1


@kernel
def _multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = left[i] * right[i]


def pair_products(values: np.ndarray) -> np.ndarray:
    """The products vᵢvⱼ for i ≤ j of C-ordered variables × rows, as pairs × rows."""
    out = np.empty((pair_count(len(values)), values.shape[1]), values.dtype)
    _fill_pairs(out, values)
    return out


def pair_count(size: int) -> int:
    return size * (size + 1) // 2


@cache
def _pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size)


@cache
def _pair_places(size: int) -> np.ndarray:
    places = np.empty((size, size), np.intp)
    rows, columns = _pairs(size)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def unpack(packed: np.ndarray, size: int) -> np.ndarray:
    """Symmetric matrices from their pair products along the last axis."""
    return packed.take(_pair_places(size), axis=-1)


def batches(count: int, cells_each: int, most: int = MAX_DRAW_SUMS) -> Iterator[slice]:
    """Split `count` draws into equal runs of at most `most` cells."""
    runs = -(-count // max(4, most // cells_each))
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


def noise_products(transform: np.ndarray, draws: np.ndarray, block: Block) -> np.ndarray:
    """Σᵢ noise[d, i]·uᵢuᵢᵀ for u = transform·x, as draws × pairs. u should be whitened."""
    size, weights = len(transform), block.weights

    def whitened(rows: slice) -> np.ndarray:
        return (transform @ block.data[:, rows]).astype(np.float32)

    if len(draws) > FEW_DRAWS:
        return weights.perturb(
            lambda rows: pair_products(whitened(rows)), pair_count(size), draws, np.float32
        )
    total = np.zeros((len(draws), size, size))
    for rows in weights.slabs(slab_size(len(draws))):
        for at, tile in weights.noise(rows, draws):
            for data, noise in stacks(block.data[:, rows], tile):
                values = (transform @ data).astype(np.float32)
                for d, sums in enumerate(total[at]):
                    sums += summed_product(noise[:, d, None] * values, values)
    first, second = _pairs(size)
    return total[:, first, second]


def solve_products(
    products: Callable[[np.ndarray, Block], np.ndarray],
    size: int,
    draws: np.ndarray,
    solve: Callable[[np.ndarray], np.ndarray],
) -> Program[np.ndarray]:
    """Apply `solve` to stacks of the draws' pair `products`, unpacked, in bounded memory."""
    solved = []
    for run in batches(len(draws), pair_count(size)):
        packed = yield Sweep(partial(products, draws[run]), "cross products")
        for part in batches(len(packed), size * size, 2**17):
            solved.append(solve(unpack(packed[part], size)))
    return np.concatenate(solved)
