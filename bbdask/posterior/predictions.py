"""`Posterior.predict`: a regression's sample put through its linear predictor and its link."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bbdask.errors import InputError
from bbdask.posterior.derived import carry
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import PREDICT, DesignAt, Run, Sample

_MEANS: dict[str, Any] = {"identity": np.asarray, "logit": expit, "log": np.exp}


def predict(
    frame: Any, sample: Sample, run: Run, design_at: DesignAt | None
) -> tuple[Sample, Run, list[Check]]:
    """The sample and run of the predicted means, and the doubts about them."""
    if run.applied:
        raise InputError(
            f"predict needs a regression's coefficients, and these draws have been through "
            f"{run.applied[-1]}; call predict on the fit itself, and apply afterwards"
        )
    if run.design is None or design_at is None:
        raise InputError(
            f"predict needs a regression's formula, and this posterior of {run.model} has none: "
            "either that is no regression, or it is one of several drawn jointly, or its file was "
            "saved without the formula's state, by an earlier bbdask; run the regression alone"
        )
    if "unavailable" in run.design:
        raise InputError(f"cannot predict: {run.design['unavailable']}")
    x, offset = design_at(run.design, sample.terms, frame)
    means = partial(_means, _MEANS[run.design["link"]], x, offset)
    values, estimate = means(sample.estimate + sample.roots), means(sample.estimate[None])[0]
    labels = _row_names(frame, len(offset)), sample.by, sample.groups
    return carry(means, sample, replace(run, design=None), labels, values, estimate, PREDICT)


@np.errstate(all="ignore")
def _means(mean: Any, x: np.ndarray, offset: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """From draws × groups × terms, draws × groups × rows; NaN for a failed draw or an overflow."""
    eta = coefficients.reshape(-1, len(x)) @ x
    eta += offset
    values = mean(eta).reshape(*coefficients.shape[:2], -1)
    values[np.isinf(values) | np.isnan(coefficients).any(axis=2, keepdims=True)] = np.nan
    return values


def _row_names(frame: Any, count: int) -> tuple[str, ...]:
    labels = frame.index if isinstance(frame, pd.DataFrame | pd.Series) else ()
    names = [", ".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in labels]
    return tuple(names if len(set(names)) == count else map(str, range(count)))
