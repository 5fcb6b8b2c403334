"""From the Python expression in a factor to a tree of row-wise operations, or a refusal."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from bbdask.data.columns import Schema
from bbdask.data.formula import operations as ops
from bbdask.data.formula import vocabulary as known
from bbdask.data.formula.nodes import (
    Call,
    Constant,
    Lookup,
    Node,
    Unfitted,
    columns_read,
    errors_in,
    is_basis,
    keep_narrow,
    probe,
    result_kind,
    walk,
)
from bbdask.data.formula.spelling import Aliases, written
from bbdask.data.formula.transforms import LevelCheck
from bbdask.data.formula.values import time_is_no_number
from bbdask.errors import InputError

_SYNTAX_ADVICE: dict[type, str] = {
    ast.BoolOp: "for 'and' and 'or', write (a > 0) & (b > 0) and (a > 0) | (b > 0)",
    ast.UnaryOp: "for 'not', write ~(a > 0)",
    ast.IfExp: "write np.where(condition, a, b)",
    ast.Compare: "write one comparison in each bracket, as in (0 < x) & (x < 1), or x.isin([...])",
    ast.Subscript: "it picks rows by position; compute it as a column of the data first",
}


@dataclass(frozen=True)
class Expression:
    """One factor of a formula, before any data is seen. It is categorical if it has `contrasts`.

    `order` is a declared order of levels; with `exhaustive`, no other level may occur.
    """

    label: str
    node: Node
    contrasts: Contrasts | None = None
    order: tuple[Any, ...] | None = None
    exhaustive: bool = False
    spans_intercept: bool = False


def compile_factor(source: str, label: str, aliases: Aliases) -> Expression:
    schema = aliases.schema
    with errors_in(label), np.errstate(all="ignore"):
        tree = ast.parse(source, mode="eval").body
        compiler = _Compiler(aliases)
        if isinstance(tree, ast.Call) and _dotted(tree.func) == "C":
            arguments, options = compiler.arguments(tree)
            node, fixed, named = _column_and_constants("C", arguments, options)
            expression = _categorical(label, schema, node, *fixed, **named)
        else:
            expression = _plain_factor(label, schema, compiler.build(tree))
        inner = list(walk(expression.node))[expression.contrasts is None :]
        if any(map(is_basis, inner)):
            raise InputError("poly and splines give several columns, so they must be outermost")
        return expression


def _plain_factor(label: str, schema: Schema, node: Node) -> Expression:
    if not columns_read(node):
        raise InputError("it names no column; write 1 for the intercept")
    kind = result_kind(node, schema)
    if kind == "text":
        return _categorical(label, schema, node)
    if kind == "time":
        times = [name for name in columns_read(node) if schema[name].kind == "time"]
        advice = time_is_no_number(written(times[0]) if times else "t")
        raise InputError(f"{advice}, or leave it out")
    if kind == "other":
        raise InputError("it does not give one number or level for each row")
    spans = isinstance(node, Unfitted) and bool(node.transform.include_intercept)
    return Expression(label, node, spans_intercept=spans)


def _categorical(
    label: str,
    schema: Schema,
    node: Node,
    /,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
) -> Expression:
    if result_kind(node, schema) == "other":
        raise InputError("it does not give one level for each row")
    contrasts = TreatmentContrasts if contrasts is None else contrasts
    if isinstance(contrasts, type) and issubclass(contrasts, Contrasts):
        contrasts = contrasts()
    elif isinstance(contrasts, list | tuple | dict):
        contrasts = CustomContrasts(contrasts)  # type: ignore[arg-type]
    if not isinstance(contrasts, Contrasts):
        raise InputError(
            f"{contrasts!r} is not a contrast; to choose the reference level, write "
            f"C(x, contr.treatment({contrasts!r}))"
        )
    order = _declared_order(node, schema) if levels is None else tuple(levels)
    return Expression(
        label, keep_narrow(node), contrasts, order, levels is not None, bool(spans_intercept)
    )


def _declared_order(node: Node, schema: Schema) -> tuple[Any, ...] | None:
    if isinstance(node, Lookup):
        return schema[node.name].levels
    if isinstance(node, Call) and node.function is ops.cut:
        binned = probe(node, schema)
        return tuple(binned.categories) if isinstance(binned, pd.Categorical) else None
    return None


def _dotted(tree: ast.expr) -> str | None:
    if isinstance(tree, ast.Attribute):
        base = _dotted(tree.value)
        return base and f"{base}.{tree.attr}"
    return tree.id if isinstance(tree, ast.Name) else None


def _column_and_constants(
    name: str, arguments: list[Node], options: dict[str, Node]
) -> tuple[Node, list[Any], dict[str, Any]]:
    if not arguments or isinstance(arguments[0], Constant):
        raise InputError(f"{name} takes a column, without quotes, as its first argument")
    if not all(isinstance(node, Constant) for node in (*arguments[1:], *options.values())):
        raise InputError(f"only the first argument of {name} may be a column")
    named = {key: node({}) for key, node in options.items()}
    return arguments[0], [node({}) for node in arguments[1:]], named


def _call(function: Callable[..., Any], arguments: list[Node], **options: Node) -> Node:
    """A call, made now if it reads no column."""
    if not all(isinstance(node, Constant) for node in (*arguments, *options.values())):
        return Call(function, tuple(arguments), options)
    value = function(*(node({}) for node in arguments), **{k: v({}) for k, v in options.items()})
    if isinstance(value, np.ndarray | np.generic):
        return Constant(value.tolist())
    return Constant(list(value) if isinstance(value, range) else value)


def _stepwise(operation: str | np.ufunc, node: Node) -> Node:
    """If the operation jumps, the node with its narrow floats kept so, and its result upcast."""
    if operation not in known.STEPWISE:
        return node
    narrow = keep_narrow(node)
    return replace(narrow, narrow=False) if isinstance(narrow, Call) else narrow


def _listed(*items: Any) -> list[Any]:
    return list(items)


@dataclass(frozen=True)
class _Compiler:
    """Turns Python's syntax tree into nodes, allowing only what `vocabulary` lists."""

    aliases: Aliases

    def build(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Constant(value=value):
                is_huge = isinstance(value, int) and value >= 2**64
                return Constant(float(value) if is_huge else value)  # type: ignore[arg-type]
            case ast.Name(id=name) if name in known.CONSTANTS and name not in self.aliases.schema:
                return Constant(known.CONSTANTS[name])
            case ast.Name(id=name):
                return self.read(self.aliases.column(name))
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return _call(_listed, [self.build(item) for item in items])
            case ast.Dict(keys=keys, values=values):
                pairs = zip(keys, values, strict=True)
                return Constant({self.fixed(key): self.fixed(value) for key, value in pairs})
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in known.OPERATORS
            ):
                operands = [self.build(left), self.build(right)]
                if isinstance(op, ast.BitXor | ast.BitAnd | ast.BitOr):
                    operands = self.conditions(op, operands)
                return self.ufunc(known.OPERATORS[type(op)], operands)
            case ast.UnaryOp(op, operand) if type(op) in known.OPERATORS:
                return self.ufunc(known.OPERATORS[type(op)], [self.build(operand)])
            case ast.Subscript(ast.Attribute(text, "str"), ast.Slice(lower, upper, step)):
                bounds = [Constant(part and self.fixed(part)) for part in (lower, upper, step)]
                return self.call(".str.slice", [self.build(text), *bounds], {})
            case ast.Subscript(ast.Attribute(text, "str"), index):
                return self.call(".str.get", [self.build(text), self.build(index)], {})
            case ast.Attribute():
                name, subject = self.member(tree)
                if name in known.CONSTANTS:
                    return Constant(known.CONSTANTS[name])
                if name not in known.PROPERTIES:
                    raise known.refusal(name)
                return _call(known.PROPERTIES[name], subject)
            case ast.Call(func=ast.Name() | ast.Attribute() as function):
                name, subject = self.member(function)
                arguments, options = self.arguments(tree)
                return self.call(name, subject + arguments, options)
        advice = _SYNTAX_ADVICE.get(type(tree), "compute it as a column of the data first")
        shown = self.aliases.shown(ast.unparse(tree))
        raise InputError(f"{shown} does not work row by row; {advice}")

    def conditions(self, op: ast.operator, operands: list[Node]) -> list[Node]:
        """The operands of ^, & or |, checked to be conditions."""
        kinds = {result_kind(node, self.aliases.schema) for node in operands}
        if isinstance(op, ast.BitXor) and "number" in kinds:
            raise InputError(
                "^ is 'exclusive or' in an expression, not a power; for a power write **, as in "
                "I(x**2), and for 'exclusive or' of numbers, logical_xor(a, b) or bitwise_xor(a, b)"
            )
        is_bit_mask = kinds == {"number"} and any(isinstance(node, Constant) for node in operands)
        if isinstance(op, ast.BitXor) or is_bit_mask:  # as in flags & 4
            return operands
        symbol = "&" if isinstance(op, ast.BitAnd) else "|"
        return [_call(partial(ops.condition, symbol), [one]) for one in operands]

    def fixed(self, tree: ast.expr | None) -> Any:
        node = tree and self.build(tree)
        if not isinstance(node, Constant):
            raise InputError("a dict or a slice may hold only fixed values")
        return node.value

    def arguments(self, tree: ast.Call) -> tuple[list[Node], dict[str, Node]]:
        options = {str(option.arg): self.build(option.value) for option in tree.keywords}
        return [self.build(argument) for argument in tree.args], options

    def member(self, tree: ast.Name | ast.Attribute) -> tuple[str, list[Node]]:
        """A name as the vocabulary spells it and, for a method, the object it is called on."""
        if isinstance(tree, ast.Name):
            return tree.id, []
        dotted = _dotted(tree) or ""
        module = dotted.partition(".")[0]
        if module in ("np", "numpy", "pd", "contr", "math") and (
            module not in self.aliases.schema or dotted.count(".") == 1
        ):
            return dotted.replace("numpy.", "np.").replace("math.", "np."), []
        if isinstance(tree.value, ast.Attribute) and tree.value.attr in ("str", "dt"):
            return f".{tree.value.attr}.{tree.attr}", [self.build(tree.value.value)]
        return f".{tree.attr}", [self.build(tree.value)]

    def read(self, name: str) -> Lookup:
        if self.aliases.schema[name].kind == "other":
            raise InputError(
                f"column {name!r} holds neither numbers, booleans, text nor times; convert it "
                "or leave it out"
            )
        return Lookup(name, self.aliases.schema[name])

    def call(self, name: str, arguments: list[Node], options: dict[str, Node]) -> Node:
        if name in ("I", "Q") or name in known.UFUNCS:
            count = known.UFUNCS[name].nin if name in known.UFUNCS else 1
            if options or len(arguments) != count:
                count -= name.startswith(".")
                raise InputError(f"{name} takes {count} unnamed argument{'s' * (count != 1)}")
        if name == "I":
            return arguments[0]
        if name == "Q":
            if not isinstance(arguments[0], Constant):
                raise InputError("Q takes a column's name in quotes")
            return self.read(self.aliases.column(str(arguments[0].value), quoted=True))
        if name == "C":
            raise InputError("C(...) must be outermost; for an interaction, write C(a):b")
        if name in known.UFUNCS:
            return self.ufunc(known.UFUNCS[name], arguments)
        if name in known.ROW_WISE:
            return _stepwise(name, _call(known.ROW_WISE[name], arguments, **options))
        if name in known.STATEFUL:
            node, fixed, named = _column_and_constants(name, arguments, options)
            return Unfitted(known.STATEFUL[name](*fixed, **named), node)
        if name in known.ONE_COLUMN:
            node, fixed, named = _column_and_constants(name, arguments, options)
            if name in ("np.isin", ".isin", ".replace"):
                for wanted in (*fixed, *named.values()):
                    listed = wanted if isinstance(wanted, list | dict) else []
                    node = self.with_level_check(node, listed)
            return _stepwise(name, _call(known.ONE_COLUMN[name], [node, *arguments[1:]], **options))
        if name in known.CONSTRUCTORS:
            made = _call(known.CONSTRUCTORS[name], arguments, **options)
            if isinstance(made, Constant):
                return made
        raise known.refusal(name)

    def ufunc(self, ufunc: np.ufunc, operands: list[Node]) -> Node:
        if ufunc in (np.equal, np.not_equal):
            operands = [
                self.with_level_check(node, [other.value]) if isinstance(other, Constant) else node
                for node, other in (operands, operands[::-1])
            ]
        elif ufunc in ops.COMPARISONS:
            for node in operands:
                if isinstance(node, Lookup) and node.field.unordered:
                    raise InputError(
                        f"the categories of {node.name!r} are unordered, so none is above another; "
                        f"write {written(node.name)}.isin([...]), or make them ordered"
                    )
            orders = [_declared_order(node, self.aliases.schema) for node in operands]
            if order := orders[0] or orders[1]:
                operands = [_call(partial(ops.rank_among, order), [node]) for node in operands]
        return _stepwise(ufunc, _call(partial(ops.apply_ufunc, ufunc), operands))

    def with_level_check(self, node: Node, values: Any) -> Node:
        """The node, with a check that it takes these values somewhere if it is text."""
        if isinstance(node, Constant) or result_kind(node, self.aliases.schema) != "text":
            return node
        return Unfitted(LevelCheck(tuple(values)), node)
