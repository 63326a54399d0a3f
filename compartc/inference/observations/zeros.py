"""A warning for a table of counts that seems to list only the periods in which something was counted."""

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.simulate.trajectory import Vector
from compartc.tables.conventions import Conventions

# Beside a period without any count, the counts are usually no higher than this.
_SMALL_COUNT = 4


def left_out_zeros(title: str, t: Vector, values: Vector, conventions: Conventions) -> list[Diagnostic]:
    """Return a warning if these counts are never 0, and have gaps where they are small."""
    if conventions.missing or len(t) < 3 or values.min() < 1 or (values % 1).any():
        return []
    steps = np.diff(t)
    periods = steps / steps.min()
    if np.abs(periods - np.rint(periods)).max() > 0.3:  # months differ in length
        return []
    is_gap = periods > 1.5
    if not is_gap.any() or np.median(np.minimum(values[:-1], values[1:])[is_gap]) > _SMALL_COUNT:
        return []
    lacking = int(np.sum(np.rint(periods) - 1))
    message = (
        f"zeros seem to be left out of `{title}`: it is never 0, "
        f"and lacks {lacking:,} of {len(t) + lacking:,} rows where its counts are small"
    )
    hint = (
        f"if nothing was counted there, {conventions.remedy('missing', ('zero',))}, or growth will seem "
        f"too slow; if those counts are not known, {conventions.remedy('missing', ('unknown',))}"
    )
    return [Diagnostic("W601", message, hint)]
