"""All that a task needs to know of the whole table in order to work on some of its rows."""

from dataclasses import dataclass, replace
from typing import ClassVar

from bbdask.data.formula import Encoder, survey
from bbdask.functionals.protocol import Functional, Layout
from bbdask.methods.setup.census import Census
from bbdask.methods.setup.groups import Groups
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.methods.setup.specification import Specification
from bbdask.rounds import Program


@dataclass(frozen=True)
class Problem:
    """A specification bound to a table. It is small, and goes to tasks."""

    fixed_by_facts: ClassVar[bool] = True  # a checkpoint's facts cover it, so requests need not

    spec: Specification
    roles: ColumnRoles
    census: Census
    encoder: Encoder
    groups: Groups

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


def bind(spec: Specification, roles: ColumnRoles, census: Census) -> Program[Problem]:
    """Fix the formula's levels and transforms, in a program over complete rows' columns."""
    levels = {} if roles.counts else census.levels  # which are counts of rows, not of observations
    encoder = yield from survey(spec.functional.inputs, roles.offered, levels)
    by = spec.by
    groups = Groups() if by is None else Groups.of(by, roles.fields[by], census.levels[by])
    return Problem(spec, roles, census, encoder, groups)
