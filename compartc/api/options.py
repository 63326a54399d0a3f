"""The options of a run, for each method that makes runs. `Options` holds their order and defaults."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar, cast

from compartc.simulate.options import Options

F = TypeVar("F", bound=Callable[..., Any])


class Solver(TypedDict, total=False):
    rtol: float | None
    atol: float | None
    backend: str


class Span(Solver, total=False):
    until: Any
    step: Any


class SpanAndMethod(Span, total=False):
    method: str
    dt: Any


class AllOptions(SpanAndMethod, total=False):
    times: Any


def takes(kind: type, after: str) -> Callable[[F], F]:
    """Makes `**chosen` act as named arguments, which stand `after` another in `help` and in notebooks."""
    types, keyword = kind.__annotations__, inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter(name, keyword, default=default, annotation=inspect.formatannotation(types[name]))
        for name, default in Options._field_defaults.items()
        if name in types
    ]

    def decorate(method: F) -> F:
        signature = inspect.signature(method)
        *own, _ = signature.parameters.values()
        k = list(signature.parameters).index(after) + 1
        signature = signature.replace(parameters=[*own[:k], *added, *own[k:]])
        known = frozenset(signature.parameters)

        @functools.wraps(method)
        def checked(*arguments: Any, **named: Any) -> Any:
            for name in () if known.issuperset(named) else named.keys() - known:
                raise TypeError(f"{method.__qualname__}() got an unexpected keyword argument {name!r}")
            return method(*arguments, **named)

        checked.__dict__["__signature__"] = signature
        return cast(F, checked)

    return decorate
