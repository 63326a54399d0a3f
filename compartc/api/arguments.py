"""What the API's functions share: the forms of their arguments, and how they warn."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from compartc.diagnostics import CompartcWarning, Diagnostic, Interrupted, error
from compartc.files import PathLike, write_bytes
from compartc.tables.parameters import Setting, Settings, read_parameters
from compartc.tables.writer import check_format

T = TypeVar("T")
# Values by name, or the path of a parameter file.
Params = Mapping[str, Any] | PathLike | Settings | None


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


def as_settings(params: Params) -> list[Setting]:
    if params is None or isinstance(params, Settings):
        return params or []
    if isinstance(params, str | os.PathLike):
        return read_parameters(Path(params))
    if not hasattr(params, "items"):
        raise error("E504", "`params` must map names to values", 'write, say, `params={"beta": 0.3}`')
    return [Setting(name, value) for name, value in params.items()]


def write_text(text: str, path: PathLike | None, formats: tuple[str, ...]) -> None:
    if path is not None:
        check_format(Path(path), formats)
        write_bytes(Path(path), text.encode())
