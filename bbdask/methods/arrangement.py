"""A table in random order, ready to be cut into subsets."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from bbdask.data.table import Reader, Table
from bbdask.errors import InputError
from bbdask.methods import memory
from bbdask.methods.little import Assignment
from bbdask.methods.options import Common
from bbdask.methods.problem import Problem, rearranged
from bbdask.methods.rows import reader_for
from bbdask.methods.schedule import Ruler, Subset, even_edges
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Piece

MAX_OUTLIERS = 4  # each may cost the reading of a chunk


@dataclass(frozen=True)
class Shuffled:
    """Rows in random order. `chunk_edges` are set where the user's own chunks can be subsets."""

    reader: Reader
    ruler: Ruler
    native_size: int | None
    chunk_edges: list[int] | None = None
    #: Whether the order rests on the user's word.
    declared: bool = False
    #: Rows with extreme values, which the checks should look at whether or not a subset has them.
    outliers: Sequence[int] = ()

    def edges(self, size: int) -> list[int]:
        if self.chunk_edges is not None and size == self.native_size:
            return self.chunk_edges
        return even_edges(self.ruler, size)

    def assign(self, subset: Subset) -> Assignment:
        ruler, spans = self.ruler, self.ruler.rows_of(subset.spans)
        fresh = ruler.rows_of(subset.fresh), ruler.units_in(subset.fresh)
        return Assignment(subset.number, spans, ruler.units_in(subset.spans), *fresh)

    def piece(self, subsets: list[Subset], at_once: int = 1) -> Piece:
        """A task for `Little`: batches of so many subsets, and one read for each batch."""
        assignments = list(map(self.assign, subsets))
        batches = [assignments[at : at + at_once] for at in range(0, len(subsets), at_once)]
        spans = ([span for each in batch for span in each.spans] for batch in batches)
        return Piece(batches, list(map(self.reader.spans, spans)))


def as_shuffled(common: Common, table: Table, reader: Reader, declared: bool) -> Shuffled | None:
    """The table as it is, if its order is random in the way that this run needs."""
    if reader.edges is None:
        return None
    if table.shuffled and table.cluster == common.unit:
        ruler, outliers = Ruler.of(reader.edges[-1], table.grains), table.outliers([*reader.blank])
        return Shuffled(reader, ruler, table.subset_size, outliers=outliers[:MAX_OUTLIERS])
    if not declared or common.unit is not None:
        return None
    own = not table.in_memory and reader.count > 1
    size = int(np.diff(reader.edges).max()) if own else None
    edges = list(reader.edges) if own else None
    return Shuffled(reader, Ruler(reader.edges[-1]), size, edges, declared=True)


def shuffle_if_needed(
    stack: ExitStack, engine: Engine, problem: Problem, table: Table, reader: Reader, declared: bool
) -> tuple[Shuffled, bool]:
    """The rows in random order for the life of `stack`, and whether that took a shuffle."""
    common = problem.common
    if declared and common.unit is None and reader.edges is None:
        reader = reader_for(table.with_lengths(), problem.view.roles.columns)
    if (rows := as_shuffled(common, table, reader, declared)) is not None:
        return rows, False
    table, reader = stack.enter_context(rearranged(engine, problem, table, common.unit))
    assert reader.edges is not None
    ruler, outliers = Ruler.of(reader.edges[-1], table.grains), table.outliers([*reader.blank])
    return Shuffled(reader, ruler, None, outliers=outliers[:MAX_OUTLIERS]), True


def require_usable_size(engine: Engine, problem: Problem, ruler: Ruler, size: int) -> None:
    subset_rows = size * ruler.rows / ruler.units
    noun, modelled = problem.common.noun, "outcome" in problem.view.encoder.layout.parts
    terms = problem.view.least_terms if modelled else 0
    if subset_rows < terms:
        raise InputError(
            f"a subset of {size:,} {noun}s has fewer rows than the model's {terms} terms; "
            "raise subset_size or gamma, or use lossless"
        )
    needed = subset_rows * memory.row_bytes(problem.view)
    memory.require_room(
        engine, needed, f"a subset of {size:,} {noun}s", "lower subset_size or gamma"
    )
