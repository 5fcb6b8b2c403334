"""Narrow floats. The float32 that a user calls 0.2 is 0.20000000298 once it is widened."""

from typing import Any

import numpy as np


def is_narrow(values: Any) -> bool:
    """Whether this is an array of float32 or float16."""
    return isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.itemsize < 8


def as_decimals(values: np.ndarray, precision: np.dtype | str) -> np.ndarray:
    """Float64 values, with the short decimal in place of each that is one rounded to `precision`.

    Short is up to 7 digits for float32, and 4 for float16. The values keep their order.
    """
    exact = decimals = values.astype(np.float64)
    digits = np.finfo(precision).precision
    with np.errstate(all="ignore"):
        leading = np.floor(np.log10(np.abs(exact)))
        for places in (digits - leading, digits - leading - 1):
            scale = 10.0 ** np.clip(places, 0, 22)  # larger powers of 10 are not exact
            rounded = np.rint(exact * scale) / scale
            decimals = np.where(rounded.astype(precision) == exact, rounded, decimals)
    return decimals
