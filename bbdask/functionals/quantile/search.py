"""The quantile regression under the mean weights, from a sample and then bands around it."""

from functools import partial

import numpy as np

from bbdask.errors import FitError
from bbdask.functionals.linalg.scatter import Scatter, block_scatter
from bbdask.functionals.protocol import Block
from bbdask.functionals.quantile.band import (
    Band,
    Design,
    Nearest,
    Plane,
    Reach,
    band_rows,
    lengths,
    most_rows,
    too_wide,
)
from bbdask.functionals.quantile.distinct_rows import Rows, row_keys
from bbdask.functionals.quantile.simplex import Vertex
from bbdask.rounds import Program, Sweep

SAMPLE_ROWS = 2**15
MAX_SWEEPS = 40


def survey(block: Block) -> tuple[Scatter, Rows]:
    """The scatter and a sample. Few distinct rows are their own sample."""
    terms, live = len(block.data) - 1, np.flatnonzero(block.weights.mean)
    data = block.data if len(live) == len(block) else block.data.take(live, axis=1)
    capacity = min(max(SAMPLE_ROWS, 16 * terms**2), most_rows(terms))
    rows = Rows(row_keys(data), data, block.weights.mean[live], np.ones(len(live)), capacity)
    return block_scatter(block), rows.merged()


def search(design: Design, sample: Rows, start: np.ndarray) -> Program[tuple[Plane, np.ndarray]]:
    """The exact fit, and its `give`: a rough derivative of the move in the score."""
    terms = len(start)
    plane, solved = _fit_sample(design, sample, start)
    give = _give(design, plane, sample)
    if solved and not sample.bar:
        return plane, give
    noise = np.sqrt(design.level * (1 - design.level) * np.square(sample.standing()).sum())
    margin = np.sqrt(terms) + 3
    reach = Reach((margin * noise + design.least_force) * give)
    capacity, crowded = min(4 * sample.capacity, most_rows(terms)), np.inf
    for _ in range(MAX_SWEEPS):
        score, rows, nearest = yield Sweep(
            partial(_visit, design, plane, reach, capacity), "band search"
        )
        band = Band.of(design, plane, reach, rows, nearest.distance)
        weights = rows.standing()[band.order]
        vertex, inside = band.solve(weights, score, 0.6)
        if inside and not rows.bar:
            return _plane(_through(band, plane, vertex), sample), _sharper(
                give, band, plane, weights
            )
        if inside:
            # The band was sampled. Its solution is much closer, so a narrower one will do.
            plane = _plane(_through(band, plane, vertex), sample)
            error = margin * np.sqrt(terms / capacity)
            share = rows.weights.sum() / weights.sum()
            reach = Reach(reach.axes * min(0.5, max(error, 0.3 * share)))
            if weights.sum() > 0.7 * crowded:  # ties, which no narrowing sheds
                distinct = (rows.standing() / rows.weights).sum()
                if capacity == most_rows(terms) or distinct > 1.2 * most_rows(terms):
                    raise too_wide(terms)
                capacity = most_rows(terms)
            crowded = weights.sum()
        elif np.isfinite(band.clear):
            move = reach.beyond(vertex, band.clear)
            if vertex.optimal:
                plane = Plane(plane.coefficients + move / 1.6 @ design.turn, plane.scale)
            reach, crowded = band.wider(move[None]), np.inf
        elif rows.bar and capacity < most_rows(terms):
            capacity = min(4 * capacity, most_rows(terms))
        else:
            break
    raise FitError(
        "the quantile regression did not converge; look for terms that are nearly collinear, "
        "or sampling weights that differ by many orders of magnitude"
    )


def _visit(
    design: Design, plane: Plane, reach: Reach, capacity: int, block: Block
) -> tuple[np.ndarray, Rows, Nearest]:
    weights = block.weights.mean
    places, nearest = band_rows(design, plane, reach, block.data, weights > 0)
    data = block.data.take(places, axis=1)
    rows = Rows(row_keys(data), data, weights[places], design.lengths(data), capacity)
    pulls = weights * design.slopes(plane.untied(block.data))
    return design.total(block.data, pulls), rows.merged(), nearest


def _plane(coefficients: np.ndarray, sample: Rows) -> Plane:
    """The plane with its scale: a low quantile, which neither outliers nor ties upset."""
    for data in sample.data[:, :: 1 + len(sample) // 1024], sample.data:
        sizes = np.abs(Plane(coefficients).residuals(data))
        rounding = 1e-14 * (np.abs(coefficients) @ np.abs(data[:-1])).mean()
        if len(sizes := np.sort(sizes[sizes > rounding])):
            return Plane(coefficients, float(sizes[len(sizes) // 4]))
    return Plane(coefficients, float(np.abs(sample.data[-1]).max()) or 1.0)


def _through(band: Band, plane: Plane, vertex: Vertex) -> np.ndarray:
    """The coefficients at a vertex, from the rows as given, so that whole numbers stay whole."""
    if (vertex.basis < 0).any():
        return plane.coefficients + vertex.move @ band.design.turn
    rows = band.data[:, vertex.basis]
    rows = rows[:, np.lexsort(rows)]
    coefficients = np.linalg.solve(rows[:-1].T, rows[-1])
    return coefficients + np.linalg.solve(rows[:-1].T, Plane(coefficients).residuals(rows)) + 0.0


def _fit_sample(design: Design, sample: Rows, start: np.ndarray) -> tuple[Plane, bool]:
    terms = len(start)
    if len(sample) > 2048 + 256 * terms:
        start = _fit_sample(design, sample.thinned(len(sample) // 8), start)[0].coefficients
        share = 3 * (np.sqrt(terms) + 2) * np.sqrt(2 * terms / len(sample))
    else:
        share = 1.0
    plane = _plane(start, sample)
    for _ in range(4):
        band = Band.of(design, plane, Reach(np.eye(terms)), sample, np.inf)
        weights = sample.standing()[band.order]
        score = band.regressors @ (weights * design.slopes(band.residuals))
        guess = band.distances[int(min(share, 1) * len(band))]
        vertex, solved = band.solve(weights, score, guess)
        before, plane = plane, _plane(_through(band, plane, vertex), sample)
        # From a start that outliers have dragged far off, the tie-breaking noise was too coarse.
        if plane.scale > 0.01 * before.scale:
            break
    return plane, solved


def _give(design: Design, plane: Plane, sample: Rows) -> np.ndarray:
    """The inverse of Σw·f(0 | x)·zzᵀ, roughly. It only sizes bands, which are then checked.

    Each row's bandwidth follows the last estimate, so that groups of very different spread
    each get their own. A Cauchy kernel leaves no group without curvature.
    """
    terms = len(design.turn)
    sample = sample.thinned(2048 + 128 * terms)
    residuals, give = plane.residuals(sample.data), np.eye(terms)
    regressors = design.regressors(sample.data)
    off = np.flatnonzero(plane.misses(sample.data) & (lengths(regressors) > 0))
    if not len(off):
        return give * plane.scale / design.weight
    residuals, regressors, weights = residuals[off], regressors[:, off], sample.standing()[off]
    rank = min(len(off) // 2, 4 * terms + int(0.2 * min(design.level, 1 - design.level) * len(off)))
    for _ in range(6):
        widths = lengths(give @ regressors)
        widths *= np.partition(np.abs(residuals) / widths, rank)[rank]
        heights = weights / (np.pi * widths * (1 + np.square(residuals / widths)))
        values, vectors = np.linalg.eigh((regressors * heights) @ regressors.T)
        # A direction that the sample lacks belongs to few rows, and the band can take them all.
        values = np.where(values > 1e-9 * values[-1], values, 1e-2 * values[-1])
        before, give = give, (vectors / values) @ vectors.T
        if np.linalg.cond(np.linalg.solve(before, give)) < 4:
            break
    return give


def _sharper(give: np.ndarray, band: Band, plane: Plane, weights: np.ndarray) -> np.ndarray:
    """Take most of the curvature from the band, which has the influential rows a sample lacks."""
    widths = lengths(band.reach.axes @ band.regressors)
    off = plane.misses(band.data) & (widths > 0)
    heights = np.divide(weights, 2 * widths, out=np.zeros(len(band)), where=off)
    curvature = (band.regressors * heights) @ band.regressors.T
    return np.linalg.inv(0.75 * curvature + 0.25 * np.linalg.inv(give))
