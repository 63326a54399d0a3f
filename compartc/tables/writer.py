"""Columns of results as CSV, TSV or JSON, at full precision."""

import csv
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

from compartc.diagnostics import error
from compartc.files import writing

Columns = Mapping[str, Any]

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
FORMATS = (*_DELIMITERS, ".json")
_ROWS_AT_ONCE = 4096


def check_format(path: Path, formats: tuple[str, ...] = FORMATS) -> str:
    if path.suffix.lower() not in formats:
        raise error("E502", f"cannot tell the format of `{path}`", f"end its name in {', '.join(formats)}")
    return path.suffix.lower()


def write_delimited(columns: Columns, stream: IO[str], delimiter: str = ",") -> None:
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    # A spreadsheet would run a title that begins like a formula.
    writer.writerow(f"'{title}" if title.startswith(("=", "+", "-", "@")) else title for title in columns)
    length = len(next(iter(columns.values())))
    for start in range(0, length, _ROWS_AT_ONCE):
        cells = [_plain(column[start : start + _ROWS_AT_ONCE]) for column in columns.values()]
        writer.writerows(zip(*cells, strict=True))


def to_json(document: Any) -> str:
    """Strict JSON: a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if hasattr(value, "dtype"):
            value = _plain(value)
        if isinstance(value, Mapping):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(document), ensure_ascii=False, allow_nan=False) + "\n"


def save(path: Path, columns: Columns, document: Any) -> None:
    """Write `columns` as a table, or `document` as JSON, as the file's name says."""
    suffix = check_format(path)
    with writing(path) as stream, io.TextIOWrapper(stream, encoding="utf-8", newline="") as text:
        if suffix == ".json":
            text.write(to_json(document))
        else:
            write_delimited(columns, text, _DELIMITERS[suffix])


def _plain(column: Any) -> Any:
    return (column.astype(str) if column.dtype.kind == "M" else column).tolist()
