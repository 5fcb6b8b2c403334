"""The pass that adds every row to its bucket, and picks out the rows that are held whole."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bbdask.functionals.parts import take_rows
from bbdask.functionals.protocol import Block, Summands
from bbdask.methods.buckets.hashing import HEAVY, Buckets
from bbdask.methods.passes.chunks import Chunk, keyed
from bbdask.records import record
from bbdask.rounds import add

SLAB_CELLS = 2**17


@record("top-rows")
@dataclass(frozen=True)
class TopRows:
    """All rows whose priority is above `threshold`, which rises to keep them within `capacity`."""

    block: Block
    positions: np.ndarray
    priorities: np.ndarray
    threshold: float
    capacity: int

    def __add__(self, other: "TopRows") -> "TopRows":
        return TopRows.joined([self, other])

    @classmethod
    def joined(cls, parts: list["TopRows"]) -> "TopRows":
        priorities = np.concatenate([part.priorities for part in parts])
        threshold = _cut(priorities, max(part.threshold for part in parts), parts[0].capacity)
        parts = [part.only(part.priorities > threshold) for part in parts]
        return cls(
            Block.joined([part.block for part in parts]),
            np.concatenate([part.positions for part in parts]),
            priorities[priorities > threshold],
            threshold,
            parts[0].capacity,
        )

    def only(self, mask: np.ndarray) -> "TopRows":
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        block, positions = self.block.take(rows), self.positions[rows]
        return replace(self, block=block, positions=positions, priorities=self.priorities[rows])


def _cut(priorities: np.ndarray, threshold: float, capacity: int) -> float:
    above = priorities[priorities > threshold]
    spare = len(above) - capacity
    return float(np.partition(above, spare - 1)[spare - 1]) if spare > 0 else threshold


@record("bucket-sums")
@dataclass(frozen=True)
class BucketSums:
    """One group's `Buckets.new_table` of all its rows, its heaviest rows, and a sample.

    A row is sampled in proportion to its leverage (Duffield, Lund and Thorup's priority sampling).
    """

    table: np.ndarray
    heavy: TopRows | None
    sample: TopRows | None

    def __add__(self, other: "BucketSums") -> "BucketSums":
        heavy, sample = add(self.heavy, other.heavy), add(self.sample, other.sample)
        return BucketSums(self.table + other.table, heavy, sample)


class Capacity(NamedTuple):
    """The most rows of a group to keep whole, and to sample."""

    heavy: int
    sample: int


GroupSums: TypeAlias = dict[int, BucketSums]


@dataclass(frozen=True)
class BucketPass:
    """Called with a task's chunks, it gives the sums of those groups that have summands here."""

    buckets: Buckets
    summands: Mapping[int, Summands]
    capacity: Capacity
    #: That of the table's rows in the fits which gave the summands.
    share: float = 1.0

    def __call__(self, chunks: Iterable[Chunk]) -> GroupSums:
        tables: dict[int, np.ndarray] = {}
        tops: dict[int, list[list[TopRows]]] = {}
        for chunk in chunks:
            for group in self.summands.keys() & chunk.blocks.keys():
                if group not in tables:
                    tables[group] = self.buckets.new_table(self.summands[group].width)
                    tops[group] = [[], []]
                block, positions = chunk.blocks[group], chunk.positions[chunk.members[group]]
                priorities = self.add(tables[group], group, block, positions)
                for found, own, floor, most in zip(
                    tops[group], priorities, self._floors(group), self.capacity, strict=True
                ):
                    if most:
                        _offer(found, TopRows(block, positions, own, floor, most))
        return {
            group: BucketSums(table, *(TopRows.joined(t) if t else None for t in tops[group]))
            for group, table in tables.items()
        }

    def add(
        self, table: np.ndarray, group: int, block: Block, positions: np.ndarray, sign: int = 1
    ) -> np.ndarray:
        """Add rows to a group's table, or take them out. Gives their two priorities."""
        summands, weights = self.summands[group], keyed(block)
        signed, priorities = (
            weights.spread if sign > 0 else -weights.spread,
            np.empty((2, len(block))),
        )
        for rows, slab in _slabs(block, summands.width):
            self.buckets.add_rows(
                table,
                summands.of(slab),
                summands.variances,
                weights.units[rows],
                signed[rows],
                positions[rows],
                self.share,
                priorities[:, rows],
            )
        if weights.own_counts is not None:  # the sample is for the curvature, not for the noise
            priorities[1] *= np.sqrt(weights.own_counts)
        return priorities

    def _floors(self, group: int) -> tuple[float, float]:
        """The least priorities worth a look. The second lets about enough rows into the sample."""
        terms = self.summands[group].total_leverage
        return HEAVY, (1 if self.summands[group].sufficient else terms) / max(1, self.capacity[1])


def _offer(found: list[TopRows], rows: TopRows) -> None:
    """Add those of the rows that could be among the top, and keep the list short."""
    threshold = max(rows.threshold, found[0].threshold if found else 0)
    threshold = _cut(rows.priorities, threshold, rows.capacity)
    if (above := rows.priorities > threshold).any():
        found.append(replace(rows, threshold=threshold).only(above))
    if sum(len(part.block) for part in found) > 2 * rows.capacity:
        found[:] = [TopRows.joined(found)]


def _slabs(block: Block, width: int) -> Iterator[tuple[slice, Block]]:
    """Runs of rows whose summands fit the cache. A frame or a subject is not cut."""
    if block.subjects is not None or isinstance(block.data, pd.DataFrame):
        yield slice(None), block
        return
    for rows in block.weights.slabs(max(2048, SLAB_CELLS // width)):
        yield rows, Block(take_rows(block.data, rows), keyed(block).take(rows))
