"""An expression as a small tree that pickles, and is evaluated without `eval`."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns, Kind, Schema
from bbdask.data.encoding.transforms import Transform
from bbdask.data.encoding.values import kind_of, require_finite, widened
from bbdask.errors import InputError, unknown_column

_MISTAKES = (ValueError, TypeError, ArithmeticError, AttributeError, LookupError, RecursionError)


@dataclass(frozen=True)
class Constant:
    value: Any

    def __call__(self, columns: Columns) -> Any:
        return self.value


@dataclass(frozen=True)
class Read:
    name: str

    def __call__(self, columns: Columns) -> Any:
        if self.name not in columns:
            raise unknown_column(self.name, columns)
        values = widened(columns[self.name])
        if values.dtype.kind == "f":
            require_finite(values, self.name)
        return values


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple["Node", ...]
    options: Mapping[str, "Node"] = field(default_factory=dict)

    def __call__(self, columns: Columns) -> Any:
        result = self.function(
            *(argument(columns) for argument in self.arguments),
            **{name: option(columns) for name, option in self.options.items()},
        )
        return widened(result) if getattr(result, "ndim", 0) == 1 else result


@dataclass(frozen=True)
class Pending:
    """A transform that has yet to see the table. Until then it gives values of the right kind."""

    transform: Transform
    argument: "Node"

    def __call__(self, columns: Columns) -> Any:
        return self.transform.stand_in(self.argument(columns))


Node: TypeAlias = Constant | Read | Call | Pending


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Pending):
        yield from walk(node.argument)
    elif isinstance(node, Call):
        for child in (*node.arguments, *node.options.values()):
            yield from walk(child)


def columns_read(node: Node) -> list[str]:
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Read)))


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
    return schema[node.name].kind if isinstance(node, Read) else kind_of(probe(node, schema))


def named(label: str, error: Exception) -> InputError:
    """The error, saying which part of the formula it came from."""
    prefix = f"cannot use {label!r}: "
    if str(error).startswith((prefix, f"column {label!r} ")):
        return InputError(str(error))
    # A wrong argument is reported under the name of our function, which the user never wrote.
    return InputError(
        prefix + re.sub(r"^[\w.]+\(\) (missing|got|takes)", r"the call \1", str(error))
    )


@contextmanager
def blame(label: str) -> Iterator[None]:
    try:
        yield
    except _MISTAKES as error:
        raise named(label, error) from error
