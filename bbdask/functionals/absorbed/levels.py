"""The levels that a fit has rows of, and what a user should know about them."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from bbdask.errors import option
from bbdask.functionals.protocol import Block, Layout
from bbdask.rounds import Largest, Program, Sweep
from bbdask.weights.compiling import kernel

# With fewer rows than this for each level whose weights vary, intervals are over 5% too short.
FEW_LEVEL_ROWS = 15


@dataclass(frozen=True)
class LevelRows:
    """A block without its "effects", and each row's levels as factors × rows."""

    block: Block
    codes: np.ndarray
    #: The rows whose levels are all in use, if not every row. The others have no weight.
    live: np.ndarray | None


@dataclass(frozen=True)
class Levels:
    """The levels in use, numbered anew, one factor after the other."""

    #: Where each factor's numbers start, and the last one's end.
    edges: tuple[int, ...]
    #: For each of the table's levels, its number or −1; None if all are in use.
    numbers: np.ndarray | None
    #: Whether each level's rows share one weight; and whether those that do not are too few.
    nested: bool
    small: bool

    def __len__(self) -> int:
        return self.edges[-1]

    @property
    def factors(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.edges)]

    def open(self, block: Block) -> LevelRows:
        count, weights, live = len(self.edges) - 1, block.weights, None
        codes = block.data[:count].astype(np.uint32)
        if self.numbers is not None:
            own = self.numbers[codes]
            live, codes = (own >= 0).all(axis=0), own.clip(0).astype(np.uint32)
            weights = weights.scaled(live)
        return LevelRows(replace(block, data=block.data[count:], weights=weights), codes, live)


@dataclass(frozen=True)
class LevelReport:
    doubts: tuple[str, ...]
    notes: tuple[str, ...]


def find_levels(layout: Layout, *, drop_zeros: bool) -> Program[tuple[Levels, LevelReport]]:
    """With `drop_zeros`, a level in which the outcome is always 0 is not used."""
    sums, extremes = yield Sweep(partial(_level_sums, layout), "level counts")
    (rows, positives), (highest, flipped) = sums.T, extremes.value.T
    used, mixed = (positives if drop_zeros else rows) > 0, highest != ~flipped
    edges, doubts, notes = np.cumsum([0, *layout.levels]), [], []
    for name, (start, stop) in zip(layout.parts["effects"], pairwise(edges), strict=True):
        own, kept = rows[start:stop], used[start:stop]
        facts = f"{np.count_nonzero(own):,} levels of {name!r} were absorbed."
        if lone := np.count_nonzero(kept & (own == 1)):
            facts += f" {lone:,} of them have one row, which tells nothing of the terms."
        if zeros := np.count_nonzero(own[~kept]):
            facts += (
                f" In {zeros:,} of them the outcome is always 0, so their {own[~kept].sum():,.0f} "
                "rows tell nothing of the terms and were left out."
            )
        notes.append(facts)
        count, telling = np.count_nonzero(kept & mixed[start:stop]), own[kept & (own > 1)].sum()
        if count * FEW_LEVEL_ROWS > telling:
            doubts.append(
                f"The levels of {name!r} are small, with {telling / count:.1f} rows on average, "
                "and weights vary within them. That makes the intervals too short. Give each level "
                f"one weight, with {option('cluster=')} set to it or to something coarser."
            )
    numbers = None if used.all() else np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)
    own_edges = tuple(np.append(0, np.cumsum(used))[edges].tolist())
    levels = Levels(own_edges, numbers, not mixed[used].any(), bool(doubts))
    return levels, LevelReport(tuple(doubts), tuple(notes))


def _level_sums(layout: Layout, block: Block) -> tuple[np.ndarray, Largest]:
    """By level: its observations and positive outcomes; its largest unit and ~its smallest."""
    weights: Any = block.weights
    counts = (weights.mean > 0) * (1.0 if weights.counts is None else weights.counts)
    sums, extremes = (np.zeros((sum(layout.levels), 2), kind) for kind in (np.float64, np.uint64))
    codes, units = block.data[: len(layout.levels)].astype(np.uint32), np.array(weights.units)
    _count_levels(sums, extremes, codes, counts, block.data[-1] > 0, units, weights.apart)
    return sums, Largest(extremes)


@kernel
def _count_levels(
    sums: np.ndarray,
    extremes: np.ndarray,
    codes: np.ndarray,
    counts: np.ndarray,
    positive: np.ndarray,
    units: np.ndarray,
    apart: bool,
) -> None:
    for own in codes:
        for i in range(len(own)):
            if counts[i]:
                level, last = own[i], units[i] + np.uint64(apart and counts[i] > 1)
                sums[level, 0] += counts[i]
                sums[level, 1] += positive[i]
                extremes[level, 0] = max(extremes[level, 0], last)
                extremes[level, 1] = max(extremes[level, 1], ~units[i])
