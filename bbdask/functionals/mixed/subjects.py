"""A block's groups, and the linear algebra within each.

A group's rows are [Z U]: the random terms, then all other variables. With Z = QR and B = QᵀU,
UᵀV⁻¹U = (U − QB)ᵀ(U − QB) + Bᵀ(I + RDRᵀ)⁻¹B for V = I + ZDZᵀ. Nothing is subtracted there,
so it stays accurate however far the groups lie apart. [R B] is called the group's *head*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bbdask.errors import InputError
from bbdask.weights.compiling import kernel

SLAB_CELLS = 2**17


@dataclass(frozen=True)
class Slab:
    """Whole groups. Rows `edges[g]:edges[g + 1]` of `values` (rows × variables) are group g."""

    groups: slice
    rows: slice | np.ndarray
    edges: np.ndarray
    values: np.ndarray

    def split(self, random: int) -> np.ndarray:
        """Overwrite `values` with [Q, U − QB], and give the heads: groups × random × variables."""
        heads = np.zeros((len(self.edges) - 1, random, self.values.shape[1]))
        _split(self.values, self.edges, heads)
        return heads

    def whiten(self, factor: np.ndarray) -> np.ndarray:
        """Rows whose cross-products in a group are UᵀV⁻¹U, for D = factor·factorᵀ."""
        random, sizes = len(factor), np.diff(self.edges)
        heads = self.split(random)
        shrink(heads, factor)
        whitened = np.ascontiguousarray(self.values[:, random:])
        for a in range(random):
            along = np.repeat(heads[:, a, random:], sizes, axis=0)
            whitened += np.multiply(along, self.values[:, a, None], along)
        return whitened


@dataclass(frozen=True)
class Grouping:
    """Groups in order of first appearance. `order` makes each one's rows adjacent, if needed."""

    edges: np.ndarray
    order: np.ndarray | None

    @classmethod
    def of(cls, ids: np.ndarray | None) -> "Grouping":
        assert ids is not None, "the method gives groups to a functional that asks for them"
        edges = run_edges(ids[1:] != ids[:-1])
        runs = ids[edges[:-1]]
        if np.diff(np.sort(runs)).all():
            return cls(edges, None)
        _, first, group = np.unique(runs, return_index=True, return_inverse=True)
        place = np.repeat(first[group], np.diff(edges))
        order = np.argsort(place, kind="stable")
        return cls(run_edges(np.diff(place[order])), order)

    @property
    def first_rows(self) -> np.ndarray:
        return self.edges[:-1] if self.order is None else self.order[self.edges[:-1]]

    def weights(self, by_row: np.ndarray) -> np.ndarray:
        """Each group's weight, which all its rows must have."""
        by_group = by_row[self.first_rows]
        expected = np.repeat(by_group, np.diff(self.edges))
        found = by_row if self.order is None else by_row[self.order]
        if (np.abs(found - expected) > 1e-9 * expected).any():
            raise InputError(
                "the sampling weights differ within a group, but a mixed model weights whole "
                "groups; give all the rows of a group the same weight"
            )
        return by_group

    def slabs(
        self, data: np.ndarray, transform: np.ndarray, groups: slice = slice(None)
    ) -> Iterator[Slab]:
        """`transform @ data` for these groups, a cache-sized run of them at a time."""
        start, end, _ = groups.indices(len(self.edges) - 1)
        while start < end:
            first = self.edges[start]
            reach = first + max(256, SLAB_CELLS // len(data))
            stop = min(end, int(np.searchsorted(self.edges, reach)))
            span = slice(first, self.edges[stop])
            rows = span if self.order is None else self.order[span]
            edges = self.edges[start : stop + 1] - first
            yield Slab(slice(start, stop), rows, edges, data[:, rows].T @ transform.T)
            start = stop


def run_edges(changes: np.ndarray) -> np.ndarray:
    """The bounds of runs, from whether each item differs from the next."""
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(changes) + 1]])


@kernel
def _split(values: np.ndarray, edges: np.ndarray, heads: np.ndarray) -> None:
    """Modified Gram–Schmidt. A random term that adds nothing in a group leaves zeros."""
    width = np.uint64(values.shape[1])  # unsigned indices need no wrap-around, so loops vectorise
    for g in range(len(heads)):
        for a in range(heads.shape[1]):
            left, taken, after = 0.0, 0.0, np.uint64(a + 1)
            for i in range(edges[g], edges[g + 1]):
                left += values[i, a] * values[i, a]
            for b in range(a):
                taken += heads[g, b, a] * heads[g, b, a]
            scale = 1 / math.sqrt(left) if left > 1e-18 * taken else 0.0
            heads[g, a, a] = left * scale
            for i in range(edges[g], edges[g + 1]):
                values[i, a] = unit = values[i, a] * scale
                for j in range(after, width):
                    heads[g, a, j] += unit * values[i, j]
            for i in range(edges[g], edges[g + 1]):
                unit = values[i, a]
                for j in range(after, width):
                    values[i, j] -= unit * heads[g, a, j]


def shrink(heads: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Overwrite each head with L⁻¹[R B], where LLᵀ = I + RDRᵀ, and give each log det LLᵀ."""
    pivots = np.empty(heads.shape[:2])
    _shrink(heads, np.ascontiguousarray(factor), np.empty(factor.shape), pivots)
    return 2 * np.log(pivots) @ np.ones(len(factor))


@kernel
def _shrink(heads: np.ndarray, factor: np.ndarray, work: np.ndarray, pivots: np.ndarray) -> None:
    """Givens rotations take [I, R·factor] to [L, 0]: forming RDRᵀ could swamp the I."""
    random, width = heads.shape[1:]
    column = np.empty(random)
    for g in range(len(heads)):
        for a in range(random):
            for k in range(random):
                total = 0.0
                for b in range(random):
                    total += heads[g, a, b] * factor[b, k]
                work[a, k] = total
        for a in range(random):
            pivot = 1.0
            for b in range(random):
                column[b] = 0.0
            for k in range(random):
                length = math.sqrt(pivot * pivot + work[a, k] * work[a, k])
                cos, sin, pivot = pivot / length, work[a, k] / length, length
                for b in range(a + 1, random):
                    kept = column[b]
                    column[b] = cos * kept + sin * work[b, k]
                    work[b, k] = cos * work[b, k] - sin * kept
            pivots[g, a], scale = pivot, 1 / pivot
            for j in range(width):
                heads[g, a, j] *= scale
            for b in range(a + 1, random):
                for j in range(width):
                    heads[g, b, j] -= column[b] * heads[g, a, j]


def head_products(heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each head's RᵀR and RᵀB, flattened."""
    count, random, width = heads.shape
    squares, crosses = np.zeros((count, random, random)), np.zeros((count, random, width - random))
    _add_head_products(squares, heads, np.uint64(0))
    _add_head_products(crosses, heads, np.uint64(random))
    return squares.reshape(count, -1), crosses.reshape(count, -1)


@kernel
def _add_head_products(out: np.ndarray, heads: np.ndarray, first: np.uint64) -> None:
    for g in range(len(heads)):
        for row in range(heads.shape[1]):
            for a in range(heads.shape[1]):
                left = heads[g, row, a]
                for j in range(np.uint64(out.shape[2])):
                    out[g, a, j] += left * heads[g, row, first + j]


@kernel
def add_group_products(out: np.ndarray, values: np.ndarray, edges: np.ndarray) -> None:
    """Add to `out[g]` the products vᵢvⱼ, i ≤ j, of group g's rows of `values`."""
    width = np.uint64(values.shape[1])
    for g in range(len(out)):
        for row in range(edges[g], edges[g + 1]):
            at = np.uint64(0)
            for i in range(width):
                left = values[row, i]
                for j in range(width - i):
                    out[g, at + j] += left * values[row, i + j]
                at += width - i
