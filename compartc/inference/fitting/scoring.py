"""Fisher scoring with Marquardt's damping, within bounds, from many points at once.

SciPy's optimisers move one point at a time, and the cost of a step here is nearly all in the call.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from compartc.inference.fitting.likelihood import NUDGE, QuadraticModel
from compartc.simulate.trajectory import Vector

_MOST_STEPS, _LONGEST_STEP = 400, 1.5
# A gain below this is lost in the solver's error, though the gradient still shows the way.
_TINY_GAIN = 1e-6


class ScoringResult(NamedTuple):
    """Where each start ended, the objective there, and whether it stopped before the limit of steps."""

    points: Vector
    objective: QuadraticModel
    converged: Any


def fisher_scoring(
    objective: Callable[[Vector, Any], QuadraticModel],
    starts: Vector,
    *,
    bounds: Vector,
    tol: float,
    best_only: bool,
) -> ScoringResult:
    """Maximise a log-density from each of several starts.

    Args:
        objective: `objective(points, which)` gives the quadratic model at each point. `which` has the index
            of the start that each point comes from.
        starts: The first points, of shape (starts, unknowns).
        bounds: The lower and the upper bounds, of shape (2, unknowns). The points keep `NUDGE` inside them,
            which leaves room for differences.
        tol: A start stops once the predicted gain of its next step is no more than this.
        best_only: Whether to give up the starts that have joined the best one, or lag far behind it.
    """
    low, high = bounds[0] + NUDGE, bounds[1] - NUDGE
    points = np.clip(starts, low, high)
    active = np.arange(len(starts))
    current = objective(points, active)
    damping = np.full(len(starts), 1e-3)
    n_tiny_steps = np.zeros(len(starts), dtype=int)
    for _ in range(_MOST_STEPS):
        steps, gains = _damped_steps(
            points[active],
            current.gradient[active],
            current.fisher_information[active],
            damping[active],
            low,
            high,
        )
        goes_on = (gains > tol) & (n_tiny_steps[active] < 4) & (np.abs(steps).max(axis=1) > 1e-10)
        if best_only:
            best = current.log_density.argmax()
            has_joined_best = (np.abs(points[active] - points[best]).max(axis=1) < 0.01) & (active != best)
            may_catch_up = current.log_density[active] + 1e3 * gains >= current.log_density[best]
            goes_on &= ~has_joined_best & may_catch_up
        active = active[goes_on]
        if not active.size:
            break
        gains = gains[goes_on]
        trial = np.clip(points[active] + steps[goes_on], low, high)
        proposed = objective(trial, active)
        rise = proposed.log_density - current.log_density[active]
        is_tiny = (gains < _TINY_GAIN) & (rise > -_TINY_GAIN)
        is_accepted = (rise > 0) | is_tiny
        n_tiny_steps[active] += is_tiny
        is_good = is_tiny | (rise > 0.25 * gains)
        damping[active] = np.where(
            is_good, damping[active] / 8, np.maximum(damping[active], 1e-5) * np.where(is_accepted, 3, 8)
        )
        for old, new in zip((points, *current), (trial, *proposed), strict=True):
            old[active[is_accepted]] = new[is_accepted]
    return ScoringResult(points, current, ~np.isin(np.arange(len(starts)), active))


def _damped_steps(
    points: Vector, gradient: Vector, information: Vector, damping: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """Return the damped steps, and the gain that the quadratic model predicts for each.

    A coordinate stays at its bound while the gradient points outwards.
    """
    is_free = ~(((points <= low) & (gradient < 0)) | ((points >= high) & (gradient > 0)))
    gradient = gradient * is_free
    information = information * (is_free[:, None] & is_free[..., None])
    diagonal = information.diagonal(axis1=1, axis2=2)
    # Along a direction that is flat, the second term alone limits the step.
    ridge = (
        (damping[:, None] + 1e-13) * diagonal
        + np.abs(gradient) * (1 + damping[:, None]) / _LONGEST_STEP
        + 1e-300
    )
    steps = np.linalg.solve(information + ridge[..., None] * np.eye(len(low)), gradient[..., None])[..., 0]
    steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
    return steps, (steps * (gradient - 0.5 * (information @ steps[..., None])[..., 0])).sum(axis=1)
