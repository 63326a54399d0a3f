"""How good forecasts were, and the naive ones that they have to beat."""

from typing import Any

import numpy as np

from compartc.simulate.trajectory import Vector

# Those of the forecast hubs: a median, and the ends of 11 intervals.
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
# Of a row: months differ in length.
_SLACK = 0.3


def at_level(quantiles: Vector, level: float) -> Vector:
    """Return the quantiles at the nearest of `LEVELS`, which run along the first axis."""
    return quantiles[int(np.abs(LEVELS - level).argmin())]


def interval_score(quantiles: Vector, observed: Vector) -> Vector:
    """Return the weighted interval score (Bracher et al. 2021) of each observation.

    It is in the units of the data, and lower is better. `quantiles` has the shape (levels, observations).
    """
    misses = observed - quantiles
    return 2 * np.maximum(LEVELS[:, None] * misses, (LEVELS[:, None] - 1) * misses).mean(axis=0)


def is_covered(quantiles: Vector, observed: Vector, share: float) -> Any:
    """Return whether each observation lies in the central interval of probability `share`."""
    return (at_level(quantiles, (1 - share) / 2) <= observed) & (
        observed <= at_level(quantiles, (1 + share) / 2)
    )


def rows_in(lengths: Vector, t: Vector) -> Any:
    """Return how many rows of the series at `t` each length of time reaches into, were none missing."""
    steps = np.sort(np.diff(t))
    step = steps[(len(steps) - 1) // 2] if len(steps) else 1.0
    return np.maximum(np.ceil(lengths / step - _SLACK), 1).astype(int)


def baseline(t: Vector, values: Vector, times: Vector) -> Vector:
    """Return the quantiles of the naive forecast, of shape (levels, times).

    It is the last value, give or take what the series has moved by in as long a time, in either direction.
    """
    places = np.append(0, np.cumsum(rows_in(np.diff(t), t)))
    quantiles = []
    for lag in rows_in(times - t[-1], t):
        # Beyond the longest lag that the data show, the changes grow as a random walk's would.
        for known in range(max(min(lag, len(values) // 2), 1), 0, -1):
            _, earlier, later = np.intersect1d(places + known, places, return_indices=True)
            if len(earlier):
                break
        changes = (values[later] - values[earlier]) * np.sqrt(lag / known)
        quantiles.append(values[-1] + np.quantile(np.concatenate([changes, -changes, [0.0]]), LEVELS))
    return np.maximum(np.transpose(quantiles), 0.0 if values.min() >= 0 else -np.inf)
