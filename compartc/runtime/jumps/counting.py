"""Whole individuals: which values count them, and how an event moves them."""

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.jit.primitives import shared

# Beyond this, doubles no longer hold every whole number.
LARGEST_COUNT = 2.0**53
# Where in its `out` an event keeps its random fraction, and a compartment that it found lacking.
CARRY, SHORTAGE = 0, 1


@np.errstate(all="ignore")
def are_counts(values: Doubles) -> NDArray[np.bool_]:
    """Return which values are whole numbers from 0, apart from rounding errors."""
    whole = np.rint(values)
    return (np.abs(values - whole) <= 1e-12 * np.maximum(whole, 1e3)) & (whole >= 0) & (whole < LARGEST_COUNT)


def as_counts(model: Model, y0: Doubles) -> Doubles:
    """Return `y0`, of shape (members, states), as whole numbers. Raise if a value is not a count."""
    is_count = are_counts(y0)
    if is_count.all():
        return np.rint(y0) + 0.0  # adding 0 turns -0 into 0
    member, state = np.argwhere(~is_count)[0]
    value = y0[member, state]
    is_share = 0.0 < y0[member].sum() < 3.0
    cause = f"`{model.labels[state]}` starts at {value:.12g}, but a stochastic run counts whole individuals"
    remedy = "give it a whole number from 0, or round it in the spec with `floor(… + 0.5)`"
    if is_share and value > 0.0:
        remedy = (
            "these look like shares: multiply them by the population N, and write `beta * S * I / N` for "
            "`beta * S * I` and `mu * N` for a constant inflow `mu`"
        )
    raise SimulationError("counts", cause, remedy)


@shared
def round_stochastically(amount: float, out: Doubles) -> float:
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
    moved = round_stochastically(amount, out)
    if source >= 0:
        if y[source] + 1.0 <= amount < np.inf:
            out[SHORTAGE] = source
        if moved > y[source]:
            moved = np.floor(y[source])
        y[source] -= moved
    return moved
