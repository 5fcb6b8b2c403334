"""The Bayesian bootstrap for data too large for memory."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `bbdask --help` does not wait for Dask and Numba.
_HOMES = {
    "BBDaskError": "errors",
    "BBDaskWarning": "errors",
    "Table": "data.table",
    "table": "data.sources",
    "shuffle": "data.store.shuffle",
    "Mean": "functionals.moments.summaries",
    "Variance": "functionals.moments.summaries",
    "Covariance": "functionals.moments.summaries",
    "Correlation": "functionals.moments.summaries",
    "Ratio": "functionals.moments.summaries",
    "Linear": "functionals.linear.least_squares",
    "IV": "functionals.linear.instrumental",
    "Logistic": "functionals.glm.regressions",
    "Poisson": "functionals.glm.regressions",
    "MEstimator": "functionals.custom.m_estimator",
    "Mixed": "functionals.mixed.model",
    "Quantile": "functionals.quantile.quantiles",
    "QuantileRegression": "functionals.quantile.regression",
    "Moments": "functionals.custom.functions",
    "Statistic": "functionals.custom.functions",
    "DirichletProcess": "methods.prior",
    "lossless": "methods.lossless",
    "blbb": "methods.subsets",
    "sdbb": "methods.subsets",
    "asymptotic": "methods.asymptotic",
    "bootstrap": "methods.bootstrap",
    "plan": "methods.plan",
    "Posterior": "posterior.result",
    "load": "posterior.files",
    "slurm": "runtime.slurm.launch",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bbdask' has no attribute {name!r}")
    return getattr(import_module(f"bbdask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
