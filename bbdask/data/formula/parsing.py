"""A formula's structure, as formulaic decides it: its parts, their terms and their factors."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, Term, Token
from formulaic.utils.structured import Structured

from bbdask.data.columns import Field, Schema
from bbdask.data.formula.dialects import refuse_other_dialects
from bbdask.data.formula.effects import AbsorbedFactor, split_at_bars
from bbdask.data.formula.expressions import Expression, compile_factor
from bbdask.data.formula.levels import MAX_TERMS
from bbdask.data.formula.nodes import Call, Node, columns_read, is_basis
from bbdask.data.formula.operations import apply_ufunc
from bbdask.data.formula.spelling import Aliases, find_column, written
from bbdask.errors import InputError, InputTypeError, listing, option
from bbdask.functionals.protocol import Formula

_MAX_PRODUCTS = 100_000
_ALL_OTHERS = "_bbdask_others"  # stands for "." until the outcome's columns are known
_PARSER_ERRORS = (FormulaicError, SyntaxError, ValueError, TypeError, LookupError, RuntimeError)
_MIXED_CALL = option("Mixed(formula, groups=..., random=...)")
_IV_EXAMPLE = "as in 'y ~ x + [d ~ z1 + z2]'"


@dataclass(frozen=True)
class Product:
    """Factors to multiply: each one's position, and whether it gives up a column."""

    factors: tuple[tuple[int, bool], ...]
    scale: float = 1


@dataclass(frozen=True)
class ParsedFormula:
    """All that can be known of a design without data."""

    expressions: tuple[Expression, ...]
    #: An "offset" that comes after the outcome is to be taken off it.
    parts: Mapping[str, tuple[Product, ...]]
    absorbed: tuple[AbsorbedFactor, ...] = ()
    #: The columns whose marginal effects are wanted.
    margins: Schema = field(default_factory=dict)

    @property
    def nodes(self) -> list[Node]:
        own = [expression.node for expression in self.expressions]
        return own + [node for factor in self.absorbed for node in factor.nodes]


def parse(formula: Formula, schema: Schema) -> ParsedFormula:
    for text in (formula.text, "1" if formula.random is None else formula.random):
        if not isinstance(text, str):
            raise InputTypeError(f"a formula is a string such as 'y ~ x', not {text!r}")
    return _parse(formula, tuple(schema.items()))


@lru_cache(maxsize=64)
def _parse(formula: Formula, fields: tuple[tuple[str, Field], ...]) -> ParsedFormula:
    reader = _TermParser(dict(fields))
    text, *after_bars = split_at_bars(formula.text)
    absorbed = reader.absorbed(formula, after_bars)
    sides = reader.sides(text, [_ALL_OTHERS], bool(absorbed))
    offset = reader.offset(sides["offset"], formula.offset)
    reserved = reader.columns(sides["outcome"] + sides["endogenous"] + sides["instruments"])
    for node in [*(node for one in absorbed for node in one.nodes), *(one.node for one in offset)]:
        reserved.update(columns_read(node))
    others = [reader.aliases.alias(name) for name in reader.schema if name not in reserved]
    if reader.saw_dot:
        sides = reader.sides(text, others, bool(absorbed))
    _check_instruments(formula, sides, reader)

    parts = {}
    if formula.random is not None:
        parts["random"] = reader.products(reader.random(formula.random, others))
    # The effects take the place of the intercept, beside which the terms are coded.
    parts["terms"] = reader.products(sides["terms"])[bool(absorbed) :]
    if formula.instruments:
        for part in ("instruments", "endogenous"):
            parts[part] = reader.products(sides[part], after=sides["terms"])
    last = {"outcome": (reader.outcome(sides["outcome"]),)}
    if offset:
        given = {"offset": (reader.single(*offset),)}
        last = given | last if formula.offset_apart else last | given
    model = ParsedFormula(tuple(reader.used), parts | last, absorbed)
    if formula.margins is None:
        return model
    return replace(model, margins=_margin_columns(formula, model, reader.schema))


def _margin_columns(formula: Formula, model: ParsedFormula, schema: Schema) -> Schema:
    def read_by(part: str) -> Schema:
        places = (at for product in model.parts.get(part, ()) for at, _ in product.factors)
        return {n: schema[n] for at in places for n in columns_read(model.expressions[at].node)}

    known, found = read_by("terms") | read_by("offset"), {}
    if not (names := formula.margins or read_by("terms")):
        raise InputError(f"formula {formula.text!r} has no column that could have an effect")
    for name in names:
        if (column := find_column(name, known)) is None:
            raise InputError(
                f"{name!r} is not a column on the right side of the formula {formula.text!r}, so "
                f"it has no marginal effect; the columns there are {listing(known) or 'none'}"
            )
        found[column] = known[column]
    return found


def _check_instruments(
    formula: Formula, sides: dict[str, list[Term]], reader: "_TermParser"
) -> None:
    if formula.instruments and not sides["endogenous"]:
        raise InputError(
            f"formula {formula.text!r} names no endogenous term; put it and its instruments in "
            f"square brackets, {_IV_EXAMPLE}"
        )
    if sides["endogenous"] and not formula.instruments:
        raise InputError(
            f"formula {formula.text!r} has instruments in square brackets, which only IV takes"
        )
    exogenous = sides["terms"] + sides["instruments"]
    exogenous_columns = reader.columns(exogenous)
    for term in sides["endogenous"]:
        columns = reader.columns([term])
        if term in exogenous or (len(columns) == 1 and columns <= exogenous_columns):
            raise InputError(
                f"{reader.aliases.shown(str(term))!r} is endogenous, but is also used as an "
                "exogenous term or an instrument; write every term that holds it before the ~ "
                "in the brackets, as in [d + d:x ~ z + z:x]"
            )


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's operators, refusing a product that would take hours to expand."""

    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(
                usual.symbol,
                arity=usual.arity,
                precedence=usual.precedence,
                associativity=usual.associativity,
                to_terms=partial(_bounded, usual.symbol, usual.to_terms),
            )
            if usual.symbol in ("*", ":", "**", "^")
            else usual
            for usual in super().operators
        ]


def _bounded(symbol: str, expand: Callable[..., Any], left: Any, right: Any) -> Any:
    power = str(next(iter(right), "")) if symbol in ("**", "^") else ""
    terms = sum(term.degree > 0 for term in left)
    if re.fullmatch(r"[\d.]+", power) and terms <= 1 and _ALL_OTHERS not in map(str, left):
        raise InputError(
            f"x{symbol}{power} in a formula crosses terms, and leaves one term as it is; for a "
            f"power, write I(x**{power})"
        )
    count = len(left) ** min(int(power), 64) if power.isdigit() else len(left) * len(right)
    if count > _MAX_PRODUCTS or (symbol == "*" and count > 4 * MAX_TERMS):
        raise InputError(
            f"the {symbol} in the formula expands to {count:,} products, and a model may have at "
            f"most {MAX_TERMS:,} terms; write out the interactions that matter"
        )
    return expand(left, right)


class _TermParser:
    """Parses the texts of one model, and gathers the factors that they use."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.aliases = Aliases(schema)
        self.saw_dot = False
        self.used: list[Expression] = []
        self._positions: dict[str, int] = {}
        self._compiled: dict[str, Expression] = {}
        self._offsets_seen: set[str] = set()

    def sides(self, text: str, others: list[str], intercept: bool) -> dict[str, list[Term]]:
        """The terms of each part, with `.` standing for `others`. `intercept` insists on one."""
        parsed, operators = self._terms(text, others)
        if "lhs" not in parsed:
            raise InputError(f"formula {text!r} has no outcome; write it as 'y ~ x'")
        if not operators[0].startswith("~"):  # formulaic would read "a - b ~ x" as "a ~ x"
            raise self._bad_outcome(text.partition("~")[0].strip())
        right = parsed["rhs"]
        brackets: Sequence[Any] = ()
        if isinstance(right, Structured):
            right, brackets = right.root, right.deps
        stages = [stage[side] for stage in brackets for side in ("lhs", "rhs")]
        if any(isinstance(side, tuple | Structured) for side in (parsed["lhs"], right, *stages)):
            raise InputError(
                f"formula {text!r} has a misplaced | or square brackets; write fixed effects as in "
                f"'y ~ x | id', random ones with Mixed, and instruments {_IV_EXAMPLE}"
            )
        endogenous = [term for side in stages[::2] for term in side]
        fitted = {f"{term}_hat" for term in endogenous}
        alone = {f"{term.origin}_hat" for term in right if term.origin is not None}
        terms = [term for term in right if term.origin is None]
        if alone != fitted or any(f.expr in fitted for term in terms for f in term.factors):
            raise InputError(
                f"formula {text!r} must add its square brackets with +; write an interaction "
                "inside them, as in [d + d:x ~ z + z:x]"
            )
        instruments = [term for side in stages[1::2] for term in side if term.degree]
        offsets = [t for t in terms if len(t.factors) == 1 and _is_offset(t.factors[0].expr)]
        if self._offsets_seen - set(map(str, offsets)):
            raise InputError(
                f"formula {text!r} must add each offset with +, outside any other term; to "
                "subtract one, write + offset(-x)"
            )
        terms = [Term([Factor("1", eval_method="literal")])] * intercept + [
            term for term in terms if term not in offsets
        ]
        if not all(term.degree for term in endogenous) or not (terms or endogenous):
            raise InputError(f"formula {text!r} leaves nothing to estimate; add a term")
        return {
            "terms": _by_degree(terms),
            "instruments": _by_degree(instruments),
            "endogenous": _by_degree(endogenous),
            "outcome": list(parsed["lhs"]),
            "offset": offsets,
        }

    def offset(self, terms: list[Term], given: str | None) -> list[Expression]:
        """The sum of these `offset(...)` terms and of a column or expression, if there is any."""
        if given is not None:
            name = find_column(given, self.schema)
            text = f"0 + offset({given if name is None else written(name)})"
            terms = [*terms, *self._terms(text, [])[0].root]
        if len(set(terms)) < len(terms):
            raise InputError(f"the formula already has the offset {given!r}; give it once")
        found = []
        for term in map(str, terms):
            source = "I" + self.aliases.source(term).removeprefix("offset")
            found.append(one := compile_factor(source, self.aliases.shown(term), self.aliases))
            if one.contrasts is not None or is_basis(one.node):
                raise InputError(f"{one.label!r} must give one number for each row")
        while len(found) > 1:
            nodes = found[0].node, found[1].node
            label = f"{found[0].label} + {found[1].label}"
            found[:2] = [Expression(label, Call(partial(apply_ufunc, np.add), nodes))]
        return found

    def absorbed(self, formula: Formula, texts: list[str]) -> tuple[AbsorbedFactor, ...]:
        """The factors in the parts of a formula that follow a bar."""
        if not texts:
            return ()
        if formula.cannot_absorb:
            raise InputError(
                f"formula {formula.text!r} has a |, but {formula.cannot_absorb}. For a factor "
                "whose levels have many rows each, write C(id) among the terms"
            )
        bare = re.sub(r"`[^`]*`|\(.*\)", "", texts[0])
        if len(texts) > 1 or re.search(r"[~^[]|(?<!\w)\.", bare) or not texts[0].strip():
            raise InputError(
                f"formula {formula.text!r} must end in one | and the factors to absorb, as in "
                "'y ~ x + [d ~ z] | firm + state:year'. Write a^b as a:b; slopes cannot be absorbed"
            )
        terms = [term for term in self._terms(texts[0], [])[0].root if term.degree]
        return tuple(self._absorbed_factor(_variables(term)) for term in terms)

    def _absorbed_factor(self, factors: list[Factor]) -> AbsorbedFactor:
        labels, nodes = [], []
        for label, source in map(self._label_and_source, factors):
            source = source if source.startswith("C(") else f"C({source})"
            labels.append(label)
            nodes.append(compile_factor(source, label, self.aliases).node)
            if is_basis(nodes[-1]) or not columns_read(nodes[-1]):
                raise InputError(f"cannot absorb {label!r}: it does not give one id for each row")
        return AbsorbedFactor(":".join(labels), tuple(nodes))

    def random(self, text: str, others: list[str]) -> list[Term]:
        parsed, _ = self._terms(text, others)
        terms = () if "lhs" in parsed or "deps" in parsed else parsed.root
        if isinstance(terms, tuple | Structured) or not terms:
            raise InputError(
                f"{option('random', text)} must be the right side of a formula, with at least one "
                f"term, such as '1' or '1 + x'; the groups go in {option('groups=')}"
            )
        return _by_degree(terms)

    def _terms(self, text: str, others: list[str]) -> tuple[Structured[Any], list[str]]:
        """What formulaic makes of the text, and the operators in it."""
        flags = DefaultFormulaParser.FeatureFlags.ALL
        parser = DefaultFormulaParser(_BoundedOperators(), feature_flags=flags)
        context = {"__formulaic_variables_available__": others}
        self._offsets_seen = set()
        try:
            protected = self.aliases.protect(text)
            refuse_other_dialects(protected, self.aliases)
            tokens = list(parser.get_tokens_from_formula(protected, context=context))
            for token in tokens:
                self.saw_dot |= token.token == "."
                if token.kind is Token.Kind.NAME:
                    self._resolve(token)
                elif _is_offset(token.token):
                    self._offsets_seen.add(token.token)
            tree = parser.get_ast_from_tokens(tokens, context=context)
            operators = [token.token for token in tokens if token.kind is Token.Kind.OPERATOR]
            return parser.get_terms_from_ast(tree, context=context), operators
        except InputError:
            raise
        except _PARSER_ERRORS as error:
            reason = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
            reason = re.sub("`+", "`", self.aliases.shown(reason)).rstrip(".")
            if "`|`" in reason:
                reason += f"; for random effects, use {_MIXED_CALL}"
            raise InputError(
                f"cannot read the formula {text!r}: {reason}{self.aliases.backtick_hint()}"
            ) from error

    def _resolve(self, name: Token) -> None:
        """Give each column one spelling, and check even one that is only subtracted."""
        if ".dt." in name.token:
            name.kind = Token.Kind.PYTHON
        else:
            name.token = self.aliases.alias(self.aliases.column(name.token))

    def expression(self, factor: Factor) -> Expression:
        if factor.expr not in self._compiled:
            label, source = self._label_and_source(factor)
            self._compiled[factor.expr] = compile_factor(source, label, self.aliases)
        return self._compiled[factor.expr]

    def _label_and_source(self, factor: Factor) -> tuple[str, str]:
        if factor.eval_method is not Factor.EvalMethod.LOOKUP:
            return self.aliases.shown(factor.expr), self.aliases.source(factor.expr)
        label = self.aliases.column(factor.expr)
        return label, f"Q({label!r})"

    def columns(self, terms: Iterable[Term]) -> set[str]:
        factors = [f for term in terms for f in _variables(term) if f.expr != _ALL_OTHERS]
        return {name for factor in factors for name in columns_read(self.expression(factor).node)}

    def position(self, factor: Factor) -> int:
        """The factor's place in `used`, to which it is added on first use."""
        if factor.expr not in self._positions:
            self._positions[factor.expr] = len(self.used)
            self.used.append(self.expression(factor))
        return self._positions[factor.expr]

    def outcome(self, terms: list[Term]) -> Product:
        if len(terms) == 1 and len(terms[0].factors) == 1 and terms[0].degree == 1:
            found = self.expression(terms[0].factors[0])
            if not (is_basis(found.node) or (found.contrasts and found.label.startswith("C("))):
                return self.single(Expression(found.label, found.node))
        raise self._bad_outcome(self.aliases.shown(" + ".join(map(str, terms))))

    def single(self, expression: Expression) -> Product:
        self.used.append(expression)
        return Product(((len(self.used) - 1, False),))

    def _bad_outcome(self, shown: str) -> InputError:
        return InputError(
            f"the outcome must be one column of numbers, not {shown!r}; write arithmetic as "
            f"I(a - b), and a level as I(y == 'a'){self.aliases.backtick_hint()}"
        )

    def products(self, terms: list[Term], after: Sequence[Term] = ()) -> tuple[Product, ...]:
        """The terms, coded so as to have full rank among themselves and beside `after`."""
        if len(terms) > MAX_TERMS:
            raise InputError(
                f"the formula has {len(terms):,} terms, and a model may have at most "
                f"{MAX_TERMS:,}; leave some out"
            )
        for factor in (f for term in terms if term.degree for f in term.factors):
            if factor.eval_method is Factor.EvalMethod.LITERAL and factor.expr in self.schema:
                raise InputError(
                    f"{factor.expr} would scale its term; write `{factor.expr}` in backticks for "
                    f"the column, or I({factor.expr} * x) for the number"
                )
        earlier = set(after)
        terms = [term for term in terms if term not in earlier]
        factors = {f.expr: f for term in (*after, *terms) for f in _variables(term)}
        spanning = {name for name, f in factors.items() if self.expression(f).spans_intercept}
        place = {name: self.position(factor) for name, factor in factors.items()}
        if not spanning and all(len(term.factors) == max(term.degree, 1) for term in terms):
            return tuple(
                Product(tuple((place[f.expr], False) for f in _variables(term))) for term in terms
            )
        for term in terms:
            if sum(factor.expr in spanning for factor in term.factors) > math.log2(MAX_TERMS):
                raise InputError(
                    f"{self.aliases.shown(str(term))!r} crosses so many factors that it passes "
                    f"the limit of {MAX_TERMS:,} terms; leave some out"
                )
        structure = _structure([*after, *terms], factors, spanning)[len(after) :]
        return tuple(
            Product(tuple((place[f.factor.expr], f.reduced) for f in scoped.factors), scoped.scale)
            for encoded in structure
            for scoped in encoded.scoped_terms
        )


def _is_offset(source: str) -> bool:
    return source.startswith("offset(")


def _variables(term: Term) -> list[Factor]:
    return [f for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL]


def _by_degree(terms: Iterable[Term]) -> list[Term]:
    return sorted(dict.fromkeys(terms), key=lambda term: term.degree)


def _structure(terms: list[Term], factors: Iterable[str], spanning: set[str]) -> list[Any]:
    """Which factors formulaic reduces. That needs only their kinds, so it gets stand-ins."""
    level, number = pd.Categorical(["a", "b"]), np.zeros(2)
    frame = pd.DataFrame({name: level if name in spanning else number for name in factors})
    looked_up = [
        Term(Factor(f.expr) if f.expr in frame else f for f in term.factors) for term in terms
    ]
    formula = SimpleFormula(looked_up, _ordering="none")
    spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")  # type: ignore[arg-type]
    return list(spec.get_model_matrix(frame).model_spec.structure)  # type: ignore[union-attr, arg-type]
