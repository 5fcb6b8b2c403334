"""A block's subjects (the `run` of `Mixed`), and the linear algebra within each.

A subject's rows are [Z U]: the random terms, then all other variables. With Z = QR and B = QᵀU,
UᵀV⁻¹U = (U − QB)ᵀ(U − QB) + Bᵀ(I + RDRᵀ)⁻¹B for V = I + ZDZᵀ. Nothing is subtracted there,
so it stays accurate however far the subjects lie apart. [R B] is its *between part*.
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
    """Whole subjects. Rows `edges[g]:edges[g + 1]` of `values` (rows × variables) are subject g."""

    subjects: slice
    rows: slice | np.ndarray
    edges: np.ndarray
    values: np.ndarray

    def split(self, random: int) -> np.ndarray:
        """Overwrite `values` with [Q, U − QB], giving each [R B]: subjects × random × variables."""
        between = np.zeros((len(self.edges) - 1, random, self.values.shape[1]))
        _split(self.values, self.edges, between)
        return between

    def whiten(self, factor: np.ndarray) -> np.ndarray:
        """Rows whose cross-products in a subject are UᵀV⁻¹U, for D = factor·factorᵀ."""
        random, sizes = len(factor), np.diff(self.edges)
        between = self.split(random)
        shrink(between, factor)
        whitened = np.ascontiguousarray(self.values[:, random:])
        for a in range(random):
            along = np.repeat(between[:, a, random:], sizes, axis=0)
            whitened += np.multiply(along, self.values[:, a, None], along)
        return whitened


@dataclass(frozen=True)
class Subjects:
    """Subjects in order of first appearance. `order` makes each one's rows adjacent, if needed."""

    edges: np.ndarray
    order: np.ndarray | None

    @classmethod
    def of(cls, ids: np.ndarray | None) -> "Subjects":
        assert ids is not None, "the method gives subjects to a functional that asks for them"
        edges = run_edges(ids[1:] != ids[:-1])
        runs = ids[edges[:-1]]
        if np.diff(np.sort(runs)).all():
            return cls(edges, None)
        _, first, subject = np.unique(runs, return_index=True, return_inverse=True)
        place = np.repeat(first[subject], np.diff(edges))
        order = np.argsort(place, kind="stable")
        return cls(run_edges(np.diff(place[order])), order)

    @property
    def first_rows(self) -> np.ndarray:
        return self.edges[:-1] if self.order is None else self.order[self.edges[:-1]]

    def weights(self, by_row: np.ndarray) -> np.ndarray:
        """Each subject's weight, which all its rows must have."""
        by_subject = by_row[self.first_rows]
        expected = np.repeat(by_subject, np.diff(self.edges))
        found = by_row if self.order is None else by_row[self.order]
        if (np.abs(found - expected) > 1e-9 * expected).any():
            raise InputError(
                "the sampling weights differ within a group, but a mixed model weights whole "
                "groups; give all the rows of a group the same weight"
            )
        return by_subject

    def slabs(
        self, data: np.ndarray, transform: np.ndarray, run: slice = slice(None)
    ) -> Iterator[Slab]:
        """`transform @ data` for these subjects, a cache-sized run of them at a time."""
        start, end, _ = run.indices(len(self.edges) - 1)
        while start < end:
            first = self.edges[start]
            last = first + max(256, SLAB_CELLS // len(data))
            stop = min(end, int(np.searchsorted(self.edges, last)))
            span = slice(first, self.edges[stop])
            rows = span if self.order is None else self.order[span]
            edges = self.edges[start : stop + 1] - first
            yield Slab(slice(start, stop), rows, edges, data[:, rows].T @ transform.T)
            start = stop


def run_edges(changes: np.ndarray) -> np.ndarray:
    """The bounds of runs, from whether each item differs from the next."""
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(changes) + 1]])


@kernel
def _split(values: np.ndarray, edges: np.ndarray, between: np.ndarray) -> None:
    """Modified Gram–Schmidt. A random term that adds nothing in a subject leaves zeros."""
    width = np.uint64(values.shape[1])  # unsigned indices need no wrap-around, so loops vectorise
    for g in range(len(between)):
        for a in range(between.shape[1]):
            left, taken, after = 0.0, 0.0, np.uint64(a + 1)
            for i in range(edges[g], edges[g + 1]):
                left += values[i, a] * values[i, a]
            for b in range(a):
                taken += between[g, b, a] * between[g, b, a]
            scale = 1 / math.sqrt(left) if left > 1e-18 * taken else 0.0
            between[g, a, a] = left * scale
            for i in range(edges[g], edges[g + 1]):
                values[i, a] = unit = values[i, a] * scale
                for j in range(after, width):
                    between[g, a, j] += unit * values[i, j]
            for i in range(edges[g], edges[g + 1]):
                unit = values[i, a]
                for j in range(after, width):
                    values[i, j] -= unit * between[g, a, j]


def shrink(between: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Overwrite each [R B] with L⁻¹[R B], where LLᵀ = I + RDRᵀ, and give each log det LLᵀ."""
    pivots = np.empty(between.shape[:2])
    _shrink(between, np.ascontiguousarray(factor), np.empty(factor.shape), pivots)
    return 2 * np.log(pivots) @ np.ones(len(factor))


@kernel
def _shrink(between: np.ndarray, factor: np.ndarray, work: np.ndarray, pivots: np.ndarray) -> None:
    """Givens rotations take [I, R·factor] to [L, 0]: forming RDRᵀ could swamp the I."""
    random, width = between.shape[1:]
    column = np.empty(random)
    for g in range(len(between)):
        for a in range(random):
            for k in range(random):
                total = 0.0
                for b in range(random):
                    total += between[g, a, b] * factor[b, k]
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
                between[g, a, j] *= scale
            for b in range(a + 1, random):
                for j in range(width):
                    between[g, b, j] -= column[b] * between[g, a, j]


def between_products(between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's RᵀR and RᵀB, flattened."""
    count, random, width = between.shape
    squares, crosses = np.zeros((count, random, random)), np.zeros((count, random, width - random))
    _add_products(squares, between, np.uint64(0))
    _add_products(crosses, between, np.uint64(random))
    return squares.reshape(count, -1), crosses.reshape(count, -1)


@kernel
def _add_products(out: np.ndarray, between: np.ndarray, first: np.uint64) -> None:
    for g in range(len(between)):
        for row in range(between.shape[1]):
            for a in range(between.shape[1]):
                left = between[g, row, a]
                for j in range(np.uint64(out.shape[2])):
                    out[g, a, j] += left * between[g, row, first + j]


@kernel
def add_subject_products(out: np.ndarray, values: np.ndarray, edges: np.ndarray) -> None:
    """Add to `out[g]` the products vᵢvⱼ, i ≤ j, of subject g's rows of `values`."""
    width = np.uint64(values.shape[1])
    for g in range(len(out)):
        for row in range(edges[g], edges[g + 1]):
            at = np.uint64(0)
            for i in range(width):
                left = values[row, i]
                for j in range(width - i):
                    out[g, at + j] += left * values[row, i + j]
                at += width - i
