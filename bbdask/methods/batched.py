"""SDBB's subsets several at a time, for a functional with a shortcut to a single draw.

One draw on one subset is so little arithmetic that the Python around it would take most of the
time, and hold the GIL. A batch is read, encoded and fitted in a few long calls. No subset's
result depends on the others in its batch.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bbdask.data.chunking import Span, edges_of
from bbdask.data.columns import Columns, take
from bbdask.data.table import Reader
from bbdask.functionals.protocol import Block, OneDraw, Samples, Shortcut
from bbdask.methods.little import Assignment, Little, Outcome
from bbdask.methods.options import Common
from bbdask.methods.problem import Problem
from bbdask.methods.rare import Kept
from bbdask.methods.rows import positions_of
from bbdask.methods.schedule import size_of
from bbdask.methods.view import Chunk, View
from bbdask.weights.tiles import KeyedWeights

BATCH_CELLS = 2**21
MAX_SUBSETS = 256


def _shortcut(common: Common, view: View, draws: int) -> Shortcut | None:
    if draws > 1 or common.by is not None or common.prior is not None:
        return None
    return common.functional.shortcut(view.encoder.layout)


def little_for(problem: Problem, units: int, draws: int, kept: Kept | None) -> Little:
    if (shortcut := _shortcut(problem.common, problem.view, draws)) is None:
        return Little(problem, units, draws, kept)
    return Batched(problem, units, draws, kept, shortcut)


def subsets_at_once(
    common: Common, view: View, draws: int, reader: Reader, subset_rows: float
) -> int:
    """The size of batch for what `little_for` gives."""
    if not reader.seeks or _shortcut(common, view, draws) is None:
        return 1
    return int(np.clip(BATCH_CELLS / (subset_rows * view.width), 1, MAX_SUBSETS))


@dataclass(frozen=True)
class Batched(Little):
    shortcut: Shortcut

    def work(self, batch: list[Assignment], columns: Columns, began: float) -> list[Outcome]:
        given = np.array(list(pairwise(edges_of(size_of(each.spans) for each in batch))), np.intp)
        chunk = self._chunk(batch, columns, given)
        ranges = given if chunk.taken is None else chunk.taken.searchsorted(given)
        read = time.perf_counter()

        cuts = [
            start + chunk.positions[start:stop].searchsorted(np.array(each.fresh, np.uint64))
            for each, (start, stop) in zip(batch, ranges.tolist(), strict=True)
        ]
        found = self._draw(batch, chunk, ranges, np.concatenate(cuts, axis=None))
        rows = max(1, len(chunk.positions))
        costs = (read - began) / rows, (time.perf_counter() - read) / rows, 1

        outcomes = []
        for each, draw, fresh, span in zip(batch, found, cuts, given, strict=True):
            if draw is None:
                outcomes += super().work([each], take(columns, slice(*span)), time.perf_counter())
            else:
                outcomes.append(self._outcome(each, draw, chunk.blocks[0], fresh.tolist(), costs))
        return outcomes

    def _chunk(self, batch: list[Assignment], columns: Columns, given: np.ndarray) -> Chunk:
        """`common_rows` for all of the subsets, which lie in the ranges `given` of the columns."""
        positions, leave_out = positions_of([span for each in batch for span in each.spans]), None
        if self.kept is not None:
            own = (positions[start:stop] for start, stop in given)
            spans = (each.spans for each in batch)
            leave_out = np.concatenate(list(map(self.kept_among, own, spans)))
        return self.problem.view.chunk(columns, positions, leave_out=leave_out)

    def _draw(
        self, batch: list[Assignment], chunk: Chunk, ranges: np.ndarray, cuts: np.ndarray
    ) -> Sequence[OneDraw | None]:
        if not chunk.blocks:
            return [None] * len(batch)
        keys, shapes = list(map(self.key, batch)), list(map(self.shape, batch))
        samples = [_samples(chunk.blocks[0], ranges, keys, shapes, cuts)]
        if self.kept is not None:
            rare = self.kept.chunk.blocks[0]
            whole = np.array([(0, len(rare))] * len(batch), np.intp)
            samples.append(_samples(rare, whole, keys, [1.0] * len(batch), cuts[:0]))
        return self.shortcut(samples)

    def _outcome(
        self,
        assignment: Assignment,
        draw: OneDraw,
        block: Block,
        fresh: list[Span],
        costs: tuple[float, float, int],
    ) -> Outcome:
        """`fresh` are the spans of the batch's block that no earlier subset had."""
        total, fresh_rows = draw.part_total, size_of(fresh)
        if total is None and fresh_rows:
            total = self.first_total(block.take(positions_of(fresh).astype(np.intp)))
        return Outcome(
            terms=self.problem.view.encoder.layout.parts["terms"],
            estimate=draw.estimate[None],
            roots=draw.root[None, None],
            errors={},
            doubts=[],
            fresh_rows=fresh_rows,
            fresh_units=self.fresh_units(assignment),
            pooled=None if total is None else {0: total},
            costs=costs,
        )


def _samples(
    block: Block, ranges: np.ndarray, keys: list[int], shapes: list[float], cuts: np.ndarray
) -> Samples:
    assert isinstance(block.weights, KeyedWeights)
    return Samples(
        data=block.data,
        scale=block.weights.scale,
        ranges=ranges,
        shapes=np.array(shapes),
        noise=block.weights.first_noise(ranges, keys, shapes),
        cuts=cuts,
    )
