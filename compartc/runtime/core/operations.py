"""The language's operations, as generated code calls them. No name of a spec has their underscore."""

import math
from typing import Any

import numpy as np

from compartc.runtime.jit.machine import fused, shared

# The instant of a stop has phases: `t > 5` is false at 5, and true just after it.
ARRIVING, AT, AFTER = 0, 1, 2


@fused
def slack(t: float) -> float:
    """Times closer than this differ only by rounding."""
    return 8e-15 * abs(t)


@shared
def _ratio(a: float, b: float) -> float:
    return np.float64(0.0) if a == 0.0 else np.float64(a) / b


@shared
def _scaled(factor: float, x: float) -> float:
    """The factor is a quotient, and 0/0 is 0."""
    return x if x == 0.0 else factor * x


def _gap_array(a: Any, b: Any) -> Any:
    """a - b, or 0 if they differ only by rounding."""
    return np.sign(a - b) * (np.abs(a - b) >= 8e-15 * np.maximum(np.abs(a), np.abs(b)))


def _floor_array(x: Any) -> Any:
    """As with exact decimals: the floor of 0.3 / 0.1 is 3."""
    return np.floor(x + np.minimum(1e-15 * np.abs(x), 1e-3))


def _remainder_array(a: Any, b: Any) -> Any:
    """As with exact decimals: 9.3 leaves 0.3, not 0.3000000000000007."""
    scale, times = 10.0 ** np.maximum(14.0 - np.ceil(np.log10(np.abs(a) + np.abs(b))), 0.0), np.divide(a, b)
    return np.rint((a - b * np.floor(times + np.minimum(1e-15 * np.abs(times), 1e-3))) * scale) / scale + 0.0


_gap = shared(_gap_array)
_floor = shared(_floor_array)
_remainder = shared(_remainder_array)


@shared
def _factorial(x: float) -> float:
    return math.gamma(x + 1.0) if -1.0 < x < 170.6 else np.nan


@shared
def _knot(table: Any, t: float) -> int:
    """The row of an input's table that holds at `t`."""
    low, high = 0, len(table)
    while high - low > 1:
        middle = (low + high) // 2
        if table[middle, 0] <= t + slack(t):
            low = middle
        else:
            high = middle
    return low


@shared
def _sample(table: Any, t: float) -> float:
    row = _knot(table, t)
    return table[row, 1] + table[row, 2] * (t - table[row, 0])


@shared
def _entry(table: Any, row: float, column: float) -> float:
    return table[int(row), int(column)]


@shared
def _next_knot(table: Any, row: float) -> float:
    return table[int(row) + 1, 0] if row + 1 < len(table) else np.inf


@shared
def _timed_sign(t: float, slope: float, offset: float, phase: int) -> float:
    """The sign of slope * t + offset. It is read from the root, so that it agrees with `_next_sign`."""
    root = -np.float64(offset) / slope
    if not np.isfinite(root):
        return np.sign(slope * t + offset)
    if t + slack(t) < root:
        return -np.sign(slope)
    return 0.0 if phase != AFTER and t - slack(t) <= root else np.sign(slope)


@shared
def _next_sign(t: float, slope: float, offset: float) -> float:
    root = -np.float64(offset) / slope
    return root if t + slack(t) < root else np.inf


@shared
def _timed_floor(t: float, slope: float, offset: float, phase: int) -> float:
    """floor(slope * t + offset), read from the time at which the line is a whole number."""
    nearest = np.rint(slope * t + offset)
    crossing = (nearest - offset) / slope
    if not np.isfinite(crossing):
        return np.floor(slope * t + offset)
    if abs(t - crossing) <= slack(t):
        return nearest - 1.0 if phase == AFTER and slope < 0.0 else nearest
    return nearest if (t > crossing) == (slope > 0.0) else nearest - 1.0


@shared
def _next_floor(t: float, slope: float, offset: float) -> float:
    level = _timed_floor(t, slope, offset, AFTER)
    crossing = ((level + 1.0 if slope > 0.0 else level) - offset) / slope
    return crossing if t < crossing else np.inf


@shared
def _state_sign(value: float) -> float:
    return np.sign(value)


@shared
def _held_sign(value: float, hold: float) -> float:
    """Within a hold above 0, the value counts as 0. Holds of -1 and -2 name the lower and the upper side."""
    return -3.0 - 2.0 * hold if hold < 0.0 else 0.0 if abs(value) <= hold else np.sign(value)


@shared
def _state_floor(value: float) -> float:
    return np.floor(value)


@shared
def _crossing(value: float, before: float, phase: int) -> float:
    """A sign that passes through 0 on its way to the other side, so that `==` holds for an instant."""
    return 0.0 if phase == ARRIVING and np.sign(value) * before < 0.0 else np.sign(value)


@shared
def _sign_margin(value: float, sign: float) -> float:
    if np.isnan(value) or np.isnan(sign):
        return 1.0 if np.isnan(value) == np.isnan(sign) else -1.0
    return abs(value) if np.sign(value) == sign else -abs(value) - 1e-300


@shared
def _floor_margin(value: float, level: float) -> float:
    if not (np.isfinite(value) and np.isfinite(level)):
        return 1.0 if np.isfinite(value) == np.isfinite(level) else -1.0
    distance = min(abs(value - level), abs(level + 1.0 - value))
    return distance if np.floor(value) == level else -distance - 1e-300


@shared
def _occurrence(t: float, first: float, period: float) -> float:
    """k at the k-th time of an event, and 0 between them. NaN if it has no sensible times."""
    if np.isnan(first) or not period > 0.0:
        return np.nan
    count = max(np.rint((t - first) / period), 0.0)
    nearest = first + count * period if count > 0.0 else first
    return count + 1.0 if abs(t - nearest) <= slack(max(abs(t), abs(first))) < np.inf else 0.0


@shared
def _next_occurrence(t: float, first: float, period: float) -> float:
    passed = t + slack(max(abs(t), abs(first)))
    return first if passed < first else first + (np.floor((passed - first) / period) + 1.0) * period
