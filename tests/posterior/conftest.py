"""Posteriors built from known numbers, so that no method is under test here."""

import numpy as np
import pytest

from bbdask.posterior.diagnostics import Check, Diagnostics
from bbdask.posterior.record import Run, Sample, Step
from bbdask.posterior.result import Posterior


def build(roots, estimate=0.0, *, terms=None, run=(), checks=(), **fields):
    """`roots` is (draws,), (draws, terms) or (draws, groups, terms)."""
    roots = np.asarray(roots, dtype=float)
    roots = roots if roots.ndim == 3 else roots.reshape(len(roots), 1, -1)
    for name, value in {"estimate": estimate, **fields}.items():
        if name in ("estimate", "center_ratio", "normal_sd"):
            fields[name] = np.full(roots.shape[1:], value, dtype=float)
    terms = terms or tuple(f"t{place}" for place in range(roots.shape[-1]))
    facts = {
        "method": "lossless",
        "model": "Mean()",
        "seed": 1,
        "n": 12345,
        "n_dropped": 67,
        "sample_coverage": 1.0,
        "elapsed": 0.5,
        "options": {"draws": len(roots)},
    }
    sample = Sample(terms=terms, roots=roots, **fields)
    return Posterior(sample, Run(**facts | dict(run)), Diagnostics(checks))


@pytest.fixture
def make():
    return build


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal


@pytest.fixture
def stopped_early():
    """BLBB by two groups, ended after four subsets. Its numbers need no random generator."""
    roots = np.sin(np.arange(120 * 4) ** 2.0).round(3).reshape(120, 2, 2)
    estimate = np.array([[10.0, 200.0], [11.0, 300.0]])
    steps = [Step(elapsed=0.1, coverage=0.0, draws=0)] + [
        Step(
            elapsed=0.5 * done,
            coverage=done / 20,
            draws=30 * done,
            estimate=estimate + (4 - done),
            center_ratio=np.full((2, 2), np.sqrt(20 / done - 1)),
        )
        for done in (1, 2, 3, 4)
    ]
    return build(
        roots,
        estimate,
        terms=("Intercept", "größe[T.$]"),
        by="arm",
        groups=("a", "b"),
        center_ratio=2.0,
        subset_sizes=np.array([51, 50, 50, 50]),
        subset_estimates=estimate + roots[:4],
        checks=[
            Check("agreement", "ok", "the subsets agree", value=0.4),
            Check("leverage", "doubtful", "a few rows carry the variance", ("Intercept",), np.inf),
            Check("normality", "note", "asymptotic would serve"),
            Check("order", "skipped", "the store is shuffled"),
        ],
        run={
            "method": "blbb",
            "seed": 2**64 - 1,
            "sample_coverage": 0.2,
            "options": {"draws": 30, "subsets": 4, "subset_size": 50, "by": "arm"},
            "reason": "the budget ran out",
            "steps": tuple(steps),
        },
    )
