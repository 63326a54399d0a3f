"""Which rows of a table lie from `--from` to `--until`. Every command selects them here."""

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics.options import option
from compartc.tables.time_columns import Calendar

_DAY = datetime.timedelta(days=1)
_TOLERANCE = 1e-9


def rows_in_window(
    t: NDArray[np.floating[Any]],
    since: Any,
    until: Any,
    calendar: Calendar,
    to_number: Callable[[Any, str], float],
) -> NDArray[np.bool_]:
    """Return which of the times `t` lie from `since` to `until`, both included.

    A date alone takes in its whole day. So does a date with an hour, if the rows have no hours.
    `to_number(value, name)` reads a bound that is no date of the calendar, or refuses it.
    """
    days = t - calendar.start
    has_hours = bool((np.abs(days - np.rint(days)) > _TOLERANCE).any())
    inside = np.ones(len(t), dtype=bool)
    if since is not None:
        if (bound := _date(since, calendar, has_hours)) is None:
            inside &= t >= to_number(since, option("since"))
        else:
            inside &= days >= bound[0] - _TOLERANCE
    if until is not None:
        if (bound := _date(until, calendar, has_hours)) is None:
            inside &= t <= to_number(until, option("until"))
        else:
            inside &= days <= bound[1] + _TOLERANCE
    return inside


def window_bounds(since: Any, until: Any, calendar: Calendar) -> tuple[float, float]:
    """Return the bounds as times, with NaN for one that is neither a date nor a finite number."""
    times = []
    for given in (since, until):
        if day := _date(given, calendar, has_hours=False):
            times.append(calendar.start + day[0])
            continue
        try:
            times.append(float(given) if math.isfinite(float(given)) else math.nan)
        except (TypeError, ValueError):
            times.append(math.nan)
    return times[0], times[1]


def _date(given: Any, calendar: Calendar, has_hours: bool) -> tuple[float, float] | None:
    """Return the first and last moment that a date stands for, in days from the first day, or else None."""
    text = str(given).strip()
    if calendar.first_day is None or "W" in text:  # Python would read a week as its Monday
        return None
    try:
        moment = datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        return None
    if has_hours and len(text) > len("YYYY-MM-DD"):
        time = (moment - datetime.datetime.combine(calendar.first_day, datetime.time())) / _DAY
        return time, time
    day = (moment.date() - calendar.first_day).days
    return day, day + 1 - 2 * _TOLERANCE
