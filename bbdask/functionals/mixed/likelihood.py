"""The maximum-likelihood covariance of a mixed model, σ²(I + ZDZᵀ) in each group.

With β and σ² profiled out, the deviance is Σw·log det V + N·log(Σw·rᵀV⁻¹r), a function of D.
Variables are whitened beforehand, and the last is a residual.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from bbdask.errors import FitError
from bbdask.functionals.mixed.semidefinite import choose_step, symmetric_basis
from bbdask.functionals.mixed.subjects import Grouping, Slab, head_products, run_edges, shrink
from bbdask.functionals.protocol import Block
from bbdask.records import record
from bbdask.rounds import Program, Sweep, add_all

# Heads of up to this many float64 cells (4 MB) travel with a total, and save all further sweeps.
MAX_KEPT = 2**19
MAX_EVALUATIONS = 200
# The fall in deviance still to be had at the end: D is within 10⁻⁴ standard errors.
TOLERANCE = 1e-8
# With so few groups the likelihood of several random terms may have more than one peak.
FEW_GROUPS, FEW_TERMS = 20, 4


@record("mixed-between")
@dataclass(frozen=True)
class Heads:
    """Groups' weights w, and their heads as [R, √w·B]."""

    weights: np.ndarray
    values: np.ndarray

    def pooled(self) -> "Heads":
        """The same likelihood from fewer heads: groups with one R count only through Σw·B⊗B."""
        count, random, width = self.values.shape
        cells = random * (width - random)
        designs = self.values[..., :random].reshape(count, -1)
        order = np.argsort(designs.sum(axis=1))
        edges = run_edges(np.count_nonzero(np.diff(designs[order], axis=0), axis=1))
        large = np.diff(edges) > 2 * cells + 32
        alone = order[np.repeat(~large, np.diff(edges))]
        weights, values = [self.weights[alone]], [self.values[alone]]
        for run in np.flatnonzero(large):
            alike = order[edges[run] : edges[run + 1]]
            flat = self.values[alike, :, random:].reshape(-1, cells)
            gram = flat.T @ flat
            size = np.sqrt(np.diag(gram)) + 1e-150  # scaled, so that small columns keep digits
            spectrum, vectors = np.linalg.eigh(gram / size / size[:, None])
            root = (vectors * np.sqrt(np.maximum(spectrum, 0))).T * size
            values.append(self.values[alike[:cells]])
            values[-1][..., random:] = root.reshape(cells, random, -1)
            weights.append(np.full(cells, self.weights[alike].sum() / cells))
        return Heads(np.concatenate(weights), np.concatenate(values))


@record("mixed-within")
@dataclass(frozen=True)
class Within:
    """What does not depend on D. `heads` is None if they are too many to keep.

    `groups` counts those of positive weight. `freedom` is Σw·(rows − rank Z), and `gram` is
    Σw(U − QB)ᵀ(U − QB). `orthonormal` is False in checkpoints from version 0.1.0, whose heads
    are in another basis.
    """

    groups: int
    freedom: float
    gram: np.ndarray
    heads: Heads | None
    orthonormal: bool = False

    def __add__(self, other: "Within") -> "Within":
        heads = None
        if self.heads and other.heads and self.orthonormal == other.orthonormal:
            heads = _kept(
                Heads(
                    np.concatenate([self.heads.weights, other.heads.weights]),
                    np.concatenate([self.heads.values, other.heads.values]),
                )
            )
        return Within(
            self.groups + other.groups,
            self.freedom + other.freedom,
            self.gram + other.gram,
            heads,
            self.orthonormal and other.orthonormal,
        )


def _kept(heads: Heads) -> Heads | None:
    if heads.values.size <= MAX_KEPT:
        return heads
    heads = heads.pooled()
    # Leave room, or every later merge would pool again.
    return heads if heads.values.size <= MAX_KEPT // 2 else None


@dataclass(frozen=True)
class Reader:
    """Takes blocks to heads. `transform` whitens the variables; weights are in `unit`s."""

    transform: np.ndarray
    random: int
    unit: float

    def _split(self, block: Block) -> Iterator[tuple[Slab, Heads]]:
        grouping = Grouping.of(block.subjects)
        weights = grouping.weights(block.weights.mean) / self.unit
        for slab in grouping.slabs(block.data, self.transform):
            heads = Heads(weights[slab.groups], slab.split(self.random))
            heads.values[..., self.random :] *= np.sqrt(heads.weights)[:, None, None]
            yield slab, heads

    def within(self, block: Block) -> Within:
        return add_all(self._within(slab, heads) for slab, heads in self._split(block))

    def _within(self, slab: Slab, heads: Heads) -> Within:
        weights, sizes, rest = heads.weights, np.diff(slab.edges), slab.values
        ranks = np.count_nonzero(np.diagonal(heads.values, axis1=1, axis2=2), axis=1)
        if weights.min() == weights.max():
            gram = rest.T @ rest * weights[0]
        else:
            rest *= np.repeat(np.sqrt(weights), sizes)[:, None]
            gram = rest.T @ rest
        return Within(
            int(np.count_nonzero(weights)),
            float(weights @ np.maximum(sizes - ranks, 0)),
            gram[self.random :, self.random :],
            _kept(heads),
            orthonormal=True,
        )

    def between(self, guess: "Guess", block: Block) -> tuple[np.ndarray, ...]:
        return add_all(guess.sums(heads) for _, heads in self._split(block))


@dataclass(frozen=True)
class Guess:
    """D = (basis·factor)(basis·factor)ᵀ, and the combination of variables that is the residual.

    Derivatives are taken in `basis`, which follows the fit so that they stay well scaled.
    """

    basis: np.ndarray
    factor: np.ndarray
    residual: np.ndarray

    def sums(self, heads: Heads) -> tuple[np.ndarray, ...]:
        """Weighted sums of log det V, UᵀV⁻¹U less its within part, K, K⊗K, E⊗E and K⊗eeᵀ.

        Here K = ZᵀV⁻¹Z, E = ZᵀV⁻¹U and e = E·residual.
        """
        count, random, width = heads.values.shape
        values = heads.values.copy()
        flat = values.reshape(-1, width)
        flat[:, :random] = flat[:, :random] @ self.basis
        log_dets = shrink(values, self.factor)
        k, effects = head_products(values)
        e = (effects.reshape(count * random, -1) @ self.residual).reshape(count, random)
        return (
            heads.weights @ log_dets,
            (flat.T @ flat)[random:, random:],
            heads.weights @ k,
            (k.T * heads.weights) @ k,
            effects.T @ effects,
            k.T @ (e[:, :, None] * e[:, None]).reshape(count, -1),
        )


@dataclass(frozen=True)
class Profile:
    """The deviance at a guess, with its derivatives in `semidefinite`'s coordinates.

    `root` is the triangular factor of Σw·UᵀV⁻¹U / N. `skewed` says that the basis had to move
    so far that the second derivatives have lost their digits.
    """

    guess: Guess
    root: np.ndarray
    deviance: float
    gradient: np.ndarray
    expected: np.ndarray
    observed: np.ndarray
    skewed: bool

    @classmethod
    def at(cls, guess: Guess, sums: tuple, within: Within, rows: int) -> "Profile":
        log_det, between, k, kk, effects, kee = sums
        random, width = len(guess.basis), len(between)
        root = np.linalg.cholesky((within.gram + between) / rows, upper=True)
        inverse = np.linalg.inv(root)  # orthonormal regressors, then the unit residual

        # Move to the basis in which the groups' mean K is I.
        spectrum, vectors = np.linalg.eigh(k.reshape(random, random) / within.groups)
        spectrum = np.maximum(spectrum, 1e-14 * spectrum[-1])
        turn = vectors / np.sqrt(spectrum)
        directions = turn @ symmetric_basis(random).reshape(-1, random, random) @ turn.T
        directions = directions.reshape(len(directions), -1)

        def traces(products: np.ndarray) -> np.ndarray:
            """tr(A·X·B·Y) for each pair of directions X and Y, from A⊗B."""
            paired = products.reshape((random,) * 4).transpose(1, 2, 3, 0)
            return directions @ paired.reshape(random**2, -1) @ directions.T

        mixed = (effects.reshape(-1, width) @ inverse[:, -1]).reshape(random, width, random)
        pulls = directions @ mixed.transpose(0, 2, 1).reshape(-1, width) @ inverse
        slopes, own = pulls[:, :-1], pulls[:, -1]
        spread, curvature = directions @ k, traces(kk)
        observed = 2 * traces(kee) / root[-1, -1] ** 2 - curvature
        return cls(
            Guess(
                guess.basis @ turn,
                (vectors * np.sqrt(spectrum)).T @ guess.factor,
                inverse[:, -1] * root[-1, -1],
            ),
            root,
            deviance=log_det + 2 * rows * np.log(root[-1, -1]),
            gradient=spread - own,
            expected=curvature - np.outer(spread, spread) / rows,
            observed=observed - (2 * slopes @ slopes.T + np.outer(own, own)) / rows,
            skewed=spectrum[-1] > 1e4 * spectrum[0],
        )


def maximise(reader: Reader, within: Within, rows: int, ratio: float) -> Program[Profile]:
    """Climb the likelihood from D = ratio·I. N is `rows`, the sum of the rows' weights."""
    heads = within.heads and within.heads.pooled()
    climb, identity = partial(_climb, reader, within, heads, rows), np.eye(reader.random)
    best = yield from climb(np.sqrt(ratio) * identity)
    if heads and 1 < reader.random <= FEW_TERMS and within.groups <= FEW_GROUPS:
        # Further peaks lie near rank one. These starts are the same whatever the basis's signs.
        diagonals = [a + sign * b for a, b in combinations(identity, 2) for sign in (1, -1)]
        for axis in (*identity, *diagonals):
            with suppress(FitError):
                other = yield from climb(np.sqrt(ratio) * (np.outer(axis, axis) + 1e-3 * identity))
                best = other if other.deviance < best.deviance - 1e-4 else best
    return best


def _climb(
    reader: Reader, within: Within, heads: Heads | None, rows: int, factor: np.ndarray
) -> Program[Profile]:
    guess = Guess(np.eye(reader.random), factor, np.eye(len(within.gram))[-1])
    best, step = None, None
    for _ in range(MAX_EVALUATIONS):
        sums = (
            guess.sums(heads)
            if heads
            else (yield Sweep(partial(reader.between, guess), "mixed between"))
        )
        try:
            trial = Profile.at(guess, sums, within, rows)
        except np.linalg.LinAlgError:
            break
        # The allowance is for rounding, which hides the last small gains.
        if best and step and not trial.deviance < best.deviance - step.gain / 4 + 1e-9 * rows:
            step = step.shortened(0.5)
        elif trial.skewed:
            guess = trial.guess
            continue
        else:
            best = trial
            step = choose_step(best.guess.factor, best.gradient, best.expected, best.observed)
            if step.gain < TOLERANCE:
                return best
        guess = replace(best.guess, factor=step.end())
    raise FitError(
        "the variances of the random terms did not converge; use fewer random terms, or more groups"
    )
