"""The door to a method: a public function that checks its arguments and shows them all."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from difflib import get_close_matches
from functools import wraps
from inspect import Parameter, signature
from typing import Any, TypeVar, cast, get_args, get_type_hints

import numpy as np

from bbdask.errors import InputTypeError
from bbdask.functionals.protocol import Functional
from bbdask.methods.base.method import Method
from bbdask.methods.setup.options import checked
from bbdask.methods.setup.specification import Specification

Function = TypeVar("Function", bound=Callable[..., Any])


def public(kind: type[Method]) -> Callable[[Function], Function]:
    """Decorate `f(functional, data, *, ..., **options: Unpack[SomeOptions])`.

    It then takes just the keys of that TypedDict, with the defaults that `kind` has for them.
    """

    def decorate(function: Function) -> Function:
        *named, rest = signature(function).parameters.values()
        own = []
        for name, hint in get_type_hints(get_args(rest.annotation)[0]).items():
            default = getattr(kind, name, getattr(Specification, name, None))
            own.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=hint))
        defaults = {parameter.name: parameter.default for parameter in (*own, *named[2:])}

        @wraps(function)
        def checking(functional: Any, data: Any, **options: Any) -> Any:
            for name in options.keys() - defaults.keys():
                advice = _advice(name, list(defaults))
                raise InputTypeError(f"{function.__name__} has no option {name!r}; {advice}")
            for one in functional.values() if _is_several(functional) else [functional]:
                _require_functional(one)
            given = {n: v for n, v in options.items() if v is not None or defaults[n] is not None}
            return function(functional, data, **{n: checked(n, v) for n, v in given.items()})

        spelt_out = signature(function).replace(parameters=[*named[:2], *own, *named[2:]])
        vars(checking)["__signature__"] = spelt_out
        return cast(Function, checking)

    return decorate


def _advice(name: str, known: list[str]) -> str:
    from bbdask.data.readers.text.options import TextOptions  # the readers are slow to import

    if name in ("sep", *(field.name for field in fields(TextOptions))):
        return "options for reading a file go to bb.table(path, ...)"
    if name == "method":
        return "call bb.lossless, bb.bucketed, bb.blbb, bb.sdbb or bb.asymptotic"
    if nearest := get_close_matches(name, known, n=1, cutoff=0.8):
        return f"did you mean {nearest[0]}=?"
    return f"its options are {', '.join(sorted(known, key=lambda name: name != 'draws'))}"


def _is_several(given: Any) -> bool:
    """A dict of columns in the functional's place is not."""
    return isinstance(given, Mapping) and not any(map(np.ndim, given.values()))


def _require_functional(given: Any) -> None:
    if isinstance(given, Functional):
        return
    advice = "the data comes second"
    if isinstance(given, list | tuple) and any(isinstance(one, Functional) for one in given):
        advice = "for several, give a dict with a name for each"
    if callable(given):
        advice = "call it" if isinstance(given, type) else "wrap a function in bb.Statistic"
    kind = given if isinstance(given, type) else type(given)
    raise InputTypeError(
        "the first argument must be a functional, such as bb.Mean('x') or bb.Linear('y ~ x'), "
        f"not {kind.__name__}; {advice}"
    )
