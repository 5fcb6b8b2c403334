"""The bias of a centre that is the mean of the subsets' estimates.

Where the rows can be fitted together, the bias is known. Otherwise some subsets are fitted again
in halves: a bias that falls as 1/size is what the halves' mean exceeds the whole by.
"""

from functools import partial

import numpy as np

from bbdask.errors import option
from bbdask.methods.diagnostics.general import named, verdict, worst
from bbdask.methods.diagnostics.subsets import cure
from bbdask.methods.passes.chunks import Chunk, keyed
from bbdask.methods.passes.fits import fit_groups, fitted
from bbdask.methods.setup.problem import Problem
from bbdask.methods.subsets.checking import HALVED_SUBSETS
from bbdask.methods.subsets.finished import FinishedSubsets
from bbdask.methods.subsets.fitter import SubsetFitter, SubsetRows
from bbdask.methods.subsets.shuffled import ShuffledRows
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample
from bbdask.posterior.summaries import summarize
from bbdask.rounds import run_here
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads

# In sds of the interval. At 0.5 a 95% interval holds the truth 92% of the time, and at 1, 83%:
# halves show less than half of a bias that falls as 1/√size.
TOLERATED_BIAS = 0.5


def _center_check(problem: Problem, sample: Sample, bias: np.ndarray, cure: str) -> Check:
    """Whether the averaged centre's `bias`, groups × terms, matters beside the interval."""
    summary = summarize(sample)
    size = np.where(np.abs(bias) <= 1e-9 * np.abs(sample.estimate), 0, np.abs(bias))
    with np.errstate(all="ignore"):
        size = np.where(size == 0, 0, size / np.hypot(summary["sd"], summary["center_se"]))
    top = worst(size) or 0.0
    amount = f"up to {top:.1f} sds" if np.isfinite(top) else "more than the draws vary"
    check = verdict(
        "center",
        named(problem, sample, size > TOLERATED_BIAS),
        top if np.isfinite(top) else None,
        "doubtful",
        "The centre is the mean of the subsets' estimates, and their small size biases <terms> by "
        f"{amount}, which the interval does not include. {cure}",
        f"The centre is the mean of the subsets' estimates, and keeps their bias: {amount}.",
    )
    return check if check.terms else Check("center", "note", check.message, value=top)


def from_pooled(problem: Problem, sample: Sample, pooled: np.ndarray) -> Check:
    """The check of the centre, given the exact fit to all the rows seen."""
    cure = f"Use {option('center', 'pooled')}."
    return _center_check(problem, sample, sample.estimate - pooled, cure)


def from_halves(engine: Engine, rows: ShuffledRows, done: FinishedSubsets, sample: Sample) -> Check:
    """The check of the centre for a functional that cannot be fitted to all the rows seen."""
    subsets = done.subsets[:HALVED_SUBSETS]
    pieces = [rows.piece([subset]) for subset in subsets]
    halves = engine.map(
        partial(_mean_of_halves, done.fitter, sample.terms), pieces, rows.reader.graph
    )
    gaps = np.array(halves) - done.stack("estimate")[: len(subsets)]
    count = (~np.isnan(gaps)).sum(axis=0)
    if terms := named(done.problem, sample, (count == 0) & ~np.isnan(sample.estimate)):
        message = (
            "The centre is the mean of the subsets' estimates, and its bias is unknown, as the "
            f"function fails on half a subset. {cure(done.problem)}"
        )
        return Check("center", "doubtful", message, terms)
    with np.errstate(all="ignore"):
        mean = np.nansum(gaps, axis=0) / count
        variance = np.nansum((gaps - mean) ** 2, axis=0) / np.maximum(count - 1, 1) / count
    # The subsets that were not halved may tell otherwise.
    chance = 2 * np.sqrt(variance * (1 - len(subsets) / len(done)))
    bias = np.maximum(np.abs(mean) - chance, 0) * (1 - done.sizes[0] / done.index.grains)
    return _center_check(done.problem, sample, bias, cure(done.problem))


def _mean_of_halves(
    fitter: SubsetFitter, terms: tuple[str, ...], batches: list[list[SubsetRows]], loads: Loads
) -> np.ndarray:
    """Each half counts by its weight, so that a statistic that is linear shows no gap at all."""
    ((subset,),), problem = batches, fitter.problem
    chunk = fitter.sampled_rows(loads[0](), subset.spans, 2 * fitter.shape(subset))
    totals, weights = np.zeros((2, problem.groups.count, len(terms)))
    for parity in (0, 1):
        chunks = [_half(chunk, parity), *([fitter.rare.chunk] if fitter.rare else [])]
        try:
            fits = fitted(run_here(fit_groups(problem), chunks))
        except Exception:  # the user's function need not cope with rows that only a check gives it
            fits = {}
        for group in range(len(totals)):
            fit = fits.get(group)
            values = {} if fit is None else dict(zip(fit.terms, fit.estimate, strict=True))
            weight = sum(c.blocks[group].weights.mean.sum() for c in chunks if group in c.blocks)
            totals[group] += weight * np.array([values.get(term, np.nan) for term in terms])
            weights[group] += weight
    with np.errstate(invalid="ignore"):
        return totals / weights


def _half(chunk: Chunk, parity: int) -> Chunk:
    """The units whose position, or hashed id, is even or odd."""
    blocks = {}
    for group, block in chunk.blocks.items():
        rows = np.flatnonzero(keyed(block).units % np.uint64(2) == parity)
        if len(rows):
            blocks[group] = block.take(rows)
    return Chunk(blocks=blocks, members={}, columns={}, positions=chunk.positions[:0])
