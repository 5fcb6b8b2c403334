"""The other ways to get the same answer, each written as a skilled user would."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import linalg, stats


def design(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    x = np.column_stack([np.ones(len(frame)), frame.drop(columns="y")])
    return np.ascontiguousarray(x), frame["y"].to_numpy()


def weighted_fit(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = x.T * weights
    return np.linalg.solve(weighted @ x, weighted @ y)


def symmetric_fit(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Half the multiplications of `weighted_fit`, by BLAS's symmetric product."""
    root = np.sqrt(weights)
    scaled = x * root[:, None]
    return linalg.solve(
        scaled.T @ scaled, scaled.T @ (y * root), assume_a="pos", check_finite=False
    )


def numpy_loop(x: np.ndarray, y: np.ndarray, draws: int, fit=weighted_fit) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.array([fit(x, y, rng.standard_exponential(len(y))) for _ in range(draws)])


def numpy_blbb(x: np.ndarray, y: np.ndarray, size: int, subsets: int, draws: int) -> np.ndarray:
    """The rows are taken to be shuffled already, as the store's are."""
    rng, sds = np.random.default_rng(0), []
    for start in range(0, subsets * size, size):
        xs, ys = x[start : start + size], y[start : start + size]
        centre = weighted_fit(xs, ys, np.ones(size))
        weights = (rng.standard_gamma(len(y) / size, size) for _ in range(draws))
        sds.append(np.std([weighted_fit(xs, ys, w) - centre for w in weights], axis=0))
    return np.mean(sds, axis=0)


def numpy_sdbb(x: np.ndarray, y: np.ndarray, size: int, draws: int) -> np.ndarray:
    rng, roots = np.random.default_rng(0), []
    for _ in range(draws):
        rows = rng.choice(len(y), size, replace=False, shuffle=False)
        xs, ys = x.take(rows, axis=0), y.take(rows)
        weights = rng.standard_gamma(len(y) / size, size)
        roots.append(weighted_fit(xs, ys, weights) - np.linalg.solve(xs.T @ xs, xs.T @ ys))
    return np.std(roots, axis=0)


def statsmodels_linear(x: np.ndarray, y: np.ndarray, draws: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    weights = (rng.standard_exponential(len(y)) for _ in range(draws))
    return np.array([sm.WLS(y, x, weights=w).fit().params for w in weights])


def statsmodels_logistic(x: np.ndarray, y: np.ndarray, draws: int, start: np.ndarray) -> np.ndarray:
    """Each refit starts from the unweighted fit."""
    rng, family = np.random.default_rng(0), sm.families.Binomial()
    models = (
        sm.GLM(y, x, family, var_weights=rng.standard_exponential(len(y))) for _ in range(draws)
    )
    return np.array([model.fit(start_params=start).params for model in models])


def statsmodels_quantile(x: np.ndarray, y: np.ndarray, q: float, draws: int) -> np.ndarray:
    """QuantReg takes no weights, but scaling a row by its weight has the same effect."""
    rng = np.random.default_rng(0)
    weights = (rng.standard_exponential(len(y)) for _ in range(draws))
    return np.array([sm.QuantReg(y * w, x * w[:, None]).fit(q=q).params for w in weights])


def means(values: np.ndarray) -> dict:
    """By name, functions that bootstrap the mean with a given number of draws."""
    import bayesian_bootstrap
    import bbstat
    from foostrap import foostrap

    def numpy_mean(draws: int) -> list:
        rng, weights = np.random.default_rng(0), np.empty(len(values))
        return [
            rng.standard_exponential(out=weights) @ values / weights.sum() for _ in range(draws)
        ]

    return {
        "scipy.stats.bootstrap": lambda draws: stats.bootstrap(
            (values,), np.mean, n_resamples=draws, batch=4, method="percentile", rng=0
        ),
        "foostrap": lambda draws: foostrap(
            values, statistic="mean", boot_samples=draws, ci_method="percentile", parallel=False
        ),
        "bbstat": lambda draws: bbstat.bootstrap(values, "mean", n_boot=draws, blocksize=4),
        "bayesian-bootstrap": lambda draws: bayesian_bootstrap.mean(values, draws),
        "NumPy loop": numpy_mean,
    }
