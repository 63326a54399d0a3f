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


def regular_beginnings(ends: Vector, day_zero: np.datetime64 | None) -> Vector | None:
    """Return where each period begins, if these sorted ends are those of equal periods with gaps.

    Calendar months count as equal. Return None if no such period fits.
    """
    if len(ends) < 2:
        return None
    if (months := _as_months(ends, day_zero)) is not None:
        stride = np.gcd.reduce(np.diff(months))
        return _shifted(ends, -stride, day_zero)
    steps = np.diff(ends)
    if _are_whole(steps / steps.min()):
        return ends - steps.min()
    if _are_whole(steps):
        step = np.gcd.reduce(np.rint(steps).astype(np.int64))
        if steps.min() <= _SPARSE_DAYS * step:
            return ends - step
    return None


def absent_periods(began: Vector, end: Vector, day_zero: np.datetime64 | None) -> tuple[Vector, Vector]:
    """Return the beginnings and ends of the periods that fill the gaps between these sorted ones.

    A gap is cut into periods like the others. If these differ, or do not fit it, the gap is one period.
    """
    length, stride = end[0] - began[0], 0
    is_even = np.allclose(end - began, length, rtol=_TOLERANCE, atol=0)
    if (months := _as_months(np.concatenate([began, end]), day_zero)) is not None:
        strides = months[len(end) :] - months[: len(end)]
        stride = strides[0] if not np.ptp(strides) else 0
    firsts, lasts = [np.empty(0)], [np.empty(0)]
    for k in np.flatnonzero(began[1:] - end[:-1] > _TOLERANCE * length):
        low, high = end[k], began[k + 1]
        if stride and months is not None:
            shifts = np.arange(0, months[k + 1] - months[len(end) + k], stride)
            edges = np.append(_shifted(np.array(low), shifts, day_zero), high)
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
    for k, direction, distance in ((0, -1, end[0] - low), (-1, 1, high - end[-1])):
        if not distance > 0:
            continue
        edges, length = np.array([[began[k]], [end[k]]]), end[k] - began[k]
        steps = direction * np.arange(1, 1.2 * distance / length + 2).astype(int)  # months differ by less
        if _as_months(np.concatenate([began, end]), day_zero) is None:
            first, last = edges + steps * length
        else:
            first, last = _shifted(edges, steps * round(length / 30.4), day_zero)
        is_near = np.abs(last - end[k]) <= distance + _TOLERANCE * length
        firsts.append(first[is_near])
        lasts.append(last[is_near])
    return np.concatenate(firsts), np.concatenate(lasts)


def _are_whole(x: Any) -> bool:
    return bool(np.all(np.abs(x - np.rint(x)) < _TOLERANCE) and np.all(np.abs(x) < 2**53))


def _days_after(edges: Vector, day_zero: Any) -> Any:
    return day_zero + (np.rint(edges) + 1).astype("m8[D]")


def _as_months(edges: Vector, day_zero: np.datetime64 | None) -> NDArray[np.int64] | None:
    """Return the month that follows each edge, as a number, if all lie at the same place in their months."""
    if day_zero is None or not _are_whole(edges):
        return None
    days = _days_after(edges, day_zero)
    months = days.astype("M8[M]")
    offsets = (days - months).astype(np.int64)
    return months.astype(np.int64) if not np.ptp(offsets) and offsets[0] < 28 else None


def _shifted(edges: Vector, months: Any, day_zero: Any) -> Vector:
    own = _days_after(edges, day_zero).astype("M8[M]")
    return edges + ((own + np.asarray(months).astype("m8[M]")).astype("M8[D]") - own.astype("M8[D]")).astype(
        float
    )
