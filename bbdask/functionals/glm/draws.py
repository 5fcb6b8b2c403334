"""A fitted logistic or Poisson model, and the sweeps that move its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bbdask.functionals.glm.families import OVERSHOOT, Family, weigh_changes
from bbdask.functionals.linalg import products
from bbdask.functionals.linalg.newton import Derivatives, NewtonFit
from bbdask.functionals.linalg.products import FEW_DRAWS, stacks, summed_product
from bbdask.functionals.protocol import Block, Influence, Summands
from bbdask.rounds import Largest, Program, Sweep
from bbdask.weights.tiles import Weights, slab_size

# Up to here a slab's pair products fit the cache, and BLAS's symmetric product does not pay.
FEW_TERMS = 48
_SIGNS = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), slab_size(1))


def likelihood(
    family: Family, whiten: np.ndarray, beta: np.ndarray, move: np.ndarray, block: Block
) -> tuple[np.ndarray, np.ndarray, float, Largest]:
    """Under the mean weights: the score and Hessian in z = whiten·x, the loss, the extremes."""
    x, size = family.regressors(block.data), len(beta)
    lines = np.array([beta, move]) @ x
    if family.has_offset:
        lines[0] += family.offset(block.data)
    terms = family.terms(lines[:1], lines[1:], block.data[-1], block.weights.mean[None])
    score, hessian = np.zeros(size), np.zeros((size, size))
    for values, residual, variance in stacks(x, terms.residual, terms.variance):
        z = whiten @ values
        score += summed_product(z, residual)[:, 0]
        hessian += _gram(z, variance).sum(axis=0)
    return score, hessian, float(terms.loss[0]), Largest(terms.extremes[0])


@dataclass(frozen=True, kw_only=True)
class GLMFit(NewtonFit):
    """With z = basisᵀx, the Hessian Σ w·μ′·zzᵀ is `weight`·I, up to a relative `hessian_error`."""

    family: Family
    weight: float
    hessian_error: float
    rounding = 2e-6
    resolution = 1e-12

    @property
    def loss_scale(self) -> float:
        return self.weight

    def _residuals(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Each row's unweighted residual and variance at the estimate."""
        return self.family.residuals(
            self.family.predictor(self.estimate, block.data), block.data[-1]
        )

    def linearised(self, draws: np.ndarray, block: Block) -> tuple[np.ndarray, ...]:
        x, size, mean = self.family.regressors(block.data), len(self.terms), block.weights.mean
        self.family.check(block.data[-1])  # a prior's atoms have not been seen before
        residual, variance = self._residuals(block)
        if block.weights.mean.any():  # rows of no weight may overflow float32
            residual, variance = residual * (mean > 0), variance * (mean > 0)
        sd, axes = np.sqrt(variance), self.axes.astype(np.float32)
        # The slope of log μ′ in η: 1 − 2μ for the logistic, and 1 for Poisson.
        slope = 1 - 2 * (block.data[-1] - residual) if self.family.binary else 1.0
        row_factor = (slope * mean / self.weight).astype(np.float32)
        gradients = np.zeros((size, size))

        def features(rows: slice) -> np.ndarray:
            z = (self.basis.T @ x[:, rows]).astype(np.float32)
            out = np.empty((2 * size + 1, z.shape[1]), np.float32)
            np.multiply(z, residual[rows].astype(np.float32), out=out[:size])
            curvatures = np.matmul(axes, z, out=out[size:-1])
            curvatures *= sd[rows].astype(np.float32)
            np.square(curvatures, out=curvatures)
            z *= row_factor[rows]
            gradients[:] += sum(summed_product(*pair) for pair in stacks(curvatures, z))
            out[-1] = residual[rows] * _SIGNS[: z.shape[1]]
            return out

        with np.errstate(all="ignore"):
            noise = block.weights.perturb(features, 2 * size + 1, draws, np.float32)
        return self._score(x, mean * residual) / self.weight, gradients, noise / self.weight

    def _score(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Σ residual·z, summed about the first row: a large offset would take its digits."""
        about = sum(summed_product(part - x[:, :1], each) for part, each in stacks(x, residual))
        return np.ravel(about) @ self.basis + x[:, 0] @ self.basis * residual.sum()

    def scores(
        self, draws: np.ndarray, points: np.ndarray, at_zero: np.ndarray
    ) -> Program[np.ndarray]:
        visit = partial(self._score_changes, draws, points.astype(np.float32))
        return at_zero - (yield Sweep(visit, "score changes")) / self.weight

    @np.errstate(all="ignore")
    def _score_changes(self, draws: np.ndarray, points: np.ndarray, block: Block) -> np.ndarray:
        """Σ w·(μ(η + δ·z) − μ(η))·z. As a difference, its float32 error is relative to δ."""
        x, total = self.family.regressors(block.data), np.zeros(points.shape)
        sign, a, b, limit = self.family.change_terms(
            self.family.predictor(self.estimate, block.data)
        )
        sign, mean = sign.astype(np.float32), block.weights.mean.astype(np.float32)
        for rows in block.weights.slabs(slab_size(len(draws), 2 * len(x))):
            z = None
            for at, tile in _noise_tiles(block.weights, rows, draws):
                if z is None:
                    z = (self.basis.T @ x[:, rows]).astype(np.float32)
                    z *= sign[rows]
                weigh_changes(tile, points[at] @ z, mean[rows], a[rows], b[rows], limit[rows])
                total[at] += tile @ z.T
        return total

    @np.errstate(all="ignore")
    def derivatives(
        self, draws: np.ndarray, points: np.ndarray, moves: np.ndarray, block: Block
    ) -> Derivatives:
        (count, size), x, y = points.shape, self.family.regressors(block.data), block.data[-1]
        score, hessian = np.zeros((count, size)), np.zeros((count, size, size))
        loss, overshoot = np.zeros(count), np.ones(count)
        eta = self.family.predictor(self.estimate, block.data)
        for rows in block.weights.slabs(slab_size(4 * count, 4 * size)):
            mean = block.weights.mean[rows]
            for at, tile in _noise_tiles(block.weights, rows, draws):
                z = self.basis.T @ x[:, rows]
                weights = np.maximum(mean + tile, mean * 2.0**-25)  # as in `Weights.dense`
                terms = self.family.terms(
                    eta[rows] + points[at] @ z, moves[at] @ z, y[rows], weights
                )
                score[at] += terms.residual @ z.T
                _add_hessians(hessian[at], terms.variance, z)
                loss[at] += terms.loss
                overshoot[at] = np.maximum(overshoot[at], terms.extremes[:, OVERSHOOT])
        return score / self.weight, hessian / self.weight, loss, Largest(overshoot)

    def _refreshed(self, enough: float = 1e-8) -> Program["GLMFit"]:
        """This fit with the Hessian at the estimate itself, not one short step before it."""
        if self.hessian_error < enough:
            return self
        no_move = np.zeros(len(self.terms))
        visit = partial(likelihood, self.family, self.basis.T, self.estimate, no_move)
        _, hessian, _, _ = yield Sweep(visit, "likelihood")
        factor = np.linalg.cholesky(hessian / self.weight)
        return replace(self, basis=np.linalg.solve(factor, self.basis.T).T, hessian_error=0.0)

    def influence(self) -> Program[Influence | None]:
        return (yield from self._refreshed())._influence

    def _influence(self, block: Block) -> np.ndarray:
        scores = (self.basis.T @ self.family.regressors(block.data)) * self._residuals(block)[0]
        return (self.basis / self.weight) @ scores

    def summands(self) -> Program[Summands | None]:
        fit = yield from self._refreshed(enough=3e-4)
        return Summands(
            of=fit._summands,
            roots=fit.roots,
            variances=np.full(len(self.terms), 1 / (self.weight * self.family.unit)),
            slopes=fit.basis,
            rank_one=True,
            curved=True,
        )

    def _summands(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        (residual, variance), z = (
            self._residuals(block),
            self.basis.T @ self.family.regressors(block.data),
        )
        uncertainty = products.scale_columns(z, residual / self.weight) / self.weight  # Var η
        return z, leverages(uncertainty, variance)

    def model_covariance(self) -> Program[np.ndarray]:
        basis = (yield from self._refreshed()).basis
        return basis @ basis.T / (self.weight * self.family.unit)


def leverages(uncertainty: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A row far in a tail has no curvature, but gains some in draws that move its η far."""
    return uncertainty * (variance + 1e-3 * np.minimum(uncertainty, 1))


def _noise_tiles(
    weights: Weights, rows: slice, draws: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """`weights.noise`, and zeros for the draws in which the rows have just their mean weight."""
    quiet = np.ones(len(draws), bool)
    for at, tile in weights.noise(rows, draws):
        quiet[at] = False
        yield at, tile
    if quiet.any() and (mean := weights.mean[rows]).any():
        for draw in np.flatnonzero(quiet):
            yield slice(draw, draw + 1), np.zeros((1, len(mean)), np.float32)


def _add_hessians(totals: np.ndarray, variances: np.ndarray, z: np.ndarray) -> None:
    if len(variances) > 2 * FEW_DRAWS and len(z) <= FEW_TERMS:
        totals += products.unpack(variances @ products.pair_products(z).T, len(z))
        return
    for total, variance in zip(totals, variances, strict=True):
        total += _gram(z, variance)


def _gram(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if z.shape[-2] <= FEW_TERMS:
        return (z * weights) @ z.mT
    scaled = z * np.sqrt(weights)
    return scaled @ scaled.mT
