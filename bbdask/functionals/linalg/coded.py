"""A design whose factors are codes: its rows, and its cross-products in every draw.

These are normal equations in the user's own terms, which square the condition number. A design
for which float64 would not do is handed back, to be written out and whitened.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bbdask.functionals.linalg.products import batches, solve_each
from bbdask.functionals.protocol import Layout, NeedsDummiesError
from bbdask.weights.compiling import kernel

# Of the cross-products, scaled to a unit diagonal. It leaves about 10⁻⁵ of an sd to rounding.
MAX_CODED_CONDITION = 1e10


def variable(layout: Layout, data: np.ndarray, number: int) -> np.ndarray:
    """One variable's values, whether or not the data is coded."""
    count = layout.entries
    if not count or number >= layout.regressors:
        return data[number - len(layout.names)]
    return np.where(data[:count] == number, data[count : 2 * count], 0).sum(axis=0)


@dataclass(frozen=True)
class CodedRows:
    """Which regressors each row has and their values, both entries × rows; and the others."""

    size: int
    places: np.ndarray
    values: np.ndarray
    others: np.ndarray

    @classmethod
    def of(cls, layout: Layout, data: np.ndarray) -> "CodedRows":
        places, values, others = np.split(data, [layout.entries, 2 * layout.entries])
        return cls(layout.regressors, places.astype(np.uint32), np.array(values), others)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Rows × regressors."""
        return self.times(np.ones((1, 1)))

    def times(self, factors: np.ndarray) -> sparse.csr_array:
        """The regressors times each of the factors in turn, as rows × (factors · regressors)."""
        (count, rows), sets = self.places.shape, len(factors)
        places = self.places.T[:, None] + self.size * np.arange(sets, dtype=np.int32)[:, None]
        values = np.multiply(self.values.T[:, None], factors.T[:, :, None], order="C")
        starts = np.arange(rows + 1) * (count * sets)
        return sparse.csr_array((values.ravel(), places.ravel(), starts), (rows, sets * self.size))

    def cross_products(self, weights: np.ndarray) -> np.ndarray:
        """Σ w·xxᵀ in the upper triangle, and Σ w·|xxᵀ| below it."""
        total = np.zeros((self.size, self.size))
        _add_cross_products(total, self.places, self.values, np.array(weights))
        return total

    def squared_lengths(self, matrix: np.ndarray) -> np.ndarray:
        """Each row's xᵀ·matrix·x."""
        return _quadratic_forms(matrix, self.places, self.values)


def cholesky_and_inverse(upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the matrix with this upper triangle: the upper factor, and the whole inverse."""
    sizes = np.sqrt(np.diag(upper))
    if not ((sizes > 0) & (sizes < np.inf)).all():
        raise NeedsDummiesError
    factor, failed = lapack.dpotrf(upper / sizes / sizes[:, None])
    half = lapack.dtrtri(factor)[0]
    inverse = half @ half.T
    if failed or not np.trace(inverse) <= MAX_CODED_CONDITION:
        raise NeedsDummiesError
    return factor * sizes, np.ascontiguousarray(inverse / sizes / sizes[:, None])


@dataclass(frozen=True)
class Pairs:
    """The pairs of regressors, first ≤ second, that occur in one row. A draw sums only those."""

    first: np.ndarray
    second: np.ndarray
    #: Each regressor's length under the mean weights.
    sizes: np.ndarray

    @classmethod
    def of(cls, cross_products: np.ndarray) -> "Pairs":
        second, first = np.nonzero(np.tril(cross_products))
        return cls(first, second, np.sqrt(np.diag(cross_products)))

    def __len__(self) -> int:
        return len(self.first)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:  # without what is cached
        return Pairs, (self.first, self.second, self.sizes)

    @cached_property
    def _numbers(self) -> np.ndarray:
        """Of each pair. Other pairs are met only in rows of no weight, so they may go anywhere."""
        table = np.zeros((len(self.sizes),) * 2, np.uint32)
        table[self.first, self.second] = table[self.second, self.first] = np.arange(len(self))
        return table

    @cached_property
    def _apart(self) -> np.ndarray:
        """A mask of many regressors of which no two meet, such as the widest factor's dummies."""
        meet = self._numbers > 0
        apart, free = np.zeros(len(meet), bool), np.ones(len(meet), bool)
        for j in np.argsort(meet.sum(axis=1), kind="stable"):
            if free[j]:
                apart[j], free = True, free & ~meet[j]
        return apart

    def add(self, total: np.ndarray, rows: CodedRows, tile: np.ndarray, first: int) -> None:
        """Add to pairs × draws the products of the rows from `first` on, under a tile's weights."""
        _add_pairs(total, self._numbers, rows.places, rows.values, tile, first)

    def matrix(self, sums: np.ndarray) -> sparse.csr_array:
        upper = sparse.csr_array((sums, (self.first, self.second)), (len(self.sizes),) * 2)
        return upper + sparse.triu(upper, 1).T

    @np.errstate(all="ignore")
    def solve(self, sums: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Each draw's equations among the leading regressors, for sides × columns × draws.

        The regressors that never meet have a diagonal block, and are eliminated first.
        """
        size, used = len(sides), self.second < len(sides)
        order = np.argsort(~self._apart[:size], kind="stable")
        apart, rank = int(self._apart[:size].sum()), np.argsort(order)
        low, high = np.sort([rank[self.first[used]], rank[self.second[used]]], axis=0)
        sizes, joint = self.sizes[order], high >= apart
        sums = (sums[used] / (sizes[low] * sizes[high])[:, None]).T
        sides = np.moveaxis(sides[order] / sizes[:, None, None], -1, 0)
        found = np.empty(sides.shape)
        for run in batches(len(sums), size * (size - apart) + 1, 2**21):
            own, right = sums[run], sides[run]
            diagonal, rest = np.ones((len(own), apart, 1)), np.zeros((len(own), size, size - apart))
            diagonal[:, low[~joint], 0] = own[:, ~joint]
            rest[:, low[joint], high[joint] - apart] = own[:, joint]
            across, corner = rest[:, :apart], rest[:, apart:]
            ratios = across / diagonal
            corner = corner + np.triu(corner, 1).mT - across.mT @ ratios
            last = solve_each(corner, right[:, apart:] - ratios.mT @ right[:, :apart])
            found[run, :apart], found[run, apart:] = (
                right[:, :apart] / diagonal - ratios @ last,
                last,
            )
        return (np.moveaxis(found, 0, -1) / sizes[:, None, None])[rank]


@kernel
def _add_cross_products(
    total: np.ndarray, places: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> None:
    for i in range(len(weights)):
        for a in range(len(places)):
            for b in range(a, len(places)):
                low, high = min(places[a, i], places[b, i]), max(places[a, i], places[b, i])
                product = weights[i] * values[a, i] * values[b, i]
                total[low, high] += product
                total[high, low] += abs(product) * (a != b)


@kernel
def _quadratic_forms(matrix: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = np.zeros(places.shape[1])
    for i in range(len(out)):
        for a in range(len(places)):
            for b in range(len(places)):
                out[i] += values[a, i] * values[b, i] * matrix[places[a, i], places[b, i]]
    return out


@kernel
def _add_pairs(
    total: np.ndarray,
    numbers: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    tile: np.ndarray,
    first: int,
) -> None:
    for i in range(len(tile)):
        row = first + i
        for a in range(len(places)):
            for b in range(a, len(places)):
                product = values[a, row] * values[b, row]
                if product != 0:
                    pair = numbers[places[a, row], places[b, row]]
                    for d in range(tile.shape[1]):
                        total[pair, d] += product * tile[i, d]
