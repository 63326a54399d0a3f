"""The search for the neighbourhood of a stochastic model's best fit, from several starts.

The deterministic model and small filters screen the starts. Iterated filtering then moves them, and the less
likely half is dropped twice on the way.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.inference.filtering.coordinates import ArcsinhCoordinates
from compartc.inference.filtering.iterated import IteratedFilter
from compartc.inference.filtering.particle_filter import ParticleFilter, Seed, log_mean_exp
from compartc.inference.fitting.fit import FitResult
from compartc.inference.fitting.unknowns import Unknowns
from compartc.simulate.trajectory import Vector

_SCREENING_PARTICLES, _EARLY_PARTICLES, _LATE_PARTICLES = 100, 200, 400
# The standard deviation of a coordinate's walk through the data, in the first pass and in the last.
_FIRST_SPREAD, _LAST_SPREAD = 0.5, 0.05
_EARLY_PASSES = 3
_JUDGING_FILTERS = 4
# A swarm within this of the best one's log-likelihood may be as good.
RIVAL = 4.0


class Swarms(NamedTuple):
    """Values of shape (swarms, particles, unknowns), with the log-likelihood at each swarm's centre.

    The most likely swarm is the first.
    """

    values: Vector
    log_likelihoods: Vector

    @property
    def centres(self) -> Vector:
        """Return the median of each swarm."""
        return np.median(self.values, axis=1)


def candidate_starts(unknowns: Unknowns, deterministic: FitResult | None, starts: int, seed: int) -> Vector:
    """Return rows of values that are worth a small filter: the first guess, and those that may do better.

    The deterministic fit says nothing of the parameters of noise. So its estimates are also mixed with
    values from all over the ranges.
    """
    spread = unknowns.values(unknowns.candidates(starts, seed))
    if deterministic is None:
        return spread[: 8 * starts]
    is_kept = np.random.default_rng(seed).random(spread.shape) < 0.5
    mixed = np.unique(np.where(is_kept, deterministic.values, spread), axis=0)
    chosen = [unknowns.guess[None], deterministic.values[None]]
    for values in (spread, mixed):
        order = np.argsort(-deterministic.likelihood.heights(values), kind="stable")
        chosen.append(values[order[: 2 * starts]])
    return np.concatenate(chosen)


class SwarmSearch:
    """Iterated filtering from the best of some candidates. `particles` is None unless the user chose them."""

    def __init__(self, filter: ParticleFilter, unknowns: Unknowns, particles: int | None, seed: Seed) -> None:
        self._filter, self._unknowns, self._particles, self._seed = filter, unknowns, particles, seed
        # A value that may have either sign must be able to walk through 0.
        scale = np.where(unknowns.low < 0, 1.0, 0.01) * unknowns.usual
        self._coordinates = ArcsinhCoordinates(scale, *unknowns.values(unknowns.box))
        self._iterated = IteratedFilter(filter, unknowns, self._coordinates)
        self._numbers = itertools.count()
        self._spreads = np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, self.passes(unknowns))

    @staticmethod
    def passes(unknowns: Unknowns) -> int:
        """Return how many passes through the data a search makes."""
        return 2 * _EARLY_PASSES + 10 + 2 * len(unknowns.names)

    def _next_seed(self) -> Seed:
        return [*self._seed, next(self._numbers)]

    def run(self, candidates: Vector, starts: int) -> Iterator[Swarms]:
        """Yield the swarms after each pass, and last with log-likelihoods from filters that do not perturb.

        Raises:
            CompartcError: If no filter gets through the data at the values that were found.
        """
        swarms = self._coordinates.points(self._screened(candidates, starts))[:, None]
        best_start = swarms[0, 0]
        early, late = _EARLY_PARTICLES, max(_LATE_PARTICLES, 50 * swarms.shape[2])
        if self._particles:  # a swarm of a few particles would only wander
            early = late = max(self._particles, _SCREENING_PARTICLES)
        for k, spread in enumerate(self._spreads):
            halvings = min(k // _EARLY_PASSES, 2)
            swarms = swarms[: math.ceil(starts / 2**halvings)]
            swarms, logs = self._pass(swarms, late if halvings == 2 else early, spread)
            yield Swarms(self._coordinates.values(swarms), logs)
        try:
            yield self._no_worse_than(best_start, self._judged(swarms, late), late)
        except CompartcError:
            if self._particles:
                raise
            # A row may be possible, and yet too rare for so few particles.
            many = min(20 * late, self._filter.most_particles)
            for spread in self._spreads[::4]:
                swarms, _ = self._pass(swarms[:1], many, spread)
            yield self._judged(swarms, many)

    def _no_worse_than(self, start: Vector, found: Swarms, particles: int) -> Swarms:
        """Return the swarms; or the best one moved back to a start, if that is clearly more likely.

        The steps of the walk can be far too long for data that fix the values closely.
        """
        points = self._coordinates.points(found.values[:1])
        moved = self._coordinates.reflected(points - np.median(points, axis=1) + start)
        try:
            at_start = self._judged(moved, particles)
        except CompartcError:
            return found
        return at_start if at_start.log_likelihoods[0] > found.log_likelihoods[0] + RIVAL else found

    def _screened(self, candidates: Vector, starts: int) -> Vector:
        """Return the candidates whose filters explain the most rows, and of those the most likely."""
        inside = self._coordinates.values(self._coordinates.points(candidates))
        particles = self._particles or _SCREENING_PARTICLES
        members = self._unknowns.for_members(inside)
        found = self._filter.estimate(members, len(inside), particles, self._next_seed())
        is_explained = np.isfinite(found.shares)
        log_likelihoods = np.where(is_explained, found.shares, 0.0).sum(axis=1)
        return inside[np.lexsort([-log_likelihoods, -is_explained.sum(axis=1)])[:starts]]

    def _pass(self, swarms: Vector, particles: int, spread: float) -> tuple[Vector, Vector]:
        """Make a pass with so many particles, and return the swarms and their scores, best first."""
        resized = swarms[:, np.arange(particles) * swarms.shape[1] // particles]
        swarms, logs = self._iterated.run(resized, spread, self._next_seed())
        order = np.argsort(-logs, kind="stable")
        return swarms[order], logs[order]

    def _judged(self, points: Vector, particles: int) -> Swarms:
        """Return the swarms in the order of the likelihood at their centres."""
        values = self._coordinates.values(points)
        centres = np.median(values, axis=1).repeat(_JUDGING_FILTERS, axis=0)
        members = self._unknowns.for_members(centres)
        found = self._filter.estimate(members, len(centres), particles, self._next_seed())
        logs = np.array([log_mean_exp(x)[0] for x in found.log_likelihoods.reshape(len(values), -1)])
        if np.isneginf(logs).all():
            raise self._filter.no_likelihood_error(found, particles)
        order = np.argsort(-logs, kind="stable")
        return Swarms(values[order], logs[order])
