"""The options that say how a table is cut into subsets."""

from dataclasses import dataclass
from functools import partial

from bbdask.data.chunking import edges_of
from bbdask.data.identity import hash_ids
from bbdask.data.table import Reader
from bbdask.errors import InputError, option
from bbdask.methods.base.method import Method
from bbdask.methods.passes.chunks import Chunk, keyed
from bbdask.methods.passes.sweeper import open_and_visit
from bbdask.methods.passes.whole import WholeTable, table_pieces
from bbdask.methods.setup.census import IdSample
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.specification import Specification
from bbdask.rounds import add_all
from bbdask.runtime.engine import Engine

# A subset needs so many rows for each absorbed level, unless levels lie within clusters.
MIN_LEVEL_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class SizedMethod(Method):
    """A method that can work on subsets of a size that the user sets."""

    subset_size: int | None = None
    gamma: float | None = None
    shuffled: bool = False
    center: str = "pooled"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subset_size is not None and self.gamma is not None:
            both = f"{option('subset_size')} and {option('gamma')}"
            raise InputError(f"{both} both set the size of a subset; give one")

    @classmethod
    def refusal_in_subsets(cls, spec: Specification) -> str:
        if spec.members:
            return (
                f"{cls.name} takes one functional, as each would need subsets of its own; use "
                + spec.cures
            )
        if not spec.count_columns:
            return ""
        return (
            f"with {option('counts=')} or {option('trials=')}, a subset of the rows is no random "
            f"sample of the observations, so {cls.name} cannot take one; use {spec.cures}"
        )

    def asked_size(self, units: int) -> int | None:
        """The units in a subset, if the user has said."""
        if self.gamma is not None:
            return max(2, round(units**self.gamma))
        if self.subset_size is not None and self.subset_size > units:
            asked = option(f"subset_size={self.subset_size:,}")
            raise InputError(f"{asked} is more than the {units:,} {self.spec.noun}s")
        return self.subset_size

    def require_panels(self, engine: Engine, problem: Problem, reader: Reader, size: int) -> None:
        """Refuse absorbed factors whose levels would be torn apart by subsets of this size."""
        rows, layout = size * problem.census.rows / problem.census.units, problem.layout
        large = [j for j, count in enumerate(layout.levels) if count * MIN_LEVEL_ROWS > rows]
        if large and problem.clustered:
            whole = WholeTable(problem, edges_of(problem.census.lengths), False)
            work = partial(open_and_visit, whole, partial(_clusters_of_levels, large))
            found = engine.fold(work, table_pieces(reader), reader.graph, "levels")
            large = [j for j in large if not found[j].nested]
        if large and size < problem.census.units:
            name, count = layout.parts["effects"][large[0]], layout.levels[large[0]]
            raise InputError(
                f"{self.name} takes random subsets of about {rows:,.0f} rows, which would leave "
                f"too few in each of the {count:,} levels of {name!r} to absorb them; set "
                f"{option('cluster=')} so that each level lies within one cluster, or use "
                "lossless or bucketed"
            )


def _clusters_of_levels(factors: list[int], chunk: Chunk) -> dict[int, IdSample] | None:
    return add_all(
        {j: IdSample.of(hash_ids(block.data[j]), keyed(block).units) for j in factors}
        for block in chunk.blocks.values()
    )
