"""The design matrix that a formula's right side gives on any source."""

import re

import numpy as np
import pandas as pd
import pytest

from bbdask.data.compute import run_all
from bbdask.data.formula import needed_columns, survey
from bbdask.data.sources import table
from bbdask.errors import InputError
from bbdask.functionals.protocol import Formula
from bbdask.rounds import run_here


def design(terms, data):
    """The terms, without an intercept, and then y. A store's counts are used, as in a fit."""
    rows, formula = table(data), Formula(f"y ~ 0 + {terms}")
    names = needed_columns(formula, rows.schema)
    reader, profile = rows.reader(names), rows.profile(names)
    chunks = run_all([reader.chunk(i) for i in range(reader.count)], reader.graph)
    encoder = run_here(survey(formula, rows.schema, profile.levels if profile else {}), chunks)
    return pd.DataFrame(np.hstack(list(map(encoder, chunks))).T, columns=encoder.layout.names)


def refused(terms, data, words):
    with pytest.raises(InputError, match=re.escape(words)):
        design(terms, data)
