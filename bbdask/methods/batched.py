"""SDBB's subsets several at a time, for a functional with a shortcut to a single draw.

One draw on one subset is so little arithmetic that the Python around it would take most of the
time, and hold the GIL. A batch is read, encoded and fitted in a few long calls. No subset's
result depends on the others in its batch.
"""

import time
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bbdask.data.chunking import Span, edges_of
from bbdask.data.columns import Columns, take
from bbdask.functionals.protocol import Block, OneDraw, Samples, Shortcut
from bbdask.methods.little import Assignment, Little, Outcome
from bbdask.methods.options import Common
from bbdask.methods.problem import Problem
from bbdask.methods.rare import Kept
from bbdask.methods.rows import positions_of
from bbdask.methods.schedule import size_of
from bbdask.methods.view import View
from bbdask.weights.tiles import KeyedWeights

BATCH_CELLS = 2**21
MOST_SUBSETS = 256


def _shortcut(common: Common, view: View, draws: int) -> Shortcut | None:
    if draws > 1 or common.by is not None or common.prior is not None:
        return None
    return common.functional.shortcut(view.encoder.layout)


def little_for(problem: Problem, units: int, draws: int, kept: Kept | None) -> Little:
    if (shortcut := _shortcut(problem.common, problem.view, draws)) is None:
        return Little(problem, units, draws, kept)
    return Batched(problem, units, draws, kept, shortcut)


def subsets_at_once(common: Common, view: View, draws: int, subset_rows: float) -> int:
    """The size of batch for what `little_for` gives."""
    if _shortcut(common, view, draws) is None:
        return 1
    return int(np.clip(BATCH_CELLS / (subset_rows * view.width), 1, MOST_SUBSETS))


@dataclass(frozen=True)
class Batched(Little):
    shortcut: Shortcut

    def work(self, batch: list[Assignment], columns: Columns, began: float) -> list[Outcome]:
        view, keys = self.problem.view, [self.key(each) for each in batch]
        given = edges_of(size_of(each.spans) for each in batch)
        positions = positions_of([span for each in batch for span in each.spans])
        leave_out = None
        if self.kept is not None:
            parts = zip(batch, pairwise(given), strict=True)
            leave_out = np.concatenate(
                [self.kept_among(positions[a:b], e.spans) for e, (a, b) in parts]
            )
        chunk = view.chunk(columns, positions, leave_out=leave_out)
        edges = given if chunk.taken is None else chunk.taken.searchsorted(given).tolist()
        ranges = list(pairwise(edges))
        read = time.perf_counter()

        cuts = [
            a + chunk.positions[a:b].searchsorted(np.array(each.fresh, np.uint64).ravel())
            for each, (a, b) in zip(batch, ranges, strict=True)
        ]
        found: list[OneDraw | None] = [None] * len(batch)
        if chunk.blocks:
            shapes = [self.shape(each) for each in batch]
            samples = [_samples(chunk.blocks[0], ranges, keys, shapes, np.concatenate(cuts))]
            if self.kept is not None:
                rare, count = self.kept.chunk.blocks[0], len(batch)
                samples.append(_samples(rare, [(0, len(rare))] * count, keys, [1.0] * count, []))
            found = self.shortcut(samples)
        rows = max(1, edges[-1])
        costs = (read - began) / rows, (time.perf_counter() - read) / rows, 1

        outcomes = []
        for each, draw, cut, span in zip(batch, found, cuts, pairwise(given), strict=True):
            if draw is None:
                alone = take(columns, slice(*span))
                outcomes += super().work([each], alone, time.perf_counter())
                continue
            ends = cut.tolist()
            fresh_rows, pooled = sum(ends[1::2]) - sum(ends[::2]), None
            if draw.part_total is not None:
                pooled = {0: draw.part_total}
            elif fresh_rows:
                part = np.concatenate([np.arange(a, b) for a, b in cut.reshape(-1, 2)])
                pooled = {0: self.first_total(chunk.blocks[0].take(part))}
            outcomes.append(
                Outcome(
                    terms=view.encoder.layout.parts["terms"],
                    estimate=draw.estimate[None],
                    roots=draw.root[None, None],
                    errors={},
                    doubts=[],
                    fresh_rows=fresh_rows,
                    fresh_units=self.fresh_units(each),
                    pooled=pooled,
                    costs=costs,
                )
            )
        return outcomes


def _samples(
    block: Block, ranges: list[Span], keys: list[int], shapes: list[float], cuts: Any
) -> Samples:
    weights, bounds = block.weights, np.array(ranges, np.intp)
    assert isinstance(weights, KeyedWeights)
    return Samples(
        data=block.data,
        scale=weights.scale,
        ranges=bounds,
        shapes=np.array(shapes),
        noise=weights.first_noise(bounds, keys, shapes),
        cuts=np.asarray(cuts, np.intp),
    )
