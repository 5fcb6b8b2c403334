"""Linear mixed models."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from bbdask.errors import FitError, InputError, StorageError, listing, message_of, option
from bbdask.functionals import checks
from bbdask.functionals.linalg.least_squares import LeastSquaresFit
from bbdask.functionals.linalg.products import FEW_DRAWS, pair_count
from bbdask.functionals.linalg.scatter import Scatter
from bbdask.functionals.mixed.likelihood import Splitter, Within, maximise
from bbdask.functionals.mixed.subjects import Subjects, add_subject_products
from bbdask.functionals.protocol import Block, BucketNoise, Fit, Formula, Functional, Layout
from bbdask.rounds import Largest, Program, Sweep, ready

MAX_RANDOM_TERMS = 20


class Mixed(Functional):
    """The fixed effects of a linear mixed model: β = (Σ wᵢXᵢᵀV̂ᵢ⁻¹Xᵢ)⁻¹ Σ wᵢXᵢᵀV̂ᵢ⁻¹yᵢ.

    The sums run over groups, and a group gets one weight. V̂ᵢ = σ̂²I + ZᵢĜZᵢᵀ is the
    maximum-likelihood estimate, and is the same in every draw.

    Parameters
    ----------
    formula : str
        The outcome and the fixed effects, such as ``"score ~ age + gender"``.
    groups : str
        The column whose equal values make a group. A group's rows may lie anywhere in the
        table. Sampling weights must be equal within a group.
    random : str, default "1"
        The terms Z whose coefficients vary by group, as the right side of a formula: ``"1"``
        for an intercept, ``"1 + age"`` for a slope as well. There may be up to 20, and their
        covariance G is unrestricted.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> school, x = rng.integers(500, size=5000), rng.normal(size=5000)
    >>> y = 2 * x + rng.normal(size=500)[school] + rng.normal(size=5000)
    >>> model = bb.Mixed("y ~ x", groups="school")
    >>> post = bb.lossless(model, {"school": school, "x": x, "y": y}, seed=0)
    >>> float(post.summary().loc["x", "mean"].round(1))
    2.0
    """

    link = "identity"

    def __init__(self, formula: str, groups: str, random: str = "1") -> None:
        self.formula = checks.text(formula, "formula")
        self.groups = checks.text(groups, option("groups"))
        self.random = checks.text(random, option("random"))
        self.inputs = Formula(formula, random=random)

    @property
    def subjects(self) -> str:
        return self.groups

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        terms, random = layout.parts["terms"], len(layout.parts["random"])
        if not 1 <= random <= MAX_RANDOM_TERMS:
            raise InputError(
                f"{option('random', self.random)} makes {random} terms, but there must be 1 to "
                f"{MAX_RANDOM_TERMS}; '1' is a random intercept, and '1 + x' adds a slope"
            )
        of_random, scatter = yield from self._scatters(layout)
        transform = _least_squares_basis(of_random, scatter, layout)
        splitter = Splitter(transform, random, scatter.weight / scatter.rows)
        within = yield Sweep(splitter.within, "mixed within")
        if not within.orthonormal:
            transform[:random, :random] = _checkpoint_basis(scatter, layout)
            splitter = replace(splitter, transform=transform)
        self._require_replication(within, layout)

        cholesky = scatter.uncentred()
        sizes, spread = np.linalg.norm(cholesky, axis=0), abs(cholesky[-1, -1])
        if spread <= _rounding(transform[-1, random:], sizes):  # an exact fit, the same under any V
            cholesky = np.diag([*np.ones(len(terms)), 0.0])
            return _final_fit(terms, scatter, transform, cholesky, np.zeros((random, random)))

        basis, variance = _within_fit(within, scatter.rows)
        if variance < 1e-4 * spread**2:  # most digits of the sums went on the gaps between subjects
            transform = np.vstack([transform[:random], basis @ transform[random:]])
            splitter = replace(splitter, transform=transform)
            within = yield Sweep(splitter.within, "mixed within")
            variance = _within_fit(within, scatter.rows)[1]
        if variance <= max(_rounding(transform[-1, random:], sizes), 1e-8 * spread) ** 2:
            raise FitError(
                f"within each group of {self.groups!r} the model leaves no variation in "
                f"{listing(layout.parts['outcome'])}, so there is no residual variance; if the "
                "outcome belongs to the group, keep one row of each and use Linear"
            )
        ratio = max(spread**2 / variance - 1, 0.01) / random
        best = yield from maximise(splitter, within, scatter.rows, ratio)
        factor = best.guess.basis @ best.guess.factor
        return _final_fit(terms, scatter, transform, best.cholesky, factor)

    def _scatters(self, layout: Layout) -> Program[tuple[Scatter, Scatter]]:
        """Of the random terms, and of the fixed terms and the outcome."""
        random, terms = layout.parts["random"], layout.parts["terms"]
        # Repeated columns would force the slow QR, so they are read once.
        repeats = [*map(terms.index, random)] if set(random) <= set(terms) else []
        scatter, ends = yield Sweep(partial(_scatter_and_ids, len(repeats)), "mixed scatter")
        if ends and ends.value[0] == ~ends.value[1]:
            raise FitError(
                f"{self.groups!r} has only one group, and a mixed model needs several; "
                "use Linear, or another column for groups"
            )
        fixed = range(len(scatter.mean) - len(terms) - 1, len(scatter.mean))
        return scatter.select(repeats or range(len(random))), scatter.select(fixed)

    def _require_replication(self, within: Within, layout: Layout) -> None:
        if within.freedom > 0:
            return
        if len(names := layout.parts["random"]) == 1:
            cause, cure = "has only one row", "use Linear"
        else:
            cause = f"has only one row, or no more rows than the random terms {listing(names)}"
            cure = "use fewer random terms, or Linear"
        raise FitError(
            f"every group of {self.groups!r} {cause}, so the variance within groups cannot be "
            f"told from that between them; {cure}"
        )


def _scatter_and_ids(first: int, block: Block) -> tuple[Scatter, Largest | None]:
    """The scatter of the variables from `first` on, and the largest id and complement of an id."""
    weights = block.weights.mean
    ids = np.asarray(block.subjects)[weights > 0]
    ends = Largest(np.array([ids.max(), ~ids.min()])) if len(ids) else None
    return Scatter.of(block.data[first:], weights), ends


def _least_squares_basis(random: Scatter, fixed: Scatter, layout: Layout) -> np.ndarray:
    """Takes a row to (orthonormal random terms, orthonormal terms, least-squares residual)."""
    fixed.require_full_rank(layout.parts["terms"])
    try:
        random.require_full_rank(layout.parts["random"])
    except FitError as error:
        raise FitError(f"among the random terms, {message_of(error).marked}") from None
    cholesky = fixed.uncentred()
    cholesky[-1, -1] = 1  # the residual keeps the outcome's units, and may be 0
    return block_diag(np.linalg.inv(random.uncentred()).T, np.linalg.inv(cholesky).T)


def _checkpoint_basis(fixed: Scatter, layout: Layout) -> np.ndarray:
    """The random terms' basis in version 0.1.0, in which its checkpoints hold their sums."""
    random, terms = layout.parts["random"], layout.parts["terms"]
    if not set(random) <= set(terms):
        raise StorageError(
            "the checkpoint is from a version of bbdask that could misfit random terms that are "
            "not also fixed ones; delete it, or name another"
        )
    at = [*map(terms.index, random)]
    cholesky = replace(fixed, mean=fixed.mean[at], triangular=fixed.triangular[:, at]).uncentred()
    return np.linalg.inv(cholesky[: len(at)]).T


def _rounding(combination: np.ndarray, sizes: np.ndarray) -> float:
    """A bound on the typical rounding error in a combination of variables of these sizes."""
    return 2e-15 * float(np.abs(combination) @ sizes)


def _within_fit(within: Within, rows: int) -> tuple[np.ndarray, float]:
    """The regression within subjects: a basis that ends in its residual, and that variance."""
    spectrum, vectors = np.linalg.eigh(within.gram[:-1, :-1])
    varies = spectrum > 1e-10 * rows
    along = within.gram[-1, :-1] @ vectors[:, varies]
    basis = np.eye(len(within.gram))
    basis[:-1, :-1] = vectors.T
    basis[-1, :-1] = -vectors[:, varies] @ (along / spectrum[varies])
    return basis, float(basis[-1] @ within.gram @ basis[-1]) / within.freedom


def _final_fit(
    terms: tuple[str, ...],
    scatter: Scatter,
    transform: np.ndarray,
    cholesky: np.ndarray,
    factor: np.ndarray,
) -> "MixedFit":
    """From the `cholesky` of the mean of UᵀV⁻¹U and D's `factor`, both after `transform`."""
    random, spread = len(factor), float(cholesky[-1, -1])
    unit = spread or 1.0
    cholesky, transform = cholesky.copy(), transform.copy()
    cholesky[-1, -1] = unit
    transform[random:] = np.linalg.inv(cholesky).T @ transform[random:]
    loadings = spread * transform[:random, :random].T @ factor
    return MixedFit(
        terms=terms,
        estimate=-transform[-1, random:-1] / transform[-1, -1],
        transform=transform,
        basis=transform[random:-1, random:-1].T * unit,
        exact=spread == 0,
        weight=scatter.weight,
        rows=scatter.rows,
        factor=factor,
        residual_variance=spread**2,
        random_covariance=loadings @ loadings.T,
    )


@dataclass(frozen=True, kw_only=True)
class MixedFit(LeastSquaresFit):
    """Least squares on the rows whitened by V̂.

    Here `transform` gives the random terms Z first, and V̂ ∝ I + Z·factor·factorᵀ·Zᵀ for those.
    `residual_variance` and `random_covariance` are σ̂² and Ĝ in the data's own units.
    """

    factor: np.ndarray
    residual_variance: float
    random_covariance: np.ndarray

    def roots(self, draws: np.ndarray, light: BucketNoise | None = None) -> Program[np.ndarray]:
        return self._roots(self._noise_products, self._whitened_size, draws, light)

    @property
    def _whitened_size(self) -> int:
        return len(self.terms) + 1

    def _noise_products(self, draws: np.ndarray, block: Block) -> np.ndarray:
        """Σ noise·UᵀV̂⁻¹U over subjects, as draws × pairs."""
        subjects, size = Subjects.of(block.subjects), len(self.terms) + 1
        weights = block.weights.take(subjects.first_rows)

        def products(run: slice) -> np.ndarray:
            sums = np.zeros((run.stop - run.start, pair_count(size)))
            for slab in subjects.slabs(block.data, self.transform, run):
                at = slice(slab.subjects.start - run.start, slab.subjects.stop - run.start)
                add_subject_products(sums[at], slab.whiten(self.factor), slab.edges)
            return sums.astype(np.float32).T

        if len(draws) > FEW_DRAWS:
            return weights.perturb(products, pair_count(size), draws, np.float32)
        noise, total = weights.dense(draws) - weights.mean, np.zeros((len(draws), size, size))
        for slab in subjects.slabs(block.data, self.transform):
            rows = slab.whiten(self.factor)
            by_row = np.repeat(noise[:, slab.subjects], np.diff(slab.edges), axis=1)
            total += rows.T @ (by_row[..., None] * rows)
        return total[:, *np.triu_indices(size)]

    def _regressors_and_residuals(self, block: Block) -> np.ndarray:
        """Only the sums of their products over a subject's rows have a meaning."""
        whitened = np.empty((self._whitened_size, len(block)))
        for slab in Subjects.of(block.subjects).slabs(block.data, self.transform):
            whitened[:, slab.rows] = slab.whiten(self.factor).T
        return whitened

    def _influence(self, block: Block) -> np.ndarray:
        whitened = self._regressors_and_residuals(block)
        return self.basis @ whitened[:-1] * (whitened[-1] / self.weight)

    def model_covariance(self) -> Program[np.ndarray]:
        return ready(self.basis @ self.basis.T * (not self.exact) / self.rows)
