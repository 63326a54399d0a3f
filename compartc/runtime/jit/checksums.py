"""Checksums for Numba's cached machine code."""

import contextlib
import hashlib
import pathlib
import pickle
from collections.abc import Callable
from typing import Any

from numba.core import caching


def with_checksums(
    dispatcher: Any, on_save: Callable[[int], None] | None = None, on_miss: Callable[[], None] | None = None
) -> Any:
    """Make a function of `numba.njit(cache=True)` load only machine code that is whole, and its own.

    Numba checks nothing, so damaged or swapped files crash the process. Here each signature has one file,
    which begins with a hash of its content and of all that it was compiled for. There is no index. `on_save`
    is given the size of each file in bytes, and `on_miss` is called when none can be loaded.
    """
    store = dispatcher._cache._cache_file
    stem = store._index_path.removesuffix(".nbi")
    write, dump = store._open_for_write, store._dump
    module = dispatcher.py_func.__module__
    symbol = dispatcher.py_func.__qualname__
    origin = pathlib.Path(stem).name, module, symbol, store._version, store._source_stamp

    def digest(*parts: Any, content: bytes = b"") -> bytes:
        return hashlib.sha256(repr(parts).encode() + content).hexdigest().encode()

    def path_of(key: Any) -> str:
        return f"{stem}.{digest(module, key[:2])[:12].decode()}.nbc"

    def load(key: Any) -> Any:
        """Return what is cached under a key, or None if it is missing or its checksum is wrong."""
        with contextlib.suppress(Exception):  # whatever cannot be read is compiled again
            checksum, _, content = pathlib.Path(path_of(key)).read_bytes().partition(b"\n")
            if checksum == digest(origin, key, content=content):
                caching._cache_log("[cache] data loaded from %r", path_of(key))
                return pickle.loads(content)
        if on_miss:
            on_miss()
        return None

    def save(key: Any, data: Any) -> None:
        content = dump(data)
        with contextlib.suppress(OSError), write(path_of(key)) as stream:
            stream.write(digest(origin, key, content=content) + b"\n" + content)
        if on_save:
            on_save(len(content))

    store.load, store.save = load, save
    # The folder may have gone, or be read-only: the code is then only not kept.
    dispatcher._cache._guard_against_spurious_io_errors = lambda: contextlib.suppress(OSError)
    return dispatcher
