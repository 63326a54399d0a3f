"""Follows lets into the lets that they read, however long the chain, on a short stack."""

import inspect
from collections.abc import Callable, Hashable
from types import FrameType
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_MOST_FRAMES = 120


class _Deferred(BaseException):
    """Carries the key of a call that lies too deep up to the top call.

    It is no `Exception`, so that no handler of errors catches it on its way out.
    """


class RecursiveMemo(Generic[K, V]):
    """A memoised `work_out`, which may call it recursively to any depth without overflowing the stack.

    A call that lies too deep is made first, from the top. Those that led to it are then made again, so
    `work_out` must bear being stopped and repeated.
    """

    def __init__(self, work_out: Callable[[K], V]) -> None:
        self._work_out = work_out
        self._known: dict[K, V] = {}
        self._top: FrameType | None = None

    def __call__(self, key: K) -> V:
        if key not in self._known:
            if self._top is None:
                self._settle(key)
            elif self._is_too_deep():
                raise _Deferred(key)
            else:
                self._known[key] = self._work_out(key)
        return self._known[key]

    def _is_too_deep(self) -> bool:
        """Return whether the stack has grown by `_MOST_FRAMES` since the top call.

        Counting from there means that the caller's own depth changes nothing.
        """
        frame = inspect.currentframe()
        for _ in range(_MOST_FRAMES):
            if frame is None or frame is self._top:
                return False
            frame = frame.f_back
        return True

    def _settle(self, key: K) -> None:
        """Work out `key` as the top call, and first each key that is deferred on the way."""
        pending = [key]
        self._top = inspect.currentframe()
        try:
            while pending:
                try:
                    self._known[pending[-1]] = self._work_out(pending[-1])
                    pending.pop()
                except _Deferred as deferred:
                    pending.append(deferred.args[0])
        finally:
            self._top = None
