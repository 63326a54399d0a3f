"""Limits on the populations that exact jumps follow. One that explodes would take for ever."""

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic
from compartc.diagnostics.options import option
from compartc.simulate.trajectory import Vector

# Exact jumps follow a population to this size, or to so many times its start or the largest observation.
_MOST_INDIVIDUALS, _MOST_GROWTH = 100_000, 100
# A filter has lost the data if the observations of a stage have a lower mean share of the log-likelihood.
_LOST_SHARE = -20.0


class GrowthGuard:
    """Tells which filters have populations that explode. `sizes` has each filter's mean population."""

    def __init__(self, sizes: Vector, largest_observation: float) -> None:
        self._sizes = sizes
        self._limits = np.maximum(_MOST_GROWTH * np.maximum(sizes, largest_observation), _MOST_INDIVIDUALS)

    @property
    def most_jumps(self) -> int:
        """Return how many jumps a particle may make between two stages, since it may explode within them."""
        return int(10 * self._limits.max())

    def exploded(self, sizes: Vector, shares: Vector) -> NDArray[np.bool_]:
        """Return which filters are past their limit at a new stage, or have lost the data and soon would be.

        `shares` are those of the stage's observations, of shape (filters, observations).
        """
        has_lost_data = shares.sum(axis=1) < _LOST_SHARE * shares.shape[1]
        # What has grown from nothing came from outside, and need not multiply.
        factors = np.where(has_lost_data & (self._sizes > 0), sizes / np.maximum(self._sizes, 1.0), 1.0)
        self._sizes = sizes
        return sizes * np.maximum(factors, 1.0) > self._limits

    def failure(self, has_exploded: NDArray[np.bool_]) -> Diagnostic:
        """Return the reason why these filters are stopped."""
        limit = self._limits[has_exploded][0]
        message = f"the population grows past {limit:,.0f}, or is about to, which is too many for exact jumps"
        return Diagnostic("E404", message, f"if it really does, give {option('method', 'tau')}")
