"""A hub's calendar: the round that follows the data, and the rows that make up the period of a horizon."""

import calendar
import datetime
from collections.abc import Sequence

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.inference.forecasting.paths import PathSum
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Vector

# The fewest and the most days in each of the hubverse's units of time.
UNIT_DAYS = {"day": (1, 1), "week": (7, 7), "month": (28, 31)}


def day_numbers(outline: Outline, t: Vector) -> Vector:
    """Return times of a model with a calendar as days, counted as `date.toordinal` counts them."""
    dates = dates_of(outline, t)
    assert dates is not None
    return (dates - np.datetime64("0001-01-01")) / np.timedelta64(1, "D") + 1


def later(date: datetime.date, count: int, unit: str) -> datetime.date:
    """Return the date so many units later. The end of a month goes to the end of a month."""
    if unit != "month":
        return date + datetime.timedelta(days=count * UNIT_DAYS[unit][0])
    year, month = divmod(12 * date.year + date.month - 1 + count, 12)
    last = calendar.monthrange(year, month + 1)[1]
    is_end = date.day == calendar.monthrange(date.year, date.month)[1]
    return datetime.date(year, month + 1, last if is_end else min(date.day, last))


def next_round(
    rounds: Sequence[str], column: str, unit: str, last_row: datetime.date, as_of: datetime.date | None
) -> datetime.date:
    """Return the first of the hub's dates that is after the last row, and not before `as_of`.

    It must come within a week, or within one `unit` if that is longer.
    """
    known = max(last_row, as_of or last_row)
    dates = sorted(map(datetime.date.fromisoformat, rounds))
    coming = [x for x in dates if x > last_row and x >= known]
    if coming and (coming[0] - known).days <= max(UNIT_DAYS[unit][1], 7):
        return coming[0]
    nearest = [*[x for x in dates if x not in coming][-1:], *coming[:1]]
    what = "the last row" if known == last_row else "the date of the data"
    message = f"no round of the hub follows {what}, {known}: the nearest is {' or '.join(map(str, nearest))}"
    hint = (
        f"give the data of a round, as with {option('as_of')} or {option('until')}; "
        f"or name one, as in {option('hub_task', {column: str(nearest[-1])})}"
    )
    raise error("E609", message, hint)


class DatedRows:
    """The rows of one series by their days: those that were observed, and those of its `future`."""

    def __init__(self, outline: Outline, past: ObservedSeries, future: ObservedSeries | None) -> None:
        self._name, self._n_past = past.name, len(past.t)
        parts = [past] if future is None else [past, future]
        self._t = np.concatenate([x.t for x in parts])
        self._ends = day_numbers(outline, self._t)
        self._starts = None
        if past.began is not None:
            self._starts = day_numbers(
                outline, np.concatenate([x.began for x in parts if x.began is not None])
            )
        self._values = past.values if past.completeness is None else past.values / past.completeness

    def over(self, start: datetime.date, end: datetime.date) -> PathSum | None:
        """Return the series' value for the period after `start` and up to `end`, as a sum of its rows.

        A level has its value at the end. The result is None if the rows do not make up the period.
        """
        if self._starts is None:
            rows = np.flatnonzero(self._ends == end.toordinal())
        else:
            rows = np.flatnonzero((self._ends > start.toordinal()) & (self._ends <= end.toordinal()))
            edges = np.append(start.toordinal(), self._ends[rows])
            if edges[-1] != end.toordinal() or (self._starts[rows] != edges[:-1]).any():
                return None
        past, future = rows[rows < self._n_past], rows[rows >= self._n_past]
        if not len(future):
            return None
        return PathSum([(self._name, t) for t in self._t[future].tolist()], float(self._values[past].sum()))
