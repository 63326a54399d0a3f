"""How good forecasts were, and the naive ones that they have to beat."""

from typing import Any

import numpy as np

from compartc.simulate.trajectory import Vector

# Those of the forecast hubs: a median, and the ends of 11 intervals.
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


def at_level(quantiles: Vector, level: float) -> Vector:
    """Quantiles have the levels as their first axis."""
    return quantiles[int(np.abs(LEVELS - level).argmin())]


def interval_score(quantiles: Vector, observed: Vector) -> Vector:
    """The weighted interval score (Bracher et al. 2021), in the units of the data. Lower is better."""
    misses = observed - quantiles
    return 2 * np.maximum(LEVELS[:, None] * misses, (LEVELS[:, None] - 1) * misses).mean(axis=0)


def is_covered(quantiles: Vector, observed: Vector, share: float) -> Any:
    return (at_level(quantiles, (1 - share) / 2) <= observed) & (
        observed <= at_level(quantiles, (1 + share) / 2)
    )


def baseline(t: Vector, values: Vector, times: Vector) -> Vector:
    """The last value, give or take what the series has moved by in as long a time, in either direction."""
    step, found = np.median(np.diff(t)) if len(t) > 1 else 1.0, []
    for lag in np.maximum(np.rint((times - t[-1]) / step), 1).astype(int):
        known = max(min(lag, len(values) // 2), 1)  # a longer one grows as a random walk's would
        changes = (values[known:] - values[:-known]) * np.sqrt(lag / known)
        found.append(values[-1] + np.quantile(np.concatenate([changes, -changes, [0.0]]), LEVELS))
    return np.maximum(np.transpose(found), 0.0 if values.min() >= 0 else -np.inf)
