"""What a run estimates: a functional, and the options that decide its rows and weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bbdask.data import sources
from bbdask.data.filtered import FilteredTable
from bbdask.data.formula.conditions import Condition
from bbdask.data.formula.inputs import absorbs
from bbdask.data.table import Table
from bbdask.errors import InputError, option
from bbdask.functionals.joint import Joint
from bbdask.functionals.protocol import Functional
from bbdask.methods.setup.prior import DirichletProcess
from bbdask.posterior.record import By, by_columns
from bbdask.weights.tiles import derive_key

# Each use of the seed gets its own key. A new use takes a new number.
LOSSLESS, SHUFFLE, SCHEDULE, SUBSET, PRIOR, NORMAL, BUCKET_HASH, BUCKET_WEIGHTS = range(8)


@dataclass(frozen=True, kw_only=True)
class Specification:
    functional: Functional
    seed: int
    cluster: str | None = None
    weights: str | None = None
    counts: str | None = None
    strata: str | None = None
    by: By = None
    where: str | None = None
    prior: DirichletProcess | None = None
    missing: str = "drop"

    def __post_init__(self) -> None:
        for name in {self.cluster, self.functional.subjects}.intersection(by_columns(self.by)):
            by = option("by", name)
            raise InputError(f"{by} is also the cluster: each group would be one cluster")
        if self.cluster is None and len({own.subjects for own in self.members.values()}) > 1:
            raise InputError(
                "a mixed model weighs whole groups, and the other functionals would weigh rows; "
                f"set {option('cluster', self.functional.subjects)} for all"
            )
        if self.prior is not None and self.has_design:
            raise InputError(
                f"with {option('strata=')} or a Total the number of {self.noun}s is fixed, so a "
                "prior cannot add any"
            )
        if self.strata is not None and self.count_columns and self.unit is None:
            raise InputError(
                f"{option('strata=')} needs a row or a cluster for each unit, so it cannot go with "
                f"{option('counts=')} or {option('trials=')} alone; repeat the rows"
            )
        if self.counts is not None and self.functional.subjects is not None:
            raise InputError(
                f"a mixed model cannot take {option('counts=')}, as repeating a row changes its "
                "group's covariance; repeat the rows in the data"
            )
        if self.counts is not None and self.counts in (self.weights, self.functional.trials):
            raise InputError(
                f"column {self.counts!r} is given as {option('counts=')} and as the weights or "
                "the trials, which would count it twice; give it once"
            )
        if self.prior is not None and self.absorbs:
            raise InputError(
                "a model with absorbed effects cannot take a prior, whose rows would need effects "
                "of their own; write the factors as C(id) among the terms"
            )

    @property
    def members(self) -> Mapping[str, Functional]:
        """The functionals by name, if there are several."""
        return self.functional.members if isinstance(self.functional, Joint) else {}

    @property
    def has_design(self) -> bool:
        """Whether the weights sum to a fixed number in each stratum, or in the whole table."""
        return self.strata is not None or self.functional.absolute

    @property
    def count_columns(self) -> tuple[str, ...]:
        """The columns whose product is the number of observations in a row."""
        return tuple(name for name in (self.counts, self.functional.trials) if name is not None)

    @property
    def absorbs(self) -> bool:
        return absorbs(self.functional.inputs)

    @property
    def unit(self) -> str | None:
        """The column whose equal values share a weight; None if every row has its own."""
        return self.cluster if self.cluster is not None else self.functional.subjects

    @property
    def noun(self) -> str:
        """What messages call a unit."""
        return "row" if self.unit is None else "cluster"

    @property
    def cures(self) -> str:
        """The methods that messages offer in place of an approximation."""
        return "lossless or bucketed" if self.functional.out_of_core else "lossless"

    def key(self, *path: int) -> int:
        return derive_key(self.seed, *path)

    def options(self) -> dict[str, Any]:
        """The options that shape the result and can be written down, set or not."""
        names = ("seed", "cluster", "weights", "counts", "strata", "by", "where")
        options = {name: getattr(self, name) for name in names}
        return options | ({"by": list(self.by)} if isinstance(self.by, tuple) else {})

    def rows_of(self, data: Any) -> Table:
        table = sources.table(data)
        if self.where is None:
            return table
        return FilteredTable(table, Condition.parse(self.where, table.schema))

    def __str__(self) -> str:
        return repr(self.functional) + ("" if self.prior is None else f" under {self.prior!r}")
