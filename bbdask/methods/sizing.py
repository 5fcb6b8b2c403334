"""The options of the subset methods, and the subset size that follows from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bbdask.errors import InputError
from bbdask.methods import options
from bbdask.methods.pilot import Costs

BLBB_DRAWS, SDBB_DRAWS, MIN_SDBB_DRAWS = 100, 1000, 100
# The largest and the smallest γ that the paper tries.
DEFAULT_GAMMA, MIN_GAMMA = 0.8, 0.6
# By default a budget has room for this many BLBB subsets on each worker, or SDBB draws in all.
SUBSETS_PER_BUDGET, DRAWS_PER_BUDGET = 16, 500


@dataclass(frozen=True, kw_only=True)
class Subsetting:
    method: str
    draws: int | None = None
    subset_size: int | None = None
    gamma: float | None = None
    subsets: int | None = None
    budget: float | None = None
    coverage: float | None = None
    tolerance: float | None = None
    shuffled: bool = False
    center: str = "pooled"
    rare: str = "keep"

    @classmethod
    def checked(cls, method: str, **given: Any) -> "Subsetting":
        rules: dict[str, Callable[[Any], Any]] = {
            "draws": options.draw_count,
            "subset_size": lambda v: None if v is None else options.whole(v, "subset_size", 2),
            "gamma": lambda v: options.positive(v, "gamma", 1),
            "subsets": lambda v: None if v is None else options.whole(v, "subsets", 1),
            "budget": lambda v: options.positive(v, "budget (in seconds)"),
            "coverage": lambda v: options.positive(v, "coverage", 1),
            "tolerance": options.relative_error,
            "shuffled": lambda v: options.flag(v, "shuffled"),
            "center": lambda v: options.choice(v, "center", ("pooled", "average")),
            "rare": lambda v: options.choice(v, "rare", ("keep", "ignore")),
        }
        made = cls(method=method, **{name: rules[name](value) for name, value in given.items()})
        if made.subset_size is not None and made.gamma is not None:
            raise InputError("subset_size and gamma both set the size of a subset; give one")
        if method == "blbb" and made.draws == 1:
            raise InputError("blbb takes an sd in each subset, so draws must be 2 or more")
        return made

    @property
    def draws_each(self) -> int:
        return (self.draws or BLBB_DRAWS) if self.method == "blbb" else 1

    @property
    def least_subsets(self) -> int:
        """The smallest answer of any use, which is finished whatever the limits."""
        return 1 if self.method == "blbb" else min(MIN_SDBB_DRAWS, self.draws or SDBB_DRAWS)

    @property
    def most_sdbb_draws(self) -> int:
        if self.draws is not None:
            return self.draws
        if self.tolerance is not None:
            return options.most_draws_for(self.tolerance)
        return options.MAX_DRAWS if self.budget or self.coverage else SDBB_DRAWS

    def asked_size(self, units: int, noun: str) -> int | None:
        if self.gamma is not None:
            return max(2, round(units**self.gamma))
        if self.subset_size is not None and self.subset_size > units:
            raise InputError(f"subset_size={self.subset_size:,} is more than the {units:,} {noun}s")
        return self.subset_size

    def default_size(self, units: int, native: int | None, terms: int) -> int:
        """A store's own size, or n^0.8, lowered to suit the coverage."""
        size = min(native or max(round(units**DEFAULT_GAMMA), 50 * terms), units)
        if self.coverage is not None and self.coverage < 1:
            # Enough subsets, or draws, should come before the coverage is reached.
            parts = (
                self.coverage / 4 if self.method == "blbb" else -math.log1p(-self.coverage) / 400
            )
            floor = min(self._floor(units, terms), self.coverage * units / 2)
            if native is None or self.method == "sdbb" or size > self.coverage * units:
                size = min(size, math.ceil(max(parts * units, floor)))
        return max(2, size)

    def affordable_size(
        self, size: int, units: int, rows: int, costs: Costs, seconds: float, workers: int
    ) -> int:
        """At most `size`, and small enough for several subsets to end within the time."""
        each = seconds / SUBSETS_PER_BUDGET
        if self.method == "sdbb":
            each = seconds * workers / min(DRAWS_PER_BUDGET, 2 * self.most_sdbb_draws)
        affordable = (each - costs.subset(0)) / (costs.subset(1) - costs.subset(0)) * units / rows
        return max(2, int(min(size, max(affordable, self._floor(units, costs.terms)))))

    @staticmethod
    def _floor(units: int, terms: int) -> float:
        return max(min(units**MIN_GAMMA, 2500), 50 * terms)
