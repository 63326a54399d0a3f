"""Keeps the machine code of a Numba module's public functions, such as `rhs`, and converts their input."""

import collections
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import extending
from numba.core.errors import NumbaError

from compartc.runtime.jit.caching import keep_machine_code
from compartc.runtime.jit.hooks import blaming_numba, has_hooks
from compartc.runtime.jit.numba_primitives import IS_COMPILED

# Converting the arguments of so many calls takes about as long as compiling for their types.
_CALLS_WORTH_COMPILING = 20_000


def keep_public_code(module: dict[str, Any]) -> None:
    """Make each function that the module has compiled with `numba.njit` itself keep its machine code."""
    for value in list(module.values()):
        if extending.is_jitted(value) and not hasattr(value, "recipe"):
            value.compile = blaming_numba(NumbaError)(value.compile)
            keep_machine_code(value)


def accept_any_numbers(dispatcher: Any) -> None:
    """Let Python call a compiled function of a time and some vectors with anything that NumPy can convert.

    Numba alone refuses a list such as [990, 9.5, 0], or a pandas Series. `rhs` also takes a `y` of shape
    (states, k), and returns that shape.
    """
    if not IS_COMPILED:
        _replace_by_wrapper(dispatcher, np.errstate(all="ignore")(dispatcher))
        return
    if not has_hooks("calls from Python are slower", "core.dispatcher.Dispatcher._compile_for_args"):
        wrapper = _replace_by_wrapper(dispatcher.py_func, dispatcher)
        extending.overload(wrapper, strict=False)(lambda *_: lambda *arguments: dispatcher(*arguments))
        return
    compile_for = dispatcher._compile_for_args
    convert_and_call = functools.partial(_call_with_doubles, dispatcher)
    calls: collections.Counter[Any] = collections.Counter()

    def choose(t: Any, *vectors: Any) -> Any:
        """Return what to call. At first all is converted to the usual types, whose code may be at hand."""
        are_doubles = all(type(x) is np.ndarray and x.dtype == np.float64 and x.ndim == 1 for x in vectors)
        if not (are_doubles and isinstance(t, int | float)):
            return convert_and_call
        is_usual = isinstance(t, float) and all(x.flags.carray for x in vectors)
        kind = type(t), *(x.flags.num for x in vectors)
        calls[kind] += 1
        if is_usual or calls[kind] > _CALLS_WORTH_COMPILING:
            return compile_for(t, *vectors)
        return convert_and_call

    dispatcher._compile_for_args = choose  # Numba calls it for types that it has not met


def _replace_by_wrapper(function: Any, compiled: Any) -> Callable[..., Any]:
    """Put in the function's place in its module one that converts the arguments for `compiled`. Return it."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*arguments: Any, **named: Any) -> Any:
        return _call_with_doubles(compiled, *signature.bind(*arguments, **named).args)

    function.__globals__[function.__name__] = wrapper
    return wrapper


def _call_with_doubles(function: Any, t: Any, y: Any, *others: Any) -> Any:
    """Call the function with a float and with new vectors of doubles; `rhs` for each column of a matrix."""
    t, y, vectors = float(t), np.array(y, dtype=float), [np.array(x, dtype=float) for x in others]
    is_matrix = y.ndim == 2 and function.__name__ == "rhs"
    if (y.ndim != 1 and not is_matrix) or any(x.ndim != 1 for x in vectors):
        raise ValueError("y needs one value for each of STATES, and p must come from parameters()")
    if not is_matrix:
        return function(t, y, *vectors)
    columns = np.ascontiguousarray(y.T)
    for k, column in enumerate(columns):
        columns[k] = function(t, column, *vectors)
    return columns.T
