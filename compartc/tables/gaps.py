"""The periods for which a table has no row.

A period runs from one edge to the next. `day_zero` is the date that ends at time 0, or None if there are no
dates, or if that time is no midnight.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.floating[Any]]

_TOLERANCE = 1e-6
# Daily rows that are this close need not include two neighbours. Wider steps may be late weekly reports.
_SPARSE_DAYS = 3
_MEAN_DAYS_IN_MONTH = 30.4
# The longest month is less than this many times as long as the shortest (31 / 28).
_MONTH_LENGTH_RATIO = 1.2
_DAYS_IN = {"day": 1, "week": 7, "fortnight": 14}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


def regular_beginnings(ends: Vector, day_zero: np.datetime64 | None) -> Vector | None:
    """Return where each period begins, if these sorted ends are those of equal periods with gaps.

    Calendar months count as equal. Return None if no such period fits.
    """
    if len(ends) < 2:
        return None
    if (months := _as_months(ends, day_zero)) is not None:
        stride = np.gcd.reduce(np.diff(months))
        return _add_months(ends, -stride, day_zero)
    steps = np.diff(ends)
    if _are_whole(steps / steps.min()):
        return ends - steps.min()
    if _are_whole(steps):
        step = np.gcd.reduce(np.rint(steps).astype(np.int64))
        if steps.min() <= _SPARSE_DAYS * step:
            return ends - step
    return None


def named_beginnings(ends: Vector, unit: str, day_zero: np.datetime64 | None) -> Vector | None:
    """Return where each period begins if it lasts one `unit`, such as a week, or None if that does not fit.

    Times without dates are taken to count that unit.
    """
    if day_zero is not None and unit in _MONTHS_IN:
        months = _as_months(ends, day_zero)
        if months is None or (np.diff(months) % _MONTHS_IN[unit]).any():
            return None
        return _add_months(ends, -_MONTHS_IN[unit], day_zero)
    if unit not in _DAYS_IN | _MONTHS_IN:
        return None
    length = 1 if day_zero is None else _DAYS_IN[unit]
    return ends - length if _are_whole(np.diff(ends) / length) else None


def period_lengths_after(began: Vector, end: Vector, day_zero: np.datetime64 | None) -> Vector:
    """Return the length of the period that follows each of these. It differs only for calendar months."""
    if (months := _as_months(np.concatenate([began, end]), day_zero)) is None:
        return end - began
    return _add_months(end, months[len(end) :] - months[: len(end)], day_zero) - end


def shorter_period(began: Vector, end: Vector, day_zero: np.datetime64 | None) -> str:
    """Return a usual period that is shorter than these and fits their ends too, in the plural, or ""."""
    length = end[0] - began[0]
    if (months := _as_months(np.array([began[0], *end]), day_zero)) is not None:
        return "" if months[1] - months[0] in _MONTHS_IN.values() else "months"
    if not _are_whole(length) or round(length) in (1, 7):
        return ""
    if day_zero is None:
        return "steps of 1"
    return "days" if round(length) % 7 else "weeks"


def absent_periods(began: Vector, end: Vector, day_zero: np.datetime64 | None) -> tuple[Vector, Vector]:
    """Return the beginnings and ends of the periods that fill the gaps between these sorted ones.

    A gap is cut into periods like the others. If these differ, or do not fit it, the gap is one period.
    """
    length = end[0] - began[0]
    stride = 0  # the months in each period, if all have the same number
    is_even = np.allclose(end - began, length, rtol=_TOLERANCE, atol=0)
    if (months := _as_months(np.concatenate([began, end]), day_zero)) is not None:
        strides = months[len(end) :] - months[: len(end)]
        stride = strides[0] if not np.ptp(strides) else 0
    firsts, lasts = [np.empty(0)], [np.empty(0)]
    for k in np.flatnonzero(began[1:] - end[:-1] > _TOLERANCE * length):
        low, high = end[k], began[k + 1]
        if stride and months is not None:
            shifts = np.arange(0, months[k + 1] - months[len(end) + k], stride)
            edges = np.append(_add_months(np.array(low), shifts, day_zero), high)
        elif is_even and _are_whole((high - low) / length):
            edges = np.linspace(low, high, round((high - low) / length) + 1)
        else:
            edges = np.array([low, high])
        firsts.append(edges[:-1])
        lasts.append(edges[1:])
    return np.concatenate(firsts), np.concatenate(lasts)


def outer_periods(
    began: Vector, end: Vector, low: float, high: float, day_zero: np.datetime64 | None
) -> tuple[Vector, Vector]:
    """Return the beginnings and ends of further periods like these, that end from `low` to `high`."""
    firsts, lasts = [np.empty(0)], [np.empty(0)]
    are_months = _as_months(np.concatenate([began, end]), day_zero) is not None
    # The first period is repeated backwards to `low`, and the last one forwards to `high`.
    for k, direction, distance in ((0, -1, end[0] - low), (-1, 1, high - end[-1])):
        if not distance > 0:
            continue
        edges = np.array([[began[k]], [end[k]]])
        length = end[k] - began[k]
        # Other months may be shorter than this one, so make too many periods, and keep those that are near.
        enough = int(np.ceil(_MONTH_LENGTH_RATIO * distance / length))
        steps = direction * np.arange(1, enough + 2)
        if are_months:
            first, last = _add_months(edges, steps * round(length / _MEAN_DAYS_IN_MONTH), day_zero)
        else:
            first, last = edges + steps * length
        is_near = np.abs(last - end[k]) <= distance + _TOLERANCE * length
        firsts.append(first[is_near])
        lasts.append(last[is_near])
    return np.concatenate(firsts), np.concatenate(lasts)


def _are_whole(x: Any) -> bool:
    return bool(np.all(np.abs(x - np.rint(x)) < _TOLERANCE) and np.all(np.abs(x) < 2**53))


def _dates_beginning_at(edges: Vector, day_zero: Any) -> Any:
    """Return the date of the day that begins at each edge. For time 0, that is the day after `day_zero`."""
    return day_zero + (np.rint(edges) + 1).astype("m8[D]")


def _as_months(edges: Vector, day_zero: np.datetime64 | None) -> NDArray[np.int64] | None:
    """Return the month that follows each edge, as a number, if all lie at the same place in their months."""
    if day_zero is None or not _are_whole(edges):
        return None
    days = _dates_beginning_at(edges, day_zero)
    months = days.astype("M8[M]")
    offsets = (days - months).astype(np.int64)
    return months.astype(np.int64) if not np.ptp(offsets) and offsets[0] < 28 else None


def _add_months(edges: Vector, months: Any, day_zero: Any) -> Vector:
    """Return the times that lie so many calendar months after the edges, on the same day of the month.

    A negative number of `months` goes back. The two arrays are broadcast against each other.
    """
    old_month = _dates_beginning_at(edges, day_zero).astype("M8[M]")
    new_month = old_month + np.asarray(months).astype("m8[M]")
    return edges + (new_month.astype("M8[D]") - old_month.astype("M8[D]")).astype(float)
