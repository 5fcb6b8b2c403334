"""The error that buckets and light rows put on a posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bbdask.errors import listing, option
from bbdask.methods.buckets.reduced import Reduced
from bbdask.methods.diagnostics.general import named, sd_errors
from bbdask.methods.setup.problem import Problem
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample

MAX_ERROR = 0.01


@dataclass
class BucketErrors:
    """By group, in sds: the errors from the buckets and from the light rows; and the kept rows."""

    by_group: dict[int, tuple[np.ndarray, np.ndarray, int]] = field(default_factory=dict)

    def add(self, groups: Mapping[int, Reduced]) -> None:
        for group, own in groups.items():
            self.by_group[group] = own.bucket_error, own.light_error, len(own.kept or ())

    @property
    def worst(self) -> float:
        return float(np.max([np.hypot(a, b).max() for a, b, _ in self.by_group.values()]))

    def check(self, problem: Problem, sample: Sample, count: int) -> Check:
        errors = np.zeros((2, *sample.estimate.shape))
        for group, (of_buckets, of_rows, _) in self.by_group.items():
            errors[0, group], errors[1, group] = of_buckets, of_rows
        kept = sum(rows for *_, rows in self.by_group.values())
        message = (
            f"With {count:,} buckets and {kept:,} rows kept whole, the error is up to "
            f"{errors[0].max():.2%} of an sd from the buckets and {errors[1].max():.2%} from the "
            f"light rows. The Monte Carlo error of an sd is up to {sd_errors(sample):.1%}."
        )
        if not (terms := named(problem, sample, ~(np.hypot(*errors) <= MAX_ERROR))):
            return Check("buckets", "note", message, value=self.worst)
        message += f" That is too much for {listing(terms, 5)}; leave {option('buckets=')} out."
        return Check("buckets", "doubtful", message, terms, self.worst)
