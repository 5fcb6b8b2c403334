"""The checks that were made on a run, and how they came out."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass, fields
from typing import Literal, TypeAlias

import pandas as pd

from bbdask.errors import Message, listing

Status: TypeAlias = Literal["ok", "note", "doubtful", "skipped"]


@dataclass(frozen=True)
class Check:
    """One check: its verdict, a sentence for the user, the terms at issue, and its statistic."""

    name: str
    status: Status
    message: str
    terms: tuple[str, ...] = ()
    value: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", Message(self.message))


class Diagnostics(Mapping[str, Check]):
    """A read-only mapping from each check's name to its `Check`.

    Examples
    --------
    >>> import bbdask as bb, numpy as np
    >>> values = np.random.default_rng(0).normal(size=1000)
    >>> bb.lossless(bb.Mean(), values, seed=0).diagnostics.ok
    True
    """

    def __init__(self, checks: Iterable[Check] = ()) -> None:
        self._checks: dict[str, Check] = {}
        for check in checks:
            # A second check of one name must not hide the first.
            name, count = check.name, 1
            while name in self._checks:
                count += 1
                name = f"{check.name}_{count}"
            self._checks[name] = check

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    @property
    def doubtful(self) -> tuple[Check, ...]:
        """The checks that put the answer in doubt."""
        return tuple(check for check in self.values() if check.status == "doubtful")

    @property
    def ok(self) -> bool:
        """Whether no check puts the answer in doubt."""
        return not self.doubtful

    def to_frame(self) -> pd.DataFrame:
        """One row per check, indexed by name: status, message, terms and value."""
        return pd.DataFrame(
            [astuple(check)[1:] for check in self.values()],
            index=pd.Index(list(self), name="check"),
            columns=[field.name for field in fields(Check)[1:]],
        ).astype({"value": float})

    def __repr__(self) -> str:
        return as_text([_in_full(check) for check in self.values()]) or "No checks were made."


def check_lines(diagnostics: Diagnostics) -> list[tuple[str, str]]:
    """(heading, text) pairs: doubts and notes in full, then the passed checks by name."""
    checks = list(diagnostics.values())
    lines = [_in_full(c) for status in ("doubtful", "note") for c in checks if c.status == status]
    passed = ", ".join(check.name for check in checks if check.status == "ok")
    return [*lines, ("Passed", passed)] if passed else lines


def as_text(lines: Iterable[tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(f"{heading}: {text}", 100, subsequent_indent="  ", break_on_hyphens=False)
        for heading, text in lines
    )


def _in_full(check: Check) -> tuple[str, str]:
    unnamed = check.terms and not any(term in check.message for term in check.terms)
    terms = f" (terms: {listing(check.terms)})" if unnamed else ""
    heading = f"{check.status.capitalize()} ({check.name})"
    return heading, Message(Message(check.message).marked + terms)
