import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from bbdask.data.columns import Field
from bbdask.data.formula import needed_columns, survey
from bbdask.functionals.protocol import Formula
from bbdask.rounds import answer_here, run


def field_of(series):
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Field("text", tuple(series.cat.categories))
    if series.dtype == "str":
        return Field("text")
    kinds = {"b": "boolean", "M": "time", "m": "time", "O": "other"}
    return Field(kinds.get(series.dtype.kind, "number"))


def columns_of(frame):
    def column(series):
        if field_of(series).kind == "text":  # categories differ from chunk to chunk
            return pd.Categorical(series.tolist(), categories=series.unique().tolist())
        return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array

    return {name: column(frame[name]) for name in frame}


class Surveyed:
    """A frame cut into chunks and surveyed, with every visit and answer sent through pickle."""

    def __init__(self, inputs, frame, cuts=(), known=()):
        inputs = Formula(inputs) if isinstance(inputs, str) else inputs
        schema = {name: field_of(frame[name]) for name in frame}
        self.needed = needed_columns(inputs, schema)
        edges = sorted({0, *cuts, len(frame)})
        self.chunks = [columns_of(frame[self.needed].iloc[a:b]) for a, b in pairwise(edges)]
        self.sweeps = 0
        levels = {name: frame[name].value_counts().to_dict() for name in known}
        self.encoder = pickle.loads(pickle.dumps(run(survey(inputs, schema, levels), self.answer)))
        self.parts = self.encoder.layout.parts

    def answer(self, request):
        self.sweeps += 1
        reply = answer_here(pickle.loads(pickle.dumps(request)), self.chunks)
        return pickle.loads(pickle.dumps(reply))

    def encode(self, frame):
        return self.encoder(columns_of(frame))

    def matrix(self, part="terms"):
        """Rows × variables, as formulaic has them."""
        whole = np.hstack([self.encoder(chunk) for chunk in self.chunks])
        return whole[self.encoder.layout.span(part)].T


@pytest.fixture(scope="session")
def surveyed():
    return Surveyed


@pytest.fixture(scope="session")
def schema(frame):
    return {name: field_of(frame[name]) for name in frame}


@pytest.fixture(scope="session")
def frame():
    rng, n = np.random.default_rng(0), 240
    sizes = ["small", "unused", "medium", "large"]
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 5, n),
            "age": rng.integers(18, 60, n),
            "k": rng.integers(1, 5, n),
            "flag": rng.random(n) < 0.4,
            "g": [*rng.choice(["b", "c", "d"], n - 1), "a"],
            "h": rng.choice(["u", "v"], n),
            "smoker": rng.choice(["Yes", "no"], n),
            "size": pd.Categorical(
                rng.choice(["small", "medium", "large"], n), sizes, ordered=True
            ),
            "t": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), unit="D"),
            "wait": pd.to_timedelta(rng.integers(0, 9000, n), unit="s"),
        }
    )
