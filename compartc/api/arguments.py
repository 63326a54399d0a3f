"""What the API's functions share: the forms of their arguments, and how they warn."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from compartc.diagnostics import CompartcWarning, Diagnostic, Interrupted
from compartc.files import PathLike, write_bytes
from compartc.tables.writer import check_format, check_outputs

T = TypeVar("T")


def warn(found: Iterable[Diagnostic], stacklevel: int = 3) -> None:
    for diagnostic in found:
        warnings.warn(f"\n{diagnostic}", CompartcWarning, stacklevel=stacklevel)


def finished(results: T, found: Iterable[Diagnostic], is_partial: bool) -> T:
    if is_partial:
        raise Interrupted(results)
    warn(found, stacklevel=4)
    return results


def as_list(texts: str | Sequence[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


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
