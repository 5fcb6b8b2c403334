"""An expression as a small tree that pickles, and is evaluated without `eval`."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns, Field, Kind, Schema
from bbdask.data.formula.transforms import Transform
from bbdask.data.formula.values import kind_of, require_finite, unmasked, upcast
from bbdask.data.precision import is_narrow
from bbdask.data.zones import in_zone
from bbdask.errors import InputError, message_of, unknown_column

_MISTAKES = (ValueError, TypeError, ArithmeticError, AttributeError, LookupError, RecursionError)


@dataclass(frozen=True)
class Constant:
    value: Any

    def __call__(self, columns: Columns) -> Any:
        return self.value


@dataclass(frozen=True)
class Lookup:
    name: str
    field: Field
    #: Whether numbers keep the width that their source gave them. See `keep_narrow`.
    narrow: bool = False

    def __call__(self, columns: Columns) -> Any:
        if self.name not in columns:
            raise unknown_column(self.name, columns)
        values = unmasked(columns[self.name])
        if not (self.narrow and values.dtype.kind in "iuf"):
            values = upcast(values)
        elif values.dtype.kind == "f":
            # A prior's rows, or one file among several, may be wider than the field says.
            narrow = values.astype(self.field.precision or np.float64, copy=False)
            values = narrow if narrow is values or (narrow == values).all() else upcast(values)
        if values.dtype.kind == "f":
            require_finite(values, self.name)
        return in_zone(values, self.field.zone)


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple["Node", ...]
    options: Mapping[str, "Node"] = field(default_factory=dict)
    narrow: bool = False

    def __call__(self, columns: Columns) -> Any:
        result = self.function(
            *(argument(columns) for argument in self.arguments),
            **{name: option(columns) for name, option in self.options.items()},
        )
        if self.narrow and is_narrow(result):
            return result
        return upcast(result) if getattr(result, "ndim", 0) == 1 else result


@dataclass(frozen=True)
class Unfitted:
    """A transform that has yet to see the table. Until then it gives values of the right kind."""

    transform: Transform
    argument: "Node"

    def __call__(self, columns: Columns) -> Any:
        return self.transform.placeholder(self.argument(columns))


Node: TypeAlias = Constant | Lookup | Call | Unfitted


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Unfitted):
        yield from walk(node.argument)
    elif isinstance(node, Call):
        for child in (*node.arguments, *node.options.values()):
            yield from walk(child)


def keep_narrow(node: Node) -> Node:
    """The node, worked out in float32 or float16 wherever pandas would do so.

    That is for steps at which the last bit decides a row's side or level, as in x * 10 > 2.
    """
    if not any(isinstance(part, Lookup) and part.field.precision for part in walk(node)):
        return node
    return _narrow(node)


def _narrow(node: Node) -> Node:
    if isinstance(node, Call):
        options = {name: _narrow(option) for name, option in node.options.items()}
        return Call(node.function, tuple(map(_narrow, node.arguments)), options, narrow=True)
    return replace(node, narrow=True) if isinstance(node, Lookup) else node


def is_basis(node: Node) -> bool:
    """Whether the node gives several columns, as a polynomial or a spline does."""
    return isinstance(node, Unfitted) and node.transform.is_basis


def columns_read(node: Node) -> list[str]:
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Lookup)))


def probe(node: Node, schema: Schema) -> Any:
    """Evaluate on no rows, which shows the kind of the result and most mistakes."""
    names = columns_read(node)
    failures = []
    for columns in product(*(_empty(schema[name].kind) for name in names)):
        try:
            return node(dict(zip(names, columns, strict=True)))
        except _MISTAKES as error:
            failures.append(error)
    raise failures[0]


def _empty(kind: Kind) -> list[Any]:
    if kind == "text":
        return [pd.Categorical.from_codes([], pd.Index([], dtype=str))]
    if kind == "time":  # a schema does not tell dates from durations
        return [np.empty(0, "M8[us]"), np.empty(0, "m8[us]")]
    return [np.empty(0, bool if kind == "boolean" else np.int64)]


def result_kind(node: Node, schema: Schema) -> Kind:
    return schema[node.name].kind if isinstance(node, Lookup) else kind_of(probe(node, schema))


@contextmanager
def errors_in(label: str) -> Iterator[None]:
    """Raise a mistake in the block as an InputError that names this part of the formula."""
    try:
        yield
    except _MISTAKES as error:
        text, prefix = message_of(error).marked, f"cannot use {label!r}: "
        if not text.startswith((prefix, f"column {label!r} ")):
            # Python reports a wrong argument under our function's name, which the user never wrote.
            text = prefix + re.sub(r"^[\w.]+\(\) (missing|got|takes)", r"the call \1", text)
        raise InputError(text) from error
