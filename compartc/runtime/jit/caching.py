"""Takes the place of Numba's cache, which needs a folder that it can write to, and checks nothing."""

import contextlib
import pickle
import sys
from typing import Any

import llvmlite
import numba
import numpy as np

from compartc.runtime.jit.content import UnknownContentError, hash_of, name_by_content
from compartc.runtime.jit.hooks import has_hooks, numba_hook, warn_of_hook
from compartc.runtime.jit.store import StoredCode

_NOT_KEPT = "machine code is not kept, and each start compiles it"
CAN_KEEP = has_hooks(
    _NOT_KEPT,
    "core.caching.NullCache.load_overload",
    "core.caching.NullCache.save_overload",
    "core.codegen.CodeLibrary.has_dynamic_globals",
    "core.codegen.CPUCodegen.magic_tuple",
    "core.compiler.CompileResult._rebuild",
    "core.compiler.CompileResult._reduce",
    "core.registry.cpu_target",
    "core.serialize.dumps",
)
# The settings of Numba that change its machine code.
_CODE_SETTINGS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML")


def target_processor() -> tuple[str, str, str]:
    """Return LLVM's triple, name and features for the processor that Numba compiles for."""
    return numba_hook("core.registry.cpu_target").target_context.codegen().magic_tuple()


def stored_code(module: dict[str, Any], name: str, variant: Any, content: Any) -> StoredCode:
    """Return the store for a module's machine code. Variants of one name are kept side by side."""
    slot = hash_of(variant, target_processor(), sys.implementation.cache_tag)[:12]
    settings = [getattr(numba.config, x, None) for x in _CODE_SETTINGS]
    key = hash_of(slot, content, settings, numba.__version__, llvmlite.__version__, np.__version__)
    return StoredCode(module, f"{name}.{slot}", key)


class _ContentCache(numba_hook("core.caching.NullCache") or object):  # type: ignore[misc]
    """The cache of one dispatcher. Numba asks it before it compiles a signature, and tells it afterwards."""

    def __init__(self, dispatcher: Any, is_costly: bool) -> None:
        self._dispatcher = dispatcher
        self._module = dispatcher.py_func.__globals__
        self._on_miss = self._module.get("_on_miss") if is_costly else None

    def _stored(self, signature: Any) -> StoredCode | None:
        dispatcher = self._dispatcher
        try:
            content = name_by_content(dispatcher)
        except UnknownContentError:
            return None
        variant = str(signature), getattr(dispatcher, "recipe", "")[1:]
        return stored_code(self._module, dispatcher.__name__, variant, content)

    def load_overload(self, signature: Any, context: Any) -> Any:
        stored = self._stored(signature)
        if stored and (content := stored.load()):
            context.refresh()
            with contextlib.suppress(Exception):  # whatever cannot be loaded is compiled again
                return numba_hook("core.compiler.CompileResult")._rebuild(context, *pickle.loads(content))
        if self._on_miss:
            self._on_miss()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        stored = self._stored(signature)
        # Code that reads a very large array holds its address, which the next process would not share.
        if stored and not result.library.has_dynamic_globals:
            stored.save(numba_hook("core.serialize.dumps")(result._reduce()))


def keep_machine_code(dispatcher: Any, is_costly: bool = False) -> Any:
    """Make a dispatcher keep its machine code on disk, and return it.

    Its module's `_on_miss`, if it has one, is called before a costly function is compiled.
    """
    if not hasattr(dispatcher, "_cache"):
        warn_of_hook("Dispatcher._cache", _NOT_KEPT)
    elif CAN_KEEP:
        dispatcher._cache = _ContentCache(dispatcher, is_costly)
    return dispatcher
