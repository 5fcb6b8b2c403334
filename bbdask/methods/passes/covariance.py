"""The covariance of the normal approximation, for all `by` groups together."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bbdask.errors import InputError
from bbdask.functionals.protocol import Influence, LumpyInfluence, Spacing
from bbdask.methods.passes.fits import Fits, each_group, errors_among, fitted
from bbdask.methods.passes.sandwich import joint_sandwich
from bbdask.rounds import Program

# With clusters, the groups' covariance is one matrix, with at most so many rows.
MAX_JOINT = 2000
# A quantile keeps the textbook kernel's sd, which other software gives too, within this share of
# the sd that the rows beside it show.
KERNEL_MARGIN = 0.12


class NoNormalLimitError(InputError):
    """The estimate has no influence function."""


@dataclass(frozen=True)
class NormalCovariance:
    #: By pair of groups. A pair that is absent is independent.
    blocks: dict[tuple[int, int], np.ndarray]
    #: By group, the share of each term's variance that its most influential unit carries.
    top_shares: dict[int, np.ndarray] = field(default_factory=dict)
    influences: dict[int, Influence] = field(default_factory=dict)
    spacings: dict[int, Spacing] = field(default_factory=dict)

    def sds(self, groups: int, terms: int) -> np.ndarray:
        unknown = np.full((terms, terms), np.nan)
        return np.sqrt([np.diag(self.blocks.get((g, g), unknown)) for g in range(groups)])

    def correlate(self, normals: np.ndarray, groups: list[int]) -> np.ndarray:
        """Independent normals, draws × groups × terms, with these correlations; NaN elsewhere."""
        out, (draws, _, terms) = np.full(normals.shape, np.nan), normals.shape
        independent, zero = all(a == b for a, b in self.blocks), np.zeros((terms, terms))
        for joined in [[group] for group in groups] if independent else [groups]:
            matrix = np.block([[self.blocks.get((a, b), zero) for b in joined] for a in joined])
            sd = np.sqrt(np.diag(matrix))
            unit = np.where(sd > 0, sd, 1.0)
            # The symmetric factor, as the matrix may be singular.
            values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
            factor = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            mixed = normals[:, joined].reshape(draws, -1) @ factor
            out[:, joined] = mixed.reshape(draws, len(joined), terms)
        return out


def covariance_of(fits: Fits, model: bool, clustered: bool) -> Program[NormalCovariance]:
    """The sandwich or the model's covariance. A group that has none gets its error in `fits`."""
    good = fitted(fits)
    found = yield from each_group(
        {group: fit.model_covariance() if model else fit.influence() for group, fit in good.items()}
    )
    if any(value is None for value in found.values()):
        raise NoNormalLimitError(
            "the estimate has no normal limit here, as with heavy ties; use lossless or bucketed"
        )
    fits |= errors_among(found)
    found = {group: found[group] for group in fitted(fits)}
    if model or not found:
        return NormalCovariance({(group, group): value for group, value in found.items()})
    if clustered and (size := sum(len(good[g].terms) for g in found)) > MAX_JOINT:
        raise InputError(
            f"with clusters, asymptotic takes up to {MAX_JOINT:,} groups × terms, "
            f"not {size:,}; use lossless or bucketed"
        )
    blocks, largest = yield from joint_sandwich(found, clustered)
    with np.errstate(all="ignore"):
        shares = {g: top.value / np.diag(blocks[g, g]) for g, top in largest.items()}
    return NormalCovariance(blocks, shares, found)


def with_local_densities(
    covariance: NormalCovariance, fits: Fits, model: bool
) -> Program[NormalCovariance]:
    """The covariance of quantiles, corrected where the rows beside them show it to be wrong."""
    influences: dict[int, Any] = covariance.influences
    if model:
        influences = yield from each_group({g: fit.influence() for g, fit in fitted(fits).items()})
    spacings = yield from each_group(
        {
            group: influence.spacing(covariance.blocks[group, group], one_density=model)
            for group, influence in influences.items()
            if isinstance(influence, LumpyInfluence)
        }
    )
    corrections = {
        g: spacing.correction
        for g, spacing in spacings.items()
        if (np.abs(spacing.sd_ratio(covariance.blocks[g, g]) - 1) > KERNEL_MARGIN).any()
    }
    blocks = {}
    for (a, b), block in covariance.blocks.items():
        block = corrections[a] @ block if a in corrections else block
        blocks[a, b] = block @ corrections[b].T if b in corrections else block
    return replace(covariance, blocks=blocks, spacings=spacings)
