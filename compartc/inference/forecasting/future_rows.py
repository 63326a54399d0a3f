"""The rows that a series would have next, if it went on being reported as it has been."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.observations.formulas import EQUAL_PERIOD_RATIO
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Vector

_MOST_TIMES = 5000
# How many of the latest rows and weeks show the pattern.
_RECENT_ROWS, _RECENT_WEEKS = 12, 5


class ReportingPattern(NamedTuple):
    """The steps from the last row onwards, which then repeat, and whether the latest rows bear them out."""

    steps: Vector
    is_regular: bool = True


def pattern_of(outline: Outline, item: ObservedSeries) -> ReportingPattern:
    """Return the pattern of a series' latest rows."""
    if len(item.t) == 1:
        return ReportingPattern(np.array([outline.step]) if item.began is None else item.t - item.began)
    steps = np.diff(item.t[-_RECENT_ROWS:])
    if len(steps) >= 3 and np.allclose(steps[-3:], steps.max()):  # even, or daily reports have become weekly
        return ReportingPattern(steps[-1:])
    cycle = _weekdays(item.t)
    if cycle is None:
        cycle = _cycle(steps)
    if cycle is not None:
        return ReportingPattern(cycle)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    is_unusual = (steps > EQUAL_PERIOD_RATIO * usual) | (usual > EQUAL_PERIOD_RATIO * steps)
    # A gap may be a lost row. But in a short series it may as well be the first weekend.
    most_gaps = 2 if len(item.t) >= _RECENT_ROWS else 0
    return ReportingPattern(np.array([usual]), is_regular=is_unusual.sum() <= most_gaps)


def _weekdays(t: Vector) -> Vector | None:
    """Return the steps of a week, if the rows fall on fixed days of the week, but for holidays."""
    days = t[-1] - t
    weeks = min(int(days[0] + 3) // 7, _RECENT_WEEKS)
    days = days[days < 7 * weeks]
    if weeks < 2 or not np.allclose(days, np.rint(days), rtol=0, atol=1e-9):
        return None
    weekday = -np.rint(days).astype(int) % 7  # 0 is that of the last row
    counts = np.bincount(weekday, minlength=7)
    chances = np.bincount(-np.arange(min(7 * weeks, round(t[-1] - t[0]) + 1)) % 7)
    is_usual = 2 * counts > chances
    exceptions = np.where(is_usual, chances - counts, counts).sum()
    if counts[is_usual].sum() < 5 * exceptions or is_usual.sum() < 2 or not is_usual[0]:
        return None
    return np.diff(np.append(np.flatnonzero(is_usual), 7)).astype(float)


def _cycle(steps: Vector) -> Vector | None:
    """Return the shortest run of steps that all of these repeat, at least twice."""
    for size in range(2, len(steps) // 2 + 1):
        if steps.max() > EQUAL_PERIOD_RATIO * steps.min() and np.allclose(steps[size:], steps[:-size]):
            return steps[-size:]
    return None


def _row_times(outline: Outline, item: ObservedSeries, end: float) -> Vector:
    """Return the time of the series' last row, and those of the next ones to beyond `end`."""
    steps = pattern_of(outline, item).steps
    count = (end - item.t[-1]) / steps.mean() + 1 + len(steps)
    if count > _MOST_TIMES:
        raise error(
            "E505", f"{option('ahead')} would give {count:,.6g} rows of `{item.name}`", "look less far ahead"
        )
    passed = np.arange(int(count) + 1)
    cycles, within = np.divmod(passed, len(steps))
    times = item.t[-1] + cycles * steps.sum() + np.append(0.0, steps.cumsum())[within]
    days = dates_of(outline, item.t[-_RECENT_ROWS:])
    if days is not None and len(steps) == 1 and steps[0] >= 28 and len(item.t) > 1:
        return _months(days.astype("M8[D]"), item.t[-1], round(steps[0] / 30.44) * passed, times)
    return times


def _months(days: Any, last: float, passed: Any, otherwise: Vector) -> Vector:
    """Return the times so many months on, if these days all end their months, or are as far into them."""
    for shifted in (days + np.timedelta64(1, "D"), days):
        months = shifted.astype("M8[M]")
        into = np.unique(shifted - months.astype("M8[D]"))
        if len(into) == 1:
            later = (months[-1] + passed.astype("m8[M]")).astype("M8[D]") + into[0]
            return last + (later - shifted[-1]).astype(float)
    return otherwise


def _beginnings(item: ObservedSeries, times: Vector) -> Vector | None:
    """Return when the count at each of `times` but the first begins."""
    if item.began is None:
        return None
    t, began = item.t[-_RECENT_ROWS:], item.began[-_RECENT_ROWS:]
    length, steps = float(np.median(t - began)), np.diff(times)
    follows_gap = np.diff(t) > EQUAL_PERIOD_RATIO * length
    is_joined = np.isclose(began[1:], t[:-1], rtol=0, atol=1e-6 * length)
    if (len(t) > 1 and is_joined.all()) or 2 * is_joined[follows_gap].sum() > follows_gap.sum():
        return times[:-1]
    is_usual = (steps < EQUAL_PERIOD_RATIO * length) & (length < EQUAL_PERIOD_RATIO * steps)
    return np.where(is_usual, times[:-1], times[1:] - length)


def origin_of(series: list[ObservedSeries]) -> float:
    """Return the time of the last of all data."""
    return float(max(item.t[-1] for item in series))


def continued(outline: Outline, series: list[ObservedSeries], ahead: float) -> list[ObservedSeries]:
    """Return the series that have rows within `ahead` of the last of all data. Their values mean nothing."""
    origin = origin_of(series)
    futures = []
    for item in series:
        times = _row_times(outline, item, origin + ahead)
        future = dataclasses.replace(
            item.as_final(), t=times[1:], values=np.zeros(len(times) - 1), began=_beginnings(item, times)
        )
        future = future.rows((future.t > origin) & (future.t <= origin + ahead + 1e-9 * np.diff(times)))
        if len(future.t):
            futures.append(future)
    return futures


def irregular_rows(outline: Outline, series: list[ObservedSeries]) -> list[Diagnostic]:
    """Return a warning if the rows of some counts have no pattern for a forecast to follow."""
    for item in series:
        pattern = pattern_of(outline, item)
        if item.began is None or pattern.is_regular:
            continue
        times = item.t[-1] + pattern.steps[0] * np.arange(2)
        began = _beginnings(item, times)
        assert began is not None
        message = (
            f"the latest rows of `{item.header}` follow no pattern, so those of the forecast are "
            f"{pattern.steps[0]:g} apart, and each covers a time of {times[1] - began[0]:g}"
        )
        return [Diagnostic("W611", message, "a report that covers more or less time will differ by that")]
    return []
