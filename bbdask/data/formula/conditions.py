"""A condition on rows. It is true, false, or unknown where it turns on a missing value."""

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from bbdask.data.columns import Columns, Schema, row_count, take
from bbdask.data.formula.expressions import compile_factor
from bbdask.data.formula.nodes import Lookup, Node, Unfitted, columns_read, errors_in, walk
from bbdask.data.formula.spelling import Aliases
from bbdask.data.formula.transforms import LevelCheck
from bbdask.data.formula.values import as_number
from bbdask.data.profile import complete_rows, gaps
from bbdask.errors import InputError

# Masks of the rows in which something is known to be true, and known to be false.
Verdict: TypeAlias = tuple[np.ndarray, np.ndarray]
_MISSING = {"isna": True, "isnull": True, "notna": False, "notnull": False}
_ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


@dataclass(frozen=True)
class Test:
    node: Node
    #: Whether it holds between any two values of its column for which it holds, and fails likewise.
    monotone: bool

    def __call__(self, columns: Columns) -> Verdict:
        own = {name: columns[name] for name in columns_read(self.node)}
        rows = complete_rows(masks) if (masks := gaps(own)) else slice(None)
        with np.errstate(all="ignore"):
            values = self.node(take(own, rows))
        if values.dtype != bool and not np.isin(values := as_number(values), (0, 1)).all():
            raise InputError("it must be true or false in each row; compare, as in x > 0")
        true, false = np.zeros((2, row_count(own)), bool)
        true[rows], false[rows] = values, np.logical_not(values)
        return true, false

    def between(self, least: Columns, most: Columns) -> Verdict:
        """For runs of rows whose values lie within these bounds."""
        (true, false), (also_true, also_false) = self(least), self(most)
        sure = np.ones(len(true), bool)
        for name in () if self.monotone else columns_read(self.node):
            rows = np.flatnonzero(sure & (true | false) & (also_true | also_false))
            sure[:] = False
            sure[rows] = np.asarray(least[name][rows]) == np.asarray(most[name][rows])
        return true & also_true & sure, false & also_false & sure


class HasValue(Test):
    """Whether a column is not missing, which is never unknown."""

    def __call__(self, columns: Columns) -> Verdict:
        own = {name: columns[name] for name in columns_read(self.node)}
        absent = next(iter(gaps(own).values()), np.zeros(row_count(own), bool))
        return ~absent, absent

    def between(self, least: Columns, most: Columns) -> Verdict:
        return (np.zeros(row_count(least), bool),) * 2


# A test, or "and", "or" or "not" and its operands.
Tree: TypeAlias = Test | tuple[str, list["Tree"]]


@dataclass(frozen=True)
class Condition:
    text: str
    tree: Tree
    #: The same, with == and its like written as orders, which bounds can decide.
    ordered: Tree

    @classmethod
    def parse(cls, text: str, schema: Schema) -> "Condition":
        aliases = Aliases(schema)
        with errors_in(text):
            try:
                plain = aliases.source(aliases.protect(text)).replace("\n", " ")
                tree = ast.parse(plain.strip(), mode="eval").body
            except SyntaxError:
                example = "(x > 0) & (g == 'a')"
                raise InputError(f"it is no expression; write one such as {example}") from None
        return cls(text, *(_Builder(text, aliases, own).build(tree) for own in (False, True)))

    @property
    def columns(self) -> list[str]:
        names = (name for test in _tests(self.tree) for name in columns_read(test.node))
        return list(dict.fromkeys(names))

    def __call__(self, columns: Columns) -> Verdict:
        with errors_in(self.text):
            return _judge(self.tree, lambda test: test(columns))

    def rules_out(self, least: Mapping[str, object], most: Mapping[str, object]) -> np.ndarray:
        """The runs of rows in which it is false throughout. A bound is missing where unknown."""

        def verdict(test: Test) -> Verdict:
            try:
                with errors_in(self.text):
                    return test.between(dict(least), dict(most))
            except InputError:  # a bound need not be a value that occurs
                return (np.zeros(row_count(dict(least)), bool),) * 2

        return _judge(self.ordered, verdict)[1]


def _tests(tree: Tree) -> Iterator[Test]:
    if isinstance(tree, Test):
        yield tree
    else:
        yield from (test for part in tree[1] for test in _tests(part))


def _judge(tree: Tree, verdict: Callable[[Test], Verdict]) -> Verdict:
    if isinstance(tree, Test):
        return verdict(tree)
    trues, falses = zip(*(_judge(part, verdict) for part in tree[1]), strict=True)
    if tree[0] == "not":
        return falses[0], trues[0]
    both, either = np.logical_and, np.logical_or
    of_true, of_false = (both, either) if tree[0] == "and" else (either, both)
    return reduce(of_true, trues), reduce(of_false, falses)


@dataclass(frozen=True)
class _Builder:
    text: str
    aliases: Aliases
    ordered: bool

    def build(self, tree: ast.expr) -> Tree:
        match tree:
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                return self.join("and" if isinstance(op, ast.BitAnd) else "or", left, right)
            case ast.BoolOp(op, values):
                return self.join("and" if isinstance(op, ast.And) else "or", *values)
            case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
                return self.join("not", operand)
            case ast.Call(ast.Attribute(ast.Name(alias), word), [], []) if word in _MISSING:
                name = self.aliases.column(alias)
                test = HasValue(Lookup(name, self.aliases.schema[name]), False)
                return ("not", [test]) if _MISSING[word] else test
        return (self.ordered and self.as_orders(tree)) or self.test(tree)

    def join(self, word: str, *operands: ast.expr) -> Tree:
        return word, list(map(self.build, operands))

    def as_orders(self, tree: ast.expr) -> Tree | None:
        match tree:
            case ast.Compare(column, [ast.Eq()], [value]) if self.is_sorted(column, value):
                ranges = [(value, value)]
            case ast.Call(ast.Attribute(column, "between"), [low, high], []):
                ranges = [(low, high)]
            case ast.Call(
                ast.Attribute(column, "isin"), [ast.List(values) | ast.Tuple(values)], []
            ):
                ranges = [(value, value) for value in values]
            case _:
                return None
        if not (0 < len(ranges) <= 64 and all(self.is_sorted(column, *ends) for ends in ranges)):
            return None
        above = (ast.Compare(column, [ast.GtE()], [low]) for low, _ in ranges)
        below = (ast.Compare(column, [ast.LtE()], [high]) for _, high in ranges)
        try:
            return "or", [self.join("and", *pair) for pair in zip(above, below, strict=True)]
        except InputError:  # a value that the column has no order with
            return None

    def is_sorted(self, column: ast.expr, *values: ast.expr) -> bool:
        """Whether it is a column that compares as files sort it, beside fixed values."""
        if not isinstance(column, ast.Name) or not all(map(_is_fixed, values)):
            return False
        return self.aliases.schema[self.aliases.column(column.id)].levels is None

    def test(self, tree: ast.expr) -> Test:
        node = compile_factor(ast.unparse(tree), self.text, self.aliases).node
        for part in walk(node):
            if isinstance(part, Unfitted) and not isinstance(part.transform, LevelCheck):
                raise InputError(
                    f"cannot use {self.text!r}: a condition cannot learn from the table, as center "
                    "and scale do; write the number itself"
                )
        monotone = False
        if isinstance(tree, ast.Compare) and isinstance(tree.ops[0], _ORDERS):
            sides = tree.left, tree.comparators[0]
            monotone = self.is_sorted(*sides) or self.is_sorted(*sides[::-1])
        return Test(node, monotone)


def _is_fixed(tree: ast.expr) -> bool:
    return all(part.id in ("pd", "np") for part in ast.walk(tree) if isinstance(part, ast.Name))
