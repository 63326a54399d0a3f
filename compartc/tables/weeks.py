"""Which calendar a table's labels are of."""

import datetime
import itertools
import re
from collections.abc import Mapping

from compartc.tables.clock import Clock, unit_in
from compartc.tables.numbers import is_number
from compartc.tables.periods import SYSTEMS, Label, days_of
from compartc.tables.sheets import Row
from compartc.tables.table import Table

Days = dict[Label, tuple[datetime.date, datetime.date]]


def unit_of(table: Table, clock: Clock, labels: Mapping[Label, Row]) -> str:
    column, conventions = clock.columns[-1], table.conventions
    (first, row), *_ = labels.items()
    for other in (labels[x] for x in labels if x.unit != first.unit):
        raise table.fault(other, column, "the periods are not all of one kind", "write them all in one way")
    if first.unit or (named := unit_in(table.title(column))) in ("week", "month"):
        return first.unit or named
    if conventions.weeks or max(x.part for x in labels) > 12:
        return "week"
    if is_number(row.cells[column]):
        hint = (
            f"for weeks, {conventions.remedy('weeks', tuple(SYSTEMS))}; for months, name the column `month`"
        )
        raise table.fault(row, column, f"`{row.cells[column]}` could be a week or a month", hint)
    return "month"


def calendars_of(table: Table, clock: Clock, labels: Mapping[Label, Row], unit: str) -> dict[str, Days]:
    """The days of each label, in each calendar that could be meant. The likeliest comes first."""
    column, conventions = clock.columns[-1], table.conventions
    titles = " ".join(table.title(k) for k in clock.columns).lower()
    is_standard = all(re.fullmatch(r"\d{4}-?W\d\d", row.cells[column]) for row in labels.values())
    if unit != "week" or conventions.weeks:
        systems = [conventions.weeks or "iso"]
    elif re.search("mmwr|cdc", titles):
        systems = ["mmwr"]
    elif "epi" in titles and "iso" not in titles:
        systems = ["mmwr", "iso"]
    else:
        systems = ["iso"] if is_standard or re.search("iso|woche|kw", titles) else ["iso", "mmwr"]
    days = {x: {label: days_of(label._replace(unit=unit), x) for label in labels} for x in systems}
    fitting = {x: {k: v for k, v in found.items() if v} for x, found in days.items() if all(found.values())}
    if not fitting:
        label = next(label for label, found in days[systems[0]].items() if not found)
        other = next(x for x in SYSTEMS if x != systems[0])
        message = f"{label.year} has no {f'{SYSTEMS[systems[0]]} ' * (unit == 'week')}{unit} {label.part}"
        is_other = unit == "week" and len(systems) == 1 and days_of(label._replace(unit=unit), other)
        hint = (
            conventions.remedy("weeks", (other,))
            if is_other
            else "check that the year is that of the " + unit
        )
        raise table.fault(labels[label], column, message, hint)
    # One calendar may have a week 53 that the table passes over.
    return {x: found for x, found in fitting.items() if _is_unbroken(found)} or fitting


def _is_unbroken(days: Days) -> bool:
    return all((b[0] - a[1]).days == 1 for a, b in itertools.pairwise(sorted(days.values())))
