"""Names a compiled function after its content: its bytecode, its options, and all that it reaches.

Equal functions of different modules thus have one name, and share their machine code. Unequal ones never do,
though Numba finds machine code by name.
"""

import dis
import hashlib
from collections.abc import Iterator
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba import extending


class UnknownContentError(Exception):
    """Something that a function reads cannot be told from all else, so its machine code cannot be kept."""


def hash_of(*parts: Any) -> str:
    """Return a hash of the parts' `repr`, as 32 hexadecimal digits."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def name_by_content(dispatcher: Any) -> str:
    """Put a hash of its content in the symbols of a dispatcher and of those that it calls. Return the hash.

    Call this just before the function is first compiled, which is when Numba reads its globals too.
    """
    if not hasattr(dispatcher, "content_hash"):
        if dispatcher.signatures:  # it has machine code under another name
            raise UnknownContentError
        function = dispatcher.py_func
        scope = function.__globals__
        reads = [(x, scope[x]) for x in _global_names(function.__code__, scope)]
        options = sorted(dispatcher.targetoptions.items())
        # A standalone module has shorter docstrings than compartc's own copy of the runtime.
        constants = tuple(None if x is function.__doc__ else x for x in function.__code__.co_consts)
        code = function.__code__.replace(co_consts=constants)
        content = code, function.__defaults__, function.__closure__, options, reads
        dispatcher.content_hash = hash_of(getattr(dispatcher, "recipe", ""), _described(content))
        # Loading machine code imports the module that it names, so that must be one that is always there.
        function.__module__ = "builtins"
        function.__qualname__ = f"{function.__name__}_{dispatcher.content_hash}"
    return dispatcher.content_hash


def _global_names(code: CodeType, scope: dict[str, Any]) -> Iterator[str]:
    """Yield each name of the scope that the code loads, and perhaps some constants that it does not."""
    names = [x for x in code.co_names if x in scope]
    # `co_names` has attributes too, and a field may be named like a function. Long kernels have no such
    # names, which saves disassembling them.
    if any(callable(scope[x]) and not x.startswith("_") for x in names):
        loaded = {x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"}
        names = [x for x in names if x in loaded]
    yield from names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant, scope)


def _described(value: Any) -> Any:
    """Return something whose `repr` is the same for equal values in any process, and differs for others."""
    if value is None or value is ... or isinstance(value, int | float | str | bytes):
        return value
    if isinstance(value, tuple | list):
        return [_described(x) for x in value]
    if isinstance(value, slice):  # since Python 3.14, `[:3]` is a constant of the code
        return {"slice": _described((value.start, value.stop, value.step))}
    if isinstance(value, set | frozenset):
        return {"set": sorted(repr(_described(x)) for x in value)}
    if isinstance(value, np.ndarray | np.generic):
        data = hashlib.sha256(value.tobytes()).hexdigest()
        return {"array": (value.dtype.str, value.shape, value.strides, data)}
    if isinstance(value, CodeType):
        names = value.co_name, value.co_argcount, value.co_varnames, value.co_names
        return {"code": (names, value.co_code, value.co_exceptiontable, _described(value.co_consts))}
    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    if isinstance(value, type) and issubclass(value, np.generic):
        return {"type": value.__name__}
    if extending.is_jitted(value):
        return {"function": name_by_content(value)}
    if hasattr(value, "recipe"):
        return {"intrinsic": value.recipe}
    raise UnknownContentError
