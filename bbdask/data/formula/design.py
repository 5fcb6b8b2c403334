"""The plan that fills a design matrix, once levels and states are known."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from bbdask.data.columns import Columns, row_count, take
from bbdask.data.formula.copying import ONES, copy_columns, is_plain
from bbdask.data.formula.encoder import Encoder
from bbdask.data.formula.expressions import Expression
from bbdask.data.formula.levels import MAX_TERMS, LevelCodes, too_many_levels
from bbdask.data.formula.nodes import Call, Lookup, Node, columns_read, errors_in, is_basis
from bbdask.data.formula.parsing import ParsedFormula
from bbdask.data.formula.spelling import written
from bbdask.data.formula.values import as_number, require_finite
from bbdask.errors import InputError, listing, message_of
from bbdask.functionals.protocol import Layout

# Factors are held as codes from so many regressors, if those are so many times a row's entries.
MIN_CODED_TERMS, MIN_CODED_SAVING = 32, 4
_GIVEN = ("outcome", "offset")


@dataclass(frozen=True)
class Variable:
    """A factor that is ready to evaluate: to codes if it has `levels`, else to numbers."""

    label: str
    node: Node
    levels: LevelCodes | None = None

    def __call__(self, columns: Columns) -> np.ndarray:
        name = self.node.name if isinstance(self.node, Lookup) else None
        if name is not None and self.levels is None:
            column = columns.get(name)
            if type(column) is np.ndarray and column.dtype.kind in "fiub":
                return column  # widened and checked as it is written out
        with errors_in(self.label):
            values = self.node(columns)
            if self.levels is not None:
                return self.levels.codes(values)
            return as_number(values, self.label if name is None else written(name))


@dataclass(frozen=True)
class Numeric:
    """A numeric factor's columns, from the `first` on."""

    variable: int
    width: int = 1
    first: int = 0

    def columns(self, values: np.ndarray) -> np.ndarray:
        return values[None] if values.ndim == 1 else values[self.first :]


@dataclass(frozen=True)
class ContrastCoded:
    """A categorical factor whose levels stand for rows of a matrix."""

    variable: int
    width: int
    contrasts: Contrasts
    levels: LevelCodes
    reduced: bool

    def __reduce__(self) -> tuple[Any, ...]:  # without the matrix, which grows as levels²
        return ContrastCoded, (self.variable, self.width, self.contrasts, self.levels, self.reduced)

    @cached_property
    def matrix(self) -> np.ndarray:
        coding = self.contrasts.get_coding_matrix(list(self.levels.values), self.reduced)
        return np.ascontiguousarray(np.asarray(coding, np.float64).T)

    def columns(self, codes: np.ndarray) -> np.ndarray:
        return self.matrix.take(codes, axis=1)


@dataclass(frozen=True)
class Dummies:
    """A categorical factor with a 0/1 column for each level but the `reference`, if any."""

    variable: int
    width: int
    reference: int | None

    def locate(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Each row's column and entry. A reference row writes a 0, so no rows need picking out."""
        if self.reference is None:
            return codes, None
        return np.maximum(codes - (codes >= self.reference), 0), codes != self.reference


Coding: TypeAlias = Numeric | ContrastCoded | Dummies


@dataclass(frozen=True)
class TermBlock:
    """The adjacent variables of one product of factors, the first factor varying fastest."""

    start: int
    stop: int
    codings: tuple[Coding, ...]
    scale: float

    def plain_column(self, values: Sequence[np.ndarray], rows: int) -> np.ndarray | None:
        """What the span is a mere copy of, if anything."""
        if self.scale != 1 or len(self.codings) > 1:
            return None
        if not self.codings:
            return ONES
        column = values[self.codings[0].variable]
        return column if type(self.codings[0]) is Numeric and is_plain(column, rows) else None

    def fill(self, out: np.ndarray, values: Sequence[np.ndarray]) -> bool:
        """Write the span's variables, and tell whether all are finite."""
        block, rows = out[self.start : self.stop], out.shape[1]
        if len(self.codings) == 1 and self.scale == 1 and not isinstance(self.codings[0], Dummies):
            columns = self.codings[0].columns(values[self.codings[0].variable])
            block[:] = columns
            return columns.dtype.kind != "f" or bool(np.isfinite(block).all())

        if any(isinstance(coding, Dummies) for coding in self.codings):
            block[:] = 0
        finite = True
        for places, entries in self.entries(values):
            finite &= bool(np.isfinite(entries).all())
            if isinstance(places, int):
                block[places] = entries
            else:
                block.reshape(-1)[places * rows + np.arange(rows)] = entries
        return finite

    @property
    def entry_count(self) -> int:
        return math.prod(each.width for each in self.codings if not isinstance(each, Dummies))

    def entries(self, values: Sequence[np.ndarray]) -> Iterator[tuple[Any, Any]]:
        """For each of the entries that a row can have: its variable in the span, and its value.

        Either is an array, or one number for all rows.
        """
        entry: Any = np.float64(self.scale)
        places: Any = 0
        stride, dense = 1, []
        for coding in self.codings:
            if isinstance(coding, Dummies):
                column, present = coding.locate(values[coding.variable])
                places = places + column * stride
                entry = entry if present is None else entry * present
            else:
                columns = coding.columns(values[coding.variable])
                dense.append([(stride * k, column) for k, column in enumerate(columns)])
            stride *= coding.width
        for choice in product(*dense):
            first = sum(offset for offset, _ in choice)
            yield places + first, math.prod((column for _, column in choice), start=entry)


@dataclass(frozen=True, eq=False)
class DesignEncoder(Encoder):
    variables: tuple[Variable, ...]
    #: One past the layout's is an offset, to be taken off the outcome.
    spans: tuple[TermBlock, ...]

    def __call__(self, columns: Columns) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = [variable(columns) for variable in self.variables]
            rows = row_count(columns)
            out, plain = np.empty((self.spans[-1].stop, rows)), {}
            for span in self.spans:
                if (column := span.plain_column(values, rows)) is not None:
                    plain[span.start] = column
            copied = plain if copy_columns(out, plain) else {}
            for span in self.spans:
                if span.start not in copied and not span.fill(out, values):
                    raise self._not_finite(span, out, values)
        return _less_offset(out, self.layout.width)

    def outcome(self, columns: Columns) -> np.ndarray:
        (span,) = (each for each in self.spans if each.stop == len(self.layout.names))
        with np.errstate(all="ignore"):
            return np.asarray(self.variables[span.codings[0].variable](columns), np.float64)

    def coded(self) -> Encoder:
        regressors = self.layout.regressors
        entries = sum(span.entry_count for span in self.spans if span.start < regressors)
        if regressors < max(MIN_CODED_TERMS, MIN_CODED_SAVING * entries):
            return self
        return CodedEncoder(replace(self.layout, entries=entries), self.variables, self.spans)

    @property
    def factor_columns(self) -> list[str]:
        nodes = (variable.node for variable in self.variables if variable.levels is not None)
        return [name for node in nodes for name in columns_read(node)]

    def factors(self, columns: Columns) -> dict[str, tuple[np.ndarray, tuple[Any, ...]]]:
        with np.errstate(all="ignore"):
            return {
                variable.label: (variable(columns), variable.levels.values)
                for variable in self.variables
                if variable.levels is not None
            }

    def _not_finite(self, span: TermBlock, out: np.ndarray, values: list[np.ndarray]) -> InputError:
        block = out[span.start : span.stop]
        bad = ~np.isfinite(block)
        names = (*self.layout.names, "offset")
        label, example = names[span.start + bad.any(axis=1).argmax()], block[bad][0]
        for coding in span.codings:
            variable, found = self.variables[coding.variable], values[coding.variable]
            if isinstance(variable.node, Lookup):
                require_finite(found, variable.node.name)
            elif not np.isfinite(found).all():
                label, example = variable.label, found[~np.isfinite(found)][0]
        return InputError(
            f"term {label!r} comes out as {example} in some rows, as after the log of 0 or of a "
            "negative number, a division by 0 or an overflow; remove those rows or change the term"
        )


class CodedEncoder(DesignEncoder):
    """Gives the data of a coded layout."""

    def __call__(self, columns: Columns) -> np.ndarray:
        count, regressors = self.layout.entries, self.layout.regressors
        shift, entry = 2 * count - regressors, 0
        out = np.empty((self.spans[-1].stop + shift, row_count(columns)))
        with np.errstate(all="ignore"):
            values = [variable(columns) for variable in self.variables]
            for span in self.spans:
                if span.start >= regressors:
                    replace(span, start=span.start + shift, stop=span.stop + shift).fill(
                        out, values
                    )
                    continue
                for places, entries in span.entries(values):
                    out[entry], out[count + entry] = span.start + places, entries
                    entry += 1
        if not (finite := np.isfinite(out[count:]).all(axis=0)).all():
            super().__call__(take(columns, np.flatnonzero(~finite)[:1]))  # which names the cause
        return _less_offset(out, self.layout.width)


def _less_offset(data: np.ndarray, width: int) -> np.ndarray:
    if len(data) > width:
        data[width - 1] -= data[width]
    return data[:width]


def build_encoder(variables: Sequence[Variable], model: ParsedFormula) -> DesignEncoder:
    """Lay the products out and name their variables, as formulaic does."""
    parts = model.parts
    wanted = dict.fromkeys(key for part in parts.values() for one in part for key in one.factors)
    coded = {key: _coding(variables[key[0]], model.expressions[key[0]], *key) for key in wanted}
    if "outcome" in parts:
        _check_width(variables, model, {key: len(names) for key, (_, names) in coded.items()})
    spans: list[TermBlock] = []
    layout = {}
    for part, products in parts.items():
        names: list[str] = []
        for one in products:
            choices = product(*(coded[key][1] for key in reversed(one.factors)))
            fresh = [":".join(reversed(choice)) if choice else "Intercept" for choice in choices]
            if fresh:
                start = spans[-1].stop if spans else 0
                codings = tuple(coded[key][0] for key in one.factors)
                spans.append(TermBlock(start, start + len(fresh), codings, one.scale))
                names += fresh
        layout[part] = tuple(names)
    if list(layout)[-1] == "offset":
        del layout["offset"]
    if "outcome" in parts:
        _check_names(layout)
    return DesignEncoder(Layout(layout), tuple(variables), tuple(spans))


def _coding(
    variable: Variable, expression: Expression, index: int, reduced: bool
) -> tuple[Coding, list[str]]:
    """A factor's coding, and the names of its columns."""
    label, contrasts = variable.label, expression.contrasts
    if is_basis(expression.node):
        assert isinstance(variable.node, Call)
        with errors_in(label):
            fields = variable.node.function.fields[reduced:]  # type: ignore[attr-defined]
        return Numeric(index, len(fields), int(reduced)), [f"{label}[{field}]" for field in fields]
    if contrasts is None or variable.levels is None:
        return Numeric(index), [label]

    levels = list(variable.levels.values)
    with errors_in(label):
        if isinstance(contrasts, CustomContrasts):
            matrix = contrasts.contrasts
            if matrix.ndim != 2 or len(matrix) != len(levels):
                raise InputError(f"the contrasts need a row for each of {listing(levels)}")
        try:
            fields = contrasts.get_coding_column_names(levels, reduced)
        except ValueError as error:
            raise InputError(
                f"the reference level does not occur in the data, which has {listing(levels)}"
            ) from error
        coding: Coding
        if not reduced and not isinstance(contrasts, CustomContrasts):
            coding = Dummies(index, len(fields), None)
        elif isinstance(contrasts, TreatmentContrasts) or not fields:
            (reference,) = set(levels) - set(fields)
            coding = Dummies(index, len(fields), levels.index(reference))
        else:
            coding = ContrastCoded(index, len(fields), contrasts, variable.levels, reduced)
            if not np.isfinite(coding.matrix).all():
                raise InputError("its contrasts are not finite; use the default ones")
    form = contrasts.get_factor_format(levels, reduced)
    return coding, [form.format(name=label, field=field) for field in fields]


def _check_width(
    variables: Sequence[Variable], model: ParsedFormula, widths: Mapping[tuple[int, bool], int]
) -> None:
    products = [one for name, part in model.parts.items() if name not in _GIVEN for one in part]
    sizes = [math.prod(widths[key] for key in one.factors) for one in products]
    if sum(sizes) <= MAX_TERMS:
        return
    widest = [variables[index] for index, _ in products[int(np.argmax(sizes))].factors]
    if len(widest) == 1 and (levels := widest[0].levels) and max(sizes) > MAX_TERMS / 2:
        error = too_many_levels(widest[0].label, levels.values, f"{len(levels.values):,}")
        raise InputError(f"the formula has {sum(sizes):,} terms; {message_of(error).marked}")
    raise InputError(
        f"the formula has {sum(sizes):,} terms, {max(sizes):,} of them from "
        f"{':'.join(variable.label for variable in widest) or 'Intercept'!r}, and a model may "
        f"have at most {MAX_TERMS:,}; merge levels or leave terms out"
    )


def _check_names(layout: Mapping[str, tuple[str, ...]]) -> None:
    estimated = layout["terms"] + layout.get("endogenous", ())
    if not estimated:
        raise InputError("the formula leaves nothing to estimate; add a term")
    if len(set(estimated)) < len(estimated):
        twice = next(name for name in estimated if estimated.count(name) > 1)
        raise InputError(f"two terms are both named {twice!r}; rename a column or a level")
