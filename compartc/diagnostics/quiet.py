"""Silences other libraries' warnings, without touching those of the rest of the process."""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _InThisThread:
    """A stand-in for a warning filter's message pattern, which matches only in its own thread."""

    def __init__(self, pattern: str) -> None:
        self._pattern, self._thread = re.compile(pattern), threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread and bool(self._pattern.match(message))


@contextlib.contextmanager
def ignoring_warnings(pattern: str = "") -> Iterator[None]:
    """Ignore this thread's warnings whose message starts with a match of `pattern`.

    `warnings.catch_warnings` will not do: threads that overlap in it put back each other's filters.
    """
    filters: Any = warnings.filters
    entry = ("ignore", _InThisThread(pattern), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # someone has reset the filters
            filters.remove(entry)
