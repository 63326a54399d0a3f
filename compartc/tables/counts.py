"""One series, and what can be made of it: new counts from running totals, and totals over longer periods."""

from typing import NamedTuple

import numpy as np

from compartc.tables.sheets import Row
from compartc.tables.timeline import Vector


class Series(NamedTuple):
    """NaN is a value that is missing, or a beginning that only the spacing tells."""

    t: Vector
    began: Vector
    values: Vector
    # Where each value comes from, or a part of it.
    rows: list[Row | None]


def new_counts(totals: Series) -> Series:
    """Each is all since the total before it. So the first has none."""
    known = np.flatnonzero(~np.isnan(totals.values))
    began, values = totals.began.copy(), np.full(len(totals.t), np.nan)
    began[known[1:]], values[known[1:]] = totals.t[known[:-1]], np.diff(totals.values[known])
    return totals._replace(began=began, values=values)


def with_beginnings(series: Series, since_previous: bool) -> Series:
    """Return the series with a beginning for each value that has none.

    A value covers the shortest step, or else all the time since the row before. The first row has none
    before it, so it is then taken to cover as much as the row a week later, if there is one.
    """
    t, steps = series.t, np.diff(series.t)
    lengths = np.full(len(t), steps.min() if len(steps) else 1.0)
    if since_previous:
        lengths[1:] = steps
        lengths[0] = lengths[np.isclose(t - t[0], 7).argmax()]
    return series._replace(began=np.where(np.isnan(series.began), t - lengths, series.began))


def summed(series: Series, origin: float, length: float) -> Series:
    """Over periods of this length, of which one begins at `origin`. One that is not wholly covered is NaN."""
    first, last = ((x - origin) / length for x in (series.began, series.t))
    places = np.floor(first + 1e-9).astype(int)
    is_used = (last <= places + 1 + 1e-9) & ~np.isnan(series.values)
    lowest, count = places.min(), np.ptp(places) + 1
    used = places[is_used] - lowest
    covered = np.bincount(used, (last - first)[is_used], count)
    values = np.where(abs(covered - 1) < 1e-6, np.bincount(used, series.values[is_used], count), np.nan)
    rows: list[Row | None] = [None] * count
    for place, k in zip(used, np.flatnonzero(is_used), strict=True):
        rows[place] = series.rows[k] or rows[place]
    edges = origin + length * np.arange(lowest, lowest + count + 1)
    return Series(edges[1:], edges[:-1], values, rows)


def never_falls(values: Vector) -> bool:
    """As a running total, which a few corrections may lower a little."""
    steps = np.diff(values[~np.isnan(values)])
    falls = steps[steps < 0]
    return bool(
        np.count_nonzero(steps > 0) >= 4
        and len(falls) <= len(steps) // 15
        and -falls.sum() < 0.05 * steps.sum()
    )
