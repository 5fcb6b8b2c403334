"""Random rows of a model's width, to time a fit where a sample of the real rows has none."""

import numpy as np

from bbdask.functionals.protocol import Block
from bbdask.methods.passes.chunks import Chunk
from bbdask.methods.setup.problem import Problem
from bbdask.weights.tiles import KeyedWeights


def random_chunk(problem: Problem, rows: int, shape: float, *, binary: bool) -> Chunk:
    """Uniform variables, already encoded, in one `by` group. `binary` makes the last 0 or 1."""
    names = problem.layout.names
    data = np.random.default_rng(0).random((len(names), rows))
    for j, name in enumerate(names):  # a random term may also be a fixed one
        data[j] = 1.0 if name == "Intercept" else data[names.index(name)]
    if binary:
        data[-1] = data[-1].round()
    positions = np.arange(rows, dtype=np.uint64)
    subjects = None
    if problem.roles.subjects is not None:
        subjects = positions // np.uint64(8 + len(problem.layout.parts["random"]))
    units = positions if subjects is None else subjects
    block = Block(data, KeyedWeights(units, 0, shape), subjects)
    return Chunk(blocks={0: block}, members={0: slice(None)}, columns={}, positions=positions)
