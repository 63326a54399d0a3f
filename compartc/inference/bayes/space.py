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


class ParameterSpace:
    """The map between the unknowns' values and unconstrained coordinates.

    The first `fixed` unknowns are constant in time. For each of `knots`, which all have the same times, there
    follow the values of a varying parameter at its knots, and the level that it reverts to. The last priors
    are those of the first knots. `WalkPrior` has the prior of the rest.

    A coordinate is a logit between two bounds, a logarithm above one, and else the value over its usual size.
    `box`, of shape (2, unknowns), has the furthest that the coordinates may go.
    """

    def __init__(
        self,
        priors: list[TruncatedPrior],
        usual: Vector,
        knots: tuple[Knots, ...],
        values_of: Callable[["ParameterSpace", Vector], Values],
    ) -> None:
        self.beliefs, self.knots, self._values_of = priors, knots, values_of
        self.fixed = len(priors) - len(knots)
        self._usual = usual[: self.fixed]
        self._rate_usual = usual[self.fixed :]
        self._is_signed = np.array([x.is_signed for x in knots], dtype=bool)
        # For each varying parameter, how much 1 in its coordinates is on its link scale.
        self.link_units = np.where(self._is_signed, self._rate_usual, 1.0)
        self._low, self._high = np.reshape([(x.low, x.high) for x in priors[: self.fixed]], (-1, 2)).T
        self._is_between = np.isfinite(self._high - self._low)
        self._is_above = np.isfinite(self._low) & ~self._is_between
        self._width = np.where(self._is_between, self._high - self._low, self._usual)
        self._base = np.where(np.isfinite(self._low), self._low, 0.0)
        self.names = [x.name for x in priors[: self.fixed]]
        self.names += [title for x in knots for title in (*x.titles, x.level_title)]
        self.box = self._box()
        self.may_be_negative = self.constant_in_time(np.array([x.low < 0 for x in priors]))

    @property
    def n_knots(self) -> int:
        """Return the number of knots that each varying parameter has."""
        return self.knots[0].size if self.knots else 0

    @property
    def knot_columns(self) -> list[slice]:
        """Return the columns of each varying parameter's knots. That of its level comes next."""
        starts = [self.fixed + k * (self.n_knots + 1) for k in range(len(self.knots))]
        return [slice(start, start + self.n_knots) for start in starts]

    @property
    def prior_columns(self) -> list[int]:
        """Return the column that each of `beliefs` applies to."""
        return [*range(self.fixed), *(x.start for x in self.knot_columns)]

    def prior_of(self, k: int) -> TruncatedPrior:
        """Return the prior of the parameter that column `k` belongs to."""
        return self.beliefs[k if k < self.fixed else self.fixed + (k - self.fixed) // (self.n_knots + 1)]

    def by_walk(self, rows: Any) -> Any:
        """Return the knots and then the level of each varying parameter: shape (..., walks, knots + 1)."""
        return rows[..., self.fixed :].reshape(*rows.shape[:-1], len(self.knots), self.n_knots + 1)

    def constant_in_time(self, values: Vector) -> Vector:
        """Return the rows of all values in which nothing varies, from rows with a value for each prior."""
        return np.repeat(values, [1] * self.fixed + [self.n_knots + 1] * len(self.knots), axis=-1)

    def _for_each_column(self, of_walks: Any) -> Any:
        """Repeat what holds for each varying parameter, for its knots and its level."""
        return np.repeat(of_walks, self.n_knots + 1, axis=-1)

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
        low, high = np.transpose([(x.low, x.high) for x in self.beliefs[self.fixed :]])
        least = np.where(self._is_signed, -FURTHEST, 1 / FURTHEST) * self._rate_usual
        ends = np.array([np.maximum(low, least), np.minimum(high, FURTHEST * self._rate_usual)])
        return np.hstack([box, self._of_rates(self._for_each_column(ends))])

    def with_knots(self, knots: tuple[Knots, ...]) -> "ParameterSpace":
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
        units = self._for_each_column(self.link_units)
        rates = np.where(self._for_each_column(self._is_signed), levels * units, np.exp(levels))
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

    @np.errstate(all="ignore")
    def _of_rates(self, rates: Vector) -> Vector:
        """Return the coordinates of the varying parameters' knots and levels."""
        units = self._for_each_column(self.link_units)
        return np.where(self._for_each_column(self._is_signed), rates / units, np.log(rates))

    @np.errstate(all="ignore")
    def log_priors(self, coordinates: Vector) -> Vector:
        """Return the log prior densities of coordinates, with the Jacobians: shape (points, priors)."""
        z, values = coordinates[:, : self.fixed], self.values(coordinates)
        logs = np.where(self._is_between, -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))), z * self._is_above)
        columns = self.prior_columns
        logs = np.hstack([logs, coordinates[:, columns[self.fixed :]] * ~self._is_signed])
        for k, prior in enumerate(self.beliefs):
            if prior.distribution:
                logs[:, k] += prior.distribution.log_kernel(values[:, columns[k]])
        return logs

    def is_open_above(self, k: int) -> bool:
        """Return whether only the data can keep coordinate `k` from growing without bound."""
        prior = self.prior_of(k)
        return not prior.is_proper and prior.high == np.inf
