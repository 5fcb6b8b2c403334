"""The covariance of the normal approximation, for all `by` groups together."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bbdask.errors import FitError, InputError
from bbdask.functionals.protocol import Influence, LumpyInfluence, Spacing
from bbdask.methods.grouped import Fits, fitted, together
from bbdask.methods.spread import sum_by
from bbdask.methods.view import Chunk
from bbdask.rounds import Largest, Program, Sweep

# With clusters, the groups' covariance is one matrix, with at most so many rows.
MAX_JOINT = 2000
# A quantile keeps the textbook kernel's sd, which other software gives too, within this share of
# the sd that the rows beside it show.
KERNEL_MARGIN = 0.12


class NoNormalLimitError(InputError):
    """The estimate has no influence function."""


@dataclass(frozen=True)
class Covariance:
    #: By pair of groups. A pair that is absent is independent.
    blocks: dict[tuple[int, int], np.ndarray]
    #: By group, the share of each term's variance that its most influential unit carries.
    top_shares: dict[int, np.ndarray] = field(default_factory=dict)
    influences: dict[int, Influence] = field(default_factory=dict)
    spacings: dict[int, Spacing] = field(default_factory=dict)

    def sds(self, groups: int, terms: int) -> np.ndarray:
        unknown = np.full((terms, terms), np.nan)
        return np.sqrt([np.diag(self.blocks.get((g, g), unknown)) for g in range(groups)])


def covariance_of(fits: Fits, *, model: bool, clustered: bool) -> Program[Covariance]:
    """The sandwich or the model's covariance. A group that has none gets its error in `fits`."""
    good = fitted(fits)
    programs = {(g, 0): f.model_covariance() if model else f.influence() for g, f in good.items()}
    found = {group: value for (group, _), value in (yield from together(programs)).items()}
    if any(value is None for value in found.values()):
        raise NoNormalLimitError(
            "the estimate has no normal limit here, as with heavy ties; use lossless"
        )
    fits |= {group: error for group, error in found.items() if isinstance(error, FitError)}
    found = {group: found[group] for group in fitted(fits)}
    if model or not found:
        return Covariance({(group, group): value for group, value in found.items()})
    if clustered and (size := sum(len(good[g].terms) for g in found)) > MAX_JOINT:
        raise InputError(
            f"with clusters, asymptotic takes up to {MAX_JOINT:,} groups × terms, "
            f"not {size:,}; use lossless"
        )
    blocks, largest = yield Sweep(partial(_sandwich, found, clustered), "sandwich")
    with np.errstate(all="ignore"):
        shares = {g: top.value / np.diag(blocks[g, g]) for g, top in largest.items()}
    return Covariance(blocks, shares, found)


def with_local_densities(covariance: Covariance, fits: Fits, *, model: bool) -> Program[Covariance]:
    """The covariance of quantiles, corrected where the rows beside them show it to be wrong."""
    influences: dict[int, Any] = covariance.influences
    if model:
        found = yield from together({(g, 0): fit.influence() for g, fit in fitted(fits).items()})
        influences = {group: influence for (group, _), influence in found.items()}
    found = yield from together(
        {
            (g, 0): influence.spacing(covariance.blocks[g, g], one_density=model)
            for g, influence in influences.items()
            if isinstance(influence, LumpyInfluence)
        }
    )
    spacings = {group: spacing for (group, _), spacing in found.items()}
    turns = {
        g: spacing.correction
        for g, spacing in spacings.items()
        if (np.abs(spacing.sd_ratio(covariance.blocks[g, g]) - 1) > KERNEL_MARGIN).any()
    }
    blocks = {}
    for (a, b), block in covariance.blocks.items():
        block = turns[a] @ block if a in turns else block
        blocks[a, b] = block @ turns[b].T if b in turns else block
    return replace(covariance, blocks=blocks, spacings=spacings)


def _sandwich(influences: dict[int, Influence], clustered: bool, chunk: Chunk) -> Any:
    """A chunk's Σψψᵀ. A cluster that is in several groups makes them covary."""
    blocks = {group: block for group, block in chunk.blocks.items() if group in influences}
    values = {group: influences[group](b) * b.weights.mean for group, b in blocks.items()}
    units = {}
    if clustered:
        for group, block in blocks.items():
            codes, distinct = pd.factorize(block.weights.units, sort=True)  # type: ignore[attr-defined]
            values[group], units[group] = sum_by(codes, len(distinct), values[group]), distinct
    products = {(group, group): value @ value.T for group, value in values.items()}
    for a, b in ((a, b) for a in units for b in units if a < b):
        _, in_a, in_b = np.intersect1d(units[a], units[b], assume_unique=True, return_indices=True)
        if len(in_a):
            products[a, b] = values[a][:, in_a] @ values[b][:, in_b].T
            products[b, a] = products[a, b].T
    return products, {g: Largest(np.square(value).max(axis=1)) for g, value in values.items()}
