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

from bbdask.data.chunking import Span, edges_of, positions_of, size_of
from bbdask.data.columns import Columns, take
from bbdask.data.table import Reader
from bbdask.functionals.protocol import Block, OneDraw, Samples, Shortcut
from bbdask.methods.passes.chunks import Chunk, encode
from bbdask.methods.passes.fits import first_sweep
from bbdask.methods.setup.problem import Problem
from bbdask.methods.subsets.fitter import SubsetFitter, SubsetResult, SubsetRows, SubsetTiming
from bbdask.methods.subsets.rare import RareRows
from bbdask.weights.tiles import KeyedWeights

BATCH_CELLS = 2**21
MAX_SUBSETS = 256


def _shortcut(problem: Problem, draws: int) -> Shortcut | None:
    if draws > 1 or problem.spec.by is not None or problem.spec.prior is not None:
        return None
    return problem.functional.shortcut(problem.layout)


def fitter_for(problem: Problem, units: int, draws: int, rare: RareRows | None) -> SubsetFitter:
    if (shortcut := _shortcut(problem, draws)) is None:
        return SubsetFitter(problem, units, draws, rare)
    return BatchFitter(problem, units, draws, rare, shortcut)


def subsets_at_once(problem: Problem, draws: int, reader: Reader, subset_rows: float) -> int:
    """The size of batch for what `fitter_for` gives."""
    if not reader.seeks or _shortcut(problem, draws) is None:
        return 1
    return int(np.clip(BATCH_CELLS / (subset_rows * problem.width), 1, MAX_SUBSETS))


@dataclass(frozen=True)
class BatchFitter(SubsetFitter):
    shortcut: Shortcut

    def work(self, batch: list[SubsetRows], columns: Columns, began: float) -> list[SubsetResult]:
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
        timing = SubsetTiming((read - began) / rows, (time.perf_counter() - read) / rows, 1)

        results = []
        for each, draw, fresh, span in zip(batch, found, cuts, given, strict=True):
            if draw is None:
                results += super().work([each], take(columns, slice(*span)), time.perf_counter())
            else:
                results.append(self._result(each, draw, chunk.blocks[0], fresh.tolist(), timing))
        return results

    def _chunk(self, batch: list[SubsetRows], columns: Columns, given: np.ndarray) -> Chunk:
        """`sampled_rows` for all of the subsets, which lie in the ranges `given` of the columns."""
        positions, leave_out = positions_of([span for each in batch for span in each.spans]), None
        if self.rare is not None:
            own = (positions[start:stop] for start, stop in given)
            spans = (each.spans for each in batch)
            leave_out = np.concatenate(list(map(self.rare_among, own, spans)))
        return encode(self.problem, columns, positions, leave_out=leave_out)

    def _draw(
        self, batch: list[SubsetRows], chunk: Chunk, ranges: np.ndarray, cuts: np.ndarray
    ) -> Sequence[OneDraw | None]:
        if not chunk.blocks:
            return [None] * len(batch)
        keys, shapes = list(map(self.key, batch)), list(map(self.shape, batch))
        samples = [_samples(chunk.blocks[0], ranges, keys, shapes, cuts)]
        if self.rare is not None:
            rare = self.rare.chunk.blocks[0]
            whole = np.array([(0, len(rare))] * len(batch), np.intp)
            samples.append(_samples(rare, whole, keys, [1.0] * len(batch), cuts[:0]))
        return self.shortcut(samples)

    def _result(
        self,
        subset: SubsetRows,
        draw: OneDraw,
        block: Block,
        fresh: list[Span],
        timing: SubsetTiming,
    ) -> SubsetResult:
        """`fresh` are the spans of the batch's block that no earlier subset had."""
        total, fresh_rows = draw.part_total, size_of(fresh)
        if total is None and fresh_rows:
            rows = positions_of(fresh).astype(np.intp)
            # A weightless row holds a copy of some row of the batch, which would sway the rounding.
            weighted = rows[block.weights.mean[rows] > 0]
            total = first_sweep(self.problem).visit(block.take(weighted if len(weighted) else rows))
        return SubsetResult(
            terms=self.problem.layout.parts["terms"],
            estimate=draw.estimate[None],
            roots=draw.root[None, None],
            errors={},
            doubts=[],
            fresh_rows=fresh_rows,
            fresh_units=self.fresh_units(subset),
            first_totals=None if total is None else {0: total},
            timing=timing,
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
