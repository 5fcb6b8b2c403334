"""Barrodale and Roberts' simplex method for a weighted quantile regression on few rows.

It minimises Σ wᵢ·ρ(rᵢ − zᵢᵀδ) from δ = 0. A vertex is a basis: as many rows as terms, fitted
exactly. A step frees one of them and goes to the least point on that edge, a weighted quantile
of the places where rows change side. Rows that are not given enter only through the score
Σ wᵢψᵢzᵢ at δ = 0, where ψ is q above the fit and q − 1 below it, and are taken not to cross.
"""

from dataclasses import dataclass

import numpy as np

from bbdask.weights.compiling import kernel

# A row that an edge moves less than this, for its size, is moved by rounding alone.
_MIN_PIVOT = 1e-11


@dataclass(frozen=True)
class Vertex:
    """Where the method stopped. Unless `optimal`, the loss still falls along `escape`."""

    optimal: bool
    basis: np.ndarray
    move: np.ndarray
    escape: np.ndarray


def simplex(
    regressors: np.ndarray,
    sizes: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    score: np.ndarray,
    level: float,
    flat: float,
) -> Vertex:
    """Solve for the first `len(weights)` rows, where a slope under `flat` counts as none.

    `regressors` is terms × rows and `sizes` its columns' lengths. The residuals should be in
    general position: with exact ties the method may stall, and then gives up.
    """
    terms, rows = len(score), len(weights)
    basis, stuck = np.full(terms, -1), np.zeros(terms, np.bool_)
    state = np.zeros((4, terms))
    state[0] = score
    work = np.empty((5, rows))
    work[0] = residuals[:rows]
    places = np.empty(rows, np.int64)
    edges = np.eye(terms)
    ended = _pivot(
        regressors, sizes, weights, level, flat, basis, stuck, edges, state, work, places
    )
    return Vertex(ended and not stuck.any(), basis, state[1], state[2])


@kernel
def _select(times: np.ndarray, gains: np.ndarray, places: np.ndarray, n: int, need: float) -> int:
    """Quickselect: put the earliest rows first, and return the one whose gain meets the need."""
    low, high = 0, n - 1
    while low < high:
        middle, split, gain = (low + high) // 2, low, 0.0
        times[middle], times[high] = times[high], times[middle]
        gains[middle], gains[high] = gains[high], gains[middle]
        places[middle], places[high] = places[high], places[middle]
        pivot = times[high]
        for i in range(low, high + 1):
            # Equal times go to either side in turn, or many of them would take quadratic time.
            if times[i] < pivot or i == high or (times[i] == pivot and i & 1):
                times[i], times[split] = times[split], times[i]
                gains[i], gains[split] = gains[split], gains[i]
                places[i], places[split] = places[split], places[i]
                gain += gains[split]
                split += 1
        last = split - 1
        if last > low and gain - gains[last] >= need:
            high = last - 1
        elif gain >= need or last == high:
            return last
        else:
            low, need = split, need - gain
    return low


@kernel
def _pivot(
    z: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    level: float,
    flat: float,
    basis: np.ndarray,
    stuck: np.ndarray,
    edges: np.ndarray,
    state: np.ndarray,
    work: np.ndarray,
    places: np.ndarray,
) -> bool:
    """`edges[j]` moves basis row j's fit by 1 and no other's. Basis row −1 is a free slot.

    `gaps` are the rows' distances from the fit, and `sides` ±1, or 0 in the basis. Sides are
    kept rather than read off the residuals, so that rounding cannot put the score out of step.
    """
    terms, rows = len(basis), len(weights)
    score, move, escape, edge = state[0], state[1], state[2], state[3]
    gaps, sides, speeds, times, gains = work[0], work[1], work[2], work[3], work[4]
    for i in range(rows):
        sides[i] = -1.0 if gaps[i] < 0 else 1.0
        gaps[i] = abs(gaps[i])
    stride = np.inf
    for _ in range(1000 + 200 * terms):
        out, steepest, need, sign, length = -1, flat, 0.0, 1.0, 1.0
        for j in range(terms):
            pull, square = 0.0, 0.0
            for k in range(terms):
                pull += score[k] * edges[j, k]
                square += edges[j, k] * edges[j, k]
            fall, norm = abs(pull), square**0.5
            if basis[j] >= 0:
                fall -= weights[basis[j]] * (1 - level if pull > 0 else level)
            steepness = fall / norm if basis[j] >= 0 else 1e300
            if steepness > steepest and not stuck[j]:
                out, steepest, need, length = j, steepness, fall, norm
                sign = 1.0 if pull > 0 else -1.0
        if out < 0:
            return True

        for i in range(rows):
            speeds[i] = 0.0
        for k in range(terms):
            edge[k] = sign * edges[out, k]
        for k in range(0, terms, 2):
            first, second = z[k], z[min(k + 1, terms - 1)]
            a, b = edge[k], edge[k + 1] if k + 1 < terms else 0.0
            for i in range(rows):
                speeds[i] += a * first[i] + b * second[i]

        # Steps shrink, so look first only a little past the last one's length.
        horizon, count, gain = 2 * stride / length, 0, 0.0
        for attempt in range(4):
            count, gain = 0, 0.0
            for i in range(rows):
                speed = sides[i] * speeds[i]
                if gaps[i] < horizon * speed:  # noqa: SIM102 (one rare branch is faster)
                    if speed > _MIN_PIVOT * length * sizes[i] and weights[i] > 0:
                        times[count], gains[count] = gaps[i] / speed, weights[i] * speed
                        places[count] = i
                        gain += gains[count]
                        count += 1
            if (count > 0 and gain >= need) or horizon == np.inf:
                break
            horizon = 6 * horizon if attempt < 2 else np.inf
        if count == 0 or gain < need:
            stuck[out] = True
            for k in range(terms):
                escape[k] += edge[k] / length
            continue

        last = _select(times, gains, places, count, need)
        step, entering, leaving = times[last], places[last], basis[out]
        for i in range(rows):
            gaps[i] = abs(gaps[i] - step * sides[i] * speeds[i])
        for c in range(last):
            i = places[c]
            for k in range(terms):
                score[k] -= sides[i] * weights[i] * z[k, i]
            sides[i] = -sides[i]
        push = weights[entering] * (level if sides[entering] > 0 else level - 1)
        sides[entering] = 0.0
        for k in range(terms):
            score[k] -= push * z[k, entering]
            move[k] += step * edge[k]
            edges[out, k] = edge[k] / speeds[entering]
        if leaving >= 0:
            gaps[leaving], sides[leaving] = step, -sign
            push = weights[leaving] * (level - 1 if sign > 0 else level)
            for k in range(terms):
                score[k] += push * z[k, leaving]
        basis[out] = entering
        for j in range(terms):
            if j != out:
                along = 0.0
                for k in range(terms):
                    along += edges[j, k] * z[k, entering]
                for k in range(terms):
                    edges[j, k] -= along * edges[out, k]
        stride = step * length if stride == np.inf else 0.5 * (stride + step * length)
    return False
