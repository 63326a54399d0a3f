"""Reads the arguments that many of the API's functions share: lists, tables and paths."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from compartc import resources
from compartc.diagnostics import error
from compartc.files import PathLike, write_bytes
from compartc.tables.conventions import Conventions, conventions_of
from compartc.tables.writer import check_format, check_outputs


def as_list(texts: str | Sequence[str]) -> list[str]:
    """Return one text, or several, as a list."""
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


def find_tables(data: Any) -> Any:
    """Return `data` for a method that takes several tables: one as `find_data` does, or else a list."""
    if not isinstance(data, list | tuple):
        return find_data(data)
    if not data:
        raise error("E505", "the list of data is empty", "give a table, or a list of tables")
    return find_data(data[0]) if len(data) == 1 else list(map(find_data, data))


def files_among(*given: Any) -> tuple[Path, ...]:
    """Return the absolute path of each argument that is a path, and of each path in a list."""
    items = (x for item in given for x in (item if isinstance(item, list) else [item]))
    return tuple(Path(x).absolute() for x in items if isinstance(x, str | os.PathLike))


def as_conventions(reading: Mapping[str, Any] | None) -> Conventions:
    """Check the argument `reading`, and return it as options for the reader of tables."""
    return conventions_of((reading or {}).items())


def with_as_of(reading: Mapping[str, Any] | None, as_of: Any) -> Mapping[str, Any] | None:
    """Return the argument `reading`, with the argument `as_of` among its keys."""
    if as_of is None:
        return reading
    if as_conventions(reading).as_of is not None:
        raise error("E505", "`as_of` is given twice", "keep the argument, or the key of `reading`")
    return {**(reading or {}), "as_of": as_of}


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
