"""Weeks, months and years as people write them, and the days that they cover."""

import calendar
import datetime
import functools
import re
from typing import NamedTuple

import epiweeks

from compartc.tables import dates

Span = tuple[datetime.datetime, datetime.datetime]

SYSTEMS = {"iso": "ISO", "mmwr": "MMWR"}
_YEAR, _PART, _WEEK = r"(?P<year>(?:1[6-9]|2[01])\d\d)", r"(?P<part>\d\d?)", r"(?:w|wk|week|kw|cw|ew|se|s)"
_FORMS = [
    (re.compile(form), unit)
    for form, unit in (
        (rf"{_YEAR}[-_ /.,]*{_WEEK}[-_ .]*{_PART}", "week"),
        (rf"{_WEEK}[-_ .]*{_PART}[-_ /.,]+{_YEAR}", "week"),
        (rf"{_YEAR}[-_ ]?m{_PART}", "month"),
        (rf"{_YEAR}[-_ /.,]*(?P<part>[a-z]{{3,}})\.?", "month"),
        (rf"(?P<part>[a-z]{{3,}})(?: de |[-_ /.,]*){_YEAR}", "month"),
        (rf"{_YEAR}(?:[-_/ ]|(?=\d\d)){_PART}", ""),
        (rf"{_PART}[-/ ]{_YEAR}", ""),
    )
]


class Label(NamedTuple):
    year: int
    # Its number within the year.
    part: int
    # "week", "month" or "year"; or "" where the label does not say, as 2021-02 does not.
    unit: str


@functools.lru_cache(maxsize=50_000)
def period_label(cell: str) -> Label | None:
    text = dates.folded(cell)
    for form, unit in _FORMS if len(cell) < 30 else ():
        if (match := form.fullmatch(text)) and (part := part_of(match["part"])) and part <= 53:
            return Label(int(match["year"]), part, unit)
    return None


def interval(cell: str) -> Span | None:
    """As pandas writes a week."""
    ends = re.fullmatch(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)", cell)
    first, last = (dates.readings(x).get("ymd") for x in ends.groups()) if ends else (None, None)
    return (first, last) if first and last and first <= last else None


def part_of(cell: str) -> int | None:
    """The number of a week, a month or a day, from a cell such as 5, W05 or May."""
    if match := re.fullmatch(rf"(?:{_WEEK}|m)?[-_ .]*(\d{{1,4}})(?:\.0+)?", text := dates.folded(cell)):
        return int(match[1])
    return int(dates.month_of(text.rstrip(".")) or 0) or None


def days_of(label: Label, system: str) -> tuple[datetime.date, datetime.date] | None:
    """The first and the last. None if the year has no such week or month."""
    year, part, unit = label
    try:
        if unit == "week":
            week = epiweeks.Week(year, part, _named(system))
            return week.startdate(), week.enddate()
        first, last = (1, 12) if unit == "year" else (part, part)
        return datetime.date(year, first, 1), datetime.date(year, last, calendar.monthrange(year, last)[1])
    except ValueError:
        return None


def start_of_week(day: datetime.date, system: str) -> datetime.date:
    return epiweeks.Week.fromdate(day, _named(system)).startdate()


def _named(system: str) -> str:
    return "iso" if system == "iso" else "cdc"
