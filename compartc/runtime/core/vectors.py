"""Operations on whole vectors, by NumPy. Its twin for compiled code is `loops`."""

import numpy as np

from compartc.runtime.core.memory import Doubles


def copy_values(source: Doubles, target: Doubles, size: int) -> None:
    target[:size] = source[:size]


def fill_values(vector: Doubles, first: int, last: int, value: float) -> None:
    vector[first:last] = value


def all_finite(vector: Doubles, size: int) -> bool:
    return bool(np.isfinite(vector[:size]).all())


def add_scaled(y: Doubles, h: float, slope: Doubles, out: Doubles, size: int) -> None:
    """Set out = y + h * slope."""
    out[:size] = y[:size] + h * slope[:size]


def sum_of_magnitudes(vector: Doubles, first: int, last: int) -> float:
    """Return the sum of the magnitudes in `vector[first:last]`."""
    if last - first < 20:  # NumPy takes longer to begin a sum than Python takes over these
        return sum(map(abs, vector[first:last].tolist()))
    return np.abs(vector[first:last]).sum()


def extremes(vector: Doubles, size: int) -> tuple[float, float]:
    """Return the smallest magnitude that is not 0, and the largest."""
    sizes = np.abs(vector[:size][vector[:size] != 0.0])
    return sizes.min(initial=np.inf), sizes.max(initial=0.0)


def start_maxima(y: Doubles, highest: Doubles, size: int) -> None:
    """Start the running maxima at `y`, but at infinity where `y` is negative.

    A compartment that starts below 0 is not a count, and may stay there.
    """
    highest[:size] = np.where(y[:size] < 0.0, np.inf, y[:size])


def first_below(y: Doubles, highest: Doubles, size: int, floor: float, share: float) -> int:
    """Update the running maxima, and return the first i with y[i] < floor - share * highest[i], or -1."""
    y, highest = y[:size], highest[:size]
    np.maximum(highest, y, out=highest)
    if y[y.argmin()] >= 0.0:  # quicker than `min`
        return -1
    below = y < floor - share * highest
    return int(below.argmax()) if below.any() else -1
