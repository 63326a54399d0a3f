"""Operations on whole vectors, as loops: the twin of `vectors`, which says what each does."""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.primitives import looping, summing


@looping
def copy_values(source: Doubles, target: Doubles, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@looping
def fill_values(vector: Doubles, first: int, last: int, value: float) -> None:
    for i in range(first, last):
        vector[i] = value


@looping
def all_finite(vector: Doubles, size: int) -> bool:
    finite = True
    for i in range(size):
        finite &= abs(vector[i]) < np.inf
    return finite


@looping
def add_scaled(y: Doubles, h: float, slope: Doubles, out: Doubles, size: int) -> None:
    for i in range(size):
        out[i] = y[i] + h * slope[i]


@summing
def sum_of_magnitudes(vector: Doubles, first: int, last: int) -> float:
    total = 0.0
    for i in range(first, last):
        total += abs(vector[i])
    return total


@looping
def extremes(vector: Doubles, size: int) -> tuple[float, float]:
    smallest, largest = np.inf, 0.0
    for i in range(size):
        value = abs(vector[i])
        smallest = value if 0.0 < value < smallest else smallest
        largest = value if value > largest else largest
    return smallest, largest


@looping
def start_maxima(y: Doubles, highest: Doubles, size: int) -> None:
    for i in range(size):
        highest[i] = np.inf if y[i] < 0.0 else y[i]


@looping
def first_below(y: Doubles, highest: Doubles, size: int, floor: float, share: float) -> int:
    count = 0
    for i in range(size):  # with no early way out, so that it is vectorised
        highest[i] = y[i] if y[i] > highest[i] else highest[i]
        count += y[i] < floor - share * highest[i]
    if not count:
        return -1
    for i in range(size):
        if y[i] < floor - share * highest[i]:
            return i
    return -1
