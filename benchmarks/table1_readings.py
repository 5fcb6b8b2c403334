"""Where our Table 1 differs from the published one: other readings of the paper, in plain NumPy.

Fits are exact. Draws about a fit are first-order, the weights times the units' influences, and
errors of the mean are measured from the full data's estimate. The first reading of each cell is
the one that table1.py runs.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import datasets
import harness
import numpy as np
import pandas as pd
from scipy import special, stats
from table1 import GAMMAS, published

# Turns a group's three rows into two contrasts and a scaled mean, which V leaves uncorrelated.
ROTATION = np.array([[1, -1, 0], [1, 1, -2], [1, 1, 1]]) / np.sqrt([[2], [6], [3]])
# Summary, method, γ, reading, error.
Cell = tuple[str, str, float, str, float]


class Fit(NamedTuple):
    """`variance` is the model's; `dispersion` is Pearson's χ² / (rows - terms) at its scale."""

    estimate: np.ndarray
    influence: np.ndarray
    variance: np.ndarray
    dispersion: float


def linear(data: np.ndarray) -> Fit:
    x, y = data[:, :-1], data[:, -1]
    inverse = np.linalg.inv(x.T @ x)
    beta = inverse @ (y @ x)
    residual = y - x @ beta
    variance = inverse.diagonal() * (residual @ residual) / (len(y) - len(beta))
    return Fit(beta, x * residual[:, None] @ inverse, variance, 1.0)


def logistic(data: np.ndarray) -> Fit:
    x, y, beta = data[:, :-1], data[:, -1], np.zeros(data.shape[1] - 1)
    for _ in range(25):
        p = special.expit(logit := x @ beta)
        inverse = np.linalg.inv(x.T * (p * (1 - p)) @ x)
        beta += (step := inverse @ ((y - p) @ x))
        if np.abs(step).max() < 1e-3:
            break
    # The squares (y - p)² / (p(1 - p)), in a form that survives p rounding to 1.
    dispersion = np.exp((1 - 2 * y) * logit).sum() / (len(y) - len(beta))
    return Fit(beta, x * (y - p)[:, None] @ inverse, inverse.diagonal(), dispersion)


def mixed(data: np.ndarray, power: int = -1) -> Fit:
    """Weights rotated groups by V̂ to this power. The variance is always that of the ML fit."""
    groups, terms = len(data), data.shape[2] - 1
    contrasts, means = data[:, :2].reshape(-1, terms + 1), data[:, 2]
    within, between = contrasts.T @ contrasts, means.T @ means

    def solve(weight: float) -> tuple[np.ndarray, np.ndarray]:
        gram = within + weight * between
        inverse = np.linalg.inv(gram[:-1, :-1])
        return np.append(-inverse @ gram[:-1, -1], 1), inverse

    ratio = 1.0
    for _ in range(6):
        to_residual, inverse = solve(1 / ratio)
        noise = to_residual @ within @ to_residual / (2 * groups)
        ratio = max(1.0, to_residual @ between @ to_residual / groups / noise)
    variance = noise * inverse.diagonal()
    to_residual, inverse = solve(ratio**power)
    scores = np.einsum("gj,gjt->gt", data @ to_residual * [1, 1, ratio**power], data[..., :-1])
    return Fit(-to_residual[:-1], scores @ inverse, variance, 3 * groups / (3 * groups - terms))


def table_of(model: str, seed: int, n: int) -> np.ndarray:
    """Columns for the intercept, the predictors and the outcome."""
    frame = datasets.paper(model, seed, n)[1].drop(columns="id", errors="ignore")
    return np.ascontiguousarray(np.column_stack([np.ones(len(frame)), frame]))


class Study:
    """One data set, its full posterior, and the errors of approximations to it."""

    def __init__(self, fit: Callable[..., Fit], data: np.ndarray, seed: int, draws: int) -> None:
        self.fit, self.data, self.n, self.draws = fit, data, len(data), draws
        self.rng, self.full = np.random.default_rng([seed, 1]), fit(data)
        self.sd = self.roots(self.full, draws).std(axis=0, ddof=1)

    def roots(self, fit: Fit, draws: int) -> np.ndarray:
        size = len(fit.influence)
        weights = self.rng.standard_gamma(self.n / size, (draws, size))
        return weights / weights.mean(axis=1, keepdims=True) @ fit.influence

    def partition(self, size: int) -> list[Fit]:
        parts = np.array_split(self.rng.permutation(self.n), -(-self.n // size))
        return [self.fit(self.data[part]) for part in parts]

    def uniform(self, size: int) -> Iterator[Fit]:
        for _ in range(self.draws):
            yield self.fit(self.data[self.rng.choice(self.n, size, replace=False)])

    def two_runs(self, size: int) -> Iterator[Fit]:
        for _ in range(self.draws):
            shifts = np.sort(self.rng.integers(self.n - size + 1, size=2))
            rows = np.arange(size) + np.repeat(shifts, [size // 2, size - size // 2])
            yield self.fit(self.data[(rows + self.rng.integers(self.n)) % self.n])

    def sd_error(self, sd: np.ndarray) -> float:
        return np.abs(sd / self.sd - 1).mean()

    def mean_error(self, estimates: list[np.ndarray]) -> float:
        return np.abs(np.mean(estimates, axis=0) - self.full.estimate).mean()

    def ans(self, fits: list[Fit]) -> dict[str, float]:
        variances = np.array([fit.variance for fit in fits]) / len(fits)
        scaled = variances * [[fit.dispersion] for fit in fits]
        return {
            "mean of sds": self.sd_error(np.sqrt(variances).mean(axis=0)),
            "mean of variances": self.sd_error(np.sqrt(variances.mean(axis=0))),
            "estimated dispersion": self.sd_error(np.sqrt(scaled).mean(axis=0)),
        }


def regression_cells(model: str, seed: int, n: int, draws: int) -> Iterator[Cell]:
    study = Study(linear if model == "linear" else logistic, table_of(model, seed, n), seed, draws)
    for gamma in GAMMAS:
        size = int(n**gamma)
        for reading, error in study.ans(study.partition(size)).items():
            yield "sd", "ans", gamma, reading, error
        if model == "logistic":
            for reading, subsets in (("two runs", study.two_runs), ("uniform", study.uniform)):
                estimates = [fit.estimate for fit in subsets(size)]
                yield "mean", "sdbb", gamma, reading, study.mean_error(estimates)


def mixed_cells(seed: int, n: int, draws: int) -> Iterator[Cell]:
    ours = table_of("mixed", seed, n).reshape(n, 3, -1)
    rng, literal = np.random.default_rng([seed, 2]), ours.copy()
    occasions = stats.skewnorm(2, loc=-0.71).rvs(3, random_state=rng)
    literal[..., -1] = ours[..., :-1].sum(axis=2) + occasions + rng.standard_t(3, (n, 1))
    # The fit, the groups, and how many of the n^γ units of a subset make a group.
    readings = {
        "n groups": (mixed, ours, 1),
        "n rows": (mixed, ours[: n // 3], 1),
        "b rows": (mixed, ours, 3),
        "literal indices": (mixed, literal, 1),
        "V as printed": (partial(mixed, power=1), ours, 1),
    }
    for reading, (fit, data, units) in readings.items():
        study = Study(fit, ROTATION @ data, seed, draws)
        yield "sd", "an", 1.0, reading, study.sd_error(np.sqrt(study.full.variance))
        for gamma in GAMMAS:
            size = int(study.n**gamma / units)
            fits = study.partition(size)
            sd = np.mean([study.roots(one, 100).std(axis=0, ddof=1) for one in fits], axis=0)
            yield "sd", "blbb", gamma, reading, study.sd_error(sd)
            yield "mean", "blbb", gamma, reading, study.mean_error([one.estimate for one in fits])
            ans = study.ans(fits)
            yield "sd", "ans", gamma, reading, ans["mean of sds"]
            yield "sd", "ans", gamma, f"{reading}, with dispersion", ans["estimated dispersion"]
            if gamma == GAMMAS[0]:
                roots = np.vstack([study.roots(one, 1) for one in study.uniform(size)])
                yield "sd", "sdbb", gamma, reading, study.sd_error(roots.std(axis=0, ddof=1))


def main() -> None:
    count = {"type": int, "default": 20, "help": "data sets for each model"}
    args = harness.arguments(__doc__, datasets=count)
    sets, n, draws = (1, 6000, 10) if args.quick else (args.datasets, 10_000, 1000)
    models = {model: partial(regression_cells, model) for model in ("linear", "logistic")}
    with harness.one_core():
        found = [
            (model, *cell)
            for model, cells in (models | {"mixed": mixed_cells}).items()
            for seed in range(sets)
            for cell in cells(seed, n, draws)
        ]
    keys = ["model", "summary", "method", "gamma"]
    errors = pd.DataFrame(found, columns=[*keys, "reading", "error"])
    by_cell = errors.groupby([*keys, "reading"], sort=False)["error"]
    table = by_cell.agg(error="mean", se="sem", datasets="size").reset_index()
    table["published"] = [published(*key) for key in table[keys].itertuples(index=False)]
    harness.save(args, "table1_readings", table.sort_values(keys).to_dict("records"))


if __name__ == "__main__":
    main()
