"""Profile-likelihood intervals of coordinates, or of any function of them.

The likelihood is maximised with a quadratic penalty that pulls the function towards a target. Wherever that
comes to rest is the best point for the value that the function has there, and so lies on its profile. The
target is moved until the likelihood has fallen by the right amount. Its *reach* is its distance from the
function's value at the estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from compartc.inference.fitting.likelihood import Likelihood, QuadraticModel, central_differences, stencil
from compartc.inference.fitting.scoring import fisher_scoring
from compartc.inference.fitting.unknowns import Unknowns
from compartc.simulate.trajectory import Vector

_MOST_MOVES, _STIFFNESS = 60, 100.0
# In coordinates: the usual size, and a thousandfold. A profile that is flat so far beyond both that and the
# estimate is open.
_USUAL, _FURTHEST = 7.6, 7.0


class ProfileEnds(NamedTuple):
    """The ends of profile intervals: all the lower ones, then all the upper.

    `points` has the coordinates of each end. An end `is_open` if the likelihood never falls far enough, and
    `is_found` unless its search ran out of moves.
    """

    points: Vector
    is_open: Any
    is_found: Any
    # The highest point that was met on the way, and its log-likelihood.
    highest: tuple[Vector, float]


def covariance(information: Vector, widest: float) -> Vector:
    """Return the inverse of an information matrix, with no standard deviation above `widest`.

    A direction that the data leave open gets just that standard deviation.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    return (eigenvectors / np.maximum(eigenvalues, widest**-2)) @ eigenvectors.T


def profile(
    likelihood: Likelihood[Unknowns],
    best: Vector,
    at_best: QuadraticModel,
    drop: float,
    functions: Callable[[Vector], Vector],
) -> ProfileEnds:
    """Find where the profile log-likelihood of each function has fallen by `drop`, on either side.

    `functions` maps rows of coordinates to a column for each function. `best` is the maximum, and `at_best`
    the quadratic model there.
    """
    group = 2 * len(best) + 1
    spread = covariance(at_best.fisher_information[0], 1.0)
    around = functions(stencil(best[None]))
    gradients = np.tile(np.nan_to_num(central_differences(around[None])[0]).T, (2, 1))
    count = len(gradients)
    centre = np.tile(around[0], 2)
    column = np.arange(count) % (count // 2)
    sign = np.repeat([-1.0, 1.0], count // 2)
    # The first targets are the ends of Wald's intervals.
    errors = np.sqrt(np.maximum((gradients @ spread * gradients).sum(axis=1), 1e-24))
    goal = np.sqrt(2 * drop)
    stiffness = _STIFFNESS / errors**2
    reach = goal * errors * (1 + 1 / _STIFFNESS)
    points = best + (sign * goal / errors)[:, None] * (gradients @ spread)
    # For the nearest targets on either side of the end: how far out each is, and the root of its deviance.
    inner, outer = np.zeros((count, 2)), np.full((count, 2), np.inf)
    # For the inner target: the point where it came to rest, and how far out the function was there.
    inside, reached = np.tile(best, (count, 1)), np.zeros(count)
    is_open = np.zeros(count, dtype=bool)
    is_found = np.zeros(count, dtype=bool)
    highest = (best, float(at_best.log_density[0]))

    def penalised(trial: Vector, which: Any) -> QuadraticModel:
        """Return the log-likelihood less the penalty, for these of the active ends."""
        k = active[which]
        plain = likelihood.quadratic_model(trial)
        values = functions(stencil(trial)).reshape(len(k), group, -1)[np.arange(len(k)), :, column[k]]
        is_defined = np.isfinite(values).all(axis=1)
        values = np.nan_to_num(values, posinf=0, neginf=0)
        miss = values[:, 0] - centre[k] - sign[k] * reach[k]
        gradient = central_differences(values)
        return QuadraticModel(
            np.where(is_defined, plain.log_density - 0.5 * stiffness[k] * miss**2, -np.inf),
            plain.gradient - (stiffness[k] * miss)[:, None] * gradient,
            plain.fisher_information + stiffness[k, None, None] * gradient[:, None] * gradient[..., None],
        )

    for move in range(_MOST_MOVES):
        active = np.flatnonzero(~is_found)
        if not active.size:
            break
        result = fisher_scoring(
            penalised, points[active], bounds=likelihood.unknowns.box, tol=1e-7, best_only=False
        )
        values = functions(result.points)[np.arange(len(active)), column[active]]
        for k, point, maximum, value in zip(
            active, result.points, result.objective.log_density, values, strict=True
        ):
            gone = sign[k] * (value - centre[k])
            log_likelihood = -np.inf
            if np.isfinite(maximum):
                log_likelihood = maximum + 0.5 * stiffness[k] * (gone - reach[k]) ** 2
            if log_likelihood > highest[1]:
                highest = (point, float(log_likelihood))
            root_deviance = np.sqrt(2 * max(at_best.log_density[0] - log_likelihood, 0.0))
            before = inside[k].copy()
            step = reach[k] - inner[k, 0]
            if root_deviance < goal:
                is_far = abs(value) > max(abs(centre[k]), _USUAL) + _FURTHEST
                is_stuck = gone - reached[k] < 1e-3 * (reach[k] - inner[k, 0]) and outer[k, 0] == np.inf
                is_open[k] = is_stuck or (is_far and root_deviance < 1.2 * inner[k, 1] + 1e-3)
                inner[k] = (reach[k], root_deviance)
                inside[k] = point
                reached[k] = gone
            else:
                outer[k] = (reach[k], root_deviance)
            is_near = abs(root_deviance - goal) < 2e-4
            is_found[k] = is_open[k] or is_near or outer[k, 0] - inner[k, 0] < 1e-6 * reach[k]
            if is_found[k]:
                points[k] = point if is_near else inside[k]
                continue
            following = _next_reach(inner[k], outer[k], goal, move)
            points[k] = (
                point + (point - before) * (following - reach[k]) / step
                if np.isfinite(root_deviance)
                else before
            )
            reach[k] = following
    return ProfileEnds(points, is_open, is_found, highest)


def _next_reach(inner: Vector, outer: Vector, goal: float, move: int) -> float:
    """Return the next target's reach, from the (reach, root deviance) of those on either side.

    It extrapolates until the end is bracketed. Then it takes false position, or bisects where that is slow.
    """
    if outer[0] == np.inf:
        return float(min(inner[0] * min(goal / max(inner[1], 1e-9) * (1 + 0.05 * move), 3.0), inner[0] + 2.0))
    is_slow = outer[1] == np.inf or (move > 4 and move % 2)
    share = 0.5 if is_slow else (goal - inner[1]) / (outer[1] - inner[1])
    return float(inner[0] + share * (outer[0] - inner[0]))
