"""Sample rows, and ways to read a table back, for the tests of sources and stores."""

import numpy as np
import pandas as pd
import pytest

from bbdask.data.columns import concatenate
from bbdask.data.compute import run_all
from bbdask.data.convert import to_numpy


def sample(rows=60, seed=0):
    """A column of every kind, most with missing values."""
    rng = np.random.default_rng(seed)
    place = np.arange(rows)
    return pd.DataFrame(
        {
            "place": place,
            "x": np.where(place % 7 == 3, np.nan, rng.normal(size=rows)),
            "big": pd.array([None if i % 5 == 1 else 2**63 - 1 - i for i in range(rows)], "Int64"),
            "flag": pd.array([None if i % 6 == 2 else i % 4 == 0 for i in range(rows)], "boolean"),
            "city": [[None, "Zürich", "", "Oslo"][i] for i in rng.integers(0, 4, rows)],
            "size": pd.Categorical(rng.choice(["S", "L"], rows), categories=["S", "M", "L"]),
            "when": pd.Series(place * 1_000_000_007, dtype="M8[ns]").mask(place % 9 == 4),
        }
    )


def plain(columns):
    """Python values, with None for whatever is missing, so that comparisons are exact."""
    found = {}
    for name, column in columns.items():
        column = column.array if isinstance(column, pd.Series) else column
        found[name] = [None if pd.isna(value) else value for value in pd.Series(column).tolist()]
    return found


def read_columns(table, columns=None):
    reader = table.reader(columns or table.columns)
    return concatenate(run_all([reader.chunk(i) for i in range(reader.count)], reader.graph))


def read(table, columns=None):
    return plain(read_columns(table, columns))


def assert_holds(table, frame):
    """The table has the frame's rows, by chunk, by span and by column."""
    assert sorted(table.columns) == sorted(frame.columns)
    assert read(table) == plain(frame)
    rows = len(frame)
    assert len(table) == rows
    reader = table.reader(table.columns)
    spans = [(rows // 2, rows - 1), (1, rows // 3), (5, 5), (2, 3)]
    wanted = np.concatenate([np.arange(*span) for span in spans])
    [found] = run_all([reader.spans(spans)], reader.graph)
    assert plain(found) == plain(frame.iloc[wanted])
    name = table.columns[-1]
    np.testing.assert_array_equal(table[name].compute(), to_numpy(read_columns(table)[name]))


def never_compute(*_, **__):
    pytest.fail("something was computed")
