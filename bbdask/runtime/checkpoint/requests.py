"""Signatures, by which a checkpoint's entry says which request it answers.

A signature covers the names of a request's sweeps and the numbers that they carry. It ignores what
classes, functions and fields are called, and the last digits, which differ between processors.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from types import MethodType
from typing import Any

import numpy as np

from bbdask.rounds import Fanout, Sweep

SUMS_PER_ARRAY = 64


@dataclasses.dataclass(frozen=True)
class Signature:
    """A digest of all that must be equal, and sums of the floats with the slack that each has."""

    digest: str
    sums: np.ndarray
    slack: np.ndarray

    @classmethod
    def of(cls, request: Any) -> "Signature":
        digest, floats = hashlib.sha256(), [np.empty((2, 0))]
        for leaf in _leaves(request):
            if isinstance(leaf, str):
                digest.update(leaf.encode() + b"\0")
                continue
            digest.update(str(leaf.shape).encode())
            if leaf.dtype.kind == "f":
                finite = np.isfinite(leaf)
                floats.append(_sums(np.where(finite, leaf, 0).ravel()))
                leaf = np.nan_to_num(leaf[~finite], nan=0, posinf=1, neginf=-1)
            digest.update(leaf.astype("<i8").tobytes())
        return cls(digest.hexdigest(), *np.hstack(floats))

    def matches(self, digest: str, sums: np.ndarray) -> bool:
        return digest == self.digest and bool((np.abs(sums - self.sums) <= self.slack).all())


def _sums(values: np.ndarray) -> np.ndarray:
    """A short array itself; of a longer one, sums under uneven factors."""
    turns, places = np.divmod(np.arange(len(values)), SUMS_PER_ARRAY)
    sums, sizes = np.bincount(places, values * np.cos(turns)), np.bincount(places, np.abs(values))
    rounding = 1e-6 if values.dtype.itemsize < 8 else 1e-9
    return np.array([sums, rounding * (sizes + 1e-4 * sizes.max(initial=0))])


def _leaves(value: Any) -> Iterator[str | np.ndarray]:
    """Other text, such as a message, is no part of a request; nor is a user's function."""
    inner: Any = ()
    if isinstance(value, int | np.integer | np.bool_):
        yield str(int(value))
    elif isinstance(value, float | np.floating | np.ndarray):
        if np.asarray(value).dtype.kind in "biuf":
            yield np.asarray(value)
    elif isinstance(value, Sweep | Fanout):
        yield value.name
        inner = vars(value).values()
    elif isinstance(value, partial):
        inner = (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, MethodType):
        inner = (value.__self__,)
    elif isinstance(value, Mapping):
        yield from map(str, value)  # the answer is looked up by them
        inner = value.values()
    elif isinstance(value, list | tuple):
        inner = value
    elif dataclasses.is_dataclass(value) and not getattr(value, "fixed_by_facts", False):
        inner = (getattr(value, field.name) for field in dataclasses.fields(value))
    for item in inner:
        yield from _leaves(item)
