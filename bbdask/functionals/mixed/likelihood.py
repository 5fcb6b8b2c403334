"""The maximum-likelihood covariance of a mixed model, σ²(I + ZDZᵀ) in each subject.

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
from bbdask.functionals.mixed.subjects import Slab, Subjects, between_products, run_edges, shrink
from bbdask.functionals.protocol import Block
from bbdask.records import record
from bbdask.rounds import Program, Sweep, add_all

# Between parts of up to this many cells (4 MB) travel with a total, and save all further sweeps.
MAX_KEPT = 2**19
MAX_EVALUATIONS = 200
# The fall in deviance still to be had at the end: D is within 10⁻⁴ standard errors.
TOLERANCE = 1e-8
# With so few subjects the likelihood of several random terms may have more than one peak.
FEW_SUBJECTS, FEW_TERMS = 20, 4


@record("mixed-between")
@dataclass(frozen=True)
class Between:
    """Subjects' weights w, and their between parts [R, √w·B] (see `subjects.py`)."""

    weights: np.ndarray
    values: np.ndarray

    def __add__(self, other: "Between") -> "Between | None":
        weights = np.concatenate([self.weights, other.weights])
        return Between(weights, np.concatenate([self.values, other.values])).bounded()

    def bounded(self) -> "Between | None":
        """These parts, pooled if they are many, or None if they are too many to keep."""
        if self.values.size <= MAX_KEPT:
            return self
        pooled = self.pooled()
        # Leave room, or every later merge would pool again.
        return pooled if pooled.values.size <= MAX_KEPT // 2 else None

    def pooled(self) -> "Between":
        """The same likelihood from fewer parts: subjects with one R count only through Σw·B⊗B."""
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
            factor = (vectors * np.sqrt(np.maximum(spectrum, 0))).T * size
            values.append(self.values[alike[:cells]])
            values[-1][..., random:] = factor.reshape(cells, random, -1)
            weights.append(np.full(cells, self.weights[alike].sum() / cells))
        return Between(np.concatenate(weights), np.concatenate(values))


@record("mixed-within")
@dataclass(frozen=True)
class Within:
    """What does not depend on D. `between` is None if it is too large to keep.

    `subjects` counts those of positive weight. `freedom` is Σw·(rows − rank Z), and `gram` is
    Σw(U − QB)ᵀ(U − QB). `orthonormal` is False in checkpoints from version 0.1.0, whose between
    parts are in another basis.
    """

    subjects: int
    freedom: float
    gram: np.ndarray
    between: Between | None
    orthonormal: bool = False

    def __add__(self, other: "Within") -> "Within":
        between = None
        if self.between and other.between and self.orthonormal == other.orthonormal:
            between = self.between + other.between
        return Within(
            self.subjects + other.subjects,
            self.freedom + other.freedom,
            self.gram + other.gram,
            between,
            self.orthonormal and other.orthonormal,
        )


@dataclass(frozen=True)
class Splitter:
    """Splits blocks into within and between parts, after `transform`; weights are in `unit`s."""

    transform: np.ndarray
    random: int
    unit: float

    def _split(self, block: Block) -> Iterator[tuple[Slab, Between]]:
        subjects = Subjects.of(block.subjects)
        weights = subjects.weights(block.weights.mean) / self.unit
        for slab in subjects.slabs(block.data, self.transform):
            between = Between(weights[slab.subjects], slab.split(self.random))
            between.values[..., self.random :] *= np.sqrt(between.weights)[:, None, None]
            yield slab, between

    def within(self, block: Block) -> Within:
        return add_all(self._within(slab, between) for slab, between in self._split(block))

    def _within(self, slab: Slab, between: Between) -> Within:
        weights, sizes, rest = between.weights, np.diff(slab.edges), slab.values
        ranks = np.count_nonzero(np.diagonal(between.values, axis1=1, axis2=2), axis=1)
        if weights.min() == weights.max():
            gram = rest.T @ rest * weights[0]
        else:
            rest *= np.repeat(np.sqrt(weights), sizes)[:, None]
            gram = rest.T @ rest
        return Within(
            int(np.count_nonzero(weights)),
            float(weights @ np.maximum(sizes - ranks, 0)),
            gram[self.random :, self.random :],
            between.bounded(),
            orthonormal=True,
        )

    def between(self, guess: "Guess", block: Block) -> tuple[np.ndarray, ...]:
        return add_all(guess.sums(between) for _, between in self._split(block))


@dataclass(frozen=True)
class Guess:
    """D = (basis·factor)(basis·factor)ᵀ, and the combination of variables that is the residual.

    Derivatives are taken in `basis`, which follows the fit so that they stay well scaled.
    """

    basis: np.ndarray
    factor: np.ndarray
    residual: np.ndarray

    def sums(self, between: Between) -> tuple[np.ndarray, ...]:
        """Weighted sums of log det V, UᵀV⁻¹U less its within part, K, K⊗K, E⊗E and K⊗eeᵀ.

        Here K = ZᵀV⁻¹Z, E = ZᵀV⁻¹U and e = E·residual.
        """
        count, random, width = between.values.shape
        values = between.values.copy()
        flat = values.reshape(-1, width)
        flat[:, :random] = flat[:, :random] @ self.basis
        log_dets = shrink(values, self.factor)
        k, effects = between_products(values)
        e = (effects.reshape(count * random, -1) @ self.residual).reshape(count, random)
        return (
            between.weights @ log_dets,
            (flat.T @ flat)[random:, random:],
            between.weights @ k,
            (k.T * between.weights) @ k,
            effects.T @ effects,
            k.T @ (e[:, :, None] * e[:, None]).reshape(count, -1),
        )


@dataclass(frozen=True)
class ProfileDeviance:
    """The deviance at a guess, with its derivatives in `semidefinite`'s coordinates.

    `cholesky` is the triangular factor of Σw·UᵀV⁻¹U / N. `skewed` says that the basis had to move
    so far that the second derivatives have lost their digits.
    """

    guess: Guess
    cholesky: np.ndarray
    deviance: float
    gradient: np.ndarray
    expected: np.ndarray
    observed: np.ndarray
    skewed: bool

    @classmethod
    def at(cls, guess: Guess, sums: tuple, within: Within, rows: int) -> "ProfileDeviance":
        log_det, between, k, kk, effects, kee = sums
        random, width = len(guess.basis), len(between)
        cholesky = np.linalg.cholesky((within.gram + between) / rows, upper=True)
        inverse = np.linalg.inv(cholesky)  # orthonormal regressors, then the unit residual

        # Move to the basis in which the subjects' mean K is I.
        spectrum, vectors = np.linalg.eigh(k.reshape(random, random) / within.subjects)
        spectrum = np.maximum(spectrum, 1e-14 * spectrum[-1])
        rescale = vectors / np.sqrt(spectrum)
        directions = rescale @ symmetric_basis(random).reshape(-1, random, random) @ rescale.T
        directions = directions.reshape(len(directions), -1)

        def traces(products: np.ndarray) -> np.ndarray:
            """tr(A·X·B·Y) for each pair of directions X and Y, from A⊗B."""
            paired = products.reshape((random,) * 4).transpose(1, 2, 3, 0)
            return directions @ paired.reshape(random**2, -1) @ directions.T

        mixed = (effects.reshape(-1, width) @ inverse[:, -1]).reshape(random, width, random)
        crosses = directions @ mixed.transpose(0, 2, 1).reshape(-1, width) @ inverse
        slopes, own = crosses[:, :-1], crosses[:, -1]
        spread, curvature = directions @ k, traces(kk)
        observed = 2 * traces(kee) / cholesky[-1, -1] ** 2 - curvature
        factor = (vectors * np.sqrt(spectrum)).T @ guess.factor
        return cls(
            Guess(guess.basis @ rescale, factor, inverse[:, -1] * cholesky[-1, -1]),
            cholesky,
            deviance=log_det + 2 * rows * np.log(cholesky[-1, -1]),
            gradient=spread - own,
            expected=curvature - np.outer(spread, spread) / rows,
            observed=observed - (2 * slopes @ slopes.T + np.outer(own, own)) / rows,
            skewed=spectrum[-1] > 1e4 * spectrum[0],
        )


def maximise(
    splitter: Splitter, within: Within, rows: int, ratio: float
) -> Program[ProfileDeviance]:
    """Climb the likelihood from D = ratio·I. N is `rows`, the sum of the rows' weights."""
    between = within.between and within.between.pooled()
    climb = partial(_local_maximum, splitter, within, between, rows)
    identity = np.eye(splitter.random)
    best = yield from climb(np.sqrt(ratio) * identity)
    if between and 1 < splitter.random <= FEW_TERMS and within.subjects <= FEW_SUBJECTS:
        # Further peaks lie near rank one. These starts are the same whatever the basis's signs.
        diagonals = [a + sign * b for a, b in combinations(identity, 2) for sign in (1, -1)]
        for axis in (*identity, *diagonals):
            with suppress(FitError):
                other = yield from climb(np.sqrt(ratio) * (np.outer(axis, axis) + 1e-3 * identity))
                best = other if other.deviance < best.deviance - 1e-4 else best
    return best


def _local_maximum(
    splitter: Splitter, within: Within, between: Between | None, rows: int, factor: np.ndarray
) -> Program[ProfileDeviance]:
    guess = Guess(np.eye(splitter.random), factor, np.eye(len(within.gram))[-1])
    best, step = None, None
    for _ in range(MAX_EVALUATIONS):
        if between:
            sums = guess.sums(between)
        else:
            sums = yield Sweep(partial(splitter.between, guess), "mixed between")
        try:
            trial = ProfileDeviance.at(guess, sums, within, rows)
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
