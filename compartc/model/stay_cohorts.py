"""Those who are in a compartment with a fixed stay without having come by its inflow.

They were there at the start, or an event moved them in. The delayed flow never takes them, so an event
must, after they have come.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]


class Transfers(NamedTuple):
    """Amounts that are put into the compartment (positive) or taken out of it (negative) at one time.

    The last axis of each array runs over the transfers.
    """

    times: Array
    amounts: Array
    # The share of those present at the start that the other flows leave until each time.
    survival: Array

    @property
    def discounted(self) -> Array:
        """Return each amount as the number that would have had to be there at the start."""
        return np.where(self.amounts == 0.0, 0.0, self.amounts / self.survival)

    def at(self, index: tuple[int, int]) -> "Transfers":
        """Return a copy of the transfers of one member and stratum."""
        return Transfers(*(x[index].copy() for x in self))


def premature(transfers: Transfers, tolerance: Array) -> NDArray[np.bool_]:
    """Return for each transfer whether it takes out some whom only a later one puts in."""
    amounts = transfers.discounted
    # At the same time, up to rounding, arrivals count first.
    times = transfers.times - 1e-9 * (amounts > 0.0)
    order = np.argsort(times, axis=-1, kind="stable")
    amounts = np.take_along_axis(amounts, order, axis=-1)
    arrived = np.cumsum(np.maximum(amounts, 0.0), axis=-1)
    is_short = np.cumsum(amounts, axis=-1) < -tolerance[..., None]
    is_premature = (amounts < 0.0) & is_short & (arrived < arrived[..., -1:])
    return np.take_along_axis(is_premature, np.argsort(order, axis=-1), axis=-1)


def left_behind(transfers: Transfers, stay: float) -> Array:
    """Return how many of each arrival nothing takes out, for one member and stratum.

    A departure is set against the earlier arrivals, first against the one whose stay ends nearest to it.
    """
    times, amounts = transfers.times, transfers.discounted
    left = np.maximum(amounts, 0.0)
    for k in np.argsort(times):
        wanted = max(-amounts[k], 0.0)
        for arrival in np.lexsort((np.abs(times + stay - times[k]), times > times[k])):
            taken = min(wanted, left[arrival])
            left[arrival] -= taken
            wanted -= taken
    return np.asarray(left * transfers.survival)
