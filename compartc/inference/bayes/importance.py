"""Draws from a costly posterior: Laplace's approximation, corrected by importance sampling.

Proposals come from Student distributions. Each round's is fitted to the weighted draws so far, and all draws
are weighed against the mixture of them (Cornuet et al. 2012). Pareto smoothing tames the largest weights, and
its shape k says whether they can be trusted (Vehtari et al. 2024).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy import special, stats

from compartc.diagnostics import Interrupted, error
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.simulate.trajectory import Vector

_FREEDOM, _LEAST_DRAWS, _DRAWS_AT_ONCE = 10, 48, 48
LARGEST_PARETO_K = 0.7


class WeightedDraws(NamedTuple):
    """Points with weights that add up to 1. `is_partial` says that the user interrupted the sampling."""

    points: Vector
    weights: Vector
    pareto_k: float
    is_partial: bool = False

    @property
    def ess(self) -> float:
        """Return the effective number of draws."""
        return float(1 / np.sum(self.weights**2))

    def resampled(self, count: int, generator: np.random.Generator) -> Vector:
        """Return so many points with equal weights, by systematic resampling and in random order."""
        picks = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + generator.random()) / count)
        return self.points[generator.permutation(np.minimum(picks, len(self.points) - 1))]


def importance_sample(
    log_density: Callable[[Vector], Vector],
    centre: Vector,
    covariance: Vector,
    effective: float,
    most: int,
    generator: np.random.Generator,
) -> WeightedDraws:
    """Draw until there are so many `effective` draws, or `most` proposals. Ctrl-C keeps those so far."""
    size = len(centre)
    proposals: list[Any] = []
    counts: list[int] = []
    points, logs = np.zeros((0, size)), np.zeros(0)
    count, is_partial = min(max(_LEAST_DRAWS, 6 * size, int(effective / 4)), most), False
    while True:
        proposals.append(stats.multivariate_t(centre, covariance, df=_FREEDOM, allow_singular=True))
        counts.append(0)
        new = proposals[-1].rvs(count, random_state=generator).reshape(count, size)
        try:
            for first in range(0, count, _DRAWS_AT_ONCE):
                part = new[first : first + _DRAWS_AT_ONCE]
                logs, points = np.append(logs, log_density(part)), np.vstack([points, part])
                counts[-1] += len(part)
        except KeyboardInterrupt:
            if not len(logs):
                raise Interrupted from None
            is_partial = True
        of_proposals = special.logsumexp([x.logpdf(points) for x in proposals], axis=0, b=np.c_[counts])
        draws = _weighted(points, logs - of_proposals)._replace(is_partial=is_partial)
        if is_partial or draws.ess >= effective or len(points) >= most:
            return draws
        # Few effective draws say less than the approximation that is at hand.
        trust = draws.ess / (draws.ess + 4 * size)
        offsets = points - centre
        move = trust * np.einsum("n,ni->i", draws.weights, offsets)
        moments = np.einsum("n,ni,nj->ij", draws.weights, offsets - move, offsets - move)
        centre, covariance = centre + move, (1 - trust) * covariance + trust * moments
        missing = len(points) * (1.1 * effective / draws.ess - 1)
        count = int(min(max(missing, _LEAST_DRAWS / 2), 2 * len(points), most - len(points)))


def _weighted(points: Vector, log_weights: Vector) -> WeightedDraws:
    """Return the points that are possible, with their Pareto-smoothed weights."""
    is_possible = np.isfinite(log_weights)
    if np.count_nonzero(is_possible) < _LEAST_DRAWS / 2:
        message = "the posterior has no value around its mode"
        raise error("E601", message, "check the ranges, and the noise in `observe`")
    with ignoring_warnings():
        # This takes log-likelihoods, whose negatives are the log weights of leaving one out.
        smoothed, pareto_k = array_stats.psislw(
            -np.where(is_possible, log_weights, log_weights[is_possible].min() - 50)
        )
    weights = np.exp(smoothed - smoothed.max()) * is_possible
    return WeightedDraws(points, weights / weights.sum(), float(pareto_k))
