"""What a functional's inputs need from a table, and the passes that learn it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns, Schema
from bbdask.data.formula.design import Variable, build_encoder
from bbdask.data.formula.effects import AbsorbedFactor, AbsorbingEncoder, LevelIds, split_at_bars
from bbdask.data.formula.encoder import MAX_CATEGORIES, Encoder, FrameEncoder
from bbdask.data.formula.expressions import Expression
from bbdask.data.formula.levels import MAX_TERMS, Distinct, LevelCodes, in_order, too_many_levels
from bbdask.data.formula.margins import with_margins
from bbdask.data.formula.nodes import Call, Lookup, Node, Unfitted, columns_read, errors_in
from bbdask.data.formula.parsing import ParsedFormula, Product, parse
from bbdask.data.formula.spelling import find_column
from bbdask.data.formula.summaries import Values
from bbdask.data.formula.transforms import in_same_sweeps
from bbdask.data.formula.values import occurring
from bbdask.errors import InputError, InputTypeError, listing, unknown_column
from bbdask.functionals.protocol import Formula, Frame, Inputs, Layout, Numbers, Several
from bbdask.rounds import Program, Sweep, run_here

Counts: TypeAlias = Mapping[str, Mapping[Any, int]]
# Under this name a survey's chunk may say how many observations each row stands for.
ROW_COUNTS = "\0counts"


def needed_columns(inputs: Inputs, schema: Schema) -> list[str]:
    """The columns that the inputs read. It refuses all that can be refused without data.

    Examples
    --------
    >>> from bbdask.data.columns import Field
    >>> schema = {name: Field("number") for name in "xyz"}
    >>> needed_columns(Formula("log(y) ~ center(x)"), schema)
    ['x', 'y']
    """
    if isinstance(inputs, Frame):
        return _frame_columns(inputs, schema)
    assert not isinstance(inputs, Several)
    nodes = _model(inputs, schema).nodes
    return list(dict.fromkeys(name for node in nodes for name in columns_read(node)))


def absorbs(inputs: Inputs) -> bool:
    if isinstance(inputs, Several):
        return any(map(absorbs, inputs.members.values()))
    return isinstance(inputs, Formula) and len(split_at_bars(inputs.text)) > 1


def factor_columns(inputs: Inputs, schema: Schema) -> list[str]:
    """The columns whose values a formula takes as levels."""
    model = parse(inputs, schema) if isinstance(inputs, Formula) else ParsedFormula((), {})
    nodes = [one.node for one in model.expressions if one.contrasts is not None]
    nodes += [node for factor in model.absorbed for node in factor.nodes]
    return [node.name for node in nodes if isinstance(node, Lookup)]


def circular_factors(inputs: Inputs, schema: Schema) -> list[str]:
    """The factors on a formula's right side that are its outcome, or a recoding of it.

    Sharing a column is not enough: a change may be regressed on its baseline, and one part of
    a date or a text on another.

    Examples
    --------
    >>> from bbdask.data.columns import Field
    >>> schema = {name: Field("number") for name in "xy"}
    >>> circular_factors(Formula("log(y) ~ x + x:y"), schema)
    ['y']
    >>> circular_factors(Formula("I(y - x) ~ x"), schema)
    []
    """
    if not isinstance(inputs, Formula):
        return []
    model = parse(inputs, schema)
    ((place, _),) = model.parts["outcome"][0].factors
    outcome = model.expressions[place]
    read = columns_read(outcome.node)
    is_number = len(read) == 1 and schema[read[0]].kind in ("number", "boolean")

    def repeats(factor: Expression) -> bool:
        is_whole = is_number or isinstance(outcome.node, Lookup) or isinstance(factor.node, Lookup)
        return factor.label == outcome.label or (is_whole and columns_read(factor.node) == read)

    return [one.label for at, one in enumerate(model.expressions) if at != place and repeats(one)]


def survey(inputs: Inputs, schema: Schema, levels: Counts) -> Program[Encoder]:
    """Learn levels and the state of transforms from the whole table, and give the encoder.

    Sweeps visit chunks without missing values. `levels` holds, for some columns, the count of
    every value in those rows; what depends on one such column alone needs no sweep.

    Examples
    --------
    >>> from bbdask.data.columns import Field
    >>> schema = {"y": Field("number"), "g": Field("text")}
    >>> chunk = {"y": np.array([3.0, 5.0]), "g": pd.Categorical(["b", "a"])}
    >>> encoder = run_here(survey(Formula("y ~ g"), schema, {}), [chunk])
    >>> encoder.layout.names
    ('Intercept', 'g[T.b]', 'y')
    >>> encoder(chunk).tolist()
    [[1.0, 1.0], [1.0, 0.0], [3.0, 5.0]]
    """
    surveyor = _Surveyor(schema, levels)
    if isinstance(inputs, Frame):
        return (yield from surveyor.frame(_frame_columns(inputs, schema)))
    assert not isinstance(inputs, Several)
    model = _model(inputs, schema)
    programs = [*map(surveyor.variable, model.expressions), *map(surveyor.absorbed, model.absorbed)]
    found, count = (yield from in_same_sweeps(programs)), len(model.expressions)
    design = build_encoder(found[:count], model)
    if model.margins:
        return with_margins(design, model)
    return AbsorbingEncoder.of(design, tuple(found[count:])) if model.absorbed else design


def _column(name: Any, schema: Schema) -> str:
    if not isinstance(name, str):
        raise InputTypeError(f"a column is named by a string, not {name!r}")
    if (found := find_column(name, schema)) is None:
        raise unknown_column(name, schema)
    return found


def _frame_columns(inputs: Frame, schema: Schema) -> list[str]:
    named = schema if inputs.columns is None else inputs.columns
    if not named:
        raise InputError("no column is named; name at least one")
    return list(dict.fromkeys(_column(name, schema) for name in named))


def _model(inputs: Numbers | Formula, schema: Schema) -> ParsedFormula:
    if isinstance(inputs, Formula):
        return parse(inputs, schema)
    numeric = [name for name, field in schema.items() if field.kind in ("number", "boolean")]
    names = [_column(name, schema) for name in inputs.columns] or numeric
    if not names:
        raise InputError(
            f"none of the columns {listing(schema)} holds numbers; name or convert one"
        )
    for name in names:
        if schema[name].kind in ("time", "other"):
            raise InputError(
                f"column {name!r} does not hold numbers; convert it first, a time to days or "
                "seconds, say"
            )
    expressions = tuple(Expression(name, Lookup(name, schema[name])) for name in names)
    terms = tuple(Product(((at, False),)) for at in range(len(names)))
    return ParsedFormula(expressions, {"terms": terms})


@dataclass(frozen=True)
class _Surveyor:
    """Programs that find levels and transforms' state, from known `counts` where they suffice."""

    schema: Schema
    counts: Counts

    def frame(self, names: list[str]) -> Program[Encoder]:
        schema = {name: self.schema[name] for name in names}
        texts = [Lookup(name, field) for name, field in schema.items() if field.kind == "text"]
        found = yield from in_same_sweeps(
            self._run_on(text.name, text, _distinct(_categories)) for text in texts
        )
        categories = {
            text.name: LevelCodes(in_order(values, text.field.levels))
            for text, values in zip(texts, found, strict=True)
            if len(values) <= MAX_CATEGORIES
        }
        return FrameEncoder(Layout(), schema, categories)

    def variable(self, expression: Expression) -> Program[Variable]:
        label, node = expression.label, expression.node
        if not isinstance(node, Lookup):
            with errors_in(label):
                node = yield from self._fitted(label, node)
        if expression.contrasts is None:
            variable = Variable(label, node)
            is_text = isinstance(node, Lookup) and node.field.kind == "text"
            if is_text and (known := self._counted(node)):
                variable(known)  # refuses text other than yes and no before any pass
            return variable
        values = yield from self._run_on(label, node, _distinct(partial(_factor_levels, label)))
        if len(values) > MAX_TERMS:
            raise too_many_levels(label, values, f"more than {MAX_TERMS:,}")
        if expression.exhaustive and (unlisted := set(values) - set(expression.order or ())):
            raise InputError(
                f"cannot use {label!r}: the data also has {listing(in_order(unlisted, None))}; "
                "list every level"
            )
        return Variable(label, node, LevelCodes(in_order(values, expression.order)))

    def absorbed(self, factor: AbsorbedFactor) -> Program[tuple[AbsorbedFactor, LevelIds]]:
        with errors_in(factor.label):
            nodes = yield from in_same_sweeps(self._fitted(factor.label, n) for n in factor.nodes)
        factor = replace(factor, nodes=tuple(nodes))
        return factor, (yield from factor.find_levels())

    def _fitted(self, label: str, node: Node) -> Program[Node]:
        """The node with the state of every transform learnt, inner ones first."""
        if isinstance(node, Unfitted):
            argument = yield from self._fitted(label, node.argument)
            prepared = replace(node, argument=argument)
            function = yield from self._run_on(label, prepared, node.transform.learn())
            return Call(function, (argument,))
        if not isinstance(node, Call):
            return node
        children = (*node.arguments, *node.options.values())
        fitted = yield from in_same_sweeps(self._fitted(label, child) for child in children)
        count = len(node.arguments)
        options = dict(zip(node.options, fitted[count:], strict=True))
        return replace(node, arguments=tuple(fitted[:count]), options=options)

    def _run_on(self, label: str, node: Node, program: Program[Any]) -> Program[Any]:
        """Run a program over the node's values: over known counts if it can, else the chunks."""
        if known := self._counted(node):
            return run_here(program, [_values_of(label, node, known)])
        (result,) = yield from in_same_sweeps([program], partial(_values_of, label, node))
        return result

    def _counted(self, node: Node) -> Columns | None:
        name, *others = columns_read(node)
        counts = {value: count for value, count in self.counts.get(name, {}).items() if count}
        if others or not counts:
            return None
        values = pd.Series(list(counts))
        column = pd.Categorical(values) if self.schema[name].kind == "text" else values.to_numpy()
        return {name: column, ROW_COUNTS: np.fromiter(counts.values(), np.int64)}


def _values_of(label: str, node: Node, columns: Columns) -> Values:
    with errors_in(label), np.errstate(all="ignore"):
        return Values(node(columns), columns.get(ROW_COUNTS))


def _distinct(visit: Callable[[Values], Distinct]) -> Program[tuple[Any, ...]]:
    seen = yield Sweep(visit)
    return seen.values


def _categories(column: Values) -> Distinct:
    return Distinct.of(MAX_CATEGORIES, occurring(column.values))


def _factor_levels(label: str, column: Values) -> Distinct:
    if column.values.dtype.kind == "f" and not np.isfinite(column.values).all():
        raise InputError(f"term {label!r} is not finite in some rows; remove or recode them")
    values = occurring(column.values)
    if len(values) > MAX_TERMS:  # one chunk is proof enough, so the pass ends here
        raise too_many_levels(label, values, f"at least {len(values):,}")
    return Distinct.of(MAX_TERMS, values)
