"""One series, and what can be made of it: new counts from running totals, and totals over longer periods."""

from typing import NamedTuple

import numpy as np

from compartc.tables.sheets import Row
from compartc.tables.timeline import Vector


class Series(NamedTuple):
    """Values over time. Each belongs to the period from `began` to `t`, or to the moment `t`.

    A value is NaN if it is missing. A beginning is NaN if only the spacing of the rows tells it.
    """

    t: Vector
    began: Vector
    values: Vector
    # The row that each value comes from, or one of those that were added up.
    rows: list[Row | None]


def new_counts(totals: Series) -> Series:
    """Return the differences of running totals.

    Each covers all the time since the last known total, so the first is NaN.
    """
    known = np.flatnonzero(~np.isnan(totals.values))
    began = totals.began.copy()
    began[known[1:]] = totals.t[known[:-1]]
    values = np.full(len(totals.t), np.nan)
    values[known[1:]] = np.diff(totals.values[known])
    return totals._replace(began=began, values=values)


def with_beginnings(series: Series, since_previous: bool) -> Series:
    """Return the series with a beginning for each value that has none.

    A value covers the shortest step, or else all the time since the row before. The first row has none
    before it, so it is then taken to cover as much as the row a week later, if there is one.
    """
    t = series.t
    steps = np.diff(t)
    lengths = np.full(len(t), steps.min() if len(steps) else 1.0)
    if since_previous:
        lengths[1:] = steps
        lengths[0] = lengths[np.isclose(t - t[0], 7).argmax()]
    return series._replace(began=np.where(np.isnan(series.began), t - lengths, series.began))


def period_sums(series: Series, origin: float, length: float) -> Series:
    """Return the sums over periods of this length, of which one begins at `origin`.

    The sum is NaN for a period that the values do not wholly cover.
    """
    first, last = ((x - origin) / length for x in (series.began, series.t))
    places = np.floor(first + 1e-9).astype(int)
    is_used = (last <= places + 1 + 1e-9) & ~np.isnan(series.values)
    lowest = places.min()
    count = np.ptp(places) + 1
    used = places[is_used] - lowest
    covered = np.bincount(used, (last - first)[is_used], count)
    values = np.where(abs(covered - 1) < 1e-6, np.bincount(used, series.values[is_used], count), np.nan)
    rows: list[Row | None] = [None] * count
    for place, k in zip(used, np.flatnonzero(is_used), strict=True):
        rows[place] = series.rows[k] or rows[place]
    edges = origin + length * np.arange(lowest, lowest + count + 1)
    return Series(edges[1:], edges[:-1], values, rows)


def never_falls(values: Vector) -> bool:
    """Return whether the values rise like a running total, which a few corrections may lower a little."""
    steps = np.diff(values[~np.isnan(values)])
    falls = steps[steps < 0]
    return bool(
        np.count_nonzero(steps > 0) >= 4
        and len(falls) <= len(steps) // 15
        and -falls.sum() < 0.05 * steps.sum()
    )
