"""What a run estimates: a functional, and the options that decide its rows and weights."""

from dataclasses import dataclass
from typing import Any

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
    by: str | None = None
    prior: DirichletProcess | None = None
    missing: str = "drop"

    def __post_init__(self) -> None:
        if self.by is not None and self.by in (self.cluster, self.functional.subjects):
            by = option("by", self.by)
            raise InputError(f"{by} is also the cluster: each group would be one cluster")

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
        return {name: getattr(self, name) for name in ("seed", "cluster", "weights", "by")}

    def __str__(self) -> str:
        return repr(self.functional) + ("" if self.prior is None else f" under {self.prior!r}")
