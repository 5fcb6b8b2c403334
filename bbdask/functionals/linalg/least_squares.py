"""The draws of any fit that ends in least squares, from one sweep of weighted cross-products."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from bbdask.errors import FitError
from bbdask.functionals.linalg import products
from bbdask.functionals.linalg.products import FEW_DRAWS, batches, pair_count, solve_each
from bbdask.functionals.protocol import Block, BucketNoise, Fit, Influence, Summands
from bbdask.rounds import Program, Sweep, ready
from bbdask.weights.tiles import slab_size

_pair_indices = cache(np.triu_indices)


@dataclass(frozen=True, kw_only=True)
class LeastSquaresFit(Fit):
    """`transform` takes a row to u = (orthonormal regressors, …, unit residual).

    Only the perturbation of Σwuuᵀ is computed per draw, and that is safe in float32.
    `basis` takes a coefficient of the residual on those regressors to a root.
    """

    transform: np.ndarray
    basis: np.ndarray
    exact: bool
    weight: float
    rows: int

    def roots(self, draws: np.ndarray, light: BucketNoise | None = None) -> Program[np.ndarray]:
        visit = partial(_noise_products, self.transform)
        return self._roots(visit, len(self.transform), draws, light)

    def _roots(
        self, visit: Callable, size: int, draws: np.ndarray, light: BucketNoise | None
    ) -> Program[np.ndarray]:
        """Solve, in bounded memory, the size × size matrices that `visit` sums as pairs."""
        solved = []
        for run in batches(len(draws), pair_count(size)):
            packed = yield Sweep(partial(visit, draws[run]), "cross products")
            packed = np.zeros((len(draws[run]), pair_count(size))) if packed is None else packed
            for part in batches(len(packed), size * size, 2**17):
                noise = products.unpack(packed[part], size)
                if light is not None:
                    scores = light(draws[run][part]).reshape(len(noise), -1, self.regressors)
                    noise[:, : self.regressors, self.regressors :] += scores.mT
                solved.append(self.solve(noise))
        return np.concatenate(solved)

    @property
    def regressors(self) -> int:
        """How many leading entries of u the others are regressed on."""
        return len(self.terms)

    def summands(self) -> Program[Summands | None]:
        """The regressors times each residual in turn, the outcome's last."""
        residuals = self._whitened_size - self.regressors
        slopes = self._sensitivity()[:, : self.regressors] / self.weight
        summands = Summands(
            of=self._summands,
            roots=self.roots,
            variances=np.full(residuals * self.regressors, self.weight),
            slopes=np.pad(slopes, ((0, 0), ((residuals - 1) * self.regressors, 0))),
            rank_one=True,
        )
        return ready(summands)

    @property
    def _whitened_size(self) -> int:
        return len(self.transform)

    def _regressors_and_residuals(self, block: Block) -> np.ndarray:
        return self.transform @ block.data

    def _summands(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        whitened = self._regressors_and_residuals(block)
        z, residuals = whitened[: self.regressors], whitened[self.regressors :]
        scores = [z.copy() for _ in residuals[1:]] + [z]
        for own, residual in zip(scores, residuals, strict=True):
            leverages = products.scale_columns(own, residual) / self.weight
        return z if len(scores) == 1 else np.vstack(scores), leverages

    def solve(self, noise: np.ndarray) -> np.ndarray:
        """The roots, given each draw's Σwuuᵀ less that of the fit."""
        gram = noise[:, :-1, :-1] + self.weight * np.eye(len(self.terms))
        return solve_each(gram, noise[:, :-1, -1:])[..., 0] @ self.basis.T

    def score_slopes(self) -> np.ndarray:
        """The estimate's derivative in the sums of regressor·residual, in the data's own units."""
        count = self.regressors
        whiten = self.transform[:count, :count] * self.transform[-1, -1] / self.weight
        return self._sensitivity()[:, :count] @ whiten

    def influence(self) -> Program[Influence | None]:
        return ready(self._influence)

    def _influence(self, block: Block) -> np.ndarray:
        slopes = self._sensitivity() @ self.transform[:-1] / self.weight
        return (slopes @ block.data) * (self.transform[-1] @ block.data)

    def _sensitivity(self) -> np.ndarray:
        """The root's derivative in the mean of u·residual."""
        return self.basis

    def model_covariance(self) -> Program[np.ndarray]:
        freedom = self.rows - len(self.terms)
        if freedom < 1:
            raise FitError(f"{self.rows} rows leave no residual variance for {self.rows} terms")
        return ready(self.basis @ self.basis.T * (not self.exact) / freedom)


def _noise_products(transform: np.ndarray, draws: np.ndarray, block: Block) -> np.ndarray:
    """Σᵢ noise[d, i]·uᵢuᵢᵀ for u = transform·x, as draws × pairs. u should be whitened."""
    size, weights = len(transform), block.weights

    def pairs(rows: slice) -> np.ndarray:
        return products.pair_products((transform @ block.data[:, rows]).astype(np.float32))

    if len(draws) > FEW_DRAWS:
        return weights.perturb(pairs, pair_count(size), draws, np.float32)
    total = np.zeros((len(draws), size, size))
    for rows in weights.slabs(slab_size(len(draws))):
        for at, tile in weights.noise(rows, draws):
            for data, noise in products.stacks(block.data[:, rows], tile):
                values = (transform @ data).astype(np.float32)
                for d, sums in enumerate(total[at]):
                    sums += products.summed_product(noise[:, d, None] * values, values)
    return total[:, *_pair_indices(size)]
