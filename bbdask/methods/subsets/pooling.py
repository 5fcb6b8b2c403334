"""The pooled centre: the exact fit to all the rows that the subsets have seen."""

from functools import partial

import numpy as np

from bbdask.data.chunking import Span
from bbdask.errors import FitError
from bbdask.methods.passes.chunks import Chunk
from bbdask.methods.passes.fits import Fits, each_group, estimates_of, first_sweep, resumed
from bbdask.methods.passes.sweeper import Sweeper
from bbdask.methods.subsets.finished import FinishedSubsets
from bbdask.methods.subsets.fitter import SubsetFitter
from bbdask.methods.subsets.shuffled import ShuffledRows
from bbdask.rounds import Program, add
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece

PIECE_CELLS = 2**21


def pooled_fits(engine: Engine, rows: ShuffledRows, done: FinishedSubsets) -> Fits:
    """Only a fit of several sweeps reads the rows again."""
    sweeper = sweeper_over(engine, rows, done, done.seen_spans(), 1.0)
    return sweeper.run(_pooled_fit(done, done.average()), "centre")


def running_center(done: FinishedSubsets) -> np.ndarray | None:
    """The pooled centre, if the sums in hand are enough for it."""
    if not done.problem.functional.out_of_core or done.results[-1].timing.sweeps > 1:
        return None
    try:
        next(_pooled_fit(done, np.empty(0)))
    except StopIteration as end:
        return estimates_of(done.problem, end.value, done.terms)
    return None


def _pooled_fit(done: FinishedSubsets, starts: np.ndarray) -> Program[Fits]:
    problem, totals, programs = done.problem, done.first_totals, {}
    if done.fitter.rare is not None:  # weighed down to their share among the rows seen
        blocks = done.fitter.rare.chunk.reweighted(shape=done.seen_share).blocks
        totals = add(totals, {g: first_sweep(problem).visit(block) for g, block in blocks.items()})
    for group, total in totals.items():
        start = starts[group] if starts.size and not np.isnan(starts[group]).any() else None
        programs[group] = resumed(problem.functional.fit(problem.layout, start), total)
    unseen = dict.fromkeys(range(problem.groups.count), FitError("no subset had any of its rows"))
    return unseen | (yield from each_group(programs))


def pooling_sweeps(subset_sweeps: float) -> float:
    """How often the pooled fit rereads the rows: from the subsets' mean, it has less far to go."""
    return min(subset_sweeps - 1, max(3, subset_sweeps / 2))


def sweeper_over(
    engine: Engine,
    rows: ShuffledRows,
    done: FinishedSubsets,
    grains: list[Span],
    shape: float,
    with_rare: bool = True,
) -> Sweeper[SubsetFitter]:
    """Sweeps over these grains, whose rows weigh `shape`, and over the rare rows."""
    batches = rows.index.batches(grains, max(2**13, PIECE_CELLS // done.problem.width))
    pieces = [
        Piece(partial(_open_sampled, spans, shape), [rows.reader.spans(spans)]) for spans in batches
    ]
    if with_rare and done.fitter.rare is not None:
        pieces.append(Piece(partial(_open_rare, done.seen_share)))
    return Sweeper(engine, done.fitter, pieces, rows.reader.graph)


def _open_sampled(
    spans: list[Span], shape: float, fitter: SubsetFitter, loads: Loads
) -> list[Chunk]:
    return [fitter.sampled_rows(loads[0](), spans, shape)]


def _open_rare(shape: float, fitter: SubsetFitter, loads: Loads) -> list[Chunk]:
    return [fitter.rare.chunk.reweighted(shape=shape)] if fitter.rare else []
