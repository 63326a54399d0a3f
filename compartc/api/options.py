"""The options of a run, for each method that makes runs.

`simulate.options.RunOptions` holds their order and defaults, and `docstrings.py` their descriptions.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar, cast

from compartc.simulate.options import RunOptions

F = TypeVar("F", bound=Callable[..., Any])


class SolverOptions(TypedDict, total=False):
    """The options of the solver, which every method that makes runs takes."""

    rtol: float | None
    atol: float | None
    backend: str


class SpanOptions(SolverOptions, total=False):
    """The solver's options, with the end of a run and the time between its rows."""

    until: Any
    step: Any


class SteppingOptions(SolverOptions, total=False):
    """The solver's options, with the method, which may be stochastic."""

    method: str
    dt: Any


class MethodOptions(SpanOptions, SteppingOptions, total=False):
    """The options of a span, and those of the method."""


class AllOptions(MethodOptions, total=False):
    """All options of a run, including the times of its rows."""

    times: Any


def with_run_options(kind: type, after: str) -> Callable[[F], F]:
    """Return a decorator that shows a method's `**run_options` as the named arguments of `kind`.

    In `help` and in notebooks they stand `after` the argument of that name. Any other keyword is a TypeError.
    """
    options = []
    for name, default in RunOptions._field_defaults.items():
        if name in kind.__annotations__:
            annotation = inspect.formatannotation(kind.__annotations__[name])
            options.append(
                inspect.Parameter(
                    name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
                )
            )

    def decorate(method: F) -> F:
        signature = inspect.signature(method)
        declared = list(signature.parameters.values())[:-1]  # the last is `**run_options`
        position = list(signature.parameters).index(after) + 1
        signature = signature.replace(parameters=[*declared[:position], *options, *declared[position:]])
        known = frozenset(signature.parameters)

        @functools.wraps(method)
        def checked(*arguments: Any, **named: Any) -> Any:
            if not known.issuperset(named):
                name = next(iter(named.keys() - known))
                raise TypeError(f"{method.__qualname__}() got an unexpected keyword argument {name!r}")
            return method(*arguments, **named)

        checked.__dict__["__signature__"] = signature
        return cast(F, checked)

    return decorate
