"""Partial results as JSON plus arrays, so that a checkpoint needs no pickle."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Kind = TypeVar("Kind", bound=type)
_BY_TAG: dict[str, type] = {}
_TAGS: dict[type, str] = {}


class NotPlainError(Exception):
    """A value holds something other than numbers, text, records and containers of them."""


def record(tag: str) -> Callable[[Kind], Kind]:
    """Let a dataclass go into checkpoints. Its tag must stay; its name and module need not."""

    def register(kind: Kind) -> Kind:
        _BY_TAG[tag], _TAGS[kind] = kind, tag
        return kind

    return register


def pack(value: Any, arrays: list[np.ndarray]) -> Any:
    """A JSON description of `value`. Its arrays are appended to `arrays`."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays.append(np.asarray(value))
        return {"array" if isinstance(value, np.ndarray) else "scalar": len(arrays) - 1}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        return {type(value).__name__: [pack(item, arrays) for item in value]}
    if type(value) is dict:
        return {"dict": [[pack(key, arrays), pack(item, arrays)] for key, item in value.items()]}
    if type(value) in _TAGS:
        fields = {f.name: pack(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {"record": [_TAGS[type(value)], fields]}
    raise NotPlainError(type(value).__name__)


def unpack(packed: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of `pack`. An unknown tag is a KeyError, and unknown fields a TypeError."""
    if not isinstance(packed, dict):
        return packed
    ((form, body),) = packed.items()
    if form in ("array", "scalar"):
        return arrays[body] if form == "array" else arrays[body][()]
    if form in ("tuple", "list"):
        items = [unpack(item, arrays) for item in body]
        return tuple(items) if form == "tuple" else items
    if form == "dict":
        return {unpack(key, arrays): unpack(item, arrays) for key, item in body}
    tag, fields = body
    return _BY_TAG[tag](**{field: unpack(item, arrays) for field, item in fields.items()})
