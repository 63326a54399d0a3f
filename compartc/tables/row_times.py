"""Parsing of the time that each row gives.

A moment is a time as it is written: a number, a date, a `PeriodLabel`, or a first and a last date.
"""

import contextlib
import datetime
import re
from typing import Any

from compartc.diagnostics import CompartcError
from compartc.tables import dates
from compartc.tables.new_year import PERIODS_IN_YEAR
from compartc.tables.numbers import is_blank, is_missing, is_number
from compartc.tables.periods import DateRange, PeriodLabel, interval, part_of, period_label
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.time_columns import TimeColumns, names_dates, unit_in
from compartc.tables.titles import normalise_title

Moment = float | datetime.datetime | PeriodLabel | DateRange


def moment_of(table: TextTable, row: Row, time_columns: TimeColumns) -> Moment:
    """Return the time that a row gives, or raise an error that points to it."""
    if not time_columns.kind:
        return _in_cell(table, row, time_columns.columns[0])
    if time_columns.kind == "span":
        first, last = (_date(table, row, k) for k in time_columns.columns)
        if first > last:
            raise table.fault(
                row, time_columns.columns[0], "this period begins after its end", "correct the dates"
            )
        return first, last
    year, *parts = (_part(table, row, k) for k in time_columns.columns)
    if not 1600 <= year < 2200:
        raise table.fault(
            row, time_columns.columns[0], f"`{year}` is not a year", "write it with four digits"
        )
    if time_columns.kind != "day":
        return PeriodLabel(year, parts[0], time_columns.kind)
    try:
        return datetime.datetime(year, parts[0], parts[1])
    except ValueError:
        message = f"month {parts[0]} of {year} has no day {parts[1]}"
        raise table.fault(row, time_columns.columns[2], message, "check which column is which") from None


def unfiltered_moments(
    table: TextTable, time_columns: TimeColumns, example: Moment
) -> list[tuple[Row, Moment]]:
    """Return the times that the file has before filtering, each with a row that holds it.

    Those that cannot be read, or are unlike the `example`, are skipped: nobody asked for their rows.
    """
    if table.unfiltered_times is None:
        return []
    rows = table.unfiltered_times(time_columns.columns)
    whole = table.with_rows(rows)
    moments = []
    for row in rows:
        with contextlib.suppress(CompartcError):
            if not is_blank(row.cells[time_columns.columns[0]]):
                moment = moment_of(whole, row, time_columns)
                if _are_alike(moment, example):
                    moments.append((row, moment))
    return moments


def _are_alike(moment: Moment, example: Moment) -> bool:
    """Return whether two times are of one kind, so that they can lie on one timeline."""
    if isinstance(moment, PeriodLabel) and isinstance(example, PeriodLabel):
        return moment.unit == example.unit
    if isinstance(moment, datetime.datetime) and isinstance(example, datetime.datetime):
        return abs(moment.year - example.year) < 100  # databases write 1900-01-01 or 9999-12-31 for no date
    if type(moment) is type(example) is tuple:
        spans: Any = moment, example
        first, second = ((end - start).days + 1 for start, end in spans)
        return abs(first - second) <= 0.11 * second  # months differ by less
    return type(moment) is type(example)


def _part(table: TextTable, row: Row, column: int) -> int:
    """Return the number of the year, or of a part of it, that a cell gives."""
    cell = row.cells[column]
    part = part_of(cell)
    if part is None:
        message = (
            "this row has no time" if is_missing(cell) else f"`{cell}` is no {unit_in(table.title(column))}"
        )
        raise table.fault(row, column, message, "write a whole number")
    return part


def _date(table: TextTable, row: Row, column: int) -> datetime.datetime:
    moment = _in_cell(table, row, column)
    if not isinstance(moment, datetime.datetime):
        raise table.fault(row, column, f"`{row.cells[column]}` is not a date", "write it as YYYY-MM-DD")
    return moment


def _in_cell(table: TextTable, row: Row, column: int) -> Moment:
    """Return the time in one cell. The title and the options decide if a number is a date or a period."""
    cell = row.cells[column]
    title = table.header.cells[column]
    if is_number(cell):
        is_of_dates = names_dates(title) or normalise_title(title) == normalise_title(
            table.conventions.count or "\0"
        )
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
        if number > 10_000 and (normalise_title(title) == "date" or unit_in(title) == "week"):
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
