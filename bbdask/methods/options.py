"""Options, checked once at the door."""

import math
import numbers
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

import numpy as np

from bbdask.errors import InputError, InputTypeError, listing
from bbdask.functionals import checks
from bbdask.functionals.protocol import Functional
from bbdask.methods.prior import DirichletProcess
from bbdask.runtime.checkpoint.folder import Checkpoint
from bbdask.runtime.engine import Engine
from bbdask.weights.tiles import derive_key

P = ParamSpec("P")
T = TypeVar("T")

MAX_DRAWS = 10**7
# Each use of the seed gets its own key.
LOSSLESS, SHUFFLE, SCHEDULE, SUBSET, PRIOR, NORMAL = range(6)


def explains_options(method: Callable[P, T]) -> Callable[P, T]:
    """Make an unknown keyword an error that says where it belongs."""
    known = list(signature(method).parameters)[2:]

    @wraps(method)
    def checked(*args: P.args, **options: P.kwargs) -> T:
        for name in options.keys() - {"functional", "data", *known}:
            if name in ("sep", *(field.name for field in fields(_text_options()))):
                advice = "options for reading a file go to bb.table(path, ...)"
            elif name == "method":
                advice = "call bb.lossless, bb.blbb, bb.sdbb or bb.asymptotic"
            elif nearest := get_close_matches(name, known, n=1, cutoff=0.8):
                advice = f"did you mean {nearest[0]}=?"
            else:
                advice = f"its options are {', '.join(known)}"
            raise InputTypeError(f"{method.__name__} has no option {name!r}; {advice}")
        return method(*args, **options)

    return checked


def _text_options() -> type[Any]:
    from bbdask.data.readers.text.options import TextOptions  # the readers are slow to import

    return TextOptions


def whole(value: Any, name: str, least: int, most: float = math.inf) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # as in subset_size=1e5
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be {limit}, not {value}")
    return int(value)


def positive(value: Any, name: str, most: float = math.inf) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}")
    if not (0 < float(value) <= most and math.isfinite(value)):
        limit = "finite" if most == math.inf else f"at most {most:g}"
        raise InputError(f"{name} must be above 0 and {limit}, not {value}")
    return float(value)


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {listing(allowed)}, not {value!r}")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def draw_count(value: Any) -> int | None:
    return None if value is None else whole(value, "draws", 1, MAX_DRAWS)


def relative_error(value: Any) -> float | None:
    tolerance = positive(value, "tolerance", 1)
    if tolerance is not None and tolerance < 0.001:
        raise InputError(f"tolerance must be at least 0.001 (about 10⁶ draws), not {value}")
    return tolerance


def most_draws_for(tolerance: float) -> int:
    """Where to give up on a tolerance: twenty times the draws that a normal posterior needs."""
    return min(MAX_DRAWS, max(2000, int(10 / tolerance**2)))


@dataclass(frozen=True, kw_only=True)
class Common:
    """The functional, and the options that every method takes."""

    functional: Functional
    seed: int
    cluster: str | None
    weights: str | None
    by: str | None
    prior: DirichletProcess | None
    missing: str
    checkpoint: str | None
    progress: bool | None

    @classmethod
    def checked(
        cls,
        functional: Any,
        *,
        seed: Any = None,
        cluster: Any = None,
        weights: Any = None,
        by: Any = None,
        prior: Any = None,
        missing: Any = "drop",
        checkpoint: Any = None,
        progress: Any = None,
    ) -> "Common":
        if not isinstance(functional, Functional):
            given = functional if isinstance(functional, type) else type(functional)
            advice = "the data comes second"
            if callable(functional):
                advice = "call it" if given is functional else "wrap a function in bb.Statistic"
            raise InputTypeError(
                "the first argument must be a functional, such as bb.Mean('x') or "
                f"bb.Linear('y ~ x'), not {given.__name__}; {advice}"
            )
        for name, column in {"cluster": cluster, "weights": weights, "by": by}.items():
            if column is not None:
                checks.text(column, f"{name} names a column, so it")
        if by is not None and by in (cluster, functional.subjects):
            raise InputError(f"by={by!r} is also the cluster: each group would be one cluster")
        if prior is not None and not isinstance(prior, DirichletProcess):
            raise InputTypeError(f"prior must be a bb.DirichletProcess, not {type(prior).__name__}")
        if checkpoint is not None:
            path = str(checkpoint) if isinstance(checkpoint, str | os.PathLike) else ""
            if not path or "://" in path:
                raise InputTypeError(f"checkpoint must be a local path, not {checkpoint!r}")
            checkpoint = os.path.abspath(os.path.expanduser(checkpoint))
            seed = Checkpoint(checkpoint).recall("seed") if seed is None else seed
        return cls(
            functional=functional,
            seed=secrets.randbits(32) if seed is None else whole(seed, "seed", 0, 2**64 - 1),
            cluster=cluster,
            weights=weights,
            by=by,
            prior=prior,
            missing=choice(missing, "missing", ("drop", "raise")),
            checkpoint=checkpoint,
            progress=None if progress is None else flag(progress, "progress"),
        )

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> tuple["Common", dict[str, Any]]:
        """Split a method's arguments into these, checked, and the others."""
        names = {field.name for field in fields(cls)}
        common = cls.checked(**{name: given[name] for name in names & given.keys()})
        return common, {name: value for name, value in given.items() if name not in names}

    @property
    def unit(self) -> str | None:
        """The column whose equal values share a weight; None if every row has its own."""
        return self.cluster if self.cluster is not None else self.functional.subjects

    @property
    def noun(self) -> str:
        return "row" if self.unit is None else "cluster"

    def key(self, *path: int) -> int:
        return derive_key(self.seed, *path)

    def engine(self) -> Engine:
        checkpoint = None if self.checkpoint is None else Checkpoint(self.checkpoint)
        return Engine(checkpoint=checkpoint, progress=self.progress)

    def replayed(self) -> dict[str, Any]:
        """Those of these options that shape the result, where they are set."""
        named = {"seed": self.seed, "cluster": self.cluster, "weights": self.weights, "by": self.by}
        return {name: value for name, value in named.items() if value is not None}

    def describe(self) -> str:
        return repr(self.functional) + ("" if self.prior is None else f" under {self.prior!r}")
