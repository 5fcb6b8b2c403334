"""Working through a sequence in order until a deadline.

A running Dask task cannot be cancelled, so work goes out in waves sized by the measured rate.
Between waves nothing is running, and what is done is always a prefix of the sequence.
"""

from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np

from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Graph, Piece, Work

TASK_SECONDS = 0.25  # long beside Dask's overhead, short beside a wave
SHORTEST_WAVE = 0.03


def waves(
    engine: Engine,
    work: Work,
    items: Iterator[Any],
    piece_of: Callable[[list[Any]], Piece],
    source: Graph,
    *,
    request: Any,
    least: int,
    time_left: Callable[[int], float],
) -> Iterator[list[Any]]:
    """Yield lists of the items' results, in order. `work` gives such a list for `piece_of` some.

    `time_left(more)` is the time that may be spent if `more` further items are to be used.
    At least `least` items are done, whatever it says. A checkpoint's results come first, if they
    answer `request`, which stands for all that decides the items and their results.
    """
    done, checkpoint = 0, engine.checkpoint
    while checkpoint and (saved := checkpoint.load(f"from-{done:09d}", request)):
        done += len(list(islice(items, len(saved))))
        yield saved

    size, pace = 0, None  # pace: seconds per item on one worker
    while True:
        workers = engine.workers
        size = max(2 * size, workers)
        if pace is not None:
            longest = workers * max(2, int(engine.wave_seconds / pace))
            size = _fitting(min(size, longest), workers, pace, time_left)
            size = max(size, min(least - done, longest))
        elif done >= least and time_left(0) <= 0:
            size = 0
        if not (batch := list(islice(items, size))):
            return
        each = 1 if pace is None else max(1, int(TASK_SECONDS / pace))
        tasks = min(len(batch), workers * -(-len(batch) // (each * workers)))
        began = engine.elapsed
        pieces = [piece_of(share) for share in dealt(batch, tasks)]
        results = [one for many in engine.map(work, pieces, source) for one in many]
        if checkpoint is not None:
            checkpoint.save(f"from-{done:09d}", results, request)
        done += len(results)
        yield results
        pace = (engine.elapsed - began) / -(-len(batch) // workers)


def _fitting(size: int, workers: int, pace: float, time_left: Callable[[int], float]) -> int:
    """The largest wave, up to `size`, that takes half the time left; near the end, all of it."""
    turns = -(-size // workers)
    while turns > 1:
        seconds = turns * pace
        reserve = max(0.0, seconds - 3 * SHORTEST_WAVE)
        if seconds + reserve <= time_left(turns * workers):
            return turns * workers
        turns = min(turns - 1, int(turns * 0.85))
    # One more turn is worth it if it ends nearer the deadline than stopping now.
    return workers if time_left(workers) > max(pace / 2, SHORTEST_WAVE) else 0


def dealt(items: list[Any], tasks: int) -> list[list[Any]]:
    """Deal consecutive items into so many tasks."""
    edges = np.linspace(0, len(items), tasks + 1).round().astype(int)
    return [items[a:b] for a, b in pairwise(edges)]
