"""Digests that tell a checkpoint whether the data and the model are the ones it saw."""

import hashlib
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from dask.tokenize import tokenize

from bbdask.data.columns import Columns
from bbdask.data.identity import hash_ids


def digest_rows(columns: Columns) -> str:
    digest = hashlib.sha256()
    for column in columns.values():
        if isinstance(column, np.ndarray) and not column.dtype.hasobject:
            digest.update(np.ascontiguousarray(column).view(np.uint8).data)
            continue
        missing = np.asarray(pd.isna(column))
        present = column[~missing]
        if isinstance(present, np.ndarray):
            present = pd.Categorical(present.astype(str))
        digest.update(np.ascontiguousarray(missing).view(np.uint8).data)
        digest.update(hash_ids(present).view(np.uint8).data)
    return digest.hexdigest()


def digest_value(value: Any) -> str:
    """The same in every process. A function counts by its code and the values it refers to."""
    return hashlib.sha256("\0".join(_parts(value, set())).encode()).hexdigest()


def _parts(value: Any, seen: set[int]) -> Iterator[str]:
    inner: Any = ()
    if isinstance(value, FunctionType):
        if id(value) not in seen:
            seen.add(id(value))
            inner = _referred_to(value)
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        inner = (value.co_consts, value.co_names)
    elif isinstance(value, partial):
        inner = (value.func, value.args, value.keywords)
    elif isinstance(value, dict):
        inner = value.items()
    elif isinstance(value, list | tuple):
        yield str(len(value))
        inner = value
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, ModuleType | type):
        yield value.__name__
    elif value is None or isinstance(value, str | int | float):
        yield repr(value)
    else:
        yield tokenize(value)
    for item in inner:
        yield from _parts(item, seen)


def _referred_to(function: FunctionType) -> list[Any]:
    """A function's code, defaults, closure and globals, but not other modules' functions."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    used = [function.__globals__.get(name) for name in _names(function.__code__)]
    near = [
        value.__qualname__
        if isinstance(value, FunctionType) and value.__module__ != function.__module__
        else value
        for value in used
    ]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, near]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
