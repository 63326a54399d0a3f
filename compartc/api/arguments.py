"""What the API's functions share: the forms of their arguments, and how they warn."""

import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from compartc import resources
from compartc.diagnostics import CompartcWarning, Diagnostic, Interrupted
from compartc.files import PathLike, write_bytes
from compartc.tables.conventions import Conventions, conventions_of
from compartc.tables.writer import check_format, check_outputs

T = TypeVar("T")


def warn(found: Iterable[Diagnostic]) -> None:
    """Each warning points at the user's own line."""
    for diagnostic in found:
        level = 1
        while sys._getframe(level - 1).f_globals.get("__name__", "").startswith("compartc."):
            level += 1
        warnings.warn(f"\n{diagnostic}", CompartcWarning, stacklevel=level)


def finished(results: T, found: Iterable[Diagnostic], is_partial: bool) -> T:
    if is_partial:
        raise Interrupted(results)
    warn(found)
    return results


def as_list(texts: str | Sequence[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def find_data(data: Any) -> Any:
    """The name of a shipped table stands for it, unless there is such a file."""
    if hasattr(data, "_clean"):  # a result of `table`
        return data._clean.columns
    if not isinstance(data, str | os.PathLike) or os.path.exists(data):  # noqa: PTH110 - this never raises
        return data
    return {path.name: path for path in (resources.SPECS / "data").iterdir()}.get(str(data), Path(data))


def files_among(*given: Any) -> tuple[Path, ...]:
    return tuple(Path(x).absolute() for x in given if isinstance(x, str | os.PathLike))


def as_conventions(reading: Mapping[str, Any] | None) -> Conventions:
    return conventions_of((reading or {}).items())


def output_path(path: PathLike | None, formats: tuple[str, ...], inputs: Iterable[Path]) -> Path | None:
    """Checked before any work is done."""
    if path is None:
        return None
    check_format(Path(path), formats)
    check_outputs([Path(path)], inputs)
    return Path(path)


def write_text(text: str, path: Path | None) -> None:
    if path:
        write_bytes(path, text.encode())
