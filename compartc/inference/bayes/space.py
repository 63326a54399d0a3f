"""Coordinates without bounds for the unknowns of a posterior, and their prior density."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from compartc.inference.bayes.priors import TruncatedPrior
from compartc.simulate.knots import Knots
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

# How many times its usual size a value may reach: without a prior, and with one.
FURTHEST, _FURTHEST_WITH_PRIOR = 1e9, 1e30
# Of the random walk's steps in the logarithm: the scale of their half-normal prior.
STEP_SCALE = 0.5


class ParameterSpace:
    """The map between the unknowns' values and unconstrained coordinates.

    The first `fixed` unknowns are constant in time. With `knots`, the values of the varying parameter at its
    knots follow. The last prior is then that of the first knot, and the others follow by a random walk.

    A coordinate is a logit between two bounds, a logarithm above one, and else the value over its usual size.
    `box`, of shape (2, unknowns), has the furthest that the coordinates may go.
    """

    def __init__(
        self,
        priors: list[TruncatedPrior],
        usual: Vector,
        knots: Knots | None,
        values_of: Callable[["ParameterSpace", Vector], Values],
    ) -> None:
        self.beliefs, self.knots, self._values_of = priors, knots, values_of
        self.fixed = len(priors) - 1 if knots else len(priors)
        self._usual = usual[: self.fixed]
        self._rate_usual = float(usual[-1])
        self._low, self._high = np.reshape([(x.low, x.high) for x in priors[: self.fixed]], (-1, 2)).T
        self._is_between = np.isfinite(self._high - self._low)
        self._is_above = np.isfinite(self._low) & ~self._is_between
        self._width = np.where(self._is_between, self._high - self._low, self._usual)
        self._base = np.where(np.isfinite(self._low), self._low, 0.0)
        self.names = [x.name for x in priors[: self.fixed]] + (knots.titles if knots else [])
        self.box = self._box()

    def _box(self) -> Vector:
        """Return the lower and the upper limits of the coordinates."""
        reach = np.array(
            [_FURTHEST_WITH_PRIOR if x.distribution else FURTHEST for x in self.beliefs[: self.fixed]]
        )
        is_free = ~(self._is_between | self._is_above)
        box = np.array([np.where(is_free, -reach, -100.0), np.where(is_free, reach, np.log(reach))])
        box[1, self._is_between] = 36.0
        if not self.knots:
            return box
        rate, size = self.beliefs[-1], self._rate_usual
        least = -FURTHEST * size if self.knots.is_signed else size / FURTHEST
        ends = self._of_rates(np.array([[max(rate.low, least)], [min(rate.high, FURTHEST * size)]]))
        return np.hstack([box, np.repeat(ends, self.knots.size, axis=1)])

    def with_knots(self, knots: Knots | None) -> "ParameterSpace":
        """Return a copy with other knots, for runs. Its `names` and `box` are not updated."""
        other = copy.copy(self)
        other.knots = knots
        return other

    def for_members(self, values: Vector) -> Values:
        """Return the settings of an ensemble that has a member for each row of values."""
        return self._values_of(self, values)

    @np.errstate(all="ignore")
    def values(self, coordinates: Any) -> Vector:
        """Return the values at these coordinates, which run along the last axis."""
        z, levels = coordinates[..., : self.fixed], coordinates[..., self.fixed :]
        shares = np.where(self._is_between, special.expit(z), np.where(self._is_above, np.exp(z), z))
        rates = levels * self._rate_usual if self.knots and self.knots.is_signed else np.exp(levels)
        return np.concatenate([self._base + self._width * shares, rates], axis=-1)

    @np.errstate(all="ignore")
    def coordinates(self, values: Vector) -> Vector:
        """Return the coordinates of values. One at the end of its range is moved a little way inside."""
        shares = (values[..., : self.fixed] - self._base) / self._width
        inside = np.where(
            self._is_between, special.logit(np.clip(shares, 1e-9, 1 - 1e-3)), np.log(shares + 1e-9)
        )
        z = np.where(self._is_between | self._is_above, inside, shares)
        return np.clip(np.concatenate([z, self._of_rates(values[..., self.fixed :])], axis=-1), *self.box)

    @np.errstate(divide="ignore")
    def _of_rates(self, rates: Vector) -> Vector:
        """Return the coordinates of the varying parameter's values at knots."""
        return rates / self._rate_usual if self.knots and self.knots.is_signed else np.log(rates)

    @np.errstate(all="ignore")
    def log_priors(self, coordinates: Vector) -> Vector:
        """Return the log prior densities of coordinates, with the Jacobians: shape (points, priors)."""
        z, values = coordinates[:, : self.fixed], self.values(coordinates)
        logs = np.where(self._is_between, -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))), z * self._is_above)
        if self.knots:
            first_knot = coordinates[:, self.fixed]
            log_jacobian = 0.0 * first_knot if self.knots.is_signed else first_knot
            logs = np.column_stack([logs, log_jacobian])
        for k, prior in enumerate(self.beliefs):
            if prior.distribution:
                logs[:, k] += prior.distribution.log_kernel(values[:, k])
        return logs

    @property
    def differences(self) -> Vector:
        """Return the matrix that gives the steps of the walk from coordinates."""
        return np.diff(np.eye(len(self.names))[self.fixed :], axis=0)

    def log_walk(self, squares: Any, log_sd: Any) -> Any:
        """Return the joint log-density of the walk's steps and the logarithm of their sd.

        `squares` is the sum of the squares of the steps. Constants are left out.
        """
        steps = len(self.names) - self.fixed - 1
        variance = np.exp(2 * log_sd)
        return -0.5 * (squares / variance + variance / STEP_SCALE**2) + (1 - steps) * log_sd

    def step_sd(self, log_sd: Vector) -> Vector:
        """Return the standard deviation of the steps, in the units that a table of draws has."""
        return np.exp(log_sd) * (self._rate_usual if self.knots and self.knots.is_signed else 1.0)

    def is_open_above(self, k: int) -> bool:
        """Return whether only the data can keep coordinate `k` from growing without bound."""
        prior = self.beliefs[min(k, self.fixed)]
        return not prior.is_proper and prior.high == np.inf
