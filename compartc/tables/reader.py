"""The one reader of users' tables."""

import csv
import datetime
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from compartc.diagnostics import CompartcError, Place, error
from compartc.files import read_text
from compartc.spelling import canonical, did_you_mean

_MISSING = frozenset({"", "na", "n/a", "nan", "null"})
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_DATE = re.compile(r"([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})(?:[ T]00:00(?::00)?)?")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace("−", "-"))) and math.isfinite(float(cell.replace("−", "-")))


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Cells stay text until a caller says what they should be."""

    name: str
    header: Row
    rows: list[Row]
    lines: list[str]
    delimiter: str

    def find_column(self, *titles: str) -> int | None:
        """The column with the first of `titles` that the table has. Letter case only breaks ties."""
        for title in titles:
            for fold in (canonical, lambda text: canonical(text).casefold()):
                found = [i for i, cell in enumerate(self.header.cells) if fold(cell) == fold(title)]
                if len(found) > 1:
                    raise self.fault(self.header, found[1], f"two columns are named `{title}`", "rename one")
                if found:
                    return found[0]
        return None

    def column(self, title: str) -> int:
        found = self.find_column(title)
        if found is None:
            hint = did_you_mean(title, filter(None, self.header.cells))
            raise error("E503", f"`{self.name}` has no column `{title}`", hint)
        return found

    def number(self, row: Row, column: int) -> float | None:
        """The cell as a number, or None if it is empty."""
        cell = row.cells[column].replace("−", "-")
        if cell.lower() in _MISSING:
            return None
        if not is_number(cell):
            hint = "write numbers with a decimal point and no other marks, such as 1234.5"
            raise self.fault(row, column, f"`{cell}` is not a number", hint)
        if self.delimiter == ";" and _GROUPED.fullmatch(cell):
            hint = f"write {cell.replace('.', '')} or {cell}0, whichever is meant"
            raise self.fault(row, column, f"among semicolons, the point in `{cell}` may mark thousands", hint)
        return float(cell)

    def time(self, row: Row, column: int) -> float | datetime.date:
        cell = row.cells[column]
        if is_number(cell):
            return float(cell.replace("−", "-"))
        try:
            if match := _DATE.fullmatch(cell):
                return datetime.date(*map(int, match.groups()))
        except ValueError:
            pass
        message = f"`{cell}` is not a time or a date" if cell else "this row has no time"
        raise self.fault(row, column, message, "write a number, or a date as YYYY-MM-DD")

    def place(self, row: Row, column: int) -> Place:
        text, start = self.lines[row.line - 1], 0
        for cell in row.cells[:column]:
            start = max(start, text.find(cell, start)) + len(cell) + 1
        cell = row.cells[column]
        start = min(max(start, text.find(cell, start)), len(text))
        return Place(self.name, row.line, start + 1, len(cell), text)

    def fault(self, row: Row, column: int, message: str, hint: str) -> CompartcError:
        return error("E503", message, hint, self.place(row, column))


def read_table(path: Path) -> Table:
    text = read_text(path)
    first_line = text.lstrip().partition("\n")[0]
    delimiter = max(",\t;", key=first_line.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    try:
        line = 1
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as cause:
        raise error("E503", f"`{path}`, line {reader.line_num}: {cause}", "check its quotes") from None
    if not rows:
        raise error("E503", f"`{path}` is empty", "a table has a row of column names, then rows of values")
    table = Table(str(path), rows[0], rows[1:], text.split("\n"), delimiter)
    width = len(table.header.cells)
    for row in table.rows:
        if any(row.cells[width:]):
            message = f"this row has {len(row.cells)} cells, and the header has {width}"
            hint = "the first row must name every column, and numbers must hold no commas"
            raise table.fault(row, width, message, hint)
        row.cells.extend([""] * (width - len(row.cells)))
    return table
