"""Short trial runs on a sample of the rows, from which times are forecast."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bbdask.data.chunking import Span, pieces_of
from bbdask.data.columns import Columns, row_count, take
from bbdask.data.identity import hash_ids
from bbdask.data.profile import without_gaps
from bbdask.data.table import Reader
from bbdask.errors import FitError
from bbdask.methods.passes.chunks import Chunk, encode, encode_atoms
from bbdask.methods.passes.fits import each_group, fit_groups, fitted, require_a_fit
from bbdask.methods.passes.sweeper import run_counted, spread_spans
from bbdask.methods.planning.stand_in import random_chunk
from bbdask.methods.setup.census import Census, count_piece
from bbdask.methods.setup.problem import Problem, bind
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.setup.specification import Specification
from bbdask.methods.subsets.batches import fitter_for
from bbdask.methods.subsets.fitter import SubsetRows
from bbdask.rounds import add_all, run_here
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece

FIRST_ROWS, GROWTH = 512, 4
MIN_ROWS, MAX_CELLS = 8192, 2**21
# Levels with fewer rows than this in the sample are left out of it, lest the trial fit fail.
MIN_PER_LEVEL = 12
# A sample is read at so many places; in memory, where they cost little, at the second number.
PLACES, PLACES_IN_MEMORY = 4, 256


@dataclass(frozen=True)
class LinearCost:
    """Seconds as a function of rows, on one core."""

    fixed: float
    per_row: float

    def __call__(self, rows: float) -> float:
        return self.fixed + self.per_row * rows


# The guess for one call of a user's function, if no sample would let it be timed.
UNTIMED_CALL = LinearCost(1e-4, 2e-8)


@dataclass(frozen=True, kw_only=True)
class PilotCosts:
    """What the steps cost. `problem` is the sample's, and tells how wide the rows are."""

    problem: Problem
    terms: int
    read: LinearCost
    encode: LinearCost
    fit: LinearCost
    roots: LinearCost
    fit_sweeps: int
    root_sweeps: int
    #: How many of the sample's clusters have one row, two rows, and so on.
    cluster_sizes: np.ndarray
    #: The seconds that a round trip to the workers adds.
    latency: float = 0.0
    #: The table's number of clusters, if they were counted.
    units: int | None = None

    def subset(self, rows: float) -> float:
        return self.read(rows) + self.encode(rows) + self.fit(rows) + self.roots(rows)

    @property
    def sweep_per_row(self) -> float:
        return self.read.per_row + self.encode.per_row + self.fit.per_row / self.fit_sweeps

    def units_among(self, rows: int) -> int:
        """A rough count of the table's clusters, by Chao's estimator if they are scattered."""
        if self.units is not None:
            return self.units
        sizes = np.append(self.cluster_sizes, 0)
        seen, sampled = sizes.sum(), sizes @ np.arange(1, len(sizes) + 1)
        scaled = seen * rows / sampled
        if sizes[0] < seen / 100 and seen > sampled / 1000:
            return int(scaled)  # hardly a cluster is cut, so its rows are adjacent
        return int(min(scaled, seen + sizes[0] * (sizes[0] - 1) / (2 * (sizes[1] + 1))))


class _Timing(NamedTuple):
    rows: int
    problem: Problem
    terms: int
    #: To encode, to fit, and to draw.
    seconds: np.ndarray
    sweeps: tuple[int, int]


@dataclass(frozen=True)
class Pilot:
    """Times a fit and `draws` draws on ever more rows, until that takes about `seconds`."""

    spec: Specification
    roles: ColumnRoles
    draws: int
    seconds: float
    #: Whether it stands in for lossless.
    exact: bool = False

    def run(
        self,
        engine: Engine,
        reader: Reader,
        most_rows: int,
        in_memory: bool = False,
        whole: Callable[[], Problem] | None = None,
    ) -> PilotCosts:
        """If no sample can be fitted, random rows stand in for those of the `whole` table."""
        assert reader.edges is not None
        rows = reader.edges[-1]
        wanted = min(max(most_rows, MIN_ROWS), MAX_CELLS // len(self.roles.columns))
        places = [PLACES, *[PLACES_IN_MEMORY] * (in_memory and wanted < rows)]
        samples = [spread_spans(rows, wanted, count) for count in places]
        if not (in_memory or reader.seeks):
            samples = [_from_chunk_starts(reader.edges, spans) for spans in samples]
        piece = Piece(rows, list(map(reader.spans, samples)))
        ((read, cluster_sizes, timings),) = engine.map(self._sample, [piece], reader.graph)
        units = None
        if not timings:
            if whole is None:
                raise FitError("no pilot sample could be fitted")
            problem = whole()
            timings, units = self._stand_in(problem, rows), problem.census.units
        began = engine.elapsed
        engine.map(_nothing, [Piece(None)], {})
        encoding, fit, roots = _lines(timings)
        return PilotCosts(
            problem=timings[-1].problem,
            terms=timings[-1].terms,
            read=read,
            encode=encoding,
            fit=fit,
            roots=roots,
            fit_sweeps=timings[-1].sweeps[0],
            root_sweeps=timings[-1].sweeps[1],
            cluster_sizes=cluster_sizes,
            latency=engine.elapsed - began,
            units=units,
        )

    def rehearse(
        self, engine: Engine, reader: Reader, rows: int, at_once: int, repeats: int
    ) -> float:
        """The seconds for a subset of this size while every worker has some, NaN if none fits.

        Small trials cannot show what caches, memory bandwidth and the GIL do to that.
        """
        assert reader.edges is not None
        total, rng = reader.edges[-1], np.random.default_rng(0)
        rows = min(rows, total)
        starts = rng.integers(total - rows + 1, size=(min(engine.workers, 64), repeats, at_once))
        pieces = [
            Piece(at_once, [reader.spans([(a, a + rows) for a in run]) for run in runs])
            for runs in starts.tolist()
        ]
        seconds = add_all(engine.map(partial(self._repeat, total), pieces, reader.graph))
        return float(np.median(seconds)) / at_once if seconds else np.nan

    def _repeat(self, total: int, at_once: int, loads: Loads) -> list[float]:
        for load in loads:
            load()  # a first read checks whole chunks
        seconds = []
        for load in loads:
            began = time.perf_counter()
            columns = load()
            read = time.perf_counter() - began
            with suppress(Exception):  # as in `_grow`
                seconds.append(read + self._time_batch(self._tidy(columns), total, at_once))
        return seconds

    def _time_batch(self, columns: Columns, total: int, at_once: int) -> float:
        rows, problem = row_count(columns), self._problem(columns)
        fitter = fitter_for(problem, total, self.draws, None)
        spans = pairwise(np.linspace(0, rows, at_once + 1).astype(int).tolist())
        batch = [SubsetRows(0, [(a, b)], b - a, [], 0) for a, b in spans if a < b]
        began = time.perf_counter()
        if not any(result.terms for result in fitter.work(batch, columns, began)):
            raise FitError("no subset could be fitted")
        return time.perf_counter() - began

    def _sample(self, total: int, loads: Loads) -> tuple[LinearCost, np.ndarray, list[_Timing]]:
        """The cost of reading and the clusters' sizes, from the first load; trials on the last."""
        loads[0]()  # a first read opens files and checks whole chunks
        began = time.perf_counter()
        columns = loads[0]()
        read = LinearCost(0.0, (time.perf_counter() - began) / row_count(columns))
        sizes = np.ones(1, int)
        if self.roles.unit is not None:
            ids = without_gaps({"": columns[self.roles.unit]})[""]
            sizes = np.bincount(np.unique(hash_ids(ids), return_counts=True)[1])[1:]
        columns = loads[1]() if len(loads) > 1 else columns
        timer = partial(self._time_sample, columns)
        return (
            read,
            sizes if len(sizes) else np.ones(1, int),
            self._grow(timer, row_count(columns), total),
        )

    def _stand_in(self, problem: Problem, total: int) -> list[_Timing]:
        # A prior's atoms are real rows, and would lie far from the random ones.
        problem = replace(problem, spec=replace(self.spec, prior=None))

        def timer(binary: bool, rows: int, draws: int, shape: float) -> _Timing:
            rows = max(rows, 8 * problem.width)  # with fewer, chance could separate them
            make = partial(random_chunk, problem, rows, shape, binary=binary)
            return self._time(problem, make, draws)

        rows = min(max(total, FIRST_ROWS), MAX_CELLS // problem.width)
        for binary in (False, True) if problem.layout.names else ():
            if timings := self._grow(partial(timer, binary), rows, total):
                return timings
        seconds = UNTIMED_CALL(rows) * np.array([0.1, 1, self.draws])
        return [_Timing(rows, problem, problem.term_count, seconds, (1, 1))]

    def _grow(
        self, timer: Callable[[int, int, float], _Timing], available: int, total: int
    ) -> list[_Timing]:
        """Those of `timer(rows, draws, shape)` that did not fail."""
        timings: list[_Timing] = []
        rows, last = min(FIRST_ROWS, available), False
        while not last:
            last = rows == available
            # A user's function may raise anything on rows that lack a level. A real fault
            # shows in the run itself.
            with suppress(Exception):
                if not timings:  # this one compiles, and loads what is cached
                    iterative = timer(rows, min(self.draws, 8), 2.0).sweeps[0] > 1
                # Draws must move as little as the table's would, or they take more steps.
                shape = max(total / rows, 1.0) if iterative or not self.exact else 1.0
                timings.append(timer(rows, self.draws, shape))
                spent = timings[-1].seconds.sum()
                last |= spent > self.seconds * (0.5 if len(timings) > 1 else 4)
                last |= rows * timings[-1].problem.width > MAX_CELLS
            rows = min(rows * GROWTH, available)
        return timings

    def _tidy(self, columns: Columns) -> Columns:
        """Make a sample fit for a trial. Only its cost matters, not its answer."""
        columns = self.roles.used(columns)
        for name in dict.fromkeys([*self.roles.model, *self.roles.by]):
            if self.roles.fields[name].kind == "text" and row_count(columns):
                codes = columns[name].codes + 1  # one of several functionals may lack values
                frequent = np.bincount(codes)[codes] >= MIN_PER_LEVEL
                if frequent.mean() > 0.5:
                    columns = take(columns, np.flatnonzero(frequent))
        if self.roles.subjects is not None and self.roles.subjects not in self.roles.model:
            made_up = np.arange(row_count(columns)) // 8
            columns = columns | dict.fromkeys({self.roles.subjects, str(self.roles.unit)}, made_up)
        return columns

    def _problem(self, columns: Columns) -> Problem:
        roles = self.roles
        census = Census.from_counts(roles, count_piece(roles, False, 0, [lambda: columns]))
        census.require_usable(roles, "drop")
        problem = run_here(bind(self.spec, roles, census), [columns])
        return problem.coded() if self.exact else problem

    def _time_sample(self, columns: Columns, rows: int, draws: int, shape: float) -> _Timing:
        evenly = np.linspace(0, row_count(columns) - 1, rows).astype(np.intp)
        sample = self._tidy(take(columns, evenly))
        problem, positions = self._problem(sample), np.arange(row_count(sample), dtype=np.uint64)
        return self._time(problem, lambda: encode(problem, sample, positions, shape=shape), draws)

    def _time(self, problem: Problem, make: Callable[[], Chunk], draws: int) -> _Timing:
        clock = [time.perf_counter()]
        chunks = [make()]
        clock.append(time.perf_counter())
        fits, fit_sweeps = run_counted(fit_groups(problem), chunks)
        clock.append(time.perf_counter())
        terms = require_a_fit(problem, fits).terms
        if problem.spec.prior is not None:
            chunks.append(encode_atoms(problem, 0, range(draws)))
        programs = {g: one.roots(np.arange(draws)) for g, one in fitted(fits).items()}
        root_sweeps = run_counted(each_group(programs), chunks)[1]
        seconds = np.diff([*clock, time.perf_counter()])
        rows = len(chunks[0].positions)
        return _Timing(rows, problem, len(terms), seconds, (fit_sweeps, root_sweeps))


def _from_chunk_starts(edges: Sequence[int], spans: list[Span]) -> list[Span]:
    """As many rows from the starts of the same chunks, which a file is read from in any case."""
    lengths: Counter[int] = Counter()
    for chunk, start, stop in pieces_of(spans, edges):
        lengths[chunk] += stop - start
    return [(edges[chunk], edges[chunk] + length) for chunk, length in lengths.items()]


def _nothing(_: None, loads: Loads) -> None:
    return None


def _lines(timings: list[_Timing]) -> list[LinearCost]:
    """Lines through the last two trials, held to slopes that a noisy clock cannot spoil."""
    last = timings[-1]
    slopes = last.seconds / last.rows
    if earlier := [timing for timing in timings if timing.rows <= last.rows / 2]:
        rise = (last.seconds - earlier[-1].seconds) / (last.rows - earlier[-1].rows)
        slopes = np.clip(rise, slopes / 8, slopes)
    return [
        LinearCost(t - slope * last.rows, slope)
        for t, slope in zip(last.seconds, slopes, strict=True)
    ]
