"""Variables less the effects that best explain them under the mean weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.errors import FitError, listing
from bbdask.functionals.absorbed.levels import LevelRows, Levels
from bbdask.functionals.absorbed.solver import MAX_ITERATIONS, Equations, Weigher, plain_tiles
from bbdask.functionals.linalg.collinearity import MIN_OWN_SHARE
from bbdask.functionals.linalg.gather import gather, scatter
from bbdask.functionals.linalg.scatter import Scatter, block_scatter, require_weight
from bbdask.functionals.protocol import Block, Layout
from bbdask.rounds import Program, Sweep, on_prepared

# The squared residuals that end the search, as a share of what is left of a variable's squares.
# The second is a share of them all, and tells a variable that is absorbed from one that nearly is.
TOLERANCE, DEEP_TOLERANCE = 1e-14, 1e-24
# A variable of which the effects and the others leave less than this share gets the deep search.
SUSPECT_SHARE = 1e-3
# The effects may be any number of times an outcome's noise, so only rounding counts as none.
MIN_OUTCOME_SHARE = 1e-12
_ONE_DRAW = np.arange(1)


@dataclass(frozen=True)
class Demeaning:
    """Takes a row to matrix·(its variables − centre), less the `effects` of its levels."""

    levels: Levels
    centre: np.ndarray
    matrix: np.ndarray
    #: Levels × the new variables.
    effects: np.ndarray
    #: As in `Solution`.
    connectivity: float = 1.0

    def open(self, block: Block) -> LevelRows:
        rows = self.levels.open(block)
        fitted = np.zeros((len(block), len(self.matrix)))
        gather(fitted, np.require(self.effects, np.float64, ["C", "W"]), rows.codes, None, 0)
        data = self.matrix @ (rows.block.data - self.centre[:, None])
        data -= fitted.T
        if rows.live is not None:
            data *= rows.live
        return replace(rows, block=replace(rows.block, data=data))

    def __call__(self, block: Block) -> Block:
        return self.open(block).block

    def then(self, matrix: np.ndarray) -> "Demeaning":
        return replace(self, matrix=matrix @ self.matrix, effects=self.effects @ matrix.T)

    def less(self, effects: np.ndarray, first: int = 0) -> "Demeaning":
        """With more effects taken off the variables from `first` on."""
        total = self.effects.copy()
        total[:, first : first + effects.shape[1]] += effects
        return replace(self, effects=total)


def dense_scatter(factors: int, block: Block) -> Scatter:
    return block_scatter(replace(block, data=block.data[factors:]))


def demeaned(
    layout: Layout, levels: Levels, given: Scatter, count: int
) -> Program[tuple[Demeaning, Scatter]]:
    """The leading `count` variables demeaned, and the others as they are; and their scatter.

    `given` is the scatter of all as they are. A term that the effects absorb is refused.
    """
    require_weight(given.weight)
    size, names = len(given.mean), layout.names
    lengths = np.linalg.norm(given.triangular, axis=0)[:count]
    centre, effects = given.mean * (np.arange(size) < count), np.zeros((len(levels), size))
    start = Demeaning(levels, centre, np.eye(size), effects)
    equations = Equations(len(levels.factors), levels.open, partial(plain_tiles, None))
    # A single row can be all that links two sets of levels, so the residuals must be that small.
    share, squares = min(TOLERANCE, 1e-4 / given.rows**1.5), lengths[:, None] ** 2
    for enough in (
        lambda explained: share * np.maximum(squares - explained, 1e-8 * squares),
        lambda explained: DEEP_TOLERANCE * squares,
    ):
        found = yield from without_effects(start, count, equations, enough)
        left = yield Sweep(partial(on_prepared, found, block_scatter), "scatter")
        own = np.abs(np.diag(left.triangular))[:count]
        norms = np.linalg.norm(left.triangular, axis=0)[:count]
        if (own > SUSPECT_SHARE * np.maximum(norms, SUSPECT_SHARE * lengths)).all():
            break
    rounding = 1e-13 * np.abs(given.mean[:count]) * given.weight**0.5
    parts = [part for part, own in layout.parts.items() for _ in own]
    least = np.where(np.array(parts[:count]) == "outcome", MIN_OUTCOME_SHARE, MIN_OWN_SHARE)
    absorbed = np.append(norms <= least * lengths + rounding, np.zeros(size - count, bool))
    terms = [j for j, part in enumerate(parts) if part in ("terms", "endogenous")]
    if lost := [names[j] for j in terms if absorbed[j]]:
        raise FitError(
            f"the effects absorb {listing(lost)}: nothing of it varies within their levels, so it "
            "cannot be estimated; remove it, or absorb less"
        )
    # An instrument that is absorbed is then redundant, and an outcome has no residual.
    left = replace(left, mean=left.mean * ~absorbed, triangular=left.triangular * ~absorbed)
    if collinear := left.select(terms).collinearity(len(terms)):
        raise FitError(
            f"term {names[terms[collinear.term]]!r} is a linear combination of the effects "
            f"and {listing(names[terms[j]] for j in collinear.others)}; remove one of those terms"
        )
    return found.then(np.diag(1.0 * ~absorbed)), left


def without_effects(
    start: Demeaning, count: int, equations: Equations, enough: Callable[[np.ndarray], Any]
) -> Program[Demeaning]:
    """`start`, with its leading `count` variables demeaned under the weights of the equations."""
    sums = yield Sweep(partial(_sides, start, count, equations.tiles), "level sums")
    found = yield from equations.solve(sums[:, :-1], sums[:, -1], enough)
    if not found.converged[0]:
        raise too_weakly_connected()
    return replace(start.less(found.effects[..., 0]), connectivity=found.connectivity)


def too_weakly_connected() -> FitError:
    return FitError(
        f"the absorbed effects did not converge in {MAX_ITERATIONS:,} passes, as their levels are "
        "too weakly connected; absorb coarser factors, or their interaction"
    )


def _sides(start: Demeaning, count: int, tiles: Weigher, block: Block) -> np.ndarray:
    """By level, the weighted sums of the variables and of 1."""
    rows, total = start.open(block), np.zeros((len(start.levels), count + 1, 1))
    values = np.vstack([rows.block.data[:count], np.ones(len(block))])
    for some, tile in tiles(rows, _ONE_DRAW, np.float64):
        scatter(total, rows.codes, None, values, tile, some.start)
    return total
