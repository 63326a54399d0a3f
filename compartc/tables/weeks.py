"""The unit of a table's period labels, and their calendar of weeks: ISO or MMWR.

Throughout, `labels` maps each distinct label to a row that has it, for errors to point to.
"""

import datetime
import itertools
import re
from collections.abc import Mapping

from compartc.tables.numbers import is_number
from compartc.tables.periods import SYSTEMS, PeriodLabel, days_of
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.time_columns import TimeColumns, unit_in

Days = dict[PeriodLabel, tuple[datetime.date, datetime.date]]


def unit_of(table: TextTable, time_columns: TimeColumns, labels: Mapping[PeriodLabel, Row]) -> str:
    """Return the unit of the labels, such as "week", from their form, their title or their range."""
    column = time_columns.columns[-1]
    options = table.conventions
    (first, row), *_ = labels.items()
    for label, other in labels.items():
        if label.unit != first.unit:
            message = "the periods are not all of one kind"
            raise table.fault(other, column, message, "write them all in one way")
    if first.unit:
        return first.unit
    named = unit_in(table.title(column))
    if named in ("week", "month"):
        return named
    if options.weeks or max(x.part for x in labels) > 12:
        return "week"
    if is_number(row.cells[column]):
        hint = f"for weeks, {options.remedy('weeks', tuple(SYSTEMS))}; for months, name the column `month`"
        raise table.fault(row, column, f"`{row.cells[column]}` could be a week or a month", hint)
    return "month"


def calendars_of(
    table: TextTable, time_columns: TimeColumns, labels: Mapping[PeriodLabel, Row], unit: str
) -> dict[str, Days]:
    """Return the first and last day of each label, in each calendar that could be meant.

    The likeliest calendar comes first.
    """
    column = time_columns.columns[-1]
    options = table.conventions
    titles = " ".join(table.title(k) for k in time_columns.columns).lower()
    is_standard = all(re.fullmatch(r"\d{4}-?W\d\d", row.cells[column]) for row in labels.values())
    if unit != "week" or options.weeks:
        systems = [options.weeks or "iso"]
    elif re.search("mmwr|cdc", titles):
        systems = ["mmwr"]
    elif "epi" in titles and "iso" not in titles:
        systems = ["mmwr", "iso"]
    else:
        systems = ["iso"] if is_standard or re.search("iso|woche|kw", titles) else ["iso", "mmwr"]
    days = {x: {label: days_of(label._replace(unit=unit), x) for label in labels} for x in systems}
    fitting = {
        x: {k: v for k, v in periods.items() if v} for x, periods in days.items() if all(periods.values())
    }
    if not fitting:
        label = next(label for label, periods in days[systems[0]].items() if not periods)
        other = next(x for x in SYSTEMS if x != systems[0])
        noun = f"{SYSTEMS[systems[0]]} week" if unit == "week" else unit
        message = f"{label.year} has no {noun} {label.part}"
        is_other = unit == "week" and len(systems) == 1 and days_of(label._replace(unit=unit), other)
        hint = options.remedy("weeks", (other,)) if is_other else "check that the year is that of the " + unit
        raise table.fault(labels[label], column, message, hint)
    # One calendar may have a week 53 that the table passes over.
    return {x: periods for x, periods in fitting.items() if _is_unbroken(periods)} or fitting


def _is_unbroken(days: Days) -> bool:
    """Return whether each period begins on the day after the one before ends."""
    return all((b[0] - a[1]).days == 1 for a, b in itertools.pairwise(sorted(days.values())))
