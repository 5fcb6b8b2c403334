"""Absorbed factors: their part of a formula, their levels, and each row's level as a number.

A level is known only by a 64-bit hash of its ids, so that ten million of them take 80 MB.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bbdask.data.columns import Columns
from bbdask.data.formula.encoder import Encoder
from bbdask.data.formula.nodes import Lookup, Node, errors_in
from bbdask.data.formula.values import is_zoned, require_finite
from bbdask.data.identity import GOLDEN, hash_ids, mix
from bbdask.errors import InputError
from bbdask.functionals.protocol import Layout
from bbdask.rounds import Program, Sweep
from bbdask.weights.compiling import kernel

MAX_ABSORBED_LEVELS = 10**7
_QUOTED_OR_MARK = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|\|+|[][(){}]""")


def split_at_bars(text: str) -> list[str]:
    """A formula's parts between the bars that are outside all brackets and quotes.

    >>> split_at_bars("y ~ I((a > 0) | b) | firm + state:year")
    ['y ~ I((a > 0) | b) ', ' firm + state:year']
    """
    parts, start, depth = [], 0, 0
    for mark in _QUOTED_OR_MARK.finditer(text):
        depth += (mark[0] in ("(", "[", "{")) - (mark[0] in (")", "]", "}"))
        if mark[0] == "|" and not depth:
            parts.append(text[start : mark.start()])
            start = mark.end()
    return [*parts, text[start:]]


@dataclass(frozen=True)
class AbsorbedFactor:
    """Its levels are the combinations of the nodes' values."""

    label: str
    nodes: tuple[Node, ...]

    def ids(self, columns: Columns) -> np.ndarray:
        with errors_in(self.label), np.errstate(all="ignore"):
            ids, *others = (hash_ids(self._values(node, columns)) for node in self.nodes)
        for other in others:
            ids = mix(ids * GOLDEN + other)
        return ids

    def _values(self, node: Node, columns: Columns) -> Any:
        values = columns[node.name] if isinstance(node, Lookup) else node(columns)
        if is_zoned(values):
            return np.asarray(values.tz_convert(None))
        if values.dtype.kind == "f":
            require_finite(values, self.label)
        return values

    def find_levels(self) -> Program["LevelIds"]:
        return (yield Sweep(self._levels_in))

    def _levels_in(self, columns: Columns) -> "LevelIds":
        return LevelIds.of(self.label, np.sort(self.ids(columns)))


@dataclass(frozen=True, eq=False)
class LevelIds:
    """A factor's distinct ids, rising. A level's number is its place among them."""

    label: str
    ids: np.ndarray

    @classmethod
    def of(cls, label: str, rising: np.ndarray) -> "LevelIds":
        ids = rising[np.append(True, rising[1:] != rising[:-1])]
        if len(ids) > MAX_ABSORBED_LEVELS:
            raise InputError(
                f"cannot absorb {label!r}: it has at least {len(ids):,} levels, and the limit is "
                f"{MAX_ABSORBED_LEVELS:,}; absorb a coarser factor"
            )
        return cls(label, ids)

    def __add__(self, other: "LevelIds") -> "LevelIds":
        # A stable sort merges two rising runs in one go.
        return LevelIds.of(self.label, np.sort(np.append(self.ids, other.ids), kind="stable"))

    def __reduce__(self) -> tuple[Any, ...]:  # without what is cached
        return LevelIds, (self.label, self.ids)

    @cached_property
    def _directory(self) -> tuple[np.ndarray, np.uint64]:
        """Where the ids with each value of the leading bits start, and the other bits' number."""
        bits = len(self.ids).bit_length()
        shift = np.uint64(64 - bits)
        sizes = np.bincount((self.ids >> shift).astype(np.intp), minlength=2**bits)
        return np.append(0, np.cumsum(sizes)).astype(np.uint32), shift

    def write_numbers(self, out: np.ndarray, ids: np.ndarray, first: int) -> None:
        known = np.require(self.ids, np.uint64, ["C", "W"])
        if not _look_up(out, ids, known, *self._directory, first):
            raise InputError(
                f"the data changed while it was read: {self.label!r} has a level that it lacked "
                "before; write it to a file first, or persist it"
            )


@kernel
def _look_up(
    out: np.ndarray,
    ids: np.ndarray,
    known: np.ndarray,
    starts: np.ndarray,
    shift: np.uint64,
    first: int,
) -> bool:
    for i in range(len(ids)):  # on its own, so that its cache misses overlap
        out[i] = starts[ids[i] >> shift]
    for i in range(len(ids)):
        at = int(out[i])
        while at < len(known) and known[at] < ids[i]:
            at += 1
        if at == len(known) or known[at] != ids[i]:
            return False
        out[i] = first + at
    return True


@dataclass(frozen=True, eq=False)
class AbsorbingEncoder(Encoder):
    """Puts each absorbed factor's level numbers before another encoder's variables."""

    design: Encoder
    absorbed: tuple[tuple[AbsorbedFactor, LevelIds], ...]

    @classmethod
    def of(
        cls, design: Encoder, absorbed: tuple[tuple[AbsorbedFactor, LevelIds], ...]
    ) -> "AbsorbingEncoder":
        parts = {"effects": tuple(factor.label for factor, _ in absorbed), **design.layout.parts}
        return cls(Layout(parts, tuple(len(each.ids) for _, each in absorbed)), design, absorbed)

    def __call__(self, columns: Columns) -> np.ndarray:
        others, first = self.design(columns), 0
        out = np.empty((self.layout.width, others.shape[1]))
        out[len(self.absorbed) :] = others
        for row, (factor, levels) in zip(out, self.absorbed, strict=False):
            levels.write_numbers(row, factor.ids(columns), first)
            first += len(levels.ids)
        return out

    def factors(self, columns: Columns) -> dict[str, tuple[np.ndarray, tuple[Any, ...]]]:
        return self.design.factors(columns)

    @property
    def factor_columns(self) -> list[str]:
        return self.design.factor_columns
