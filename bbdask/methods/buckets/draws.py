"""Draws from buckets and kept rows. Their cost does not depend on the table's length."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.functionals.protocol import NEIGHBOURS, Block, BucketNoise, Summands
from bbdask.methods.buckets.hashing import Buckets
from bbdask.methods.buckets.reduced import Reduced
from bbdask.methods.passes.chunks import Chunk, encode_atoms, keyed
from bbdask.methods.passes.sweeper import Sweeper
from bbdask.methods.passes.whole import WholeTable, atom_runs, prior_pieces
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.specification import PRIOR
from bbdask.rounds import run_here, together
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece

DRAWS_PER_TASK = 512


def from_kept_rows(
    engine: Engine, problem: Problem, buckets: Buckets, groups: Mapping[int, Reduced], draws: range
) -> dict[int, np.ndarray]:
    """A smooth fit's roots, by group. The table is not read."""
    runs = atom_runs(problem.spec.prior, draws, DRAWS_PER_TASK)
    work = partial(_solve, problem, buckets, groups)
    request = "bucket draws", draws.start, draws.stop, groups
    parts = engine.fold(work, list(map(Piece, runs)), {}, "drawing", request=request)
    return {group: np.concatenate(roots) for group, roots in parts.items()}


def _solve(
    problem: Problem, buckets: Buckets, groups: Mapping[int, Reduced], draws: range, _: Loads
) -> dict[int, list[np.ndarray]]:
    atoms, found = {}, {}
    if problem.spec.prior is not None:
        atoms = encode_atoms(problem, problem.spec.key(PRIOR), draws).blocks
    for group, noise in _noise(buckets, groups, draws).items():
        blocks = groups[group].blocks + ([atoms[group]] if group in atoms else [])
        found[group] = [run_here(groups[group].summands.roots(np.array(draws), noise), blocks)]
    return found


def from_table(
    rows: Sweeper[WholeTable], buckets: Buckets, groups: Mapping[int, Reduced], draws: range
) -> dict[int, Any]:
    """A lumpy fit's roots or its `FitError`, by group. Sweeps fetch the rows near the fit."""
    problem, noises = rows.context.problem, _noise(buckets, groups, draws)
    for run in atom_runs(problem.spec.prior, draws) if problem.spec.prior is not None else ():
        atoms = encode_atoms(problem, problem.spec.key(PRIOR), run).blocks
        for group in atoms.keys() & groups.keys():
            sums = _atom_sums(groups[group].summands, atoms[group], np.array(run))
            noises[group].values[np.array(run) - noises[group].first] += sums
    programs = {
        (group, "roots"): groups[group].summands.roots(np.array(draws), noise)
        for group, noise in noises.items()
    }
    rows = replace(rows, pieces=[*rows.pieces, *prior_pieces(problem.spec.prior, draws)])
    found = rows.run(together(programs, partial(_in_buckets, buckets)), "drawing", save=True)
    return {group: roots for (group, _), roots in found.items()}


def _atom_sums(summands: Summands, atoms: Block, draws: np.ndarray) -> np.ndarray:
    values = summands.of(atoms)[0]
    return atoms.weights.perturb(lambda rows: values[:, rows], len(values), draws, np.float64)


def _in_buckets(buckets: Buckets, chunk: Chunk) -> dict[int, Block]:
    return {group: buckets.reweighted(block) for group, block in chunk.blocks.items()}


def _noise(buckets: Buckets, groups: Mapping[int, Reduced], draws: range) -> dict[int, BucketNoise]:
    """All groups share the buckets' weights, which makes their draws joint."""
    first = draws.start // NEIGHBOURS * NEIGHBOURS
    numbers = np.arange(first, -(-draws.stop // NEIGHBOURS) * NEIGHBOURS)
    sizes = np.hstack([np.abs(own.sums).max(axis=1) for own in groups.values()])
    sizes = np.where(sizes > 0, sizes, 1.0)[:, None]

    def scaled(rows: slice) -> np.ndarray:
        return np.vstack([own.sums[:, rows] for own in groups.values()]) / sizes

    precision = next(iter(groups.values())).summands.precision
    values = buckets.weights.perturb(scaled, len(sizes), numbers, precision) * sizes.T
    return {
        group: BucketNoise(part + own.bias, first, own.total)
        for (group, own), part in zip(groups.items(), _columns(values, groups), strict=True)
    }


def _columns(values: np.ndarray, groups: Mapping[int, Reduced]) -> list[np.ndarray]:
    return np.hsplit(values, np.cumsum([own.summands.width for own in groups.values()])[:-1])


def stand_in_error(buckets: Buckets, reduced: Reduced) -> Any:
    """By term, in sds, how far a few draws move when half of the stand-ins stand for them all."""
    if (every := reduced.stand_ins) is None or reduced.influences is None or len(every) < 2:
        return 0.0
    # Rows come in the table's order, so this takes half of every stretch of it.
    half = every.take(np.arange(0, len(every), 2))
    weights = keyed(half)
    half = replace(half, weights=replace(weights, scale=2 * weights.mean))
    draws = range(NEIGHBOURS)
    noise = _noise(buckets, {0: reduced}, draws)[0]
    one, other = (
        run_here(reduced.summands.roots(np.array(draws), noise), own.blocks)
        for own in (reduced, replace(reduced, stand_ins=half))
    )
    solved = np.isfinite(one + other).all(axis=1)
    gaps, sizes = (np.linalg.norm(values[solved], axis=0) for values in (one - other, one))
    return np.divide(gaps, sizes, out=np.zeros(len(gaps)), where=sizes > 0)
