"""`bbdask.report`, and the object that it returns."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, Literal

from bbdask.errors import InputError, InputTypeError
from bbdask.posterior.report import layouts
from bbdask.posterior.report.grid import Grid, grid_of
from bbdask.posterior.result import Posterior
from bbdask.posterior.summaries import check_choice, tail_of

MAX_DIGITS = 20


class Report:
    """A table of posteriors, as `bbdask.report` returns it. It shows itself in a notebook."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def to_text(self) -> str:
        """Aligned columns, for a terminal or a log."""
        return layouts.as_text(self._grid)

    def to_markdown(self) -> str:
        """A pipe table, as GitHub, Jupyter and Pandoc read it, and a paragraph of notes."""
        return layouts.as_markdown(self._grid)

    def to_html(self) -> str:
        """A `div` of the class `bbdask-report`, with a table and a paragraph of notes."""
        return layouts.as_html(self._grid)

    def to_latex(self) -> str:
        """A `tabular` and a paragraph of notes, to go in a `table`. It needs booktabs."""
        return layouts.as_latex(self._grid)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def report(
    posteriors: Posterior | Iterable[Posterior] | Mapping[Any, Posterior],
    *,
    terms: str | Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    spread: Literal["sd", "interval"] = "sd",
    level: float | None = None,
    digits: int | None = None,
) -> Report:
    """A table for a paper: a row for each term, and a column for each posterior.

    Beneath each mean is √(sd² + center_se²), which is the sd where the centre is exact, or else
    the interval of `Posterior.summary`. Notes name any checks that are doubtful.

    Parameters
    ----------
    posteriors : Posterior, or a list or dict of them
        A dict's keys head the columns. Otherwise they are numbered.
    terms : list of str, optional
        The terms to show, in this order. By default all, as they first occur.
    labels : dict, optional
        From a term to the text that is shown in its place.
    spread : {"sd", "interval"}
        What goes beneath the mean.
    level : float, default 0.95
        With ``spread="interval"``, the probability inside.
    digits : int, optional
        The decimals of every number. By default, each goes to the second digit of its sd.

    Returns
    -------
    Report
        It prints as text, and has `to_text`, `to_markdown`, `to_html` and `to_latex`.

    Examples
    --------
    >>> import bbdask as bb
    >>> post = bb.asymptotic(bb.Mean("x"), {"x": range(1001)}, seed=0)
    >>> bb.report({"All": post}, labels={"x": "Score"})
                         All
    ------------------------
    Score              500.0
                       (9.1)
    ------------------------
    Observations       1,001
    Method        asymptotic
    Draws              1,000
    ------------------------
    Posterior means, with standard deviations in parentheses.
    """
    check_choice("spread", spread, ("sd", "interval"))
    if spread == "interval":
        level = 0.95 if level is None else level
        tail_of(level)
    elif level is not None:
        raise InputError("level is that of the intervals, so it needs spread='interval'")
    if not isinstance(labels, Mapping | None):
        raise InputTypeError(f"labels must be a dict from terms to their text, not {labels!r}")
    if isinstance(digits, bool) or not (digits is None or isinstance(digits, Integral)):
        raise InputTypeError(f"digits must be a whole number, not {digits!r}")
    if digits is not None and not 0 <= digits <= MAX_DIGITS:
        raise InputError(f"digits must be from 0 to {MAX_DIGITS}, not {digits}")
    return Report(grid_of(_columns(posteriors), _terms(terms), labels or {}, level, digits))


def _columns(posteriors: Any) -> list[tuple[str, Posterior]]:
    if isinstance(posteriors, Mapping):
        columns = [(str(heading), each) for heading, each in posteriors.items()]
    else:
        several = posteriors if isinstance(posteriors, Iterable) else [posteriors]
        columns = [(f"({number})", each) for number, each in enumerate(several, 1)]
    if not columns:
        raise InputError("there are no posteriors to report; give at least one")
    for _, each in columns:
        if not isinstance(each, Posterior):
            raise InputTypeError(
                f"a report is of posteriors, not of {type(each).__name__}; give what a method or "
                "bb.load returns, or a list or dict of such"
            )
    return columns


def _terms(terms: Any) -> list[str] | None:
    if terms is None:
        return None
    if isinstance(terms, Mapping) or not isinstance(terms, Iterable):
        raise InputTypeError(f"terms must be a list, not {terms!r}; labels= renames terms")
    if not (chosen := [terms] if isinstance(terms, str) else list(terms)):
        raise InputError("terms is empty; name at least one, or leave it out")
    return chosen
