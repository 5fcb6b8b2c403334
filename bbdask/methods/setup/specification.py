"""What a run estimates: a functional, and the options that decide its rows and weights."""

from dataclasses import dataclass
from typing import Any

from bbdask.data.formula.inputs import absorbs
from bbdask.errors import InputError, option
from bbdask.functionals.protocol import Functional
from bbdask.methods.setup.prior import DirichletProcess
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
    by: str | None = None
    prior: DirichletProcess | None = None
    missing: str = "drop"

    def __post_init__(self) -> None:
        if self.by is not None and self.by in (self.cluster, self.functional.subjects):
            by = option("by", self.by)
            raise InputError(f"{by} is also the cluster: each group would be one cluster")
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
        names = ("seed", "cluster", "weights", "counts", "by")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        return repr(self.functional) + ("" if self.prior is None else f" under {self.prior!r}")
