"""Silences other libraries' warnings, without touching those of the rest of the process."""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _InThisThread:
    """Stands in a warning filter for the pattern of messages."""

    def __init__(self, pattern: str) -> None:
        self._pattern, self._thread = re.compile(pattern), threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread and bool(self._pattern.match(message))


@contextlib.contextmanager
def ignoring_warnings(pattern: str = "") -> Iterator[None]:
    """`warnings.catch_warnings` will not do: threads that overlap in it put back each other's filters."""
    filters: Any = warnings.filters
    filters.insert(0, own := ("ignore", _InThisThread(pattern), Warning, None, 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # someone has reset the filters
            filters.remove(own)
