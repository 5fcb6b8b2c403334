"""The sums of a draw's noise, its weights less their means, that move an AUC.

With e the noise and k = 1, ½ or 0 as a positive is above, level with or below a negative, they are
by class Σe and Σe·(placement − AUC), and over the pairs the *products* Σ eᵢeⱼ(kᵢⱼ − AUC). Only the
products need rows in order. Few rows are sorted; many are summed in *bands*, runs of bins whose
rows count as tied, which the products can bear as they shrink like 1/n.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bbdask.functionals.auc.placements import Classes, Placements, cells_in, labels
from bbdask.functionals.linalg.products import batches
from bbdask.functionals.protocol import Block
from bbdask.functionals.quantile.ties import may_weigh
from bbdask.rounds import Fanout, Program, Sweep
from bbdask.weights.compiling import kernel
from bbdask.weights.tiles import TILE_CELLS, AtomWeights, slab_size

# A sweep's total for one group has at most so many numbers.
MAX_BAND_SUMS = 2**20
MIN_BANDS = 128
# The standard error that bands may put on any draw, in posterior sds.
BAND_ERROR = 2.5e-4
# The draws that share a sort; fewer with a prior, as each draw has atoms of its own.
SORTED_DRAWS, PRIOR_DRAWS = 256, 16


@dataclass(frozen=True)
class NoiseSums:
    """Makes a fit's sums: (Σe by class, Σe·placement by class, products) × scores × draws."""

    outcome: str
    classes: Classes
    tables: list[Placements]

    def of_sorted_rows(self, draws: np.ndarray) -> Program[np.ndarray]:
        """Exactly, from all the rows at once. They must be few, and may be none."""
        blocks = (yield Sweep(partial(_fetch, draws), "fetch rows")) or []
        runs = _runs(draws, PRIOR_DRAWS if any(map(_is_prior, blocks)) else SORTED_DRAWS)
        return np.dstack((yield Fanout(partial(self._sorted_sums, blocks), runs, "sorted sums")))

    def _sorted_sums(
        self, blocks: list[Block], draws: np.ndarray, bands: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """With `bands`, the rows in each count as tied."""
        sums = np.zeros((5, len(self.tables), len(draws)))
        if not (blocks := [own for block in blocks for own in _fetch(draws, block)]):
            return sums
        classes = np.concatenate([labels(self.outcome, block) for block in blocks])
        members, features, orders = np.array([1 - classes, classes]), [], []
        for j, table in enumerate(self.tables):
            scores = np.concatenate([block.data[1 + j] for block in blocks])
            cells = cells_in(table.landmarks, scores, classes)
            features.append(np.vstack([members, members * table.centred.take(cells)]))
            orders.append(_in_order(scores if bands is None else bands[j][cells // 2], classes))
        for run in batches(len(draws), len(classes), TILE_CELLS):
            noise = _noise(blocks, draws[run])
            for j, table in enumerate(self.tables):
                sums[:4, j, run] = features[j] @ noise.T
                sums[4, j, run] = _products(noise, *orders[j], table.auc)
        return sums

    def of_bands(self, draws: np.ndarray) -> Program[np.ndarray]:
        """In bounded memory. Draws that show the bands to be too wide are made again."""
        found, narrowing = [], np.ones(len(self.tables))
        while len(draws):
            bands = list(map(self._bands, self.tables, narrowing))
            cells = sum(2 * int(own[-1] + 1) for own in bands)
            some = draws[next(batches(len(draws), cells, MAX_BAND_SUMS))]
            sums, by_band = yield Sweep(partial(self._band_sums, bands, some), "band sums")
            too_wide = np.zeros(len(bands), bool)
            for j, (table, noise) in enumerate(zip(self.tables, by_band, strict=True)):
                order = _in_order(*np.divmod(np.arange(noise.shape[1]), 2))
                sums[4, j] += _products(noise, *order, table.auc)
                too_wide[j] = self._too_wide(table, bands[j], noise, sums[:, j])
            if too_wide.any():
                narrowing[too_wide] *= 4
            else:
                found.append(sums)
                draws = draws[len(some) :]
        return np.dstack(found)

    def _bands(self, table: Placements, narrowing: float) -> np.ndarray:
        """Each bin's band. At a `narrowing` of 1 independent rows have half the error allowed."""
        # Bands with the share s of each class put the variance s/(4·n₀·n₁) on the AUC.
        share = (BAND_ERROR * table.sd) ** 2 * self.classes.observations.prod()
        share, longest = min(share, 1 / MIN_BANDS), len(table.shares) / MIN_BANDS
        return _merge_bins(table.shares, (share / narrowing) ** 2, longest / narrowing)

    def _too_wide(
        self, table: Placements, bands: np.ndarray, noise: np.ndarray, sums: np.ndarray
    ) -> bool:
        """Judged by the noise itself, as clusters and priors can make it far larger."""
        weights = self.classes.weights[:, None]
        within = (noise[:, ::2] * noise[:, 1::2])[:, np.bincount(bands) > 1]
        errors = np.linalg.norm(within, axis=1) / 2 / (weights + sums[:2]).prod(axis=0)
        sd = max(table.sd, (sums[2:4] / weights).sum(axis=0).std())
        return bool((errors > BAND_ERROR * sd).any())

    def _band_sums(
        self, bands: list[np.ndarray], draws: np.ndarray, block: Block
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The sums but for the bands' products; and by score, draws × (bands × classes)."""
        classes, parts = labels(self.outcome, block), []
        for table, own, scores in zip(self.tables, bands, block.data[1:], strict=True):
            cells = cells_in(table.landmarks, scores, classes)
            places = (2 * own[cells // 2] + classes).astype(np.uintp)
            total = np.zeros((len(draws), 2 * own[-1] + 2, 2))
            parts.append((total, places, table.centred.take(cells)))
        for rows in block.weights.slabs(slab_size(len(draws))):
            for at, tile in block.weights.noise(rows, draws):
                for total, places, centred in parts:
                    _add_to_bands(
                        total[at], np.ascontiguousarray(tile), places[rows], centred[rows]
                    )
        sums = np.zeros((5, len(bands), len(draws)))
        for j, (total, _, _) in enumerate(parts):
            sums[0:4:2, j], sums[1:4:2, j] = (
                total[:, ::2].sum(axis=1).T,
                total[:, 1::2].sum(axis=1).T,
            )
        if _is_prior(block):  # its atoms may crowd where the data has no landmarks
            for run in _runs(np.arange(len(draws)), PRIOR_DRAWS):
                exact, tied = (self._sorted_sums([block], draws[run], b) for b in (None, bands))
                sums[4][:, run] = exact[4] - tied[4]
        return sums, tuple(total[:, :, 0].copy() for total, _, _ in parts)


def _runs(draws: np.ndarray, step: int) -> list[np.ndarray]:
    return [draws[at : at + step] for at in range(0, len(draws), step)]


def _is_prior(block: Block) -> bool:
    return isinstance(block.weights, AtomWeights)


def _fetch(draws: np.ndarray, block: Block) -> list[Block]:
    rows = np.flatnonzero(may_weigh(block.weights, draws))
    return [block.take(rows)] if len(rows) else []


def _noise(blocks: list[Block], draws: np.ndarray) -> np.ndarray:
    """Draws × the rows of all the blocks."""
    rest = noise = np.zeros((len(draws), sum(map(len, blocks))), np.float32)
    for block in blocks:
        for rows in block.weights.slabs(slab_size(len(draws))):
            for at, tile in block.weights.noise(rows, draws):
                rest[at, rows] = tile
        rest = rest[:, len(block) :]
    return noise


def _in_order(scores: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows by rising score; and in that order, 1 for a new score, and 1 for a positive."""
    order = np.argsort(scores)
    is_new = np.append(True, scores[order[1:]] != scores[order[:-1]])
    return order.astype(np.uintp), is_new, classes[order].astype(np.float64)


@kernel
def _add_to_bands(
    total: np.ndarray, tile: np.ndarray, places: np.ndarray, centred: np.ndarray
) -> None:
    for d in range(len(tile)):
        sums, noise = total[d], tile[d]
        for i in range(len(places)):
            place, plain, placed = places[i], noise[i], noise[i] * centred[i]
            sums[place, 0] += plain
            sums[place, 1] += placed


@kernel
def _merge_bins(shares: np.ndarray, max_pairs: float, max_bins: float) -> np.ndarray:
    """Each bin's band, such that one of several bins has at most this share of the pairs."""
    bands, start, negatives, positives = np.zeros(len(shares), np.intp), 0, 0.0, 0.0
    for b in range(len(shares)):
        negatives, positives = negatives + shares[b, 0], positives + shares[b, 1]
        if b and (negatives * positives > max_pairs or b - start >= max_bins):
            bands[b], start, negatives, positives = 1, b, shares[b, 0], shares[b, 1]
    return np.cumsum(bands)


@kernel
def _products(
    noise: np.ndarray, order: np.ndarray, is_new: np.ndarray, is_positive: np.ndarray, auc: float
) -> np.ndarray:
    """For each draw of `noise`, which is draws × rows."""
    out = np.empty(len(noise))
    for d, own in enumerate(noise):
        negatives = positives = negatives_below = positives_below = right = wrong = tied = 0.0
        for i in range(len(order)):
            if is_new[i]:
                negatives_below, positives_below = negatives, positives
            positive = own[order[i]] * is_positive[i]
            negative = own[order[i]] - positive
            right += positive * negatives_below
            wrong += negative * positives_below
            level = positive * (negatives - negatives_below)
            tied += level + negative * (positives - positives_below)
            negatives, positives = negatives + negative, positives + positive
        out[d] = (1 - auc) * right + (0.5 - auc) * tied - auc * wrong
    return out
