"""The options that say how a table is to be read."""

from __future__ import annotations

import enum
from typing import Annotated, Any, NamedTuple

import typer


class DateOrders(enum.StrEnum):
    """The orders of day, month and year in a date."""

    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


class DecimalMarks(enum.StrEnum):
    """The values of `--decimal`."""

    point = "point"
    comma = "comma"


class WeekSystems(enum.StrEnum):
    """The calendars of weeks: ISO 8601, and the epidemiological weeks of the US CDC."""

    iso = "iso"
    mmwr = "mmwr"


class PeriodEnds(enum.StrEnum):
    """The ends of a period that its date may name."""

    start = "start"
    end = "end"


class MissingCounts(enum.StrEnum):
    """What a period without a row or a value may mean."""

    zero = "zero"
    unknown = "unknown"


Dates = Annotated[DateOrders | None, typer.Option(help="How to read a date such as 03/04/2020.")]
Decimal = Annotated[DecimalMarks | None, typer.Option(help="The decimal mark, for a number such as 1,234.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The table's code page, such as cp1251.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.")]
Where = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only those rows. May be repeated.")
]
SumOver = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Add up the rows of one time that differ in it. May be repeated."),
]
Cumulative = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Make new counts of running totals. May be repeated."),
]
Count = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Count the rows of a line list by this date, as `count`.")
]
Weeks = Annotated[WeekSystems | None, typer.Option(help="The calendar of weeks, such as 202053.")]
Dated = Annotated[PeriodEnds | None, typer.Option(help="Which end of its period a date names.")]
SumEvery = Annotated[float | None, typer.Option(metavar="N", help="Add up counts over N days.")]
Missing = Annotated[MissingCounts | None, typer.Option(help="What a period without a row or a value means.")]


class ReadingOptions(NamedTuple):
    """The options that every command which reads a table shares."""

    dates: Dates = None
    decimal: Decimal = None
    encoding: Encoding = None
    sheet: Sheet = None
    where: Where = None
    sum_over: SumOver = None
    cumulative: Cumulative = None
    count: Count = None  # type: ignore[assignment]
    weeks: Weeks = None
    dated: Dated = None
    sum_every: SumEvery = None
    missing: Missing = None

    def chosen(self) -> dict[str, Any]:
        """Return the options that were given, as the API's argument `reading`."""
        return {name: value for name, value in self._asdict().items() if value is not None}
