"""What fits with absorbed effects share: to first order, they are fits to the demeaned rows."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.errors import InputError, listing, option
from bbdask.functionals.absorbed.demeaning import Demeaning
from bbdask.functionals.absorbed.solver import Equations, dots, reciprocal
from bbdask.functionals.linalg.gather import draw_batches, gather, scatter
from bbdask.functionals.protocol import Block, BucketNoise, Fit, Influence, Summands
from bbdask.rounds import Program, Sweep, on_prepared, through

# What the effects' errors may add to a draw, in sds. It is a bound, and seldom comes near.
TOLERANCE = 5e-4
# How far the effects move is probed in so many draws: fewer where that would take so many numbers.
PROBE_DRAWS, MIN_PROBE_DRAWS, PROBE_CELLS = 32, 8, 2**23
# If their moves make this share of a term's variance, intervals are over 5% too short.
LOOSE_SHARE = 0.12


@dataclass(frozen=True, kw_only=True)
class AbsorbedFit(Fit):
    demeaning: Demeaning
    #: The fit to the demeaned rows, whose roots hold the effects still.
    plain: Fit
    #: By term, in sds, the error of that.
    error: Any = 0.0

    @abstractmethod
    def batch_roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        """`roots`, for as many draws as memory holds at once."""

    @abstractmethod
    def score_parts(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Of demeaned rows: regressors z, residuals r and curvatures. z·r are the last summands."""

    @abstractmethod
    def equations(self) -> Equations:
        """Under the mean weights, times the curvatures."""

    @property
    def state_per_draw(self) -> int:
        return self.demeaning.effects.size + len(self.demeaning.levels)

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        found = []
        for run in draw_batches(len(draws), self.state_per_draw):
            found.append((yield from self.batch_roots(draws[run])))
        return np.concatenate(found)

    def score_error(self, squares: np.ndarray, weight: float) -> float:
        """What the scores' errors may be, given their variances when each is about `weight`."""
        return TOLERANCE * np.sqrt(max(squares.min(), 1e-6 * weight) / len(squares))

    def model_covariance(self) -> Program[np.ndarray]:
        raise InputError(
            f"with absorbed effects, {option('cov', 'model')} would need to know how many of them "
            f"are redundant; use {option('cov', 'sandwich')}"
        )

    def influence(self) -> Program[Influence | None]:
        influence = yield from through(self.plain.influence(), self.demeaning)
        return influence and partial(on_prepared, self.demeaning, influence)

    def summands(self) -> Program[Summands | None]:
        plain = yield from through(self.plain.summands(), self.demeaning)
        assert plain is not None
        of, roots = partial(on_prepared, self.demeaning, plain.of), partial(self._still, plain)
        return replace(plain, of=of, roots=roots, error=self.error)

    def _still(self, plain: Summands, draws: np.ndarray, light: BucketNoise) -> Program[np.ndarray]:
        return through(plain.roots(draws, light), self.demeaning)

    def probed(self) -> Program["AbsorbedFit"]:
        """This fit with its `error`, and with a doubt if few units tell of each effect.

        Estimating the effects anew adds −ZᵀM⁺R to a draw's scores, with Z and R the levels'
        weighted sums of regressors and residuals, and M as in `equations`. Its share of the
        variance stands for the error of the sd. Its mean counts where the probes show it.
        """
        levels = self.demeaning.levels
        if levels.nested:
            return self
        draws = np.arange(max(MIN_PROBE_DRAWS, min(PROBE_DRAWS, PROBE_CELLS // len(levels))))
        sides, diagonal, scores = yield Sweep(partial(self._probe, draws), "probe sums")
        sides = sides.transpose(0, 2, 1)
        enough = 0.03 * self.demeaning.connectivity * dots(sides, sides * reciprocal(diagonal))
        found = yield from self.equations().solve(sides, diagonal[:, 0], lambda _: enough)
        visit = partial(self._score_moves, draws, found.effects[..., 0])
        plain = yield from through(self.plain.summands(), self.demeaning)
        assert plain is not None
        slopes = plain.slopes[:, -len(scores) :]
        sds = np.sqrt(np.square(slopes @ scores).mean(axis=1))
        moves = slopes @ (yield Sweep(visit, "probe moves")) * reciprocal(sds)[:, None]
        share = moves.var(axis=1, ddof=1)
        shown = np.abs(moves.mean(axis=1)) - 3.5 * np.sqrt(share / len(draws))
        fit = replace(self, error=np.hypot(share, shown.clip(0)))
        if levels.small or not (loose := np.array(self.terms)[share > LOOSE_SHARE]).size:
            return fit
        doubt = (
            "Few rows or clusters tell of each absorbed effect, as when few workers change firm. "
            f"That makes the intervals of {listing(loose.tolist(), 5)} too short. Absorb coarser "
            f"factors, or set {option('cluster=')} to something that holds their levels whole."
        )
        return replace(fit, doubts=(*self.doubts, doubt))

    def _probe(self, draws: np.ndarray, block: Block) -> tuple[Any, ...]:
        """R by draw, M's diagonal, and the scores by draw."""
        rows, size = self.demeaning.open(block), len(self.demeaning.levels)
        z, residuals, curvature = self.score_parts(rows.block.data)
        sides, diagonal, scores = np.zeros((size, 1, len(draws))), np.zeros((size, 1, 1)), 0.0
        for some, tile in rows.block.weights.by_row(draws):
            scatter(sides, rows.codes, None, residuals[None], tile, some.start)
            scores = scores + (z[:, some] * residuals[some]) @ tile
        curvatures = (rows.block.weights.mean * curvature)[None]
        scatter(diagonal, rows.codes, None, curvatures, np.ones((len(block), 1)), 0)
        return sides, diagonal, scores

    def _score_moves(self, draws: np.ndarray, effects: np.ndarray, block: Block) -> np.ndarray:
        rows, effects = self.demeaning.open(block), np.require(effects, None, ["C", "W"])
        z, _, curvature = self.score_parts(rows.block.data)
        z, total = z * curvature, np.zeros((len(z), len(draws)))
        for some, tile in rows.block.weights.by_row(draws):
            fitted = np.zeros(tile.shape)
            gather(fitted, effects, rows.codes, None, some.start)
            total += z[:, some] @ (tile * fitted)
        return total
