"""What a functional's inputs need from a table, and the passes that learn it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns, Schema
from bbdask.data.formula.design import Variable, build_encoder
from bbdask.data.formula.encoder import Encoder
from bbdask.data.formula.expressions import Expression
from bbdask.data.formula.frames import MAX_CATEGORIES, FrameEncoder, category_type
from bbdask.data.formula.levels import MAX_TERMS, Levels, Seen, in_order, too_many_levels
from bbdask.data.formula.lockstep import together
from bbdask.data.formula.nodes import Call, Node, Pending, Read, blame, columns_read
from bbdask.data.formula.parsing import Model, Product, parse
from bbdask.data.formula.spelling import find_column
from bbdask.data.formula.summaries import Sample
from bbdask.data.formula.values import occurring
from bbdask.errors import InputError, InputTypeError, listing, unknown_column
from bbdask.functionals.protocol import Formula, Frame, Inputs, Layout, Numbers
from bbdask.rounds import Program, Sweep, run_here

Counts: TypeAlias = Mapping[str, Mapping[Any, int]]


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
    expressions = _model(inputs, schema).expressions
    return list(dict.fromkeys(name for one in expressions for name in columns_read(one.node)))


def factor_columns(inputs: Inputs, schema: Schema) -> list[str]:
    """The columns whose values a formula takes as levels."""
    expressions = parse(inputs, schema).expressions if isinstance(inputs, Formula) else ()
    nodes = [one.node for one in expressions if one.contrasts is not None]
    return [node.name for node in nodes if isinstance(node, Read)]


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
        is_whole = is_number or isinstance(outcome.node, Read) or isinstance(factor.node, Read)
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
    model = _model(inputs, schema)
    variables = yield from together(map(surveyor.variable, model.expressions))
    return build_encoder(variables, [one.contrasts for one in model.expressions], model.parts)


def _column(name: Any, schema: Schema) -> str:
    if not isinstance(name, str):
        raise InputTypeError(f"a column is named by a string, not {name!r}")
    found = find_column(name, schema)
    if found is None:
        raise unknown_column(name, schema)
    return found


def _frame_columns(inputs: Frame, schema: Schema) -> list[str]:
    named = schema if inputs.columns is None else inputs.columns
    if not named:
        raise InputError("no column is named; name at least one")
    return list(dict.fromkeys(_column(name, schema) for name in named))


def _model(inputs: Numbers | Formula, schema: Schema) -> Model:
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
    expressions = tuple(Expression(name, Read(name, schema[name])) for name in names)
    return Model(expressions, {"terms": tuple(Product(((i, False),)) for i in range(len(names)))})


@dataclass(frozen=True)
class _Surveyor:
    schema: Schema
    counts: Counts

    def frame(self, names: list[str]) -> Program[Encoder]:
        texts = [name for name in names if self.schema[name].kind == "text"]
        found = yield from together(
            self._over(
                name, Read(name, self.schema[name]), _distinct(partial(_seen, MAX_CATEGORIES))
            )
            for name in texts
        )
        categories = {}
        for name, values in zip(texts, found, strict=True):
            if len(values) <= MAX_CATEGORIES:
                levels = in_order(values, self.schema[name].levels)
                categories[name] = Levels(levels), category_type(name, levels, self.schema)
        return FrameEncoder(Layout(), {name: self.schema[name] for name in names}, categories)

    def variable(self, expression: Expression) -> Program[Variable]:
        label, node = expression.label, expression.node
        if not isinstance(node, Read):
            with blame(label):
                node = yield from self._settled(label, node)
        if expression.contrasts is None:
            variable = Variable(label, node, is_basis=expression.is_basis)
            is_text = isinstance(node, Read) and self.schema[node.name].kind == "text"
            if is_text and (known := self._known(node)):
                variable(known[0])  # refuses text other than yes and no before any pass
            return variable
        values = yield from self._over(label, node, _distinct(partial(_seen_by_factor, label)))
        if len(values) > MAX_TERMS:
            raise too_many_levels(label, values, f"more than {MAX_TERMS:,}")
        if expression.closed and (unlisted := set(values) - set(expression.order or ())):
            raise InputError(
                f"cannot use {label!r}: the data also has {listing(in_order(unlisted, None))}; "
                "list every level"
            )
        return Variable(label, node, Levels(in_order(values, expression.order)))

    def _settled(self, label: str, node: Node) -> Program[Node]:
        """The node with the state of every transform learnt, inner ones first."""
        if isinstance(node, Pending):
            argument = yield from self._settled(label, node.argument)
            prepared = replace(node, argument=argument)
            function = yield from self._over(label, prepared, node.transform.learn())
            return Call(function, (argument,))
        if not isinstance(node, Call):
            return node
        children = (*node.arguments, *node.options.values())
        settled = yield from together(self._settled(label, child) for child in children)
        count = len(node.arguments)
        options = dict(zip(node.options, settled[count:], strict=True))
        return replace(node, arguments=tuple(settled[:count]), options=options)

    def _over(self, label: str, node: Node, program: Program[Any]) -> Program[Any]:
        """Run a program over the node's values: over known counts if it can, else the chunks."""
        if known := self._known(node):
            return run_here(program, [_sample(label, node, *known)])
        (result,) = yield from together([program], partial(_sample, label, node))
        return result

    def _known(self, node: Node) -> tuple[Columns, np.ndarray] | None:
        name, *others = columns_read(node)
        counts = {value: count for value, count in self.counts.get(name, {}).items() if count}
        if others or not counts:
            return None
        values = pd.Series(list(counts))
        column = pd.Categorical(values) if self.schema[name].kind == "text" else values.to_numpy()
        return {name: column}, np.fromiter(counts.values(), np.int64)


def _sample(label: str, node: Node, columns: Columns, counts: np.ndarray | None = None) -> Sample:
    with blame(label), np.errstate(all="ignore"):
        return Sample(node(columns), counts)


def _distinct(visit: Callable[[Sample], Seen]) -> Program[tuple[Any, ...]]:
    seen = yield Sweep(visit)
    return seen.values


def _seen(most: int, sample: Sample) -> Seen:
    return Seen.of(most, occurring(sample.values))


def _seen_by_factor(label: str, sample: Sample) -> Seen:
    if sample.values.dtype.kind == "f" and not np.isfinite(sample.values).all():
        raise InputError(f"term {label!r} is not finite in some rows; remove or recode them")
    values = occurring(sample.values)
    if len(values) > MAX_TERMS:  # one chunk is proof enough, so the pass ends here
        raise too_many_levels(label, values, f"at least {len(values):,}")
    return Seen.of(MAX_TERMS, values)
