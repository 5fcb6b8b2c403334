"""From raw columns to the blocks that a functional sees, one for each `by` group."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bbdask.data.columns import Columns, row_count, take
from bbdask.data.identity import hash_ids
from bbdask.data.profile import complete_rows, gaps
from bbdask.data.sources import table
from bbdask.errors import InputError, listing
from bbdask.functionals.protocol import Block
from bbdask.methods.setup.prior import sample_atoms
from bbdask.methods.setup.problem import Problem
from bbdask.weights.strata import StratifiedWeights
from bbdask.weights.tiles import AtomWeights, KeyedWeights, Weights


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """Complete rows, encoded. `members` gives each group's rows among `columns` and `positions`."""

    blocks: dict[int, Block]
    members: dict[int, slice | np.ndarray]
    columns: Columns
    positions: np.ndarray
    #: Which of the rows that were given these are, if not all.
    taken: np.ndarray | None = None

    def part(self, number: int) -> "Chunk":
        """The rows of one of several functionals."""
        blocks, members = {}, dict[int, slice | np.ndarray]()
        for group, block in self.blocks.items():
            if own := block.parts().get(number):
                blocks[group], members[group] = own, self.members[group]
                if (places := block.data.places[number]) is not None:
                    members[group] = np.arange(len(self.positions))[members[group]][places >= 0]
        return replace(self, blocks=blocks, members=members)

    def reweighted(self, **changes: Any) -> "Chunk":
        """The same rows, with these fields of their `KeyedWeights` changed."""
        return self.with_weights(lambda weights: replace(weights, **changes))

    def with_weights(self, change: Callable[[Any], Weights]) -> "Chunk":
        blocks = {g: Block(b.data, change(b.weights), b.subjects) for g, b in self.blocks.items()}
        return replace(self, blocks=blocks)


def keyed(block: Block) -> KeyedWeights:
    """The weights of a block of data, which know each row's unit; a prior's atoms have none."""
    assert isinstance(block.weights, KeyedWeights)
    return block.weights


def encode(
    problem: Problem,
    columns: Columns,
    positions: np.ndarray,
    *,
    key: int = 0,
    shape: float = 1.0,
    leave_out: np.ndarray | None = None,
) -> Chunk:
    """The complete rows, with Gamma(shape) weights under this key.

    `positions` are the rows' places in their table, and `leave_out` is a mask of rows to skip.
    """
    roles = problem.roles
    masks = roles.gaps(columns) if problem.census.dropped or roles.counts or roles.where else {}
    if leave_out is not None and leave_out.any():
        masks[""] = leave_out
    rows = complete_rows(masks) if masks else None
    if rows is not None:
        columns, positions = take(columns, rows), positions[rows]
    counts, outcomes = roles.observations(columns), None
    if counts is not None:
        rows = np.flatnonzero(counts)
        if problem.functional.trials is None:
            positions = positions[rows]
        else:  # a row becomes one for its failures and one for its successes
            counts = _by_outcome(problem, columns, counts)
            rows, outcomes = np.nonzero(counts)
            positions = np.uint64(2) * positions[rows] + outcomes.astype(np.uint64)
        columns, counts = take(columns, rows), counts[counts > 0]
    units = roles.units(columns, positions)
    if (scale := roles.sampling_weights(columns)) is not None and not problem.functional.absolute:
        scale = scale / problem.census.mean_weight  # so that a prior's α is in rows
    if counts is not None:
        scale = counts if scale is None else scale * counts
    subjects = None
    if roles.subjects is not None:
        subjects = units if roles.subjects == roles.unit else hash_ids(columns[roles.subjects])
    apart = counts is not None and roles.unit is None
    weights = KeyedWeights(units, key, shape, scale, counts=counts, apart=apart)
    if (strata := problem.strata) is not None:
        stratum = np.searchsorted(strata.ids, roles.stratum_ids(columns))
        weights = StratifiedWeights(**vars(weights), strata=strata, stratum=stratum)
    return replace(_split(problem, columns, positions, weights, subjects, outcomes), taken=rows)


def _by_outcome(problem: Problem, columns: Columns, counts: np.ndarray) -> np.ndarray:
    """Each row's observations, as rows × (failures, successes)."""
    name = str(problem.functional.trials)
    trials, successes = np.asarray(columns[name], np.float64), problem.encoder.outcome(columns)
    if (bad := ~((successes >= 0) & (successes <= trials) & (successes % 1 == 0))).any():
        raise InputError(
            f"the outcome {problem.layout.names[-1]!r} is {successes[bad][0]:.10g} in a row with "
            f"{trials[bad][0]:.0f} trials in {name!r}; it must count the successes, as a whole "
            "number from 0 to the trials"
        )
    return np.column_stack([trials - successes, successes]) * (counts // trials.clip(1))[:, None]


def encode_atoms(problem: Problem, key: int, draws: range) -> Chunk:
    """The prior's atoms for these draws. Each is its own unit, with sampling weight 1."""
    roles, census = problem.roles, problem.census
    assert problem.spec.prior is not None
    frame, owner, mass = sample_atoms(problem.spec.prior, key, draws)
    names = list(dict.fromkeys((*roles.model, *roles.by)))
    # A function that reads every column need not get the ids or weights from the prior.
    for name in (set(names) - set(frame.columns)).intersection([roles.unit, roles.weights]):
        is_text = roles.fields[name].kind == "text"
        any_id = next(iter(census.levels.get(name, ["prior"]))) if is_text else -1
        frame[name] = census.mean_weight if name == roles.weights else any_id
    frame = frame.assign(**{name: 1 for name in roles.counts if name not in frame.columns})
    if several := [name for name in roles.counts if (frame[name] != 1).any()]:
        raise InputError(
            f"each of the prior's rows is one observation, so its base must give 1 in "
            f"{listing(several)}, or leave that out"
        )
    if absent := [name for name in names if name not in frame.columns]:
        raise InputError(f"the prior's base must also give the columns {listing(absent)}")
    rows = table(frame)
    for name in names:
        if roles.fields[name].zone and rows.schema[name].zone is None:
            raise InputError(f"the prior's base must give {name!r} a zone, as the data does")
    columns = rows.reader(names).spans([(0, len(frame))]).call()
    if masks := gaps(columns):
        raise InputError(f"the prior's base gave missing values in {listing(masks)}")
    positions = np.arange(len(frame), dtype=np.uint64)
    subjects = None if roles.subjects is None else positions
    return _split(problem, columns, positions, AtomWeights(owner, mass), subjects)


def _split(
    problem: Problem,
    columns: Columns,
    positions: np.ndarray,
    weights: Weights,
    subjects: np.ndarray | None,
    outcomes: np.ndarray | None = None,
) -> Chunk:
    members: dict[int, Any] = {}
    blocks: dict[int, Block] = {}
    if row_count(columns):
        whole = Block(problem.encoder(columns), weights, subjects)
        if outcomes is not None:
            whole.data[-1] = outcomes
        if problem.roles.weights is not None and isinstance(weights, KeyedWeights):
            for part in whole.parts().values() if problem.spec.members else [whole]:
                _blank_weightless(part)
        if not problem.roles.by:
            members, blocks = {0: slice(None)}, {0: whole}
        else:
            members = problem.groups.members(columns)
            blocks = {group: whole.take(rows) for group, rows in members.items()}
    return Chunk(blocks=blocks, members=members, columns=columns, positions=positions)


def _blank_weightless(block: Block) -> None:
    """Overwrite rows of weight 0, whose placeholders could overflow float32 and spoil the sums."""
    weightless = block.weights.mean == 0
    if isinstance(block.data, np.ndarray) and weightless.any():
        stand_in = 0.0 if weightless.all() else block.data[:, [weightless.argmin()]]
        block.data[:, weightless] = stand_in
