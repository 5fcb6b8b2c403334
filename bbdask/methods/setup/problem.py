"""All that a task needs to know of the whole table in order to work on some of its rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from bbdask.data.columns import Columns, row_count, take
from bbdask.data.formula import Encoder, survey
from bbdask.data.formula.inputs import Counts
from bbdask.data.formula.several import SeveralEncoder, complete_in
from bbdask.functionals.protocol import Functional, Layout
from bbdask.methods.setup.census import Census
from bbdask.methods.setup.groups import Groups
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.setup.specification import Specification
from bbdask.rounds import Program, together
from bbdask.weights.strata import Strata


@dataclass(frozen=True)
class Problem:
    """A specification bound to a table. It is small, and goes to tasks."""

    fixed_by_facts: ClassVar[bool] = True  # a checkpoint's facts cover it, so requests need not

    spec: Specification
    roles: ColumnRoles
    census: Census
    encoder: Encoder
    groups: Groups
    #: Set by the method, if the specification `has_design`.
    strata: Strata | None = None

    @property
    def functional(self) -> Functional:
        return self.spec.functional

    @property
    def layout(self) -> Layout:
        return self.encoder.layout

    @property
    def clustered(self) -> bool:
        return self.spec.unit is not None

    @property
    def width(self) -> int:
        """The numbers per encoded row."""
        return self.layout.width or len(self.roles.model)

    @property
    def term_count(self) -> int:
        return self.functional.term_count(self.layout)

    def coded(self) -> "Problem":
        """The same with factors as codes, where that pays. A prior's rows could mix them anew."""
        usable = self.functional.takes_codes and self.spec.prior is None
        encoder = self.encoder.coded() if usable else self.encoder
        return self if encoder is self.encoder else replace(self, encoder=encoder)

    def members(self) -> dict[str, "Problem"]:
        """For several functionals, the problem of each that has rows."""
        encoders = self.encoder.members if isinstance(self.encoder, SeveralEncoder) else {}
        return {
            name: replace(
                self,
                spec=replace(self.spec, functional=self.spec.members[name]),
                roles=self.roles.members[name],
                census=self.census.members[name],
                encoder=encoder,
            )
            for name, encoder in encoders.items()
        }


def bind(spec: Specification, roles: ColumnRoles, census: Census) -> Program[Problem]:
    """Fix the formula's levels and transforms, in a program over the columns of the rows in use."""
    levels = {} if roles.counts else census.levels  # which are counts of rows, not of observations
    if spec.members:
        encoder: Encoder = yield from _survey_each(spec, roles, census, levels)
    else:
        encoder = yield from survey(spec.functional.inputs, roles.offered, levels)
    groups = Groups.of(spec.by, roles.fields, census.groups(roles)) if roles.by else Groups()
    return Problem(spec, roles, census, encoder, groups)


def _survey_each(
    spec: Specification, roles: ColumnRoles, census: Census, levels: Counts
) -> Program[SeveralEncoder]:
    reads = {name: own.model for name, own in roles.members.items()}
    programs = {}
    for number, (name, member) in enumerate(spec.members.items()):
        if rows := census.members[name].rows:
            known = levels if rows == census.rows else {}
            programs[number, name] = survey(member.inputs, roles.members[name].offered, known)
    found = yield from together(programs, partial(_own_rows, list(reads.values())))
    return SeveralEncoder.of(reads, {name: encoder for (_, name), encoder in found.items()})


def _own_rows(reads: list[tuple[str, ...]], columns: Columns) -> dict[int, Columns]:
    masks = enumerate(complete_in(columns, names) for names in reads)
    each = {k: columns if own is None else take(columns, own.nonzero()[0]) for k, own in masks}
    return {number: own for number, own in each.items() if row_count(own)}
