"""Point estimates straight from Parquet, as a skilled user would get them: the price to beat."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import duckdb
import numpy as np
import pyarrow.parquet as pq
from scipy import special


def read(path: str, group: int, columns: list[str]) -> np.ndarray:
    """A row of ones, and then the columns, in float64."""
    table = pq.ParquetFile(path).read_row_group(group, columns, use_threads=False)
    rows = np.empty((len(columns) + 1, len(table)))
    rows[0] = 1
    for row, column in zip(rows[1:], table.columns, strict=True):
        row[:] = column.to_numpy()
    return rows


def _groups(path: str) -> range:
    return range(pq.read_metadata(path).num_row_groups)


def _gram(path: str, columns: list[str], group: int) -> np.ndarray:
    rows = read(path, group, columns)
    return rows @ rows.T


def linear(path: str, columns: list[str], threads: int = 1) -> np.ndarray:
    """The normal equations in one pass. The last column is the outcome."""
    with ThreadPoolExecutor(threads) as pool:
        gram = sum(pool.map(partial(_gram, path, columns), _groups(path)))
    return np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])


def logistic(path: str, columns: list[str]) -> np.ndarray:
    """Newton's method from 0, which reads the file for each step."""
    beta = np.zeros(len(columns))
    while True:
        score, hessian = 0.0, 0.0
        for group in _groups(path):
            rows = read(path, group, columns)
            x, mean = rows[:-1], special.expit(beta @ rows[:-1])
            score, hessian = score + x @ (rows[-1] - mean), hessian + x * (mean * (1 - mean)) @ x.T
        step = np.linalg.solve(hessian, score)
        beta += step
        if np.abs(step).max() < 1e-6:
            return beta


def ratio_by_arm(path: str) -> np.ndarray:
    """By arm, clicks / views and its sd by the delta method over users, in DuckDB."""
    query = """
        SELECT sum(a), sum(b), sum(a * a), sum(a * b), sum(b * b)
        FROM (SELECT arm, sum(clicks) a, sum(views) b FROM read_parquet(?) GROUP BY arm, "user")
        GROUP BY arm ORDER BY arm
    """
    with duckdb.connect(config={"threads": 1}) as database:
        a, b, aa, ab, bb = np.array(database.execute(query, [path]).fetchall(), float).T
    return np.array([a / b, np.sqrt(aa - 2 * a / b * ab + (a / b) ** 2 * bb) / b])
