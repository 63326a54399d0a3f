"""Profile-likelihood intervals of coordinates, or of any function of them.

The likelihood is climbed with a spring that pulls the function towards a target. Wherever that comes to rest
is the best point for the value that the function has there, and so lies on its profile. The target is moved
until the likelihood has fallen by the right amount.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from compartc.inference.fitting.climb import climb
from compartc.inference.fitting.likelihood import Likelihood, Shape, slopes, stencil
from compartc.inference.fitting.unknowns import Unknowns
from compartc.simulate.trajectory import Vector

_MOST_MOVES, _STIFFNESS = 60, 100.0
# In coordinates: the usual size, and a thousandfold. A profile that is flat so far beyond both that and the
# estimate is open.
_USUAL, _FURTHEST = 7.6, 7.0


class Ends(NamedTuple):
    """The lower ends, then the upper. `points` are where the profile has them."""

    points: Vector
    is_open: Any
    is_found: Any
    # The highest point that was met on the way, and its log-likelihood.
    highest: tuple[Vector, float]


def covariance(curvature: Vector, widest: float) -> Vector:
    """A direction that the data leave open gets the standard deviation `widest`."""
    sizes, directions = np.linalg.eigh(curvature)
    return (directions / np.maximum(sizes, widest**-2)) @ directions.T


def profile(
    likelihood: Likelihood[Unknowns],
    best: Vector,
    top: Shape,
    drop: float,
    functions: Callable[[Vector], Vector],
) -> Ends:
    """`functions` gives a column for each, from rows of coordinates. `top` is the shape at `best`."""
    group, spread = 2 * len(best) + 1, covariance(top.curvature[0], 1.0)
    around = functions(stencil(best[None]))
    gradients = np.tile(np.nan_to_num(slopes(around[None])[0]).T, (2, 1))
    count, centre = len(gradients), np.tile(around[0], 2)
    column, sign = np.arange(count) % (count // 2), np.repeat([-1.0, 1.0], count // 2)
    errors = np.sqrt(np.maximum((gradients @ spread * gradients).sum(axis=1), 1e-24))
    goal, stiffness = np.sqrt(2 * drop), _STIFFNESS / errors**2
    reach = goal * errors * (1 + 1 / _STIFFNESS)
    points = best + (sign * goal / errors)[:, None] * (gradients @ spread)
    # For the nearest targets on either side of the end: how far out each is, and the root of its deviance.
    inner, outer = np.zeros((count, 2)), np.full((count, 2), np.inf)
    inside, reached = np.tile(best, (count, 1)), np.zeros(count)
    is_open = np.zeros(count, dtype=bool)
    is_found = np.zeros(count, dtype=bool)
    highest = (best, float(top.height[0]))

    def sprung(trial: Vector, which: Any) -> Shape:
        k, shape = active[which], likelihood.shape(trial)
        values = functions(stencil(trial)).reshape(len(k), group, -1)[np.arange(len(k)), :, column[k]]
        is_defined, values = np.isfinite(values).all(axis=1), np.nan_to_num(values, posinf=0, neginf=0)
        stretch, pull = values[:, 0] - centre[k] - sign[k] * reach[k], slopes(values)
        return Shape(
            np.where(is_defined, shape.height - 0.5 * stiffness[k] * stretch**2, -np.inf),
            shape.slope - (stiffness[k] * stretch)[:, None] * pull,
            shape.curvature + stiffness[k, None, None] * pull[:, None] * pull[..., None],
        )

    for move in range(_MOST_MOVES):
        if not (active := np.flatnonzero(~is_found)).size:
            break
        summit = climb(sprung, points[active], likelihood.unknowns.box, 1e-7, are_rivals=False)
        values = functions(summit.points)[np.arange(len(active)), column[active]]
        for k, point, height, value in zip(active, summit.points, summit.shape.height, values, strict=True):
            gone = sign[k] * (value - centre[k])
            height = height + 0.5 * stiffness[k] * (gone - reach[k]) ** 2 if np.isfinite(height) else -np.inf
            highest = (point, float(height)) if height > highest[1] else highest
            root, before = np.sqrt(2 * max(top.height[0] - height, 0.0)), inside[k].copy()
            if root < goal:
                is_far = abs(value) > max(abs(centre[k]), _USUAL) + _FURTHEST
                is_stuck = gone - reached[k] < 1e-3 * (reach[k] - inner[k, 0]) and outer[k, 0] == np.inf
                is_open[k] = is_stuck or (is_far and root < 1.2 * inner[k, 1] + 1e-3)
                step = reach[k] - inner[k, 0]
                inner[k], inside[k], reached[k] = (reach[k], root), point, gone
            else:
                outer[k], step = (reach[k], root), reach[k] - inner[k, 0]
            is_near = abs(root - goal) < 2e-4
            is_found[k] = is_open[k] or is_near or outer[k, 0] - inner[k, 0] < 1e-6 * reach[k]
            if is_found[k]:
                points[k] = point if is_near else inside[k]
                continue
            following = _next_reach(inner[k], outer[k], goal, move)
            points[k] = (
                point + (point - before) * (following - reach[k]) / step if np.isfinite(root) else before
            )
            reach[k] = following
    return Ends(points, is_open, is_found, highest)


def _next_reach(inner: Vector, outer: Vector, goal: float, move: int) -> float:
    if outer[0] == np.inf:
        return float(min(inner[0] * min(goal / max(inner[1], 1e-9) * (1 + 0.05 * move), 3.0), inner[0] + 2.0))
    is_slow = outer[1] == np.inf or (move > 4 and move % 2)
    share = 0.5 if is_slow else (goal - inner[1]) / (outer[1] - inner[1])
    return float(inner[0] + share * (outer[0] - inner[0]))
