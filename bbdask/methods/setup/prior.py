"""The Dirichlet process prior, as extra rows that each belong to one draw."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bbdask.errors import InputError, InputTypeError
from bbdask.functionals import checks

MAX_ATOMS = 200_000
# Stick-breaking stops when the mass left is this share of the prior's.
LEFT_OVER = 1e-7


class DirichletProcess:
    """A Dirichlet process prior. The posterior is R·DP(α, H) + (1 − R)·BB, R ~ Beta(α, n).

    Every draw gets its own atoms from the base measure H, with total mass Gamma(α).

    Parameters
    ----------
    alpha : float
        The concentration: how many rows the prior is worth. With clusters, each atom is a
        cluster of one row. Up to 10,000, or any size with `atoms`.
    base : callable
        ``base(rng, size)`` gives a frame of `size` rows from H, with the model's columns,
        using only the NumPy generator `rng`.
    atoms : int, optional
        Use the Dirichlet-multinomial process, with this many atoms of weight Gamma(α/atoms),
        in place of stick-breaking. Up to 200,000.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> prior = bb.DirichletProcess(100, lambda rng, size: {"x": rng.normal(10, 1, size)})
    >>> post = bb.lossless(bb.Mean("x"), {"x": np.zeros(100)}, prior=prior, draws=200, seed=0)
    >>> round(post.summary().loc["x", "mean"])
    5
    """

    alpha: float
    base: Callable[[np.random.Generator, int], Any]
    atoms: int | None

    def __init__(
        self,
        alpha: float,
        base: Callable[[np.random.Generator, int], Any],
        atoms: int | None = None,
    ) -> None:
        if isinstance(alpha, bool) or not isinstance(alpha, numbers.Real):
            raise InputTypeError(f"alpha must be a number, not {alpha!r}")
        if not 0 < alpha < math.inf:
            raise InputError(f"alpha must be above 0 and finite, not {alpha}")
        if atoms is None and alpha > 10_000:
            raise InputError(f"alpha={alpha:g} is past stick-breaking's 10,000; set atoms= as well")
        whole = isinstance(atoms, numbers.Integral) and not isinstance(atoms, bool)
        if atoms is not None and not (whole and 1 <= atoms <= MAX_ATOMS):
            raise InputError(f"atoms must be a whole number from 1 to {MAX_ATOMS:,}, not {atoms}")
        self.alpha, self.base = float(alpha), checks.function(base, "base")
        self.atoms = None if atoms is None else int(atoms)

    def __repr__(self) -> str:
        atoms = "" if self.atoms is None else f", atoms={self.atoms}"
        return f"DirichletProcess({self.alpha:g}, {getattr(self.base, '__name__', 'base')}{atoms})"


def typical_atoms(prior: DirichletProcess) -> int:
    return prior.atoms or 2 + int(-prior.alpha * math.log(LEFT_OVER))


def sample_atoms(
    prior: DirichletProcess, key: int, draws: range
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """These draws' atoms: their rows, the draw that owns each, and their masses."""
    parts, masses = [], []
    for draw in draws:
        rng = np.random.default_rng([key, draw])
        masses.append(_masses(prior, rng))
        parts.append(_checked(prior.base(rng, len(masses[-1])), len(masses[-1])))
    owner = np.repeat(np.array(draws), [len(mass) for mass in masses])
    return _joined(parts), owner, np.concatenate(masses)


def _masses(prior: DirichletProcess, rng: np.random.Generator) -> np.ndarray:
    if prior.atoms is not None:
        return rng.gamma(prior.alpha / prior.atoms, size=prior.atoms)
    # −log of the stick that is left is a Poisson process of rate α; the last atom takes the rest.
    depth = -math.log(LEFT_OVER)
    breaks = np.sort(rng.uniform(0, depth, rng.poisson(prior.alpha * depth)))
    return rng.gamma(prior.alpha) * -np.diff(np.exp(-breaks), prepend=1.0, append=0.0)


def _checked(rows: Any, size: int) -> pd.DataFrame | dict[str, np.ndarray]:
    """A dict of plain arrays stays one: a frame for each draw would cost more than its fit."""
    if isinstance(rows, dict) and all(
        type(column) is np.ndarray and column.shape == (size,) for column in rows.values()
    ):
        return {name: column.copy() for name, column in rows.items()}
    try:
        if isinstance(rows, np.ndarray):
            rows = pd.DataFrame(rows).add_prefix("x")
        elif isinstance(rows, dict | pd.Series):
            rows = pd.DataFrame(rows)
    except ValueError as error:
        raise InputError(f"the prior's base must give {size} values a column: {error}") from error
    if not isinstance(rows, pd.DataFrame):
        raise InputTypeError(f"the prior's base must give a frame, not {type(rows).__name__}")
    if len(rows) != size:
        raise InputError(f"the prior's base gave {len(rows)} rows when asked for {size}")
    return rows


def _joined(parts: list[Any]) -> pd.DataFrame:
    if all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        return pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)
