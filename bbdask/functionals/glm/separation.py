"""Separation: proving that a likelihood has no maximum, and the rows that prevent it."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from bbdask.errors import FitError, listing
from bbdask.functionals.glm.families import Family
from bbdask.functionals.linalg.scatter import Scatter
from bbdask.functionals.protocol import Block
from bbdask.rounds import Largest, Program, Sweep

_LEVEL = re.compile(r"([^:]+)\[T\.(?:(?!\]:).)*\]")


def find_direction(family: Family, step: np.ndarray, harm: float) -> Program[np.ndarray | None]:
    """A direction near `step` that improves some rows for ever and moves no other, if any.

    `step` moved no row's η against its outcome by more than `harm`. The rows it hardly moved
    are judged on their own scale, so one extreme value cannot make them look constant.
    """
    still = yield Sweep(partial(_unmoved_rows, family, step, 10 * max(harm, 1e-9)), "still rows")
    if still.weight:
        factor = still.uncentred()
        size = np.linalg.norm(factor, axis=0)
        size[size == 0] = 1.0
        _, values, vectors = np.linalg.svd(factor / size)
        free = vectors[values < 1e-12]
        if not len(free):
            return None
        step = free.T @ (free @ (step * size)) / size
    harm, gain = (yield Sweep(partial(_harm_and_gain, family, step), "harm and gain")).value
    return step if gain > 0.1 and harm < 1e-6 else None


def _unmoved_rows(family: Family, step: np.ndarray, limit: float, block: Block) -> Scatter:
    x, y = family.regressors(block.data), block.data[-1]
    return Scatter.of(x, block.weights.mean * (family.gains(step @ x, y) <= limit))


def _harm_and_gain(family: Family, step: np.ndarray, block: Block) -> Largest:
    moves = step @ family.regressors(block.data)
    gains = family.gains(moves, block.data[-1])[block.weights.mean > 0]
    return Largest(np.array([-gains.min(initial=0), gains.max(initial=0)]))


def leading_terms(terms: Sequence[str], scatter: Scatter, direction: np.ndarray) -> str:
    """The terms that move η most along a direction. A 0/1 term counts fully, however rare."""
    mean = scatter.mean[:-1]
    variance = np.square(scatter.triangular[:, :-1]).sum(0) / scatter.weight
    indicator = (variance > 0) & np.isclose(variance, mean * (1 - mean), atol=0)
    share = np.abs(direction) * np.where(indicator, 1.0, np.sqrt(variance))
    return listing(terms[j] for j in np.flatnonzero(share >= 0.15 * share.max()).tolist())


def error(family: Family, culprits: str, rows: str) -> FitError:
    what = "the outcome" if family.binary else "a zero in the outcome"
    return FitError(
        f"separation: {what} {family.outcome!r} is predicted perfectly in {rows} rows by "
        f"{culprits}, so the estimate is infinite; remove such terms, or merge or leave out "
        "the levels in which the outcome does not vary"
    )


def outcome_cells(family: Family, terms: Sequence[str], data: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each level, 0/1 or sparse term, split by outcome. An empty cell separates."""
    positive, name = data[-1] > 0, family.outcome
    if family.binary:
        sides = {f"{name} = 0": ~positive, f"{name} = 1": positive}
    else:  # a level with no zeros has a finite estimate
        sides = {f"{name} > 0": positive}
    parts: dict[str, np.ndarray] = {}
    for term, values in zip(terms, data, strict=False):
        if term == "Intercept":
            continue
        nonzero = values != 0
        count = np.count_nonzero(nonzero)
        indicator = count == np.count_nonzero(values == 1)
        if indicator or 2 * count <= len(values):
            parts[term] = nonzero
        if level := _LEVEL.fullmatch(term):
            reference = f"the reference level of {level[1]}"
            parts[reference] = parts.get(reference, True) & ~nonzero
        elif indicator and ":" not in term and not term.endswith("]"):
            parts[f"{term} = 0"] = ~nonzero
    cells = {
        f"{part} with {side}": rows & chosen
        for part, rows in parts.items()
        for side, chosen in sides.items()
    }
    return cells if family.binary else cells | sides
