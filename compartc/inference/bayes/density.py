"""The posterior density of coordinates, up to a constant."""

from typing import Any

import numpy as np

from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.fitting.likelihood import Likelihood, QuadraticModel
from compartc.simulate.trajectory import Vector

_NUDGE = 1e-4


class PosteriorDensity:
    """The product of the priors and the likelihood, on the log scale.

    `log_sd` is the logarithm of the standard deviation of a varying parameter's steps. For coordinates z, the
    sum of the squares of those steps is z' `roughness` z.
    """

    def __init__(self, likelihood: Likelihood[ParameterSpace]) -> None:
        self.likelihood, self.space = likelihood, likelihood.unknowns
        differences = self.space.differences
        self.roughness = differences.T @ differences
        self._ends = self.space.values(self.space.box)
        # Of the points within the ranges: how many were tried, and how many had no likelihood.
        self.tried = self.undefined = 0

    @np.errstate(all="ignore")
    def log_density(self, points: Vector, log_sd: Vector | float = 0.0) -> Vector:
        """Return the log-density at each row of coordinates. Outside the ranges it is minus infinity."""
        space = self.space
        low, high = space.box
        logs = space.log_priors(points).sum(axis=1)
        if space.knots:
            logs += space.log_walk((np.diff(points[:, space.fixed :]) ** 2).sum(axis=1), log_sd)
        return self._with_likelihood(logs, space.values(points), (low <= points) & (points <= high))

    def of_values(self, values: Vector) -> Vector:
        """Return the log-density of the values themselves, not of coordinates. There must be no knots."""
        low, high = self._ends
        logs = np.zeros(len(values))
        for prior, column in zip(self.space.beliefs, values.T, strict=True):
            if prior.distribution:
                logs += prior.distribution.log_kernel(column)
        return self._with_likelihood(logs, values, (low <= values) & (values <= high))

    def _with_likelihood(self, logs: Vector, values: Vector, are_inside: Any) -> Vector:
        """Add the log-likelihood to the log priors `logs`. Only rows within the ranges are run."""
        is_inside = are_inside.all(axis=1) & np.isfinite(logs)
        if is_inside.any():
            logs[is_inside] += self.likelihood.heights(values[is_inside])
        self.tried += int(is_inside.sum())
        self.undefined += int(np.isinf(logs[is_inside]).sum())
        return np.where(is_inside, logs, -np.inf)

    @np.errstate(all="ignore")
    def quadratic_model(self, points: Vector, log_sd: float) -> QuadraticModel:
        """Return the log-density at each point, with its gradient and information, for a given `log_sd`.

        A prior adds to the information only where its log-density is concave.
        """
        space = self.space
        log_density, gradient, information = self.likelihood.quadratic_model(points)
        below, here, above = (space.log_priors(points + x) for x in (-_NUDGE, 0.0, _NUDGE))
        columns = np.arange(here.shape[1])
        log_density += here.sum(axis=1)
        gradient[:, columns] += np.nan_to_num(above - below) / (2 * _NUDGE)
        second_difference = np.nan_to_num(2 * here - above - below, posinf=0, neginf=0)
        information[:, columns, columns] += (
            np.where(second_difference > 1e-14 * np.abs(here), second_difference, 0.0) / _NUDGE**2
        )
        if space.knots:
            pull = points @ self.roughness
            precision = np.exp(-2 * log_sd)
            log_density += space.log_walk((pull * points).sum(axis=1), log_sd)
            gradient -= precision * pull
            information += precision * self.roughness
        is_finite = (
            np.isfinite(log_density)
            & np.isfinite(gradient).all(axis=1)
            & np.isfinite(information).all(axis=(1, 2))
        )
        gradient[~is_finite], information[~is_finite] = 0.0, 0.0
        return QuadraticModel(np.where(is_finite, log_density, -np.inf), gradient, information)
