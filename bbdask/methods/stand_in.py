"""Random rows of a model's width, to time a fit where a sample of the real rows has none."""

import numpy as np

from bbdask.functionals.protocol import Block
from bbdask.methods.view import Chunk, View
from bbdask.weights.tiles import KeyedWeights


def random_chunk(view: View, rows: int, shape: float, *, binary: bool) -> Chunk:
    """Uniform variables, already encoded, in one `by` group. `binary` makes the last 0 or 1."""
    names = view.encoder.layout.names
    data = np.random.default_rng(0).random((len(names), rows))
    for j, name in enumerate(names):  # a random term may also be a fixed one
        data[j] = 1.0 if name == "Intercept" else data[names.index(name)]
    if binary:
        data[-1] = data[-1].round()
    positions = np.arange(rows, dtype=np.uint64)
    groups = None
    if view.roles.subjects is not None:
        groups = positions // np.uint64(8 + len(view.encoder.layout.parts["random"]))
    block = Block(data, KeyedWeights(positions if groups is None else groups, 0, shape), groups)
    return Chunk(blocks={0: block}, members={0: slice(None)}, columns={}, positions=positions)
