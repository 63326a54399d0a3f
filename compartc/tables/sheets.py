"""A file's rows of cells, from delimited text, a workbook or columns in memory.

No cell is interpreted yet.
"""

import collections
import csv
import datetime
import io
import itertools
import numbers
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from compartc.diagnostics import error, required
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.files import File, decode, is_unicode, tidy
from compartc.tables.conventions import Conventions
from compartc.tables.numbers import Exact

# In order of preference, where several fit as well.
_DELIMITERS = "\t;,|"
_LINES_SAMPLED = 200


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    name: str
    title: str
    # Without the empty ones.
    rows: list[Row]
    lines: list[str]
    delimiter: str = ","
    # Whether its code page had to be guessed.
    is_guessed: bool = False
    is_text: bool = True


def read_sheets(file: File, conventions: Conventions) -> list[Sheet]:
    path, data = file
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise error("E503", f"`{path}` is an old or locked workbook", "save it as .xlsx or .csv")
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(path, data)
    try:
        text = tidy(data.decode(conventions.encoding)) if conventions.encoding else decode(data, path)
    except UnicodeError:
        raise error("E503", f"`{path}` is not in {conventions.encoding}", "name another encoding") from None
    if re.match(r'\s*\[?\s*\{\s*"', text):
        raise error(
            "E503", f"`{path}` is JSON, not a table", "give a .csv or .xlsx file with a row of column names"
        )
    lines = text.split("\n")
    if stated := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0]):
        lines[0] = ""
    delimiter = stated[1] if stated else _delimiter(lines)
    rows = _rows(str(path), lines, delimiter)
    return [Sheet(str(path), "", rows, lines, delimiter, not (conventions.encoding or is_unicode(data)))]


def _rows(name: str, lines: Iterable[str], delimiter: str, strict: bool = True) -> list[Row]:
    ended = (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if strict and reader.line_num > line + 5:
                raise csv.Error("a quote is opened and not closed")
            if any(cells := list(map(_trimmed, cells))):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as cause:
        if strict:
            raise error("E503", f"`{name}`, line {line}: {cause}", "check its quotes") from None
    return rows


def _trimmed(cell: str) -> str:
    cell = cell.replace("\xa0", " ").strip().strip("\ufeff\u200b\u200e\u200f")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _delimiter(lines: list[str]) -> str:
    """The one that cuts most lines into the same number of cells."""
    sample = list(itertools.islice((x for x in lines if x.strip() and not x.startswith("#")), _LINES_SAMPLED))

    def agreement(delimiter: str) -> int:
        widths = collections.Counter(len(row.cells) for row in _rows("", sample, delimiter, strict=False))
        # A header may be one cell short, and a row may lack empty cells at its end.
        return 2 * (widths.total() - widths[1]) + max(
            (n for width, n in widths.items() if width > 1), default=0
        )

    if agreement(best := max(_DELIMITERS, key=agreement)) > len(sample):
        return best
    has_numbers = all(
        re.search(r"(?:^|\s)[-+]?[\d.]+(?:[eE][-+]?\d+)?(?:\s|$)|\sNA\b", x) for x in sample[1:]
    )
    is_spaced = (
        len(sample) > 1 and has_numbers and agreement(" ") >= 3 * len(sample) - 3 and " " in sample[0].strip()
    )
    return " " if is_spaced else best


def _from_workbook(path: Path, data: bytes) -> list[Sheet]:
    openpyxl = required("openpyxl", "data")

    def values(data_only: bool) -> dict[str, list[tuple[Any, ...]]]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        for page in pages:
            page.reset_dimensions()  # some programs store wrong ones
        return {page.title: list(page.iter_rows(values_only=True)) for page in pages}

    try:
        with ignoring_warnings():
            pages, formulas = values(data_only=True), values(data_only=False)
    except Exception:
        raise error(
            "E503", f"`{path}` is not a workbook that can be read", "save it again, as .xlsx or .csv"
        ) from None
    # A formula that has never been worked out is shown as it is, and so is no number.
    filled = {
        title: [
            [f if x is None else x for x, f in zip(*pair, strict=False)]
            for pair in zip(rows, formulas[title], strict=False)
        ]
        for title, rows in pages.items()
    }
    return [
        _sheet(str(path) + f" ({title})" * (len(pages) > 1), title, rows) for title, rows in filled.items()
    ]


def from_columns(data: Any) -> Sheet:
    """From a DataFrame, or names with their values."""
    if not hasattr(data, "items"):
        raise error("E503", f"the data are {data!r:.60}", "give a path, a DataFrame, or a dict of columns")
    if hasattr(data, "reset_index") and (any(data.index.names) or data.index.dtype.kind == "M"):
        data = (
            data.rename_axis(data.index.name or "date").reset_index()
            if data.index.nlevels == 1
            else data.reset_index()
        )
    try:
        titles, columns = zip(*data.items(), strict=True)
        return _sheet("<data>", "", [titles, *zip(*columns, strict=True)])
    except (ValueError, TypeError):
        raise error(
            "E503", "the data's columns are not lists of one length", "give a value for each row"
        ) from None


def _sheet(name: str, title: str, values: Iterable[Iterable[Any]]) -> Sheet:
    rows = [Row(line, list(map(_as_cell, cells))) for line, cells in enumerate(values, 1)]
    return Sheet(
        name,
        title,
        [row for row in rows if any(row.cells)],
        [",".join(row.cells) for row in rows],
        is_text=False,
    )


def _as_cell(value: Any) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Exact(repr(float(value)).removesuffix(".0"))
    if isinstance(value, datetime.timedelta):
        return _as_cell(value / datetime.timedelta(days=1))
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else _trimmed(tidy(str(value)))
