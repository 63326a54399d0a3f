"""How the API gives its warnings: to Python's `warnings`, or to a command that collects them."""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

from compartc.diagnostics import CompartcWarning, Diagnostic, Interrupted

T = TypeVar("T")

_collected: ContextVar[list[Diagnostic] | None] = ContextVar("collected_warnings", default=None)


def warn(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue each diagnostic as a `CompartcWarning` that points at the user's own line."""
    for diagnostic in diagnostics:
        if (collected := _collected.get()) is not None:
            collected.append(diagnostic)
            continue
        level = 1
        while sys._getframe(level - 1).f_globals.get("__name__", "").startswith("compartc."):
            level += 1
        warnings.warn(f"\n{diagnostic}", CompartcWarning, stacklevel=level)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[Diagnostic]]:
    """Within this context, the API adds its warnings to the yielded list, and issues none.

    Commands use it for the calls whose result has no `warnings`, such as the text from `Model.compile`.
    """
    collected: list[Diagnostic] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn_or_interrupt(results: T, diagnostics: Iterable[Diagnostic], is_partial: bool) -> T:
    """Issue the warnings and return the results. If they are partial, raise `Interrupted` with them."""
    if is_partial:
        raise Interrupted(results)
    warn(diagnostics)
    return results
