"""Columns of a table as series over time."""

import datetime
import itertools
import math
import re
from collections.abc import Callable, Collection

from compartc.diagnostics import error
from compartc.files import File
from compartc.tables import dates
from compartc.tables.conventions import Conventions
from compartc.tables.numbers import is_missing, is_number, read_number
from compartc.tables.reader import Table, loosely, read_table
from compartc.tables.sheets import Row

# The time of a moment.
Calendar = Callable[[datetime.datetime], float]

TIME_TITLES = ("t", "time", "day", "date")
_TIME_WORDS = re.compile(r"(?:t|time|day|week|month|year|hour|step|hari|tag|jour|d[ií]a)s?\b")
_OTHER_UNITS = re.compile(r"\b(week|month|year|hour)s?\b")
TOTALS = ("total", "totals", "grand total", "sum")


def calendar_from(first_day: datetime.date | None, start: float) -> Calendar | None:
    if first_day is None:
        return None
    origin = datetime.datetime.combine(first_day, datetime.time())
    return lambda moment: start + (moment - origin) / datetime.timedelta(days=1)


def read_series(
    file: File, title: str, conventions: Conventions, calendar: Calendar | None
) -> list[tuple[float, float]]:
    """(time, value) in order of time, without the rows that have no value."""
    table = read_table(file, conventions, [title, *TIME_TITLES])
    column = table.column(title)
    rows = timed_rows(table, time_column(table, [column], calendar is not None), [column], calendar)
    if not (points := [(time, cells[0][1]) for time, cells in rows.items() if cells[0]]):
        raise error("E503", f"column `{title}` of `{file}` holds no values", "fill it, or name another")
    return points


def timed_rows(
    table: Table, clock: int, columns: list[int], calendar: Calendar | None
) -> dict[float, list[tuple[Row, float] | None]]:
    """For each time, in order: each column's value with the row that it is from, or None."""
    found: dict[float, list[tuple[Row, float] | None]] = {}
    for row in table.rows:
        is_units = row is table.rows[0] and not any(is_number(x) or dates.readings(x) for x in row.cells)
        if is_units or loosely(row.cells[clock]) in TOTALS:
            continue
        values = [table.number(row, column) for column in columns]
        if is_missing(row.cells[clock]):
            totals = (
                sum(cell[1] for cells in found.values() if (cell := cells[k])) for k in range(len(columns))
            )
            if all(x is None or math.isclose(x, total) for x, total in zip(values, totals, strict=False)):
                continue
        cells = found.setdefault(_time_of(table, row, clock, calendar), [None] * len(columns))
        for k, value in enumerate(values):
            if (earlier := cells[k]) and value is not None and earlier[1] != value:
                message = f"{row.cells[clock]} stands twice, with different values"
                raise table.fault(row, clock, message, "keep one row for each time")
            cells[k] = earlier or (None if value is None else (row, value))
    return dict(sorted(found.items()))


def time_column(table: Table, taken: Collection[int], dated: bool) -> int:
    """Where the model has dates, those come first: a file's own day count need not begin where the model's
    does.
    """
    others = [k for k in range(len(table.header.cells)) if k not in taken]
    of_dates = [k for k in others if any(dates.readings(row.cells[k]) for row in table.rows[:5])]
    by_date = table.find_column("date")
    if by_date is None and len(of_dates) > 1 and dated:
        hint = "name the one that is meant `date`"
        raise table.fault(table.header, of_dates[1], "the table has several columns of dates", hint)
    by_date = next(iter(of_dates), None) if by_date is None else by_date
    by_number = table.find_column("t", "time", "day")
    if by_number is None:
        by_number = next((k for k in others if _TIME_WORDS.match(loosely(table.header.cells[k]))), None)
    found = next(
        (k for k in ((by_date, by_number) if dated else (by_number, by_date)) if k is not None), None
    )
    if found is not None and found == table.find_column("day") and table.find_column("month") is not None:
        raise table.fault(table.header, found, "`day` seems to be a day of the month", "add a column `date`")
    if (
        dated
        and found not in (None, by_date)
        and (unit := _OTHER_UNITS.search(loosely(table.header.cells[found or 0])))
    ):
        message = f"this column seems to count {unit[1]}s, and a model with dates counts days"
        raise table.fault(table.header, found or 0, message, "add a column `date`, or a column `t` of days")
    if found is None:
        found = next((k for k in others if loosely(table.header.cells[k]) not in ("", "unnamed: 0")), None)
        found = (
            found if found is not None and all(k > found for k in taken) and _is_even(table, found) else None
        )
    if found is None or found in taken:
        raise table.fault(table.header, 0, "the table has no column of times", "name one `t` or `date`")
    return found


def _is_even(table: Table, column: int) -> bool:
    values = sorted(read_number(row.cells[column], "point") or 0.0 for row in table.rows)
    steps = [b - a for a, b in itertools.pairwise(values)]
    return all(step > 0 and math.isclose(step, steps[0]) for step in steps)


def moment_of(table: Table, row: Row, column: int) -> datetime.datetime | float:
    cell = row.cells[column]
    if not is_number(cell):
        if moment := table.date(row, column):
            return moment
        message = "this row has no time" if is_missing(cell) else f"`{cell}` is not a time or a date"
        raise table.fault(row, column, message, "write a number, or a date as YYYY-MM-DD")
    number, title = table.number(row, column) or 0.0, loosely(table.header.cells[column])
    if title == "date" and (moment := dates.from_number(number, table.conventions.dates)):
        return moment
    if number > 10_000 and (title == "date" or "week" in title):  # such as 202051, a year and a week
        raise table.fault(row, column, f"`{cell}` is not a date", "write it as YYYY-MM-DD")
    return number


def _time_of(table: Table, row: Row, column: int, calendar: Calendar | None) -> float:
    time = moment_of(table, row, column)
    if isinstance(time, float):
        if calendar and loosely(table.header.cells[column]) == "date":
            raise table.fault(row, column, f"`{row.cells[column]}` is not a date", "write it as YYYY-MM-DD")
        return time
    if calendar is None:
        hint = "give the spec a first day, as in `time 0 to 100 from 2020-03-01`"
        raise table.fault(row, column, "this table has dates, and the model's time has none", hint)
    return calendar(time)
