"""What every encoder offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns
from bbdask.functionals.protocol import Layout


@dataclass(frozen=True, eq=False)
class Encoder(ABC):
    """Turns rows into a block's data. A row's result does not depend on the rows beside it.

    It is immutable, so threads can share it, and it pickles small.
    """

    layout: Layout

    @abstractmethod
    def __call__(self, columns: Columns) -> np.ndarray | pd.DataFrame:
        """A new float64 array in C order, variables × rows; for `Frame` inputs, a DataFrame."""

    def factors(self, columns: Columns) -> dict[str, tuple[np.ndarray, tuple[Any, ...]]]:
        """For each categorical factor of a formula, each row's code, and all of its levels."""
        return {}
