"""The encoder of several functionals, each of which keeps its own complete rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bbdask.data.columns import Columns, row_count, take
from bbdask.data.formula.encoder import Encoder
from bbdask.data.profile import gaps
from bbdask.functionals.parts import Parts, places_of
from bbdask.functionals.protocol import Layout


def complete_in(columns: Columns, names: Sequence[str]) -> np.ndarray | None:
    """A mask of the rows with a value in all these columns; None if every row has."""
    masks = gaps({name: columns[name] for name in names})
    return ~np.logical_or.reduce(list(masks.values())) if masks else None


@dataclass(frozen=True, eq=False)
class SeveralEncoder(Encoder):
    #: By name, the columns that a functional reads, and its encoder if it has any rows.
    reads: Mapping[str, Sequence[str]]
    members: Mapping[str, Encoder]

    @classmethod
    def of(
        cls, reads: Mapping[str, Sequence[str]], members: Mapping[str, Encoder]
    ) -> "SeveralEncoder":
        layouts = {name: members[name].layout if name in members else None for name in reads}
        levels = tuple(count for own in members.values() for count in own.layout.levels)
        return cls(Layout(levels=levels, members=layouts), reads, members)

    def __call__(self, columns: Columns) -> Parts:
        tables, places = [], []
        for name, reads in self.reads.items():
            own, present = {n: columns[n] for n in reads}, complete_in(columns, reads)
            if name not in self.members:
                present = np.zeros(row_count(columns), bool)
            elif present is not None:
                own = take(own, np.flatnonzero(present))
            tables.append(self.members[name](own) if name in self.members else np.empty((0, 0)))
            places.append(None if present is None else places_of(present))
        return Parts(tuple(tables), tuple(places))

    @property
    def factor_columns(self) -> list[str]:
        return [name for own in self.members.values() for name in own.factor_columns]
