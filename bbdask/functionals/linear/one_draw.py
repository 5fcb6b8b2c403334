"""Least squares with an intercept, for many samples with one draw each, in a single pass.

One pass in float64 needs no whitening, but squares the condition number. So this gives up on a
sample that is near to collinear, and leaves it, and all errors, to the rounds of `Linear`.
"""

from collections.abc import Sequence

import numpy as np

from bbdask.functionals.linalg.scatter import MAX_CONDITION, Scatter
from bbdask.functionals.protocol import OneDraw, Samples
from bbdask.weights.compiling import kernel
from bbdask.weights.dots import add_dots, aligned

# With more, BLAS is faster and the rounds' own cost no longer shows.
MAX_TERMS = 47
_SLAB_ROWS = 256


def least_squares_once(samples: Sequence[Samples]) -> list[OneDraw | None]:
    own, count = samples[0], len(samples[0].ranges)
    # A user's column may be named like the intercept.
    if any((rows.data[0] != 1).any() for rows in samples):
        return [None] * count
    # Sums are about a row of the sample that has weight: what stands in the others is arbitrary.
    weighted = None if own.scale is None else np.flatnonzero(own.scale)
    firsts = own.ranges[:, 0]
    if weighted is not None:
        firsts = np.append(weighted, 0)[weighted.searchsorted(firsts)]
    origins = own.data.take(firsts, axis=1, mode="clip").T.copy()
    origins[:, 0] = 0

    with np.errstate(all="ignore"):  # what is not sound is not used
        sums = _sums(own, origins)
        plain, noise = np.moveaxis(sums.sum(axis=1), 1, 0)
        has_rows = plain[:, 0, 0] > 0
        plain *= own.shapes[:, None, None]
        for rows in samples[1:]:
            more = _sums(rows, origins)
            plain, noise = plain + more[:, 0, 0], noise + more[:, 0, 1]
        grams = np.stack([plain, plain + noise, sums[:, 1, 0]], axis=1)
        factors, slopes, sound = _regressions(grams, origins)
        fits = np.stack([slopes[:, 0], slopes[:, 1] - slopes[:, 0]], axis=1)
        fits[:, :, 0] -= (fits[:, :, 1:] * origins[:, None, 1:-1]).sum(axis=2)
        fits[:, 0, 0] += origins[:, -1]
        triangles = factors[:, 2].copy()
        means = origins + triangles[:, 0] / triangles[:, :1, 0]
    triangles[:, 0] = 0

    cuts = own.cuts if weighted is None else weighted.searchsorted(own.cuts)
    owners = own.ranges[:, 0].searchsorted(own.cuts[::2], "right") - 1
    inside = np.bincount(owners, cuts[1::2] - cuts[::2], count).astype(int).tolist()
    parts = map(Scatter, inside, grams[:, 2, 0, 0].tolist(), means, triangles)
    usable = has_rows & sound[:, 0] & sound[:, 1]
    return [
        OneDraw(estimate, root, part if part_sound else None) if fitted else None
        for (estimate, root), part, part_sound, fitted in zip(
            fits, parts, sound[:, 2], usable, strict=True
        )
    ]


def _regressions(grams: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, ...]:
    """Upper Cholesky factors, the last variable's slopes on the others, and which are sound."""
    lengths = np.sqrt(np.diagonal(grams, axis1=-2, axis2=-1))
    sound = ((lengths > 0) & (lengths < np.inf)).all(axis=-1)
    scaled = grams / lengths[..., None] / lengths[..., None, :]
    scaled[~sound] = np.eye(grams.shape[-1])
    units = _cholesky_each(scaled)
    inverses = np.linalg.inv(units)
    factors, last = units * lengths[..., None, :], inverses[..., -1] / lengths
    sound &= np.square(inverses).sum(axis=(-2, -1)) <= MAX_CONDITION**2
    # A spread that is lost in the rounding of the values is for the rank check to judge.
    spreads = np.diagonal(factors, axis1=-2, axis2=-1) / lengths[..., :1]
    sound &= (spreads > 1e-12 * np.abs(origins[:, None])).all(axis=-1)
    return factors, -last[..., :-1] / last[..., -1:], sound


def _cholesky_each(matrices: np.ndarray) -> np.ndarray:
    """Factors from upper triangles. One that fails becomes a factor too small to pass as sound."""
    try:
        return np.linalg.cholesky(matrices, upper=True)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.eye(len(matrices)) / MAX_CONDITION**2
        return np.array([_cholesky_each(each) for each in matrices])


def _sums(rows: Samples, origins: np.ndarray) -> np.ndarray:
    """By sample, outside and inside its part: Σ scale·ddᵀ and Σ noise·ddᵀ for d = row − origin.

    Only the upper triangles count.
    """
    size = len(rows.data)
    sums, slabs = np.zeros((len(origins), 2, 2, size, size)), aligned((3, size, _SLAB_ROWS), "f8")
    scale = np.empty(0) if rows.scale is None else rows.scale
    _add_sums(sums, slabs, origins, rows.data, scale, rows.noise, rows.ranges, rows.cuts)
    return sums


@kernel
def _add_sums(
    sums: np.ndarray,
    slabs: np.ndarray,
    origins: np.ndarray,
    data: np.ndarray,
    scale: np.ndarray,
    noise: np.ndarray,
    ranges: np.ndarray,
    cuts: np.ndarray,
) -> None:
    """An empty `scale` is all 1."""
    done = passed = 0
    for k in range(len(ranges)):
        at, last = ranges[k, 0], ranges[k, 1]
        while at < last:
            while passed < len(cuts) and cuts[passed] <= at:
                passed += 1
            end = cuts[passed] if passed < len(cuts) and cuts[passed] < last else last
            count = _SLAB_ROWS if end - at > _SLAB_ROWS else end - at
            weights, moves = scale[at:], noise[done:]
            for v in range(len(data)):
                values, origin = data[v, at:], origins[k, v]
                plain, weighted, moved = slabs[0, v], slabs[1, v], slabs[2, v]
                for i in range(count):
                    plain[i] = shifted = values[i] - origin
                    moved[i] = shifted * moves[i]
                for i in range(count if len(scale) else 0):
                    weighted[i] = plain[i] * weights[i]
            for kind in range(2):
                left = slabs[2 if kind else 1 if len(scale) else 0]
                add_dots(sums[k, passed % 2, kind], left, slabs[0], count, np.bool_(True))
            at, done = at + count, done + count
