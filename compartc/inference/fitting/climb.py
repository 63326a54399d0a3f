"""Fisher scoring with Marquardt's damping, within bounds, from many points at once.

SciPy's optimisers move one point at a time, and the cost of a step here is nearly all in the call.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from compartc.inference.fitting.likelihood import NUDGE, Shape
from compartc.simulate.trajectory import Vector

_MOST_STEPS, _LONGEST_STEP = 400, 1.5
# A gain below this is lost in the solver's error, though the slope still shows the way.
_FAINT = 1e-6


class Summit(NamedTuple):
    points: Vector
    shape: Shape
    has_settled: Any


def climb(
    shape_at: Callable[[Vector, Any], Shape], starts: Vector, box: Vector, tolerance: float, are_rivals: bool
) -> Summit:
    """`shape_at(points, which)` is told which of the starts the points belong to.

    Of rivals, only the best matters.
    """
    low, high = box[0] + NUDGE, box[1] - NUDGE
    points, active = np.clip(starts, low, high), np.arange(len(starts))
    here = shape_at(points, active)
    damping = np.full(len(starts), 1e-3)
    faint = np.zeros(len(starts), dtype=int)
    for _ in range(_MOST_STEPS):
        steps, gains = _steps(
            points[active], here.slope[active], here.curvature[active], damping[active], low, high
        )
        goes_on = (gains > tolerance) & (faint[active] < 4) & (np.abs(steps).max(axis=1) > 1e-10)
        if are_rivals:
            best = here.height.argmax()
            is_twin = (np.abs(points[active] - points[best]).max(axis=1) < 0.01) & (active != best)
            goes_on &= ~is_twin & (here.height[active] + 1e3 * gains >= here.height[best])
        if not (active := active[goes_on]).size:
            break
        trial, gains = np.clip(points[active] + steps[goes_on], low, high), gains[goes_on]
        there = shape_at(trial, active)
        rise = there.height - here.height[active]
        is_faint = (gains < _FAINT) & (rise > -_FAINT)
        is_taken = (rise > 0) | is_faint
        faint[active] += is_faint
        is_good = is_faint | (rise > 0.25 * gains)
        damping[active] = np.where(
            is_good, damping[active] / 8, np.maximum(damping[active], 1e-5) * np.where(is_taken, 3, 8)
        )
        for old, new in zip((points, *here), (trial, *there), strict=True):
            old[active[is_taken]] = new[is_taken]
    return Summit(points, here, ~np.isin(np.arange(len(starts)), active))


def _steps(
    points: Vector, slope: Vector, curvature: Vector, damping: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """And the gain that each should bring."""
    is_free = ~(((points <= low) & (slope < 0)) | ((points >= high) & (slope > 0)))
    slope, curvature = slope * is_free, curvature * (is_free[:, None] & is_free[..., None])
    diagonal = curvature.diagonal(axis1=1, axis2=2)
    # Along a direction that is flat, the second term alone limits the step.
    added = (
        (damping[:, None] + 1e-13) * diagonal
        + np.abs(slope) * (1 + damping[:, None]) / _LONGEST_STEP
        + 1e-300
    )
    steps = np.linalg.solve(curvature + added[..., None] * np.eye(len(low)), slope[..., None])[..., 0]
    steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
    return steps, (steps * (slope - 0.5 * (curvature @ steps[..., None])[..., 0])).sum(axis=1)
