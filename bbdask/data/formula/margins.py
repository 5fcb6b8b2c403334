"""For marginal effects: what a design's terms become as one column moves, or is set to a level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import TreatmentContrasts

from bbdask.data.columns import Columns, Field, row_count
from bbdask.data.formula.design import DesignEncoder, Dummies, TermBlock, Variable
from bbdask.data.formula.encoder import Encoder
from bbdask.data.formula.nodes import Lookup, columns_read, errors_in
from bbdask.data.formula.parsing import ParsedFormula
from bbdask.data.formula.slopes import NoSlopeError, slope_of
from bbdask.data.formula.values import upcast
from bbdask.errors import InputError
from bbdask.functionals.protocol import Margin


@dataclass(frozen=True, eq=False)
class _Change:
    """A span's terms with some variables swapped, and where in the data they are to be added."""

    span: TermBlock
    #: By variable: its values, or what gives them from the columns once `fixed` is put in.
    swapped: Mapping[int, Variable | np.ndarray]
    fixed: Columns
    #: For each of the span's terms, its row of the data; −1 if it is 0 whatever the row.
    rows: np.ndarray

    def add_to(self, out: np.ndarray, columns: Columns, plain: Sequence[np.ndarray]) -> None:
        values, count = list(plain), out.shape[1]
        for at, new in self.swapped.items():
            if isinstance(new, Variable):
                fixed = {name: value.repeat(count) for name, value in self.fixed.items()}
                new = np.atleast_1d(new(columns | fixed))
            values[at] = new
        for places, entries in self.span.entries(values):
            rows = self.rows[places]
            out[(rows.item(),) if rows.size == 1 else (rows, np.arange(count))] += entries


@dataclass(frozen=True, eq=False)
class MarginEncoder(Encoder):
    """Puts the part "margins" before a design's variables. `Margin` says what it holds."""

    design: DesignEncoder
    changes: tuple[_Change, ...]

    def __call__(self, columns: Columns) -> np.ndarray:
        own, names = self.design(columns), self.layout.parts["margins"]
        out = np.zeros((self.layout.width, row_count(columns)))
        with np.errstate(all="ignore"):
            plain = [variable(columns) for variable in self.design.variables]
            for change in self.changes:
                change.add_to(out, columns, plain)
        if not (finite := np.isfinite(out[: len(names)]).all(axis=1)).all():
            raise InputError(
                f"{names[finite.argmin()]} is not finite in some rows, so there is no average "
                "effect; remove those rows or change the term"
            )
        out[len(names) :] = own  # which also covers what went to row −1
        return out

    def outcome(self, columns: Columns) -> np.ndarray:
        return self.design.outcome(columns)

    def factors(self, columns: Columns) -> dict[str, tuple[np.ndarray, tuple[Any, ...]]]:
        return self.design.factors(columns)

    @property
    def factor_columns(self) -> list[str]:
        return self.design.factor_columns


def with_margins(design: DesignEncoder, model: ParsedFormula) -> MarginEncoder:
    """The encoder for the columns in `model.margins`, or an error for one that has no effect."""
    builder = _MarginBuilder(design, model)
    margins = tuple(builder.margin(*column) for column in model.margins.items())
    parts = {"margins": tuple(builder.names), **design.layout.parts}
    layout = replace(design.layout, parts=parts, margins=margins)
    return MarginEncoder(layout, design, tuple(builder.changes))


class _MarginBuilder:
    """Gathers the changes, and a name for each row of the data that they fill."""

    def __init__(self, design: DesignEncoder, model: ParsedFormula) -> None:
        self.variables, self.expressions = design.variables, model.expressions
        self.terms = (*design.layout.parts["terms"], "offset")
        count = len(self.terms) - 1
        self.spans = [span for span in design.spans if span.start < count]
        if "offset" in model.parts:  # it counts as one more term
            span = design.spans[-2 if "offset" in design.layout.parts else -1]
            self.spans.append(replace(span, start=count, stop=count + 1))
        self.names: list[str] = []
        self.changes: list[_Change] = []

    def margin(self, column: str, field: Field) -> Margin:
        moved = {
            coding.variable: self.variables[coding.variable]
            for span in self.spans
            for coding in span.codings
            if column in columns_read(self.variables[coding.variable].node)
        }
        spans = [s for s in self.spans if any(each.variable in moved for each in s.codings)]
        replaced = tuple(term for span in spans for term in range(span.start, span.stop))
        levels = self._levels(column, field, moved)
        if not spans or (levels is not None and len(levels) < 2):
            raise InputError(f"column {column!r} has only one level, so it has no effect")
        if levels is None:
            self._add_slopes(column, spans, moved)
            return Margin((column,), replaced, (replaced,))
        settings = tuple(self._add_level(column, field, one, spans, moved) for one in levels)
        return Margin(tuple(f"{column}[T.{level}]" for level in levels[1:]), replaced, settings)

    def _levels(self, column: str, field: Field, moved: Mapping[int, Variable]) -> list[Any] | None:
        """The column's levels, the reference first; None unless it is a factor or a boolean."""
        for at, variable in moved.items():
            if isinstance(variable.node, Lookup) and variable.levels is not None:
                levels, contrasts = list(variable.levels.values), self.expressions[at].contrasts
                if isinstance(contrasts, TreatmentContrasts):
                    with errors_in(variable.label):
                        others = set(contrasts.get_coding_column_names(levels, True))
                    levels.sort(key=others.__contains__)
                return levels
        return [False, True] if field.kind == "boolean" else None

    def _add_slopes(
        self, column: str, spans: list[TermBlock], moved: Mapping[int, Variable]
    ) -> None:
        slopes = {at: _slope(variable, column) for at, variable in moved.items()}
        for span in spans:
            rows = len(self.names) + np.arange(span.stop - span.start)
            terms = self.terms[span.start : span.stop]
            self.names += [f"the slope of {term!r} in {column!r}" for term in terms]
            moving = (coding.variable for coding in span.codings if coding.variable in moved)
            # The product rule: each factor moves in turn.
            self.changes += [_Change(span, {at: slopes[at]}, {}, rows) for at in moving]

    def _add_level(
        self,
        column: str,
        field: Field,
        level: Any,
        spans: list[TermBlock],
        moved: Mapping[int, Variable],
    ) -> tuple[int, ...]:
        """Gives the terms that can be other than 0 at this level."""
        fixed = {column: _column_of(level, field)}
        with np.errstate(all="ignore"):
            known = {at: v(fixed) for at, v in moved.items() if columns_read(v.node) == [column]}
        setting: list[int] = []
        for span in spans:
            masks = [_possible(coding, known.get(coding.variable)) for coding in span.codings]
            live = np.flatnonzero(reduce(np.kron, reversed(masks)))
            rows = np.full(span.stop - span.start, -1)
            rows[live] = len(self.names) + np.arange(len(live))
            terms = (span.start + live).tolist()
            self.names += [f"{self.terms[term]!r} at {column} = {level}" for term in terms]
            setting += terms
            own = (coding.variable for coding in span.codings if coding.variable in moved)
            swapped = {at: known.get(at, moved[at]) for at in own}
            self.changes += [_Change(span, swapped, fixed, rows)] if terms else []
        return tuple(setting)


def _slope(variable: Variable, column: str) -> Variable:
    try:
        if variable.levels is None:
            return Variable(variable.label, slope_of(variable.node, column))
    except NoSlopeError:
        pass
    raise InputError(
        f"column {column!r} has no marginal effect, as it enters through {variable.label!r}, which "
        "jumps or has no known slope. Name only the other columns, or make that term a column of "
        "the data; for a kink, write np.maximum(x - 40, 0)"
    )


def _column_of(level: Any, field: Field) -> Any:
    """One row that holds the level, as a table would give it."""
    if field.kind == "text":
        return upcast(np.array([level], object))
    return np.array([level.asm8 if field.kind == "time" else level], field.precision)


def _possible(coding: Any, code: np.ndarray | None) -> np.ndarray:
    """Which of a factor's columns can be other than 0, given its code if that is known."""
    if code is None or not isinstance(coding, Dummies):
        return np.ones(coding.width, bool)
    column, present = coding.locate(code)
    return (np.arange(coding.width) == column) & (present is None or present)
