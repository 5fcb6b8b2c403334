"""The set-up that every method shares: count the rows, then fix the meaning of the formula."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bbdask.data.chunking import lengths_of
from bbdask.data.columns import Columns, row_count
from bbdask.data.formula import survey
from bbdask.data.formula.inputs import factor_columns
from bbdask.data.labels import labels_of
from bbdask.data.store.shuffle import shuffled
from bbdask.data.table import Reader, Table
from bbdask.errors import FitError, InputError, listing
from bbdask.functionals.protocol import Fit
from bbdask.methods import census as censuses
from bbdask.methods.census import Census
from bbdask.methods.fingerprint import digest_value, set_arguments
from bbdask.methods.grouped import Fits, fitted
from bbdask.methods.options import SHUFFLE, Common
from bbdask.methods.roles import Roles, without_gaps
from bbdask.methods.rows import Sweeper, chunk_pieces, reader_for, sent_once
from bbdask.methods.view import View
from bbdask.rounds import Program
from bbdask.runtime.checkpoint import format1
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What is to be fitted, and the facts about the data. It is small, and goes to tasks."""

    fixed_by_facts: ClassVar[bool] = True  # so no part of a request's signature

    common: Common
    census: Census
    view: View

    def group_name(self, group: int) -> str:
        return f"{self.common.by}={self.view.by_values[group]}"

    def require_a_fit(self, fits: Fits, context: str = "", advice: str = "") -> Fit:
        """Any group's fit, or the reason why there is none."""
        if good := list(fitted(fits).values()):
            if len({fit.terms for fit in good}) > 1:
                raise InputError("the function gives different terms in different groups")
            return good[0]
        group, error = next(iter(fits.items()))
        if self.common.by is not None:
            context += f"no group can be fitted; in {self.group_name(group)}, "
        if self.common.weights is not None:
            advice += f" (with weights from column {self.common.weights!r})"
        raise FitError(f"{context}{error}{advice}") from getattr(error, "__cause__", None)

    def claim_checkpoint(self, engine: Engine, method: str, options: Mapping[str, Any]) -> None:
        if engine.checkpoint is None:
            return
        common, census, functional = self.common, self.census, self.common.functional
        kept = format1.ATTRIBUTES if engine.checkpoint.version == 1 else ()
        # No column has both, so data without zones keeps its digest.
        levels = {
            name: field.levels or field.zone for name, field in self.view.roles.offered.items()
        }
        engine.checkpoint.require(
            {
                "method": method,
                "model": digest_value([type(functional), set_arguments(functional, kept)]),
                "prior": common.prior and digest_value(set_arguments(common.prior, kept)),
                "data": digest_value([census.digest, [levels[c] for c in self.view.roles.model]]),
                "chunks": digest_value(list(census.lengths)),
                **{name: getattr(common, name) for name in ("seed", "cluster", "weights", "by")},
                **options,
            }
        )


def set_up(engine: Engine, common: Common, table: Table) -> tuple[Problem, Reader]:
    roles = Roles.of(common, table.schema)
    reader = sent_once(engine, table, reader_for(table, roles.columns))
    census = _take_census(engine, common, roles, table, reader)
    censuses.require_usable(census, roles, common.missing)
    factors = factor_columns(common.functional.inputs, roles.offered)
    labels = dict.fromkeys((*factors, roles.by, roles.unit, roles.subjects))
    table.warn_of_merged_labels(name for name in labels if name is not None)
    sweeper = Sweeper(engine, chunk_pieces(reader), reader.graph, _complete_columns)
    return sweeper.run(describe(common, roles, census, table.schema), "formula"), reader


def describe(
    common: Common, roles: Roles, census: Census, schema: Mapping[str, Any]
) -> Program[Problem]:
    """A program over complete rows' columns."""
    encoder = yield from survey(common.functional.inputs, roles.offered, census.levels)
    by_values: tuple[Any, ...] = ()
    if roles.by is not None:
        present = {value: value for value, count in census.levels[roles.by].items() if count}
        declared = [present.pop(v) for v in schema[roles.by].levels or () if v in present]
        try:
            by_values = (*declared, *sorted(present))
        except TypeError:
            raise InputError(f"by={roles.by!r} mixes kinds of values: {listing(present)}") from None
        by_values = tuple(dict.fromkeys(labels_of(by_values, schema[roles.by])))
    spare_id: Any = -1
    if roles.unit is not None and schema[roles.unit].kind == "text":
        spare_id = next(iter(census.levels.get(roles.unit, ["prior"])))
    view = View(
        roles=roles,
        encoder=encoder,
        by_values=by_values,
        by_field=None if roles.by is None else schema[roles.by],
        mean_weight=census.mean_weight,
        complete=not census.dropped,
        spare_id=spare_id,
    )
    return Problem(common=common, census=census, view=view)


def _take_census(
    engine: Engine, common: Common, roles: Roles, table: Table, reader: Reader
) -> Census:
    # Only a prior needs the sum of the weights, which a store does not record.
    if reader.edges is not None and (common.weights is None or common.prior is None):
        lengths = lengths_of(reader.edges)
        census = censuses.from_metadata(roles, table, lengths)
        if census is not None and _weights_need_no_scaling(engine, roles, table):
            return census
    work = partial(censuses.count_piece, roles, engine.checkpoint is not None)
    total = engine.fold(work, chunk_pieces(reader), reader.graph, "counting")
    if total is None:
        raise InputError("the data has no rows")
    return censuses.from_counts(roles, total)


def _weights_need_no_scaling(engine: Engine, roles: Roles, table: Table) -> bool:
    """Judged by a store's first chunk. Weights such as 1e-50 would vanish in float32."""
    if roles.weights is None:
        return True
    reader = table.reader([roles.weights])
    (largest,) = engine.map(_largest, [Piece(roles.weights, [reader.chunk(0)])], reader.graph)
    return 1e-15 < largest < 1e15


def _largest(name: str, loads: Loads) -> float:
    return max((float(np.max(rows[name])) for rows in _complete_columns(name, loads)), default=0.0)


def _complete_columns(label: Any, loads: Loads) -> list[Columns]:
    columns = without_gaps(loads[0]())
    return [columns] if row_count(columns) else []


@contextmanager
def rearranged(
    engine: Engine, problem: Problem, table: Table, cluster: str | None
) -> Iterator[tuple[Table, Reader]]:
    """The table in random order, with each cluster's rows together, for as long as needed."""
    columns = problem.view.roles.columns
    with shuffled(table, columns, seed=problem.common.key(SHUFFLE), cluster=cluster) as mixed:
        yield mixed, sent_once(engine, mixed, reader_for(mixed, columns))
