"""Digests that tell a checkpoint whether the data and the model are the ones it saw."""

import dis
import hashlib
import site
import sys
import sysconfig
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from inspect import signature
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from dask.tokenize import tokenize

from bbdask.functionals.protocol import Functional
from bbdask.methods.setup.problem import Problem
from bbdask.runtime.checkpoint import format1
from bbdask.runtime.checkpoint.folder import Checkpoint


def claim_checkpoint(checkpoint: Checkpoint, problem: Problem, options: Mapping[str, Any]) -> None:
    """Record what the run is, with the method's own `options`, or refuse another's checkpoint."""
    spec, census, fields = problem.spec, problem.census, problem.roles.fields
    kept = format1.ATTRIBUTES if checkpoint.version == 1 else ()
    # No column has both, so data without zones keeps its digest.
    levels = [fields[name].levels or fields[name].zone for name in problem.roles.model]
    facts = {
        "model": digest_value([type(spec.functional), set_arguments(spec.functional, kept)]),
        "prior": spec.prior and digest_value(set_arguments(spec.prior, kept)),
        "data": digest_value([census.digest, levels]),
        "chunks": digest_value(list(census.lengths)),
    }
    checkpoint.require({**options, **facts, **spec.options()})


def set_arguments(model: Any, kept: Collection[str] = ()) -> dict[str, Any]:
    """A functional's or a prior's attributes, but for those at their defaults, unless `kept`.

    So a new option does not change the digest of the models that do not use it.
    """
    parameters = signature(type(model)).parameters

    def is_default(name: str, value: Any) -> bool:
        default = (
            parameters[name].default if name in parameters else getattr(type(model), name, None)
        )
        return type(value) is type(default) and value == default

    given = {name: value for name, value in vars(model).items() if name != "inputs"}
    given |= {n: [type(v), set_arguments(v)] for n, v in given.items() if isinstance(v, Functional)}
    return {n: value for n, value in given.items() if n in kept or not is_default(n, value)}


def digest_value(value: Any) -> str:
    """The same in every process.

    The user's functions and classes count by their code and the values that it refers to.
    Those of installed packages count by name.
    """
    return hashlib.sha256("\0".join(_parts(value, set())).encode()).hexdigest()


def _parts(value: Any, seen: set[int]) -> Iterator[str]:
    inner: Any = ()
    if isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, FunctionType | type):
        if id(value) not in seen:
            seen.add(id(value))
            inner = _contents(value)
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        inner = (value.co_consts, value.co_names)
    elif isinstance(value, Functional):
        inner = (type(value), set_arguments(value))
    elif isinstance(value, partial):
        inner = (value.func, value.args, value.keywords)
    elif isinstance(value, MethodType):
        inner = (value.__func__, value.__self__)
    elif isinstance(value, dict):
        inner = value.items()
    elif isinstance(value, list | tuple):
        yield str(len(value))
        inner = value
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif value is None or isinstance(value, str | int | float):
        yield repr(value)
    elif isinstance(value, property | classmethod):
        inner = (value.fget if isinstance(value, property) else value.__func__,)
    elif callable(value) and hasattr(value, "__wrapped__"):  # as under functools.cache or Numba
        inner = (value.__wrapped__,)
    elif _is_users(type(value).__module__) and hasattr(value, "__dict__"):
        if id(value) not in seen:
            seen.add(id(value))
            inner = (type(value), vars(value))
    else:
        yield tokenize(value)
    for item in inner:
        yield from _parts(item, seen)


def _contents(value: FunctionType | type) -> list[Any]:
    if isinstance(value, type):
        if not _is_users(value.__module__):
            return [value.__name__]
        own = {k: v for k, v in vars(value).items() if isinstance(v, FunctionType) or k[0] != "_"}
        return [value.__name__, value.__bases__, own]
    cells = []
    for cell in value.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet set
            cells.append(cell.cell_contents)
    if not _is_users(value.__globals__.get("__name__", "__main__")):
        return [value.__qualname__, cells]
    names = list(_names(value.__code__))
    used = [value.__globals__.get(name) for name, is_global in names if is_global]
    for module in [m for m in used + cells if isinstance(m, ModuleType) and _is_users(m.__name__)]:
        used += [vars(module).get(name) for name, is_global in names if not is_global]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]


def _names(code: CodeType) -> Iterator[tuple[str, bool]]:
    """The names that code uses, and whether each is a global rather than an attribute."""
    for step in dis.get_instructions(code):
        if step.opcode in dis.hasname:
            yield step.argval, step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_users(module: str) -> bool:
    if module.partition(".")[0] in {"bbdask", *sys.stdlib_module_names}:
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    return file is None or not any(map(Path(file).is_relative_to, _package_folders()))


@cache
def _package_folders() -> list[str]:
    return [sysconfig.get_path("purelib"), *site.getsitepackages(), site.getusersitepackages()]
