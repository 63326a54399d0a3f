"""Times that are written in digits alone, such as 202401, and would pass for counts of days."""

import datetime
from collections.abc import Sequence

from compartc.tables import dates
from compartc.tables.periods import PeriodLabel, period_label


def decode_time_codes(numbers: Sequence[float]) -> list[PeriodLabel] | list[datetime.datetime] | None:
    """Return the periods or days if all numbers are YYYYWW or YYYYMM, YYYYDDD, or YYYYMMDD; or else None."""
    if not all(x.is_integer() for x in numbers):
        return None
    texts = [f"{x:.0f}" for x in numbers]
    lengths = set(map(len, texts))
    if lengths == {6}:
        labels = [label for text in texts if (label := period_label(text))]
        return labels if len(labels) == len(texts) else None
    if lengths in ({7}, {8}):
        days = [day for text in texts if (day := _day(text))]
        return days if len(days) == len(texts) else None
    return None


def are_short_dates(numbers: Sequence[float]) -> bool:
    """Return whether all numbers could be dates written as YYMMDD."""
    texts = [f"{x:.0f}" for x in numbers]
    return all(len(x) == 6 and "ymd" in dates.dates_by_order(f"{x[:2]}-{x[2:4]}-{x[4:]}") for x in texts)


def _day(digits: str) -> datetime.datetime | None:
    """Return the day that YYYYDDD or YYYYMMDD stands for, or None if there is none from 1800 to 2099."""
    if not "1800" <= digits[:4] < "2100":
        return None
    try:
        day = datetime.datetime.strptime(digits, "%Y%j" if len(digits) == 7 else "%Y%m%d")
    except ValueError:
        return None
    return day if day.year == int(digits[:4]) else None
