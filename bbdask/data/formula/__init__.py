"""From raw columns to what a functional works on: a design matrix, numbers or a frame."""

from bbdask.data.formula.encoder import Encoder
from bbdask.data.formula.inputs import circular_factors, needed_columns, survey

__all__ = ["Encoder", "circular_factors", "needed_columns", "survey"]
