"""The quantile regression under the mean weights, from a sample and then bands around it."""

from dataclasses import replace
from functools import partial

import numpy as np

from bbdask.errors import FitError
from bbdask.functionals.linalg.scatter import Scatter, block_scatter
from bbdask.functionals.protocol import Block
from bbdask.functionals.quantile.band import Band, Nearest, Objective, Plane, Region, lengths
from bbdask.functionals.quantile.simplex import Vertex
from bbdask.functionals.quantile.ties import DistinctRows, max_rows, row_keys, too_wide
from bbdask.rounds import Program, Sweep

SAMPLE_ROWS = 2**15
MAX_SWEEPS = 40


def scatter_and_sample(block: Block) -> tuple[Scatter, DistinctRows]:
    """The scatter and a sample. Few distinct rows are their own sample."""
    terms, live = len(block.data) - 1, np.flatnonzero(block.weights.mean)
    data = block.data if len(live) == len(block) else block.data.take(live, axis=1)
    capacity = min(max(SAMPLE_ROWS, 16 * terms**2), max_rows(terms))
    weights = block.weights.mean[live]
    rows = DistinctRows(row_keys(data), data, weights, np.ones(len(live)), capacity)
    return block_scatter(block), rows.merged()


def search(objective: Objective, sample: DistinctRows, start: np.ndarray) -> Program[Region]:
    """The exact fit, as a region whose axes are a rough inverse Hessian."""
    terms = len(start)
    plane, solved = _fit_sample(objective, sample, start)
    inverse_hessian = _inverse_hessian(objective, plane, sample)
    if solved and not sample.threshold:
        return Region(objective, plane, inverse_hessian)
    squares = np.square(sample.adjusted_weights()).sum()
    noise = np.sqrt(objective.level * (1 - objective.level) * squares)
    margin = np.sqrt(terms) + 3
    region = Region(objective, plane, (margin * noise + objective.min_score) * inverse_hessian)
    capacity, crowded = min(4 * sample.capacity, max_rows(terms)), np.inf
    for _ in range(MAX_SWEEPS):
        score, rows, nearest = yield Sweep(partial(_sums, region, capacity), "band search")
        band = Band.of(region, rows, nearest.distance)
        weights = rows.adjusted_weights()[band.order]
        vertex, inside = band.solve(weights, score, 0.6)
        if inside:
            plane = _plane(_coefficients(band, vertex), sample)
            if not rows.threshold:
                return Region(objective, plane, _refined(inverse_hessian, band, weights))
            # The band was sampled. Its solution is much closer, so a narrower one will do.
            error = margin * np.sqrt(terms / capacity)
            share = rows.weights.sum() / weights.sum()
            region = Region(objective, plane, region.axes * min(0.5, max(error, 0.3 * share)))
            if weights.sum() > 0.7 * crowded:  # ties, which no narrowing sheds
                distinct = (rows.adjusted_weights() / rows.weights).sum()
                if capacity == max_rows(terms) or distinct > 1.2 * max_rows(terms):
                    raise too_wide(terms)
                capacity = max_rows(terms)
            crowded = weights.sum()
        elif np.isfinite(band.clearance):
            move = region.beyond(vertex, band.clearance)
            if vertex.optimal:
                plane = Plane(plane.coefficients + move / 1.6 @ objective.whiten, plane.scale)
            region, crowded = replace(band.wider(move[None]), plane=plane), np.inf
        elif rows.threshold and capacity < max_rows(terms):
            capacity = min(4 * capacity, max_rows(terms))
        else:
            break
    raise FitError(
        "the quantile regression did not converge; look for terms that are nearly collinear, "
        "or sampling weights that differ by many orders of magnitude"
    )


def _sums(region: Region, capacity: int, block: Block) -> tuple[np.ndarray, DistinctRows, Nearest]:
    """The block's score at the plane, its rows in the band, and the nearest row outside."""
    objective, weights = region.objective, block.weights.mean
    places, nearest = region.touched(block.data, weights > 0)
    data = block.data.take(places, axis=1)
    rows = DistinctRows(row_keys(data), data, weights[places], objective.lengths(data), capacity)
    row_scores = weights * objective.slopes(region.plane.untied(block.data))
    return objective.total(block.data, row_scores), rows.merged(), nearest


def _plane(coefficients: np.ndarray, sample: DistinctRows) -> Plane:
    """The plane with its scale: a low quantile, which neither outliers nor ties upset."""
    for data in sample.data[:, :: 1 + len(sample) // 1024], sample.data:
        sizes = np.abs(Plane(coefficients).residuals(data))
        rounding = 1e-14 * (np.abs(coefficients) @ np.abs(data[:-1])).mean()
        if len(sizes := np.sort(sizes[sizes > rounding])):
            return Plane(coefficients, float(sizes[len(sizes) // 4]))
    return Plane(coefficients, float(np.abs(sample.data[-1]).max()) or 1.0)


def _coefficients(band: Band, vertex: Vertex) -> np.ndarray:
    """The coefficients at a vertex, from the rows as given, so that whole numbers stay whole."""
    if (vertex.basis < 0).any():
        return band.region.plane.coefficients + vertex.move @ band.region.objective.whiten
    rows = band.data[:, vertex.basis]
    rows = rows[:, np.lexsort(rows)]
    coefficients = np.linalg.solve(rows[:-1].T, rows[-1])
    return coefficients + np.linalg.solve(rows[:-1].T, Plane(coefficients).residuals(rows)) + 0.0


def _fit_sample(
    objective: Objective, sample: DistinctRows, start: np.ndarray
) -> tuple[Plane, bool]:
    """The fit to the sample, from that to a thinner one, and whether it is the optimum."""
    terms, share = len(start), 1.0
    if len(sample) > 2048 + 256 * terms:
        start = _fit_sample(objective, sample.thinned(len(sample) // 8), start)[0].coefficients
        share = 3 * (np.sqrt(terms) + 2) * np.sqrt(2 * terms / len(sample))
    plane = _plane(start, sample)
    for _ in range(4):
        band = Band.of(Region(objective, plane, np.eye(terms)), sample, np.inf)
        weights = sample.adjusted_weights()[band.order]
        score = band.regressors @ (weights * objective.slopes(band.residuals))
        guess = band.distances[int(min(share, 1) * len(band))]
        vertex, solved = band.solve(weights, score, guess)
        before, plane = plane, _plane(_coefficients(band, vertex), sample)
        # From a start that outliers have dragged far off, the tie-breaking noise was too coarse.
        if plane.scale > 0.01 * before.scale:
            break
    return plane, solved


def _inverse_hessian(objective: Objective, plane: Plane, sample: DistinctRows) -> np.ndarray:
    """The inverse of Σw·f(0 | x)·zzᵀ, roughly. It only sizes bands, which are then checked.

    Each row's bandwidth follows the last estimate, so that levels of very different spread
    each get their own. A Cauchy kernel leaves no level without curvature.
    """
    terms = len(objective.whiten)
    sample = sample.thinned(2048 + 128 * terms)
    residuals, inverse_hessian = plane.residuals(sample.data), np.eye(terms)
    regressors = objective.regressors(sample.data)
    off = np.flatnonzero(plane.misses(sample.data) & (lengths(regressors) > 0))
    if not len(off):
        return inverse_hessian * plane.scale / objective.weight
    residuals, regressors = residuals[off], regressors[:, off]
    weights = sample.adjusted_weights()[off]
    tail = min(objective.level, 1 - objective.level)
    rank = min(len(off) // 2, 4 * terms + int(0.2 * tail * len(off)))
    for _ in range(6):
        widths = lengths(inverse_hessian @ regressors)
        widths *= np.partition(np.abs(residuals) / widths, rank)[rank]
        heights = weights / (np.pi * widths * (1 + np.square(residuals / widths)))
        values, vectors = np.linalg.eigh((regressors * heights) @ regressors.T)
        # A direction that the sample lacks belongs to few rows, and the band can take them all.
        values = np.where(values > 1e-9 * values[-1], values, 1e-2 * values[-1])
        before, inverse_hessian = inverse_hessian, (vectors / values) @ vectors.T
        if np.linalg.cond(np.linalg.solve(before, inverse_hessian)) < 4:
            break
    return inverse_hessian


def _refined(inverse_hessian: np.ndarray, band: Band, weights: np.ndarray) -> np.ndarray:
    """Take most of the curvature from the band, which has the influential rows a sample lacks."""
    widths = lengths(band.region.axes @ band.regressors)
    off = band.region.plane.misses(band.data) & (widths > 0)
    heights = np.divide(weights, 2 * widths, out=np.zeros(len(band)), where=off)
    curvature = (band.regressors * heights) @ band.regressors.T
    return np.linalg.inv(0.75 * curvature + 0.25 * np.linalg.inv(inverse_hessian))
