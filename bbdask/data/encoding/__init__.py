"""From raw columns to what a functional works on: a design matrix, numbers or a frame."""

from bbdask.data.encoding.encoder import Encoder
from bbdask.data.encoding.inputs import needed_columns, survey

__all__ = ["Encoder", "needed_columns", "survey"]
