"""What a method hands to a `Posterior`: the numbers, and the story of the run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

# The column whose values are the groups; or several, and then a group is a tuple.
By: TypeAlias = str | tuple[str, ...] | None
# From a `Run.design`, some terms and a frame: terms × rows, and each row's offset. Formulas lie in
# a higher layer, so whoever makes a posterior hands this in.
DesignAt: TypeAlias = Callable[
    [Mapping[str, Any], Sequence[str], Any], tuple[np.ndarray, np.ndarray]
]
# What stands for `Posterior.predict` in `Run.applied`. No function has this name.
PREDICT = "predict(frame)"


def by_columns(by: By) -> tuple[str, ...]:
    return (by,) if isinstance(by, str) else by or ()


def group_name(by: By, group: Any) -> str:
    values = (group,) if isinstance(by, str) else group
    return ", ".join(f"{name}={value}" for name, value in zip(by_columns(by), values, strict=True))


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """The numbers. G is the number of `by` groups, and 1 without `by`."""

    terms: tuple[str, ...]
    by: By = None
    #: The `by` values: str, int, float, bool or Timestamp, or tuples of them.
    groups: tuple[Any, ...] = ()
    #: (G, terms): the ordinary fit, which is the centre.
    estimate: np.ndarray
    #: (draws, G, terms): a draw is estimate + root. NaN marks a failed draw or group.
    roots: np.ndarray
    #: (G, terms): center_se / sd. None when the centre is exact.
    center_ratio: np.ndarray | None = None
    #: BLBB: the draws are this many equal consecutive runs, one per subset.
    subset_sizes: np.ndarray | None = None
    #: (subsets, G, terms): each subset's own ordinary fit.
    subset_estimates: np.ndarray | None = None
    #: (G, terms): the posterior is exactly normal with this sd, and the roots are simulated.
    normal_sd: np.ndarray | None = None
    #: Like `roots`, with the centre's error in them. Only `apply` sets this, in place of
    #: `center_ratio`: after a nonlinear function that error is no longer a plain stretch.
    widened: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """One moment of a run."""

    elapsed: float
    coverage: float
    #: The first `draws` roots existed then: whole subsets for BLBB, 0 while lossless is under way.
    draws: int
    estimate: np.ndarray | None = None
    center_ratio: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """How the numbers came about."""

    method: str
    #: The functional's repr. It is text, and never evaluated.
    model: str
    seed: int
    n: int
    n_dropped: int
    sample_coverage: float
    elapsed: float
    #: JSON values: the keywords with which `bb.<method>(model, data, **options)` replays the run.
    options: Mapping[str, Any]
    #: Why `bootstrap` chose the method, or why the run ended.
    reason: str = ""
    steps: tuple[Step, ...] = ()
    #: A prior holds a function, so it cannot be among the options.
    with_prior: bool = False
    #: The names of the functions that `apply` has put the draws through.
    applied: tuple[str, ...] = ()
    #: For several functionals, the rows that each used.
    n_each: Mapping[str, int] = field(default_factory=dict)
    #: JSON values: a regression's formula and what it learnt from the data, for `predict`.
    design: Mapping[str, Any] | None = None
