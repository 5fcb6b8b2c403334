"""From raw columns to the blocks that a functional sees, one for each `by` group."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns, Field, row_count, take
from bbdask.data.formula import Encoder
from bbdask.data.identity import hash_ids
from bbdask.data.labels import labels_of
from bbdask.data.sources import table
from bbdask.errors import InputError, listing
from bbdask.functionals.protocol import Block
from bbdask.methods.prior import DirichletProcess, sample_atoms
from bbdask.methods.roles import Roles, complete_rows, gaps
from bbdask.weights.tiles import AtomWeights, KeyedWeights, Weights


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """Complete rows. `members` gives each group's rows among `columns` and `positions`."""

    blocks: dict[int, Block]
    members: dict[int, slice | np.ndarray]
    columns: Columns
    positions: np.ndarray
    #: Which of the rows that were given these are, if not all.
    taken: np.ndarray | None = None

    def reweighted(self, **changes: Any) -> "Chunk":
        """The same rows, with these fields of their `KeyedWeights` changed."""
        return self.with_weights(lambda weights: replace(weights, **changes))

    def with_weights(self, change: Callable[[Any], Weights]) -> "Chunk":
        blocks = {g: Block(b.data, change(b.weights), b.subjects) for g, b in self.blocks.items()}
        return replace(self, blocks=blocks)


@dataclass(frozen=True, kw_only=True)
class View:
    """All that a task needs to know of the whole table."""

    roles: Roles
    encoder: Encoder
    by_values: tuple[Any, ...]
    by_field: Field | None = None
    #: Sampling weights are divided by this, so that a prior's α is in rows.
    mean_weight: float
    #: True once a count has shown that no value is missing.
    complete: bool = False
    #: A valid cluster id, for a prior's atoms that come without one.
    spare_id: Any = -1

    @property
    def group_count(self) -> int:
        return len(self.by_values) or 1

    @property
    def width(self) -> int:
        """The numbers per encoded row."""
        return len(self.encoder.layout.names) or len(self.roles.model)

    @property
    def least_terms(self) -> int:
        """The number of terms, as far as it is known before a fit."""
        parts = self.encoder.layout.parts
        return len(parts.get("terms", ())) + len(parts.get("endogenous", ())) or 1

    def chunk(
        self,
        columns: Columns,
        positions: np.ndarray,
        *,
        key: int = 0,
        shape: float = 1.0,
        leave_out: np.ndarray | None = None,
    ) -> Chunk:
        """The complete rows, given each row's position in its table and a mask of those to skip."""
        masks = {} if self.complete else dict(gaps(columns))
        if leave_out is not None and leave_out.any():
            masks[""] = leave_out
        rows = complete_rows(masks) if masks else None
        if rows is not None:
            columns, positions = take(columns, rows), positions[rows]
        roles = self.roles
        units = positions if roles.unit is None else hash_ids(columns[roles.unit])
        scale = roles.sampling_weights(columns)
        weights = KeyedWeights(
            units, key, shape, None if scale is None else scale / self.mean_weight
        )
        groups = None
        if roles.subjects is not None:
            groups = units if roles.subjects == roles.unit else hash_ids(columns[roles.subjects])
        return replace(self._split(columns, positions, weights, groups), taken=rows)

    def atoms(self, prior: DirichletProcess, key: int, draws: range) -> Chunk:
        """A prior's atoms for these draws. Each is its own unit, with sampling weight 1."""
        frame, owner, mass = sample_atoms(prior, key, draws)
        names = list(dict.fromkeys(name for name in (*self.roles.model, self.roles.by) if name))
        # A function that reads every column need not get the ids or weights from the prior.
        for name in {self.roles.unit, self.roles.weights} & (set(names) - set(frame.columns)):
            frame[name] = self.mean_weight if name == self.roles.weights else self.spare_id
        if absent := [name for name in names if name not in frame.columns]:
            raise InputError(f"the prior's base must also give the columns {listing(absent)}")
        rows = table(frame)
        for name in names:
            field = self.by_field if name == self.roles.by else self.roles.offered[name]
            if field and field.zone and rows.schema[name].zone is None:
                raise InputError(f"the prior's base must give {name!r} a zone, as the data does")
        columns = rows.reader(names).spans([(0, len(frame))]).call()
        if masks := gaps(columns):
            raise InputError(f"the prior's base gave missing values in {listing(masks)}")
        positions = np.arange(len(frame), dtype=np.uint64)
        groups = None if self.roles.subjects is None else positions
        return self._split(columns, positions, AtomWeights(owner, mass), groups)

    def _split(
        self, columns: Columns, positions: np.ndarray, weights: Weights, groups: np.ndarray | None
    ) -> Chunk:
        members: dict[int, slice | np.ndarray] = {}
        blocks: dict[int, Block] = {}
        if row_count(columns):
            whole = Block(self.encoder(columns), weights, groups)
            if self.roles.weights is not None and isinstance(weights, KeyedWeights):
                _blank_weightless(whole)
            if self.roles.by is None:
                members, blocks = {0: slice(None)}, {0: whole}
            else:
                codes = self._group_codes(columns[self.roles.by])
                order = np.argsort(codes, kind="stable")
                runs = np.split(order, np.cumsum(np.bincount(codes))[:-1])
                members = {group: rows for group, rows in enumerate(runs) if len(rows)}
                blocks = {group: whole.take(runs[group]) for group in members}
        return Chunk(blocks=blocks, members=members, columns=columns, positions=positions)

    def _group_codes(self, column: Any) -> np.ndarray:
        codes, values = pd.factorize(column)
        numbers = {value: number for number, value in enumerate(self.by_values)}
        assert self.by_field is not None
        listed = labels_of(pd.Index(values).tolist(), self.by_field)
        if unknown := [value for value in listed if value not in numbers]:
            raise InputError(f"by={self.roles.by!r} has no group {listing(unknown)} in the data")
        return np.array([numbers[value] for value in listed], np.int16)[codes]


def _blank_weightless(block: Block) -> None:
    """Overwrite rows of weight 0, whose placeholders could overflow float32 and spoil the sums."""
    weightless = block.weights.mean == 0
    if isinstance(block.data, np.ndarray) and weightless.any():
        stand_in = 0.0 if weightless.all() else block.data[:, [weightless.argmin()]]
        block.data[:, weightless] = stand_in
