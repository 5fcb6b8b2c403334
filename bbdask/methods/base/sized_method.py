"""The options that say how a table is cut into subsets."""

from dataclasses import dataclass

from bbdask.errors import InputError, option
from bbdask.methods.base.method import Method


@dataclass(frozen=True, kw_only=True)
class SizedMethod(Method):
    """A method that can work on subsets of a size that the user sets."""

    subset_size: int | None = None
    gamma: float | None = None
    shuffled: bool = False
    center: str = "pooled"

    def __post_init__(self) -> None:
        if self.subset_size is not None and self.gamma is not None:
            both = f"{option('subset_size')} and {option('gamma')}"
            raise InputError(f"{both} both set the size of a subset; give one")

    def asked_size(self, units: int) -> int | None:
        """The units in a subset, if the user has said."""
        if self.gamma is not None:
            return max(2, round(units**self.gamma))
        if self.subset_size is not None and self.subset_size > units:
            asked = option(f"subset_size={self.subset_size:,}")
            raise InputError(f"{asked} is more than the {units:,} {self.spec.noun}s")
        return self.subset_size
