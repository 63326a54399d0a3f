"""How an event moves whole individuals."""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.machine import shared

# Where in its `out` an event keeps its random fraction, and a compartment that it found lacking.
CARRY, LACKING = 0, 1


@shared
def rounded_by_chance(amount: float, out: Doubles) -> float:
    """Return the amount rounded up or down at random, with the right mean.

    The remainder is carried in `out` to the next amount, so their sum is kept.
    """
    whole = np.floor(amount)
    carried = out[CARRY] + (amount - whole)
    out[CARRY] = carried - np.floor(carried)
    return whole + np.floor(carried)


@shared
def _take(y: Doubles, source: int, amount: float, out: Doubles) -> float:
    """Take a rounded amount from `y[source]`, but no more than is there, and return it.

    A source of -1 is outside the model.
    """
    moved = rounded_by_chance(amount, out)
    if source >= 0:
        if y[source] + 1.0 <= amount < np.inf:
            out[LACKING] = source
        if moved > y[source]:
            moved = np.floor(y[source])
        y[source] -= moved
    return moved
