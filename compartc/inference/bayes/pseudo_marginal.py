"""The posterior density with a particle filter's unbiased estimate in the place of the likelihood."""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import special

from compartc.diagnostics import Diagnostic
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.filtering.particle_filter import LikelihoodEstimates, ParticleFilter
from compartc.inference.filtering.paths import PathFilter
from compartc.progress import Progress
from compartc.simulate.trajectory import Vector

# The noise of the likelihood is measured at so many points, with so many filters at each.
NOISE_POINTS, _REPLICATES = 12, 8
# No chain goes this far below the highest log-density. The future of such values may take for ever to run.
_NEVER_ACCEPTED = 40.0


class Evaluations(NamedTuple):
    """Estimates of the log-density at some points, with a row for each.

    `shares` are those of the log-likelihood; where no filter was run or one failed, they are all -inf.
    """

    log_densities: Vector
    shares: Vector


class PathEvaluations(NamedTuple):
    """Estimates of the log-density at some points, each with its filter's paths.

    `past` is (points, observations, arguments), and `future` (points, paths, observations, arguments).
    """

    log_densities: Vector
    past: Vector
    future: Vector


class PseudoMarginalDensity:
    """Estimates of the posterior density of coordinates, up to a constant. Each call has new random numbers.

    Attributes:
        runs: How many filters have been run.
        undefined: How many of those had a particle without a value, for the reason `failure`. Their point
            counts as impossible.
    """

    def __init__(self, particle_filter: ParticleFilter, space: ParameterSpace, seed: int) -> None:
        self.filter, self.space, self._seed = particle_filter, space, seed
        self._without_future = PathFilter(particle_filter, [])
        self._highest = -np.inf
        self.runs = self.undefined = 0
        self.failure: Diagnostic | None = None

    def log_priors(self, points: Vector) -> Vector:
        """Return the log prior density of each row of coordinates. Outside the ranges it is -inf."""
        low, high = self.space.box
        logs = self.space.log_priors(points).sum(axis=1)
        return np.where(((low <= points) & (points <= high)).all(axis=1) & np.isfinite(logs), logs, -np.inf)

    def _next_seed(self) -> list[int]:
        return [self._seed, 3, self.runs]

    def _count(self, estimates: LikelihoodEstimates) -> None:
        self.runs += len(estimates.shares)
        self.undefined += int(estimates.has_failed.sum())
        self.failure = estimates.failure or self.failure

    def evaluate(self, points: Vector, particles: int) -> Evaluations:
        """Run a filter at each point that the prior allows."""
        logs = self.log_priors(points)
        shares = np.full((len(points), self.filter.size), -np.inf)
        is_inside = logs > -np.inf
        if is_inside.any():
            values = self.space.for_members(self.space.values(points[is_inside]))
            count = int(is_inside.sum())
            with contextlib.closing(Progress(count, "filters")) as progress:
                drawn = self._without_future.draw(
                    values, count, particles, 1, self._next_seed(), progress.update
                )
            estimates = drawn.estimates
            self._count(estimates)
            shares[is_inside] = np.where(estimates.has_failed[:, None], -np.inf, estimates.shares)
        logs += shares.sum(axis=1)
        self._highest = max(self._highest, logs.max())
        return Evaluations(logs, shares)

    def with_paths(
        self,
        path_filter: PathFilter,
        points: Vector,
        particles: int,
        paths: int,
    ) -> PathEvaluations:
        """Run a filter at each point that the prior allows, and keep so many of its paths of the future."""
        logs = self.log_priors(points)
        ahead = sum(len(item.t) for item in path_filter.future)
        past = np.full((len(points), self.filter.size, path_filter.width), np.nan)
        future = np.full((len(points), paths, ahead, path_filter.width), np.nan)
        is_inside = logs > -np.inf
        if is_inside.any():
            values = self.space.for_members(self.space.values(points[is_inside]))
            count = int(is_inside.sum())
            floors = self._highest - _NEVER_ACCEPTED - 2 * points.shape[1] - logs[is_inside]
            with contextlib.closing(Progress(count, "filters")) as progress:
                drawn = path_filter.draw(
                    values, count, particles, paths, self._next_seed(), progress.update, floors
                )
            self._count(drawn.estimates)
            logs[is_inside] += drawn.estimates.log_likelihoods
            past[is_inside], future[is_inside] = drawn.past[:, 0], drawn.future
        return PathEvaluations(logs, past, future)

    def noise(self, points: Vector, particles: int) -> float:
        """Return the standard deviation of the log-likelihood's estimates at these points.

        A filter that dies would make the plain one infinite. So this is the sd of the normal noise at which a
        perfect proposal would be accepted as often, which is 2 Φ(-sd / √2) (Pitt et al. 2012).
        """
        logs = self.evaluate(points.repeat(_REPLICATES, axis=0), particles).log_densities
        logs = logs.reshape(len(points), _REPLICATES)
        highest = logs.max(axis=1, keepdims=True)
        likelihoods = np.exp(logs - np.where(highest > -np.inf, highest, 0.0))
        first, second = np.triu_indices(_REPLICATES, 1)
        overlaps = np.minimum(likelihoods[:, first], likelihoods[:, second]).mean(axis=1)
        acceptance = np.mean(overlaps / np.maximum(likelihoods.mean(axis=1), 1e-300))
        return float(np.sqrt(2) * abs(special.ndtri(np.clip(acceptance, 1e-6, 1.0) / 2)))
