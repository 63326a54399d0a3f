"""How finely the period of a count is divided into intervals."""

import math
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.simulate.trajectory import Vector

# Periods count as equal below this ratio of their lengths, as months do.
ALIKE = 1.12
# A spec's step of 1/7, 1/12, 1/52 or 1/365 says that its unit of time is a week or a year.
_CALENDAR_PARTS = (7, 12, 52, 365)
_MOST_INTERVALS = 100_000
# What is left of a period joins its first interval, if it is less than this share of one.
_SLACK = 0.3


def interval_length(outline: Outline, row_spacing: float, span: float) -> float:
    """Return the time for which one value of a factor in `observe` holds.

    It is the unit of time, which with dates is a day; or the spacing of the file's rows, if that is less. It
    does not depend on how the rows are summed, so that a sum has the same mean as its parts together.
    """
    length = min(1.0, row_spacing)
    if not outline.first_day and round(1 / outline.step) in _CALENDAR_PARTS:
        length = min(length, outline.step)
    length *= max(math.ceil(span / length / _MOST_INTERVALS), 1)
    if outline.discrete:
        return outline.step * max(math.floor(length / outline.step + 1e-6), 1)
    return length


def interval_counts(lengths: Vector, interval: float) -> Any:
    """Return how many intervals make up periods of these lengths."""
    return np.maximum(np.ceil(lengths / interval - _SLACK), 1).astype(int)
