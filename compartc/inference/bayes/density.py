"""The posterior density of coordinates, up to a constant."""

from typing import Any

import numpy as np

from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.bayes.threshold import ThresholdPrior
from compartc.inference.bayes.walks import WalkPrior
from compartc.inference.fitting.likelihood import Likelihood, QuadraticModel
from compartc.simulate.trajectory import Vector

_NUDGE = 1e-4
# The hyperparameters where nothing varies.
NO_WALKS = np.empty(0)


class PosteriorDensity:
    """The product of the priors and the likelihood, on the log scale.

    With varying parameters, it is also a function of `hyper`, the hyperparameters of `walks`.
    """

    def __init__(
        self, likelihood: Likelihood[ParameterSpace], threshold: ThresholdPrior | None = None
    ) -> None:
        self.likelihood, self.space = likelihood, likelihood.unknowns
        self.threshold = threshold
        self.walks = WalkPrior(self.space, threshold.walk if threshold else None)
        self._ends = self.space.values(self.space.box)
        # Of the points within the ranges: how many were tried, and how many had no likelihood.
        self.tried = self.undefined = 0

    @property
    def level_priors(self) -> dict[str, str]:
        """Return in words where the prior puts the level of each varying parameter, by the level's title."""
        at_threshold = self.threshold.walk if self.threshold else None
        return {
            x.level_title: "near Rt = 1" if k == at_threshold else "near the first knot"
            for k, x in enumerate(self.space.knots)
        }

    @np.errstate(all="ignore")
    def log_density(self, points: Vector, hyper: Vector = NO_WALKS) -> Vector:
        """Return the log-density at each row of coordinates. Outside the ranges it is minus infinity."""
        space = self.space
        low, high = space.box
        logs = space.log_priors(points).sum(axis=1)
        if space.knots:
            logs += self.walks.log_density(points, hyper)
        if self.threshold:
            logs -= 0.5 * self.threshold.standardised(points) ** 2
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
    def quadratic_model(self, points: Vector, hyper: Vector = NO_WALKS) -> QuadraticModel:
        """Return the log-density at each point, with its gradient and information, for a given `hyper`.

        A prior adds to the information only where its log-density is concave.
        """
        space = self.space
        log_density, gradient, information = self.likelihood.quadratic_model(points)
        below, here, above = (space.log_priors(points + x) for x in (-_NUDGE, 0.0, _NUDGE))
        columns = space.prior_columns
        log_density += here.sum(axis=1)
        gradient[:, columns] += np.nan_to_num(above - below) / (2 * _NUDGE)
        second_difference = np.nan_to_num(2 * here - above - below, posinf=0, neginf=0)
        information[:, columns, columns] += (
            np.where(second_difference > 1e-14 * np.abs(here), second_difference, 0.0) / _NUDGE**2
        )
        if space.knots:
            precision = self.walks.precision_matrix(hyper)
            log_density += self.walks.log_density(points, hyper)
            gradient -= points @ precision
            information += precision
        if self.threshold:
            residual, slopes = self.threshold.standardised(points), self.threshold.gradient(points)
            log_density -= 0.5 * residual**2
            gradient -= residual[:, None] * slopes
            information += slopes[:, :, None] * slopes[:, None]
        is_finite = (
            np.isfinite(log_density)
            & np.isfinite(gradient).all(axis=1)
            & np.isfinite(information).all(axis=(1, 2))
        )
        gradient[~is_finite], information[~is_finite] = 0.0, 0.0
        return QuadraticModel(np.where(is_finite, log_density, -np.inf), gradient, information)
