"""The language's operations, as generated code calls them.

Their leading underscore keeps them apart from the names in a spec. A switch is the sign or the floor of a
value: a `timed` one is of a straight line in time, so its next change is known, and a `state` one is watched
through its margin.
"""

import math
from typing import Any

import numpy as np

from compartc.runtime.jit.primitives import fused, shared

# The instant of a stop has phases: `t > 5` is false at 5, and true just after it.
ARRIVING, AT, AFTER = 0, 1, 2


@fused
def slack(t: float) -> float:
    """Return the distance from `t` within which times differ only by rounding."""
    return 8e-15 * abs(t)


@shared
def _ratio(a: float, b: float) -> float:
    """Return a / b, where 0/0 is 0."""
    return np.float64(0.0) if a == 0.0 else np.float64(a) / b


@shared
def _scaled(factor: float, x: float) -> float:
    """Return factor * x, or 0 if x is 0: the factor is a quotient, and 0/0 is 0."""
    return x if x == 0.0 else factor * x


def _gap_array(a: Any, b: Any) -> Any:
    """Return the sign of a - b, or 0 if they differ only by rounding."""
    return np.sign(a - b) * (np.abs(a - b) >= 8e-15 * np.maximum(np.abs(a), np.abs(b)))


def _floor_array(x: Any) -> Any:
    """Return the floor as exact decimals would give it: that of 0.3 / 0.1 is 3."""
    return np.floor(x + np.minimum(1e-15 * np.abs(x), 1e-3))


def _remainder_array(a: Any, b: Any) -> Any:
    """Return a mod b as exact decimals would give it: 9.3 leaves 0.3, not 0.3000000000000007."""
    scale = 10.0 ** np.maximum(14.0 - np.ceil(np.log10(np.abs(a) + np.abs(b))), 0.0)
    quotient = np.divide(a, b)
    whole = np.floor(quotient + np.minimum(1e-15 * np.abs(quotient), 1e-3))
    return np.rint((a - b * whole) * scale) / scale + 0.0  # adding 0 turns -0 into 0


_gap = shared(_gap_array)
_floor = shared(_floor_array)
_remainder = shared(_remainder_array)


@shared
def _factorial(x: float) -> float:
    """Return gamma(x + 1), which is infinite where it overflows. It is NaN where x is at most -1."""
    if x >= 170.6:
        return np.inf
    return math.gamma(x + 1.0) if x > -1.0 else np.nan


@shared
def _knot(table: Any, t: float) -> int:
    """Return the row of an input's table that holds at `t`. Its rows are (time, value, slope)."""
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
    """Return an input's value at `t`."""
    row = _knot(table, t)
    return table[row, 1] + table[row, 2] * (t - table[row, 0])


@shared
def _entry(table: Any, row: float, column: float) -> float:
    return table[int(row), int(column)]


@shared
def _next_knot(table: Any, row: float) -> float:
    """Return the time of the row after this one, or infinity."""
    return table[int(row) + 1, 0] if row + 1 < len(table) else np.inf


@shared
def _timed_sign(t: float, slope: float, offset: float, phase: int) -> float:
    """Return the sign of slope * t + offset, read from its root so that it agrees with `_next_sign`."""
    root = -np.float64(offset) / slope
    if not np.isfinite(root):
        return np.sign(slope * t + offset)
    if t + slack(t) < root:
        return -np.sign(slope)
    return 0.0 if phase != AFTER and t - slack(t) <= root else np.sign(slope)


@shared
def _next_sign(t: float, slope: float, offset: float) -> float:
    """Return the root of slope * t + offset if it lies ahead of `t`, or else infinity."""
    root = -np.float64(offset) / slope
    return root if t + slack(t) < root else np.inf


@shared
def _timed_floor(t: float, slope: float, offset: float, phase: int) -> float:
    """Return floor(slope * t + offset), read from the time at which the line is a whole number."""
    nearest = np.rint(slope * t + offset)
    crossing = (nearest - offset) / slope
    if not np.isfinite(crossing):
        return np.floor(slope * t + offset)
    if abs(t - crossing) <= slack(t):
        return nearest - 1.0 if phase == AFTER and slope < 0.0 else nearest
    return nearest if (t > crossing) == (slope > 0.0) else nearest - 1.0


@shared
def _next_floor(t: float, slope: float, offset: float) -> float:
    """Return the next time at which floor(slope * t + offset) changes, or infinity."""
    level = _timed_floor(t, slope, offset, AFTER)
    crossing = ((level + 1.0 if slope > 0.0 else level) - offset) / slope
    return crossing if t < crossing else np.inf


@shared
def _state_sign(value: float) -> float:
    return np.sign(value)


@shared
def _held_sign(value: float, hold: float) -> float:
    """Return the sign of a threshold's value, which counts as 0 within a distance of `hold`.

    A hold of -1 forces the lower side, and one of -2 the upper.
    """
    if hold < 0.0:
        return -3.0 - 2.0 * hold
    return 0.0 if abs(value) <= hold else np.sign(value)


@shared
def _state_floor(value: float) -> float:
    return np.floor(value)


@shared
def _crossing(value: float, before: float, phase: int) -> float:
    """Return the sign, but 0 on arriving from the other side, so that `==` holds for an instant."""
    return 0.0 if phase == ARRIVING and np.sign(value) * before < 0.0 else np.sign(value)


@shared
def _sign_margin(value: float, sign: float) -> float:
    """Return how far a value is from changing its sign; negative if it no longer has `sign`."""
    if np.isnan(value) or np.isnan(sign):
        return 1.0 if np.isnan(value) == np.isnan(sign) else -1.0
    return abs(value) if np.sign(value) == sign else -abs(value) - 1e-300


@shared
def _floor_margin(value: float, level: float) -> float:
    """Return how far a value is from changing its floor; negative if that is no longer `level`."""
    if not (np.isfinite(value) and np.isfinite(level)):
        return 1.0 if np.isfinite(value) == np.isfinite(level) else -1.0
    distance = min(abs(value - level), abs(level + 1.0 - value))
    return distance if np.floor(value) == level else -distance - 1e-300


@shared
def _occurrence(t: float, first: float, period: float) -> float:
    """Return k at the k-th time of a periodic event, 0 between them, and NaN for invalid times."""
    if np.isnan(first) or not period > 0.0:
        return np.nan
    count = max(np.rint((t - first) / period), 0.0)
    nearest = first + count * period if count > 0.0 else first
    return count + 1.0 if abs(t - nearest) <= slack(max(abs(t), abs(first))) < np.inf else 0.0


@shared
def _next_occurrence(t: float, first: float, period: float) -> float:
    """Return the first time of a periodic event that lies after `t`."""
    passed = t + slack(max(abs(t), abs(first)))
    return first if passed < first else first + (np.floor((passed - first) / period) + 1.0) * period
