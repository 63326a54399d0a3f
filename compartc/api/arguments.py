"""What the API's functions share: the forms of their arguments, and how they warn."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from compartc import resources
from compartc.diagnostics import CompartcWarning, Diagnostic, Interrupted
from compartc.files import PathLike, write_bytes
from compartc.tables.conventions import Conventions, conventions_of
from compartc.tables.writer import check_format, check_outputs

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


def finished(results: T, diagnostics: Iterable[Diagnostic], is_partial: bool) -> T:
    """Issue the warnings and return the results. If they are partial, raise `Interrupted` with them."""
    if is_partial:
        raise Interrupted(results)
    warn(diagnostics)
    return results


def as_list(texts: str | Sequence[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def find_data(data: Any) -> Any:
    """Return the argument `data` in a form that the reader of tables takes.

    The name of a shipped table stands for it, unless there is such a file.
    """
    if hasattr(data, "_tidy_table"):  # a result of `table`
        return data._tidy_table.columns
    if not isinstance(data, str | os.PathLike) or os.path.exists(data):  # noqa: PTH110 - this never raises
        return data
    return {path.name: path for path in (resources.SPECS / "data").iterdir()}.get(str(data), Path(data))


def files_among(*given: Any) -> tuple[Path, ...]:
    """Return the absolute path of each argument that is a path."""
    return tuple(Path(x).absolute() for x in given if isinstance(x, str | os.PathLike))


def as_conventions(reading: Mapping[str, Any] | None) -> Conventions:
    """Check the argument `reading`, and return it as options for the reader of tables."""
    return conventions_of((reading or {}).items())


def output_path(path: PathLike | None, formats: tuple[str, ...], inputs: Iterable[Path]) -> Path | None:
    """Check, before any work is done, that a path has one of these formats and is no input."""
    if path is None:
        return None
    check_format(Path(path), formats)
    check_outputs([Path(path)], inputs)
    return Path(path)


def write_text(text: str, path: Path | None) -> None:
    """Write the text to the path, if there is one."""
    if path:
        write_bytes(path, text.encode())
