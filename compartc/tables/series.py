"""A column of a table as a series over the model's time."""

import datetime
from collections.abc import Callable
from pathlib import Path

from compartc.diagnostics import error
from compartc.tables.reader import Row, Table, read_table

Calendar = Callable[[datetime.date], float]

_TIME_TITLES = ("t", "time", "day")


def read_series(path: Path, title: str, calendar: Calendar | None) -> list[tuple[float, float]]:
    """(time, value) in order of time, without the rows that have no value."""
    table = read_table(path)
    column = table.column(title)
    clock = _time_column(table, column, dated=calendar is not None)
    points: dict[float, float] = {}
    for row in table.rows:
        if (value := table.number(row, column)) is None:
            continue
        time = _time_of(table, row, clock, calendar)
        if points.setdefault(time, value) != value:
            message = f"{row.cells[clock]} stands twice, with different values"
            raise table.fault(row, clock, message, "keep one row for each time")
    if not points:
        raise error("E503", f"column `{title}` of `{path}` holds no values", "fill it, or name another")
    return sorted(points.items())


def _time_column(table: Table, values: int, dated: bool) -> int:
    # Dates come first: a file's own day count need not begin where the model's does.
    found = table.find_column(*(("date", *_TIME_TITLES) if dated else (*_TIME_TITLES, "date")))
    if found is not None and found == table.find_column("day") and table.find_column("month") is not None:
        raise table.fault(table.header, found, "`day` seems to be a day of the month", "add a column `date`")
    if found is None:
        found = next(i for i, title in enumerate(table.header.cells) if title)
    if found == values:
        message = "the table has no column of times"
        raise table.fault(table.header, values, message, "add a column named `t` or `date`")
    return found


def _time_of(table: Table, row: Row, column: int, calendar: Calendar | None) -> float:
    time = table.time(row, column)
    if isinstance(time, float):
        if calendar and table.header.cells[column].casefold() == "date":
            raise table.fault(row, column, f"`{row.cells[column]}` is not a date", "write it as YYYY-MM-DD")
        return time
    if calendar is None:
        hint = "give the spec a first day, as in `time 0 to 100 from 2020-03-01`"
        raise table.fault(row, column, "this table has dates, and the model's time has none", hint)
    return calendar(time)
