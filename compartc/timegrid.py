"""Evenly spaced times without the drift of adding floats: the third step of 0.1 is 0.3."""

import math
from fractions import Fraction

_LARGEST_DENOMINATOR = 10**7


def as_ratio(start: float, step: float) -> tuple[float, float, float]:
    """Return `(first, stride, scale)`, such that the k-th time is `(first + k * stride) / scale`.

    If `start` and `step` are simple fractions, all three are whole numbers, so that only the division rounds.
    Otherwise `scale` is 1.
    """
    exact = [Fraction(value).limit_denominator(_LARGEST_DENOMINATOR) for value in (start, step)]
    if list(map(float, exact)) != [start, step]:
        return start, step, 1.0
    scale = math.lcm(*(value.denominator for value in exact))
    return float(exact[0] * scale), float(exact[1] * scale), float(scale)


def is_on_grid(time: float, start: float, step: float) -> bool:
    """Return whether `time` is a whole number of steps from `start`, up to rounding error."""
    steps = (time - start) / step
    slack = 4e-15 * max(abs(time), abs(start), step)
    return math.isfinite(steps) and abs(steps - round(steps)) * step <= slack
