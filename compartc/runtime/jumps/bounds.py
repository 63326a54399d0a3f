"""Interval arithmetic, for the kernels of thinning.

Each `_NAME_bounds` returns bounds on the operation NAME over the intervals of its arguments. The bounds of a
condition are 0 or 1: whether it surely holds, and whether it may.
"""

import numpy as np

from compartc.runtime.core.operations import _factorial, _floor, _gap
from compartc.runtime.jit.machine import shared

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
def _between(first: float, last: float) -> Bounds:
    """Return the bounds of a monotonic function, from its values at the ends."""
    return _hull(first, first, last, last)


@shared
def _passes(a: Bounds, angle: float, period: float) -> bool:
    """Return whether an interval may contain `angle` plus a multiple of `period`."""
    return not np.floor((a[1] - angle) / period) == np.floor((a[0] - angle) / period)  # noqa: SIM201 - for NaN


@shared
def _wave(a: Bounds, first: float, last: float, top: float) -> Bounds:
    """Return the bounds of a sinusoid over `a`, from its values at the ends and an angle where it is 1."""
    low = -1.0 if _passes(a, top + np.pi, 2.0 * np.pi) else min(first, last)
    return low, 1.0 if _passes(a, top, 2.0 * np.pi) else max(first, last)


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
def _exp_bounds(a: Bounds) -> Bounds:
    return _between(np.exp(a[0]), np.exp(a[1]))


@shared
def _log_bounds(a: Bounds) -> Bounds:
    return _between(np.log(a[0]), np.log(a[1]))


@shared
def _log10_bounds(a: Bounds) -> Bounds:
    return _between(np.log10(a[0]), np.log10(a[1]))


@shared
def _root_bounds(a: Bounds) -> Bounds:
    return _between(np.sqrt(a[0]), np.sqrt(a[1]))


@shared
def _tanh_bounds(a: Bounds) -> Bounds:
    return _between(np.tanh(a[0]), np.tanh(a[1]))


@shared
def _floor_bounds(a: Bounds) -> Bounds:
    return _between(_floor(a[0]), _floor(a[1]))


@shared
def _sinh_bounds(a: Bounds) -> Bounds:
    return _between(np.sinh(a[0]), np.sinh(a[1]))


@shared
def _asin_bounds(a: Bounds) -> Bounds:
    return _between(np.arcsin(a[0]), np.arcsin(a[1]))


@shared
def _acos_bounds(a: Bounds) -> Bounds:
    return _between(np.arccos(a[0]), np.arccos(a[1]))


@shared
def _atan_bounds(a: Bounds) -> Bounds:
    return _between(np.arctan(a[0]), np.arctan(a[1]))


@shared
def _asinh_bounds(a: Bounds) -> Bounds:
    return _between(np.arcsinh(a[0]), np.arcsinh(a[1]))


@shared
def _acosh_bounds(a: Bounds) -> Bounds:
    return _between(np.arccosh(a[0]), np.arccosh(a[1]))


@shared
def _atanh_bounds(a: Bounds) -> Bounds:
    return _between(np.arctanh(a[0]), np.arctanh(a[1]))


@shared
def _cosh_bounds(a: Bounds) -> Bounds:
    lowest = np.cosh(min(max(0.0, a[0]), a[1]))
    return _hull(np.cosh(a[0]), np.cosh(a[1]), lowest, lowest)


@shared
def _factorial_bounds(a: Bounds) -> Bounds:
    lowest = _factorial(min(max(0.4616321449683623, a[0]), a[1]))  # where x! has its minimum
    return _hull(_factorial(a[0]), _factorial(a[1]), lowest, lowest)


@shared
def _sin_bounds(a: Bounds) -> Bounds:
    return _wave(a, np.sin(a[0]), np.sin(a[1]), 0.5 * np.pi)


@shared
def _cos_bounds(a: Bounds) -> Bounds:
    return _wave(a, np.cos(a[0]), np.cos(a[1]), 0.0)


@shared
def _tan_bounds(a: Bounds) -> Bounds:
    return (-np.inf, np.inf) if _passes(a, 0.5 * np.pi, np.pi) else (np.tan(a[0]), np.tan(a[1]))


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
