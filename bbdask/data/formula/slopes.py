"""An expression's derivative in one column, as another expression, by the chain rule."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from bbdask.data.formula import operations as ops
from bbdask.data.formula.nodes import Call, Constant, Lookup, Node, columns_read
from bbdask.data.formula.transforms import Polynomials, Powers, Scaled, SplineBasis
from bbdask.data.formula.values import as_float


class NoSlopeError(Exception):
    """The expression jumps as the column moves, or has a function whose slope is not known."""


def _above(a: Any, b: Any) -> Any:
    return np.heaviside(a - b, 0.5)  # on a kink, the mean of its two sides


def _below(a: Any, b: Any) -> Any:
    return _above(b, a)


# For each argument, the partial derivative as a function of all the arguments.
_PARTIALS: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda a, b: 1.0, lambda a, b: 1.0),
    np.subtract: (lambda a, b: 1.0, lambda a, b: -1.0),
    np.multiply: (lambda a, b: b, lambda a, b: a),
    np.divide: (lambda a, b: 1 / b, lambda a, b: -a / b**2),
    np.power: (lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)),
    np.maximum: (_above, _below),
    np.minimum: (_below, _above),
    np.positive: (lambda a: 1.0,),
    np.negative: (lambda a: -1.0,),
    np.absolute: (np.sign,),
    np.square: (lambda a: 2 * a,),
    np.sqrt: (lambda a: 0.5 / np.sqrt(a),),
    np.cbrt: (lambda a: 1 / (3 * np.cbrt(a) ** 2),),
    np.exp: (np.exp,),
    np.expm1: (np.exp,),
    np.log: (lambda a: 1 / a,),
    np.log2: (lambda a: 1 / (a * np.log(2)),),
    np.log10: (lambda a: 1 / (a * np.log(10)),),
    np.log1p: (lambda a: 1 / (1 + a),),
    np.sin: (np.cos,),
    np.cos: (lambda a: -np.sin(a),),
    np.tanh: (lambda a: 1 - np.tanh(a) ** 2,),
    np.arctan: (lambda a: 1 / (1 + a**2),),
    np.arcsinh: (lambda a: 1 / np.hypot(1, a),),
}
# The functions that choose between two arguments, and the place of their condition.
_CHOICES: dict[Callable[..., Any], int] = {ops.where: 0, ops.keep_where: 1, ops.mask: 1}
_BOUNDS = {np.maximum: ("lower", "a_min", "min"), np.minimum: ("upper", "a_max", "max")}


def slope_of(node: Node, column: str) -> Node:
    """The derivative of a fitted node. It gives a value for each row, or one for all.

    >>> from bbdask.data.columns import Field
    >>> log = Call(partial(ops.apply_ufunc, np.log), (Lookup("x", Field("number")),))
    >>> slope_of(log, "x")({"x": np.array([2.0, 4.0])}).tolist()
    [0.5, 0.25]
    """
    if column not in columns_read(node):
        return Constant(0.0)
    if isinstance(node, Lookup) and node.field.kind == "number":
        return Constant(1.0)
    if not isinstance(node, Call):
        raise NoSlopeError
    function, arguments = node.function, node.arguments
    if isinstance(function, partial) and function.func is ops.apply_ufunc:
        return _of_ufunc(function.args[0], arguments, column)
    if isinstance(function, Scaled | Powers | Polynomials | SplineBasis) and not _jumps(function):
        return Call(np.multiply, (Call(function.slope, arguments), slope_of(arguments[0], column)))
    if function in (ops.clip, ops.numpy_clip):
        return slope_of(_unclipped(node), column)
    if function is ops.astype and arguments[1:] in ((Constant(float),), (Constant("float"),)):
        return slope_of(arguments[0], column)
    for choice, at in _CHOICES.items():
        if function is choice and not node.options and column not in columns_read(arguments[at]):
            slopes = (one if k == at else slope_of(one, column) for k, one in enumerate(arguments))
            return Call(function, tuple(slopes))
    raise NoSlopeError


def _jumps(function: Any) -> bool:
    options = function.options if isinstance(function, SplineBasis) else {}
    return options.get("degree") == 0 or options.get("extrapolation") == "zero"


def _of_ufunc(ufunc: np.ufunc, arguments: tuple[Node, ...], column: str) -> Node:
    if ufunc not in _PARTIALS:
        raise NoSlopeError
    parts = (
        Call(partial(_chained, ufunc, at), (slope_of(argument, column), *arguments))
        for at, argument in enumerate(arguments)
        if column in columns_read(argument)
    )
    return reduce(lambda left, right: Call(np.add, (left, right)), parts)


def _chained(ufunc: np.ufunc, at: int, inner: Any, *arguments: Any) -> Any:
    # A row whose argument stands still has no slope, even where the function's is infinite.
    return np.where(inner == 0, 0.0, inner * _PARTIALS[ufunc][at](*map(as_float, arguments)))


def _unclipped(clip: Call) -> Node:
    """The same as a maximum and a minimum."""
    node, *given = clip.arguments
    for at, (ufunc, names) in enumerate(_BOUNDS.items()):
        for bound in (*given[at : at + 1], *(clip.options[n] for n in names if n in clip.options)):
            if bound != Constant(None):
                node = Call(partial(ops.apply_ufunc, ufunc), (node, bound))
    return node
