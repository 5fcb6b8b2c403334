"""A table in random order, ready to be cut into subsets."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from bbdask.data.table import Reader, Table
from bbdask.errors import InputError, option
from bbdask.methods.passes.sweeper import reader_for
from bbdask.methods.passes.whole import rearranged
from bbdask.methods.setup import memory
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.specification import Specification
from bbdask.methods.subsets.fitter import SubsetRows
from bbdask.methods.subsets.schedule import ClusterIndex, Subset, even_edges
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Piece

MAX_OUTLIERS = 4  # each may cost the reading of a chunk


@dataclass(frozen=True)
class ShuffledRows:
    """Rows in random order. `chunk_edges` are set where the user's own chunks can be subsets."""

    reader: Reader
    index: ClusterIndex
    #: The size of subset that the source is laid out for.
    native_size: int | None
    chunk_edges: list[int] | None = None
    #: Whether the order rests on the user's word.
    declared: bool = False
    #: Whether the run has shuffled them itself.
    temporary: bool = False
    #: Rows with extreme values, which the checks should look at whether or not a subset has them.
    outliers: Sequence[int] = ()

    def edges(self, size: int) -> list[int]:
        """Where the subsets of a partition start and stop, in grains."""
        if self.chunk_edges is not None and size == self.native_size:
            return self.chunk_edges
        return even_edges(self.index, size)

    def locate(self, subset: Subset) -> SubsetRows:
        index, spans = self.index, self.index.rows_of(subset.spans)
        fresh = index.rows_of(subset.fresh), index.units_in(subset.fresh)
        return SubsetRows(subset.number, spans, index.units_in(subset.spans), *fresh)

    def piece(self, subsets: list[Subset], at_once: int = 1) -> Piece:
        """A task for `SubsetFitter`: batches of so many subsets, and one read for each batch."""
        located = list(map(self.locate, subsets))
        batches = [located[at : at + at_once] for at in range(0, len(subsets), at_once)]
        spans = ([span for each in batch for span in each.spans] for batch in batches)
        return Piece(batches, list(map(self.reader.spans, spans)))


def as_shuffled(
    spec: Specification, table: Table, reader: Reader, declared: bool
) -> ShuffledRows | None:
    """The table as it is, if its order is random in the way that this run needs."""
    if reader.edges is None:
        return None
    if table.shuffled and table.cluster == spec.unit:
        return _of_store(table, reader)
    if not declared or spec.unit is not None:
        return None
    own = not table.in_memory and reader.count > 1
    size = int(np.diff(reader.edges).max()) if own else None
    edges = list(reader.edges) if own else None
    return ShuffledRows(reader, ClusterIndex(reader.edges[-1]), size, edges, declared=True)


@contextmanager
def shuffled_rows(
    engine: Engine, problem: Problem, table: Table, reader: Reader, declared: bool
) -> Iterator[ShuffledRows]:
    """The rows in random order: as they are if they have one, and else shuffled for a while."""
    if declared and not problem.clustered and reader.edges is None:
        reader = reader_for(table.with_lengths(), problem.roles.columns)
    if (rows := as_shuffled(problem.spec, table, reader, declared)) is not None:
        yield rows
        return
    with rearranged(engine, problem, table, problem.spec.unit) as (table, reader):
        yield replace(_of_store(table, reader), native_size=None, temporary=True)


def _of_store(table: Table, reader: Reader) -> ShuffledRows:
    assert reader.edges is not None
    index = ClusterIndex.of(reader.edges[-1], table.grains)
    outliers = table.outliers([*reader.blank])
    return ShuffledRows(reader, index, table.subset_size, outliers=outliers[:MAX_OUTLIERS])


def require_usable_size(engine: Engine, problem: Problem, index: ClusterIndex, size: int) -> None:
    rows, what = size * index.rows / index.units, f"a subset of {size:,} {problem.spec.noun}s"
    knobs = f"{option('subset_size')} or gamma"
    if rows < (terms := problem.functional.min_rows(problem.layout)):
        raise InputError(
            f"{what} has fewer rows than the model's {terms} terms; raise {knobs}, or use "
            + problem.spec.cures
        )
    memory.require_room(engine, rows * memory.row_bytes(problem), what, f"lower {knobs}")
