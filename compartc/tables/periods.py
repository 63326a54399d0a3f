"""Weeks, months, quarters and years as people write them, and the days that they cover."""

import calendar
import datetime
import functools
import re
from typing import NamedTuple

import epiweeks

from compartc.tables import dates

# The first and the last day of a period.
DateRange = tuple[datetime.datetime, datetime.datetime]

SYSTEMS = {"iso": "ISO", "mmwr": "MMWR"}
_YEAR, _PART, _WEEK = r"(?P<year>(?:1[6-9]|2[01])\d\d)", r"(?P<part>\d\d?)", r"(?:w|wk|week|kw|cw|ew|se|s)"
_QUARTER = r"(?:q|qtr|quarter|quartal)"
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_BETWEEN_DATES = re.compile(
    r"\s+(?:to|until|through|bis|au|al?|-)\s+|\s*(?:[–—~]|\.\.|--)\s*|(?<=-\d\d)[/_](?=\d{4}-)"
)
_FORMS = [
    (re.compile(form), unit)
    for form, unit in (
        (rf"{_YEAR}[-_ /.,]*{_WEEK}[-_ .]*{_PART}", "week"),
        (rf"{_WEEK}[-_ .]*{_PART}[-_ /.,]+{_YEAR}", "week"),
        (rf"{_YEAR}[-_ ]?m{_PART}", "month"),
        (rf"{_YEAR}[-_ /.,]*{_QUARTER}[-_ .]*0?(?P<part>[1-4])", "quarter"),
        (rf"{_QUARTER}[-_ .]*0?(?P<part>[1-4])[-_ /.,]*{_YEAR}", "quarter"),
        (rf"(?P<part>[1-4])q[-_ /.,]*{_YEAR}", "quarter"),
        (rf"{_YEAR}[-_ /.,]*(?P<part>[a-z]{{3,}})\.?", "month"),
        (rf"(?P<part>[a-z]{{3,}})(?: de |[-_ /.,]*){_YEAR}", "month"),
        (rf"{_YEAR}(?:[-_/ ]|(?=\d\d)){_PART}", ""),
        (rf"{_PART}[-/ ]{_YEAR}", ""),
    )
]


class PeriodLabel(NamedTuple):
    """A period of the calendar, as a cell such as 2024-W05 or May 2024 names it."""

    year: int
    # Its number within the year.
    part: int
    # "week", "month", "quarter" or "year"; or "" where the label does not say, as 2021-02 does not.
    unit: str


@functools.lru_cache(maxsize=50_000)
def period_label(cell: str) -> PeriodLabel | None:
    """Return the week, month or quarter that a cell names, or None."""
    if len(cell) >= 30:
        return None
    text = dates.fold_case_and_accents(cell)
    for form, unit in _FORMS:
        if (match := form.fullmatch(text)) and (part := part_of(match["part"])) and part <= 53:
            return PeriodLabel(int(match["year"]), part, unit)
    return None


@functools.lru_cache(maxsize=50_000)
def interval(cell: str) -> dict[str, DateRange]:
    """Return the first and last day of a cell such as `2024-01-01 to 2024-01-14`, in each order that fits.

    In brackets, as pandas writes an interval, a round one leaves that day out.
    """
    if brackets := re.fullmatch(r"([(\[])([^,]+), ?([^,]+)([)\]])", cell):
        ends = [brackets[2], brackets[3]]
        is_open = (brackets[1] == "(", brackets[4] == ")")
    else:
        ends = _BETWEEN_DATES.split(cell)
        is_open = (False, False)
    if len(ends) != 2:
        return {}
    firsts, lasts = map(dates.dates_by_order, ends)
    before, after = (datetime.timedelta(days=x) for x in is_open)
    return {
        order: (firsts[order] + before, lasts[order] - after)
        for order in firsts
        if order in lasts
        and lasts[order] - firsts[order] >= before + after
        and not (firsts[order].hour or lasts[order].hour)
    }


def part_of(cell: str) -> int | None:
    """Return the number of a year or a part of it, from a cell such as 5, W05 or May; or None."""
    text = dates.fold_case_and_accents(cell)
    if match := re.fullmatch(rf"(?:{_WEEK}|{_QUARTER}|m)?[-_ .]*(\d{{1,4}})(?:\.0+)?", text):
        return int(match[1])
    return int(dates.month_of(text.rstrip(".")) or 0) or None


def days_of(label: PeriodLabel, system: str) -> tuple[datetime.date, datetime.date] | None:
    """Return the first and the last day of a period, or None if the year has no such period.

    `system` is the calendar of weeks, "iso" or "mmwr".
    """
    year, part, unit = label
    try:
        if unit == "week":
            week = epiweeks.Week(year, part, _epiweeks_system(system))
            return week.startdate(), week.enddate()
        last = part * _MONTHS_IN[unit]
        first = last - _MONTHS_IN[unit] + 1
        return datetime.date(year, first, 1), datetime.date(year, last, calendar.monthrange(year, last)[1])
    except ValueError:
        return None


def mean_days(unit: str) -> float:
    """Return the mean length of a week, a month, a quarter or a year."""
    return 7 if unit == "week" else _MONTHS_IN[unit] * 365.25 / 12


def start_of_week(day: datetime.date, system: str) -> datetime.date:
    return epiweeks.Week.fromdate(day, _epiweeks_system(system)).startdate()


def _epiweeks_system(system: str) -> str:
    return "iso" if system == "iso" else "cdc"
