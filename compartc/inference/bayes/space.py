"""Coordinates without bounds for the unknowns of a posterior, and their prior density."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from compartc.inference.bayes.beliefs import Belief
from compartc.simulate.knots import Knots
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

# How many times its usual size a value may reach: without a prior, and with one.
FURTHEST, _FURTHEST_BELIEVED = 1e9, 1e30
# Of the random walk's steps in the logarithm: the scale of their half-normal prior.
STEP_SCALE = 0.5


class Space:
    """Values are those of `beliefs`.

    With `knots`, the last belief is that of the first knot, and the others follow.

    A coordinate is a logit between two bounds, a logarithm above one, and else the value over its usual size.
    """

    def __init__(
        self,
        beliefs: list[Belief],
        usual: Vector,
        knots: Knots | None,
        values_of: Callable[["Space", Vector], Values],
    ) -> None:
        self.beliefs, self.knots, self._values_of = beliefs, knots, values_of
        self.fixed = len(beliefs) - bool(knots)
        self._usual, self._rate_usual = usual[: self.fixed], float(usual[-1])
        self._low, self._high = np.reshape([(x.low, x.high) for x in beliefs[: self.fixed]], (-1, 2)).T
        self._is_between = np.isfinite(self._high - self._low)
        self._is_above = np.isfinite(self._low) & ~self._is_between
        self._width = np.where(self._is_between, self._high - self._low, self._usual)
        self._base = np.where(np.isfinite(self._low), self._low, 0.0)
        self.names = [x.name for x in beliefs[: self.fixed]] + (knots.titles if knots else [])
        self.box = self._box()

    def _box(self) -> Vector:
        reach = np.array([_FURTHEST_BELIEVED if x.prior else FURTHEST for x in self.beliefs[: self.fixed]])
        is_free = ~(self._is_between | self._is_above)
        box = np.array([np.where(is_free, -reach, -100.0), np.where(is_free, reach, np.log(reach))])
        box[1, self._is_between] = 36.0
        if not self.knots:
            return box
        rate, size = self.beliefs[-1], self._rate_usual
        least = -FURTHEST * size if self.knots.is_signed else size / FURTHEST
        ends = self._of_rates(np.array([[max(rate.low, least)], [min(rate.high, FURTHEST * size)]]))
        return np.hstack([box, np.repeat(ends, self.knots.size, axis=1)])

    def with_knots(self, knots: Knots | None) -> "Space":
        other = copy.copy(self)
        other.knots = knots
        return other

    def for_members(self, values: Vector) -> Values:
        return self._values_of(self, values)

    @np.errstate(all="ignore")
    def values(self, coordinates: Any) -> Vector:
        z, levels = coordinates[..., : self.fixed], coordinates[..., self.fixed :]
        shares = np.where(self._is_between, special.expit(z), np.where(self._is_above, np.exp(z), z))
        rates = levels * self._rate_usual if self.knots and self.knots.is_signed else np.exp(levels)
        return np.concatenate([self._base + self._width * shares, rates], axis=-1)

    @np.errstate(all="ignore")
    def coordinates(self, values: Vector) -> Vector:
        """A value at the end of its range is moved a little way inside."""
        shares = (values[..., : self.fixed] - self._base) / self._width
        inside = np.where(
            self._is_between, special.logit(np.clip(shares, 1e-9, 1 - 1e-3)), np.log(shares + 1e-9)
        )
        z = np.where(self._is_between | self._is_above, inside, shares)
        return np.clip(np.concatenate([z, self._of_rates(values[..., self.fixed :])], axis=-1), *self.box)

    @np.errstate(divide="ignore")
    def _of_rates(self, rates: Vector) -> Vector:
        return rates / self._rate_usual if self.knots and self.knots.is_signed else np.log(rates)

    @np.errstate(all="ignore")
    def log_priors(self, coordinates: Vector) -> Vector:
        """For each belief, the density of its coordinate."""
        z, values = coordinates[:, : self.fixed], self.values(coordinates)
        logs = np.where(self._is_between, -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))), z * self._is_above)
        if self.knots:
            logs = np.column_stack([logs, coordinates[:, self.fixed] * (not self.knots.is_signed)])
        for k, belief in enumerate(self.beliefs):
            if belief.prior:
                logs[:, k] += belief.prior.log_density(values[:, k])
        return logs

    @property
    def differences(self) -> Vector:
        """The matrix that gives the steps of the walk from coordinates."""
        return np.diff(np.eye(len(self.names))[self.fixed :], axis=0)

    def log_walk(self, squares: Any, log_sd: Any) -> Any:
        """The density of steps with this sum of squares, and of the logarithm of their standard deviation."""
        steps, variance = len(self.names) - self.fixed - 1, np.exp(2 * log_sd)
        return -0.5 * (squares / variance + variance / STEP_SCALE**2) + (1 - steps) * log_sd

    def step_sd(self, log_sd: Vector) -> Vector:
        """As a table of draws has it."""
        return np.exp(log_sd) * (self._rate_usual if self.knots and self.knots.is_signed else 1.0)

    def is_open_above(self, k: int) -> bool:
        """Whether only the data can keep this coordinate from growing for ever."""
        belief = self.beliefs[min(k, self.fixed)]
        return not belief.is_proper and belief.high == np.inf
