"""Interval arithmetic, for the kernels of thinning.

Each `_NAME_bounds` returns bounds on the operation NAME over the intervals of its arguments. The bounds of a
condition are 0 or 1: whether it surely holds, and whether it may. Smooth functions share the bounds of their
shape, such as `_monotone_bounds`, which are given the function's values.
"""

import numpy as np

from compartc.runtime.core.operations import _floor, _gap
from compartc.runtime.jit.primitives import shared

# The lowest and the highest value.
Bounds = tuple[float, float]


@shared
def _point_bounds(value: float) -> Bounds:
    return np.float64(value), np.float64(value)


@shared
def _hull(a: float, b: float, c: float, d: float) -> Bounds:
    """Return the least and the greatest of four values; or the whole line, if any is undefined."""
    return (-np.inf, np.inf) if np.isnan(a + b + c + d) else (min(a, b, c, d), max(a, b, c, d))


@shared
def _monotone_bounds(first: float, last: float) -> Bounds:
    """Return the bounds of a monotone function, from its values at the ends."""
    return _hull(first, first, last, last)


@shared
def _valley_bounds(first: float, last: float, lowest: float) -> Bounds:
    """Return the bounds of a function with one minimum, from its values at the ends and nearest to that."""
    return _hull(first, last, lowest, lowest)


@shared
def _passes(a: Bounds, angle: float, period: float) -> bool:
    """Return whether an interval may contain `angle` plus a multiple of `period`."""
    return not np.floor((a[1] - angle) / period) == np.floor((a[0] - angle) / period)  # noqa: SIM201 - for NaN


@shared
def _wave_bounds(a: Bounds, first: float, last: float, peak: float, period: float) -> Bounds:
    """Return the bounds of a sinusoid over `a`, from its values at the ends and an angle where it is 1."""
    low = -1.0 if _passes(a, peak + 0.5 * period, period) else min(first, last)
    return low, 1.0 if _passes(a, peak, period) else max(first, last)


@shared
def _poles_bounds(a: Bounds, first: float, last: float, pole: float, period: float) -> Bounds:
    """Return the bounds over `a` of a function that rises from pole to pole, from its values at the ends."""
    return (-np.inf, np.inf) if _passes(a, pole, period) else (first, last)


@shared
def _add_bounds(a: Bounds, b: Bounds) -> Bounds:
    return a[0] + b[0], a[1] + b[1]


@shared
def _mul_bounds(a: Bounds, b: Bounds) -> Bounds:
    if a[0] >= 0.0 and b[0] >= 0.0:
        return a[0] * b[0], a[1] * b[1]
    return _hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


@shared
def _scaled_bounds(factor: Bounds, x: Bounds) -> Bounds:
    return x if x[0] == 0.0 and x[1] == 0.0 else _mul_bounds(factor, x)


@shared
def _ratio_bounds(a: Bounds, b: Bounds) -> Bounds:
    if a[0] == 0.0 and a[1] == 0.0:
        return a
    if b[0] <= 0.0 <= b[1]:
        return -np.inf, np.inf
    return _hull(a[0] / b[0], a[0] / b[1], a[1] / b[0], a[1] / b[1])


@shared
def _raised_bounds(a: Bounds, b: Bounds) -> Bounds:
    low, high = _hull(np.power(a[0], b[0]), np.power(a[0], b[1]), np.power(a[1], b[0]), np.power(a[1], b[1]))
    if a[0] < 0.0 and (b[0] != b[1] or (b[0] < 0.0 <= a[1])):
        return -np.inf, np.inf
    if a[0] < 0.0 < a[1]:
        low = min(low, 0.0)
    return low, high


@shared
def _floor_bounds(a: Bounds) -> Bounds:
    return _monotone_bounds(_floor(a[0]), _floor(a[1]))


@shared
def _magnitude_bounds(a: Bounds) -> Bounds:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


@shared
def _smaller_bounds(a: Bounds, b: Bounds) -> Bounds:
    return np.minimum(a[0], b[0]), np.minimum(a[1], b[1])


@shared
def _larger_bounds(a: Bounds, b: Bounds) -> Bounds:
    return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])


@shared
def _gap_bounds(a: Bounds, b: Bounds) -> Bounds:
    low, high = _gap(a[0], b[1]), _gap(a[1], b[0])
    return (low, high) if low <= high else (-1.0, 1.0)


@shared
def _less_bounds(a: Bounds, b: Bounds) -> Bounds:
    return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])


@shared
def _atmost_bounds(a: Bounds, b: Bounds) -> Bounds:
    return 1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])


@shared
def _truth_bounds(a: Bounds) -> Bounds:
    return 1.0 * (a[0] > 0.0 or a[1] < 0.0), 1.0 * (a[0] != 0.0 or a[1] != 0.0)


@shared
def _untrue_bounds(a: Bounds) -> Bounds:
    surely, maybe = _truth_bounds(a)
    return 1.0 - maybe, 1.0 - surely


@shared
def _equal_bounds(a: Bounds, b: Bounds) -> Bounds:
    return _untrue_bounds((a[0] - b[1], a[1] - b[0]))


@shared
def _unequal_bounds(a: Bounds, b: Bounds) -> Bounds:
    return _truth_bounds((a[0] - b[1], a[1] - b[0]))


@shared
def _both_bounds(a: Bounds, b: Bounds) -> Bounds:
    a, b = _truth_bounds(a), _truth_bounds(b)
    return min(a[0], b[0]), min(a[1], b[1])


@shared
def _either_bounds(a: Bounds, b: Bounds) -> Bounds:
    a, b = _truth_bounds(a), _truth_bounds(b)
    return max(a[0], b[0]), max(a[1], b[1])


@shared
def _choose_bounds(condition: Bounds, then: Bounds, otherwise: Bounds) -> Bounds:
    surely, maybe = _truth_bounds(condition)
    if surely == maybe:
        return then if surely else otherwise
    return _hull(then[0], then[1], otherwise[0], otherwise[1])
