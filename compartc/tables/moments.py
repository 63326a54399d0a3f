"""What the cells of a clock say, row by row."""

import contextlib
import datetime
import re
from typing import Any

from compartc.diagnostics import CompartcError
from compartc.tables import dates
from compartc.tables.clock import Clock, names_dates, unit_in
from compartc.tables.new_year import PERIODS_IN_YEAR
from compartc.tables.numbers import is_blank, is_missing, is_number
from compartc.tables.periods import Label, Span, interval, part_of, period_label
from compartc.tables.sheets import Row
from compartc.tables.table import Table
from compartc.tables.titles import loosely

Moment = float | datetime.datetime | Label | Span


def moment_of(table: Table, row: Row, clock: Clock) -> Moment:
    if not clock.kind:
        return _in_cell(table, row, clock.columns[0])
    if clock.kind == "span":
        first, last = (_date(table, row, k) for k in clock.columns)
        if first > last:
            raise table.fault(row, clock.columns[0], "this period begins after its end", "correct the dates")
        return first, last
    year, *parts = (_part(table, row, k) for k in clock.columns)
    if not 1600 <= year < 2200:
        raise table.fault(row, clock.columns[0], f"`{year}` is not a year", "write it with four digits")
    if clock.kind != "day":
        return Label(year, parts[0], clock.kind)
    try:
        return datetime.datetime(year, parts[0], parts[1])
    except ValueError:
        message = f"month {parts[0]} of {year} has no day {parts[1]}"
        raise table.fault(row, clock.columns[2], message, "check which column is which") from None


def unfiltered_moments(table: Table, clock: Clock, example: Moment) -> list[tuple[Row, Moment]]:
    """Return the times that the file has before filtering, each with a row that holds it.

    Those that cannot be read, or are unlike the `example`, are skipped: nobody asked for their rows.
    """
    if table.unfiltered_times is None:
        return []
    rows = table.unfiltered_times(clock.columns)
    whole, found = table.with_rows(rows), []
    for row in rows:
        with contextlib.suppress(CompartcError):
            if not is_blank(row.cells[clock.columns[0]]):
                moment = moment_of(whole, row, clock)
                if _are_alike(moment, example):
                    found.append((row, moment))
    return found


def _are_alike(moment: Moment, example: Moment) -> bool:
    if isinstance(moment, Label) and isinstance(example, Label):
        return moment.unit == example.unit
    if isinstance(moment, datetime.datetime) and isinstance(example, datetime.datetime):
        return abs(moment.year - example.year) < 100  # databases write 1900-01-01 or 9999-12-31 for no date
    if type(moment) is type(example) is tuple:
        spans: Any = moment, example
        first, second = ((end - start).days + 1 for start, end in spans)
        return abs(first - second) <= 0.11 * second  # months differ by less
    return type(moment) is type(example)


def _part(table: Table, row: Row, column: int) -> int:
    if (part := part_of(cell := row.cells[column])) is None:
        message = (
            "this row has no time" if is_missing(cell) else f"`{cell}` is no {unit_in(table.title(column))}"
        )
        raise table.fault(row, column, message, "write a whole number")
    return part


def _date(table: Table, row: Row, column: int) -> datetime.datetime:
    if not isinstance(found := _in_cell(table, row, column), datetime.datetime):
        raise table.fault(row, column, f"`{row.cells[column]}` is not a date", "write it as YYYY-MM-DD")
    return found


def _in_cell(table: Table, row: Row, column: int) -> Moment:
    cell, title = row.cells[column], table.header.cells[column]
    if is_number(cell):
        is_of_dates = names_dates(title) or loosely(title) == loosely(table.conventions.count or "\0")
        number = table.number(row, column) or 0.0
        if is_of_dates and (day := dates.from_number(number, table.conventions.dates, table.sheet.epoch)):
            return day
        may_be_label = is_of_dates or unit_in(title) in ("week", "month") or table.conventions.weeks
        if may_be_label and (label := period_label(f"{number:.0f}")):
            return label
        if unit_in(title) == "quarter" and (label := period_label(re.sub(r"^(\d{4})[.0]?", r"\1q", cell))):
            return label
        if unit_in(title) == "week" and 1900 < number < 2200 and number % 1:
            raise table.fault(
                row, column, f"`{cell}` could be a week or a part of a year", "write a week as YYYY-Www"
            )
        if number > 10_000 and (loosely(title) == "date" or unit_in(title) == "week"):
            raise table.fault(row, column, f"`{cell}` is not a date", "write it as YYYY-MM-DD")
        return number
    if found := table.date(row, column) or period_label(cell):
        return found
    if interval(cell):
        return table.in_order(row, column, interval)
    if unit_in(title) in PERIODS_IN_YEAR and (part := part_of(cell)):
        return float(part)
    message = "this row has no time" if is_missing(cell) else f"`{cell}` is not a time or a date"
    raise table.fault(row, column, message, "write a number, a date as YYYY-MM-DD, or a week as YYYY-Www")
