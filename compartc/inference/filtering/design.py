"""The maximum and the profile intervals of a noisy log-likelihood, from a design that adapts to them.

Each round estimates the log-likelihood near the maximum and near the ends of the intervals, as the surface of
the last round gave them. So it checks that surface, and then improves it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.inference.filtering.smoothed import End, Quantity, SmoothedLikelihood
from compartc.simulate.trajectory import Vector

_LEAST_ROUNDS, MOST_ROUNDS = 3, 16
# The standard error that is aimed at, of the fall in log-likelihood to an end. It moves the end by a
# twenty-fifth of its distance from the estimate.
AIMED_ERROR = 0.16
# For each end in a round: how many points lie around it, and how many between it and the maximum.
_AROUND, _BETWEEN = 4, 2


class Profiles(NamedTuple):
    """A surface, with the lower and the upper end of each quantity's interval in turn.

    An end `is_confirmed` if the latest estimates near it agreed with the surface from before them.
    """

    surface: SmoothedLikelihood
    ends: list[End]
    is_confirmed: Any

    @property
    def is_settled(self) -> Any:
        """Return which ends need no more work."""
        is_precise = np.array([end.is_found and end.error < AIMED_ERROR for end in self.ends])
        is_on_top = self.surface.temperature == 1 and self.surface.is_trusted(self.surface.best)
        return is_precise & self.is_confirmed & is_on_top


def refine_profiles(
    estimate_pairs: Callable[[Vector, int], Vector],
    smooth: Callable[[Vector, Vector], SmoothedLikelihood],
    values: Vector,
    quantities: Sequence[Quantity],
    generator: np.random.Generator,
) -> Iterator[Profiles]:
    """Yield the profiles after each round, until all ends are settled or `MOST_ROUNDS` are done.

    Args:
        estimate_pairs: Given rows of values and the round's number, it returns two independent estimates of
            the log-likelihood at each.
        smooth: It makes the surface from all values and pairs so far.
        values: Those of the first round.
        quantities: What to find intervals of.
        generator: The source of the design's random numbers.
    """
    pairs = estimate_pairs(values, 0)
    surface = smooth(values, pairs)
    profiles = Profiles(surface, _ends(surface, quantities), np.zeros(2 * len(quantities), dtype=bool))
    yield profiles
    for number in range(1, MOST_ROUNDS):
        is_wanted = ~profiles.is_settled | (number < _LEAST_ROUNDS)
        if not is_wanted.any():
            return
        before, wanted = profiles.surface, np.flatnonzero(is_wanted)
        new, owners = _next_values(profiles, wanted, generator)
        values, pairs = np.vstack([values, new]), np.vstack([pairs, estimate_pairs(new, number)])
        surface = smooth(values, pairs)
        ends = _ends(surface, quantities)
        misses = surface.heights[-len(new) :] - before.log_likelihoods(before.positions(new))
        variances = surface.variances[-len(new) :]
        is_confirmed = profiles.is_confirmed.copy()
        for k in wanted:
            # The median forgives one point beyond a cliff.
            miss, variance = np.median(misses[owners == k]), variances[owners == k].mean()
            is_confirmed[k] = abs(miss) < 0.3 + 3 * np.sqrt(1.5 * variance / np.sum(owners == k))
        profiles = Profiles(surface, ends, is_confirmed)
        yield profiles


def _ends(surface: SmoothedLikelihood, quantities: Sequence[Quantity]) -> list[End]:
    return [surface.end(quantity, sign) for quantity in quantities for sign in (-1.0, 1.0)]


def _next_values(profiles: Profiles, wanted: Any, generator: np.random.Generator) -> tuple[Vector, Any]:
    """Return the values of the next round, and the end that each checks, or else -1."""
    surface = profiles.surface
    best, size = surface.best, len(surface.best)
    # A round with few ends gives each of them more points.
    repeats = int(np.clip(len(profiles.ends) // len(wanted), 1, 3))
    jitter = 0.5 / np.sqrt(size)
    groups = [best + jitter * generator.standard_normal((2 * _AROUND, size))]
    owners = [-1] * len(groups[0])
    for k in wanted.repeat(repeats):
        end = profiles.ends[k].position
        groups.append(end + jitter * generator.standard_normal((_AROUND, size)))
        shares = generator.uniform(0.2, 1.3, (_BETWEEN, 1))
        groups.append(best + shares * (end - best) + 2 * jitter * generator.standard_normal((_BETWEEN, size)))
        owners += [k] * _AROUND + [-1] * _BETWEEN
    points = np.clip(surface.points(np.vstack(groups)), *surface.coordinates.box)
    return surface.coordinates.values(points), np.array(owners)
