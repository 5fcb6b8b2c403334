"""Partial results as JSON plus arrays, so that a checkpoint needs no pickle."""

import dataclasses
import importlib
from contextlib import suppress
from typing import Any

import numpy as np


class NotPlainError(Exception):
    """A value holds something other than numbers, text and containers of them."""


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
    kind = type(value)
    if dataclasses.is_dataclass(value) and kind.__module__.startswith("bbdask."):
        fields = {f.name: pack(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {"record": [kind.__module__, kind.__name__, fields]}
    raise NotPlainError(kind.__name__)


def unpack(packed: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(packed, dict):
        return packed
    ((tag, body),) = packed.items()
    if tag in ("array", "scalar"):
        return arrays[body] if tag == "array" else arrays[body][()]
    if tag in ("tuple", "list"):
        items = [unpack(item, arrays) for item in body]
        return tuple(items) if tag == "tuple" else items
    if tag == "dict":
        return {unpack(key, arrays): unpack(item, arrays) for key, item in body}
    module, name, fields = body
    kind = None
    if module.startswith("bbdask."):
        with suppress(ModuleNotFoundError):
            kind = getattr(importlib.import_module(module), name, None)
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise ValueError(f"{module}.{name} is not one of bbdask's records")
    return kind(**{field: unpack(item, arrays) for field, item in fields.items()})
