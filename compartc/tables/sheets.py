"""Rows of cells, of which none is interpreted yet."""

import datetime
import functools
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from compartc.diagnostics import error
from compartc.files import tidy
from compartc.tables.numbers import NumericCell

# With a filter, so many rows are read whole: they show the layout.
HEAD = 1000
# A spreadsheet takes text that begins with one of these for a formula, unless an apostrophe comes first.
FORMULA_MARKS = ("=", "+", "-", "@")
_GUARDED = tuple(f"'{mark}" for mark in FORMULA_MARKS)
_OF_DATES = ("datetime64", "datetime", "date", "period")


class Row(NamedTuple):
    """The cells of one row, and the number, from 1, of the line on which it begins."""

    line: int
    cells: list[str]


# For each column that is filtered: whether a cell, as it is stored, passes.
Filters = Mapping[int, Mapping[Any, bool]]


class Sheet(NamedTuple):
    """A text file, a workbook's sheet or columns in memory, as rows of text.

    `name` is what messages call it. `title` is its title in a workbook, or else "".
    """

    name: str
    title: str
    # Empty rows are left out.
    rows: list[Row]
    # The text of the first lines, or of all.
    lines: Sequence[str] = ()
    delimiter: str = ","
    # Whether its code page had to be guessed.
    is_guessed: bool = False
    is_text: bool = True
    # If not all was read: `rest(filters, width)` yields the later rows that pass, or are longer than `width`.
    rest: Callable[[Filters, int], Iterator[Row]] | None = None
    # Day 0 of a spreadsheet's dates.
    epoch: datetime.datetime = datetime.datetime(1899, 12, 30)

    def text_of(self, row: Row) -> str:
        """Return a row's line as the file has it, or else its cells joined by the delimiter."""
        return self.lines[row.line - 1] if row.line <= len(self.lines) else self.delimiter.join(row.cells)


def from_columns(data: Any) -> Sheet:
    """Return the sheet of a DataFrame, or of a mapping from titles to columns."""
    if not hasattr(data, "items"):
        raise error("E503", f"the data are {data!r:.60}", "give a path, a DataFrame, or a dict of columns")
    try:
        if hasattr(data, "reset_index"):
            data = _with_index(data)
        titles, columns = zip(*data.items(), strict=True)
        return sheet_of("<data>", "", [titles, *zip(*columns, strict=True)])
    except (ValueError, TypeError):
        raise error(
            "E503", "the data's columns are not lists of one length", "give a value for each row"
        ) from None


def _with_index(frame: Any) -> Any:
    """Return the frame with an index that is named, or of dates, as a column, unless that name is taken."""
    if frame.index.names == [None] and frame.index.inferred_type in _OF_DATES:
        frame = frame.rename_axis("date")
    taken = getattr(frame, "columns", ())
    levels = [k for k, name in enumerate(frame.index.names) if name and name not in taken]
    return frame.reset_index(levels) if levels else frame


def sheet_of(name: str, title: str, values: Iterable[Iterable[Any]]) -> Sheet:
    """Return the sheet of rows of typed values, such as a workbook's."""
    cached = functools.lru_cache(50_000)(as_cell)  # labels and counts come many times
    rows = (
        Row(line, [cached(x) if type(x) in (str, int) else as_cell(x) for x in cells])
        for line, cells in enumerate(values, 1)
    )
    return Sheet(name, title, [row for row in rows if any(row.cells)], is_text=False)


def as_cell(value: Any) -> str:
    """Return a value as the text of a cell. A duration becomes a number of days."""
    if type(value).__name__ == "timedelta64":  # NumPy's passes for an integer, in its own unit
        value = value.astype("m8[us]").item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return NumericCell(repr(float(value)).removesuffix(".0"))
    if isinstance(value, datetime.timedelta):
        return as_cell(value / datetime.timedelta(days=1))
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if type(value).__name__ == "Period" and re.fullmatch(r"[QYA]-(?!DEC)\w+", value.freqstr):
        # pandas names the quarters of a fiscal year as if they were those of the calendar.
        return f"{value.start_time:%Y-%m-%d}/{value.end_time:%Y-%m-%d}"
    return "" if value is None else trimmed(tidy(str(value)))


def trimmed(cell: str) -> str:
    """Return the cell without spaces around it, and without what keeps a spreadsheet from changing it."""
    cell = cell.replace("\xa0", " ").strip().strip("\ufeff\u200b\u200e\u200f")
    if cell.startswith(_GUARDED):
        return cell[1:]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
