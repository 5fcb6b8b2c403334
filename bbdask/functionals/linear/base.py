"""What `Linear` and `IV` share: the way from any layout of the data to its scatter."""

from abc import abstractmethod

import numpy as np

from bbdask.functionals import checks
from bbdask.functionals.absorbed.least_squares import fit_absorbed
from bbdask.functionals.linalg.least_squares import LeastSquaresFit
from bbdask.functionals.linalg.scatter import Scatter, block_scatter
from bbdask.functionals.linear.coded import fit_coded
from bbdask.functionals.protocol import Fit, Formula, Functional, Layout, Link
from bbdask.rounds import Program, Sweep


class LeastSquares(Functional):
    takes_codes = True
    has_instruments = False
    inputs: Formula
    link: Link = "identity"

    def __init__(self, formula: str, *, offset: str | None = None) -> None:
        self.formula = checks.text(formula, "formula")
        self.offset = checks.optional_text(offset, "offset")
        self.inputs = Formula(formula, self.has_instruments, offset=offset, cannot_absorb="")

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        if layout.levels:
            return (yield from fit_absorbed(layout, self.solve))
        if layout.entries:
            return (yield from fit_coded(layout, self.solve))
        return self.solve(layout, (yield Sweep(block_scatter, "scatter")))

    @abstractmethod
    def solve(self, layout: Layout, scatter: Scatter) -> LeastSquaresFit:
        """The fit of plain variables with this scatter."""
