"""The runs whose checkpoints are kept in `format-N.zip`, each written by a release of that format.

For a new format: python -m tests.runtime.checkpoint.stored tests/runtime/checkpoint/format-N.zip
"""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import dask
import numpy as np

import bbdask as bb

# NumPy's functions stand in for a user's, as they have the same digest under every Python.
FUNCTIONALS = {
    "Mean": bb.Mean("x", "y"),
    "Variance": bb.Variance("y"),
    "Covariance": bb.Covariance("x", "y"),
    "Correlation": bb.Correlation("x", "y"),
    "Ratio": bb.Ratio("x", "y"),
    "Quantile": bb.Quantile("y", [0.25, 0.5]),
    "Linear": bb.Linear("y ~ x"),
    "IV": bb.IV("y ~ [x ~ z]"),
    "Logistic": bb.Logistic("hit ~ x"),
    "Poisson": bb.Poisson("z ~ x"),
    "Mixed": bb.Mixed("y ~ x", groups="id"),
    "QuantileRegression": bb.QuantileRegression("y ~ x"),
    "Moments": bb.Moments(np.square, np.sqrt, columns=["y"]),
    "MEstimator": bb.MEstimator(np.subtract, 0, columns=["y"]),
    "Statistic": bb.Statistic(np.vdot, columns=["y"]),
}
RUNS = {
    f"{name}-{method}": (functional, method, options)
    for name, functional in FUNCTIONALS.items()
    for method, options in [("lossless", {}), ("blbb", {"subset_size": 40})]
} | {
    "Linear-sdbb": (FUNCTIONALS["Linear"], "sdbb", {"subset_size": 100}),
    "Linear-groups": (FUNCTIONALS["Linear"], "lossless", {"by": "hit", "weights": "z"}),
    "Linear-asymptotic": (FUNCTIONALS["Linear"], "asymptotic", {"cluster": "id"}),
    "Linear-ans": (FUNCTIONALS["Linear"], "asymptotic", {"subset_size": 100}),
    "Linear-wide": (bb.Linear("y ~ x + C(id)"), "lossless", {"draws": 40}),
}
# What format 1 did not know.
SINCE_2 = {
    "Total": (bb.Total("y"), "lossless", {"strata": "hit", "where": "x > 5"}),
    "AUC": (bb.AUC("hit", "x", "z"), "lossless", {}),
    "MarginalEffects": (bb.MarginalEffects(FUNCTIONALS["Logistic"]), "lossless", {}),
    "several": ({name: FUNCTIONALS[name] for name in ("Ratio", "Quantile")}, "lossless", {}),
    "Linear-absorbed": (bb.Linear("y ~ x | id"), "lossless", {"cluster": "id"}),
    "Linear-bucketed": (FUNCTIONALS["Linear"], "bucketed", {"buckets": 16}),
}
RUNS |= SINCE_2


def stored_run(name, **more):
    row = np.arange(400)
    x, z, noise = row * 37 % 101, row * 37 % 101 // 9 + row % 5 + 1, row * 53 % 89
    y = x + noise + row // 5 * 29 % 31 + row * 7919 % 997 / 1024
    rows = {"x": x, "y": y, "z": z, "id": row // 5, "hit": x + 2 * noise > 130}
    functional, method, options = RUNS[name]
    with warnings.catch_warnings(action="ignore", category=bb.BBDaskWarning):
        table = bb.table(rows, chunk_rows=100)
        return getattr(bb, method)(functional, table, seed=0, **{"draws": 4} | options | more)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="sync"):
        for name in RUNS:
            stored_run(name, checkpoint=Path(folder, name))
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", folder)
