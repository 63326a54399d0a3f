"""The log-likelihood near its maximum, smoothed from pairs of noisy estimates, and its profiles.

*Values* are in the model's units, and *points* in arcsinh coordinates. A point is *plausible* if its estimate
is not far below the best. The plausible points are whitened to give the *positions* on which the surface is
fitted, and the surface is trusted within a ball around them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, spatial, special

from compartc.inference.filtering.coordinates import MARGIN, ArcsinhCoordinates
from compartc.inference.filtering.surface import Surface
from compartc.inference.fitting.likelihood import central_differences, stencil
from compartc.simulate.trajectory import Vector

# How far the log-likelihood falls at the ends of a 95% interval.
DROP = float(special.ndtri(0.975) ** 2 / 2)
# This far below the plausible points, all that matters of an estimate is that it is low.
_FLOOR = 8.0
# The variance of an estimate is the mean over so many of the nearest pairs.
_NEIGHBOURS = 36
# The radius of the trusted ball, in units of that of the plausible points.
_TRUSTED = 2.0
# So many of the highest points tried may be the true maximum.
_RIVALS = 50

# A quantity to profile. It maps rows of values to a number each.
Quantity = Callable[[Vector], Vector]


class End(NamedTuple):
    """One end of a profile interval.

    `error` is the standard error of the fall in log-likelihood from the maximum to here. An end `is_found`
    unless it lies beyond where the surface is trusted.
    """

    position: Vector
    error: float
    is_found: bool


class SmoothedLikelihood:
    """A surface through two estimates of the log-likelihood at each row of `values`.

    Attributes:
        best: The position of the maximum.
        temperature: What the log-likelihood is divided by, so that enough points are plausible. It is 1 once
            the points have gathered at the maximum.
        heights, variances: Each pair's estimate of the log-likelihood, and its variance.
        noise: The standard deviation of a single estimate at the plausible points.
    """

    def __init__(self, values: Vector, pairs: Vector, usual: Vector, low: Vector, high: Vector) -> None:
        """Find the plausible points, fit the surface around them, and find its maximum.

        `usual` is the usual size of each unknown, and `low` and `high` are finite bounds. Some estimate must
        be finite. A point's *depth* is how far its estimate lies below the highest.
        """
        heights = np.logaddexp(*pairs.T) - np.log(2)
        self._highest = heights.max()
        depths = self._highest - heights
        order = np.argsort(depths, kind="stable")[: np.isfinite(depths).sum()]
        least_plausible = 3 * values.shape[1] + 5
        pair_variances = _pair_variances(pairs, order[: 4 * least_plausible])
        # It takes in the ends of the intervals, with room for the noise of the estimates.
        plausible_depth = DROP + 2 + 2 * np.sqrt(pair_variances[order[: 4 * least_plausible]].mean())
        self.temperature = max(depths[order[:least_plausible]].max() / plausible_depth, 1.0)
        is_plausible = depths <= plausible_depth * self.temperature * (1 + 1e-9)
        self.noise = float(np.sqrt(pair_variances[is_plausible].mean()))

        largest = np.abs(values[is_plausible]).max(axis=0)
        scale = np.where(low < 0, 3 * largest, 0.1 * np.minimum(usual, largest))
        self.coordinates = ArcsinhCoordinates(scale, low, high)
        points = self.coordinates.points(values)
        self._whiten(points[is_plausible], points)
        positions = self._positions = self.positions(values)
        self.correlations = _correlations(self._root @ self._root.T)
        radii = np.linalg.norm(positions, axis=1)
        self._radius = _TRUSTED * max(radii[is_plausible].max(), 1.0)

        _, nearest = spatial.KDTree(positions).query(positions, min(_NEIGHBOURS, len(positions)))
        single = pair_variances[nearest].mean(axis=1)
        # The logarithm of an unbiased estimate is too low by half its variance, while that is small.
        self.heights = heights + np.minimum(single / 4, 1.0)
        self.variances = single / 2 + 1e-3
        self._surface = self._fitted_surface(plausible_depth, radii < 2 * self._radius)
        self._tried_heights = np.where(radii < self._radius, self._surface.mean(positions), -np.inf)
        self.best = self._drawn_back(self.maximum())
        self._top = float(self._surface.mean(self.best[None])[0])

    def _whiten(self, plausible: Vector, points: Vector) -> None:
        """Set the map from positions to points, under which the plausible ones have unit covariance."""
        self._centre = plausible.mean(axis=0)
        offsets = plausible - self._centre
        covariance = offsets.T @ offsets / len(offsets)
        # Few points may lie in a plane, and the next ones must be able to leave it.
        least = (0.01 * points.std(axis=0) / len(plausible)) ** 2 + 1e-14
        if len(plausible) <= 2 * points.shape[1]:
            least += (0.2 * points.std(axis=0)) ** 2
        self._root = np.linalg.cholesky(covariance + np.diag(least))

    def _fitted_surface(self, plausible_depth: float, is_near: Any) -> Surface:
        """Return the surface through the points that are near, with heights relative to the highest.

        Points deeper than the plausible ones get more variance. Those below the floor are left out, unless
        the surface would then be high where they lie.
        """
        floor = -plausible_depth - _FLOOR
        heights = np.maximum((self.heights - self._highest) / self.temperature, floor)
        variances = (
            self.variances / self.temperature**2
            + 1e-3
            + (0.3 * np.minimum(heights + plausible_depth, 0)) ** 2
        )
        is_used = is_near & (heights > floor)
        surface = Surface(self._positions[is_used], heights[is_used], variances[is_used])
        is_missed = is_near & ~is_used & (surface.mean(self._positions) > -plausible_depth - _FLOOR / 2)
        if not is_missed.any():
            return surface
        is_used |= is_missed
        return Surface(self._positions[is_used], heights[is_used], variances[is_used])

    def _drawn_back(self, position: Vector) -> Vector:
        """Move a position towards the best point tried, until the surface there is as precise as a filter."""
        tried = self._positions[self._tried_heights.argmax()]
        for _ in range(8):
            if self.standard_error(position) < self.temperature * max(self.noise, 0.7):
                break
            position = tried + 0.6 * (position - tried)
        return position

    def positions(self, values: Vector) -> Vector:
        return np.linalg.solve(self._root, (self.coordinates.points(values) - self._centre).T).T

    def points(self, positions: Vector) -> Vector:
        return self._centre + positions @ self._root.T

    def values(self, positions: Vector) -> Vector:
        return self.coordinates.values(self.points(positions))

    def log_likelihoods(self, positions: Vector) -> Vector:
        return self._highest + self.temperature * self._surface.mean(positions)

    def standard_error(self, position: Vector) -> float:
        """Return the standard error of `log_likelihoods` at one position."""
        return self.temperature * float(np.sqrt(max(self._surface.covariance(position[None])[0, 0], 0.0)))

    def bounds_reached(self, position: Vector) -> Any:
        """Return whether each unknown is at its lower and its upper bound: shape (2, unknowns)."""
        widths = np.linalg.norm(self._root, axis=1)
        return np.abs(self.points(position) - self.coordinates.box) < np.minimum(MARGIN, 0.01 * widths)

    def is_trusted(self, position: Vector) -> bool:
        return bool(np.linalg.norm(position) < 0.99 * self._radius)

    def _minimised(self, function: Any, start: Vector, *more: dict[str, Any]) -> Vector:
        """Minimise a function that also gives its gradient, within the bounds and the trusted ball."""
        low, high = self.coordinates.box - self._centre
        widths = np.linalg.norm(self._root, axis=1)
        rows = np.vstack([self._root, -self._root]) / np.tile(widths, 2)[:, None]
        limits = np.concatenate([low, -high]) / np.tile(widths, 2)
        in_box = {"type": "ineq", "fun": lambda z: rows @ z - limits, "jac": lambda _: rows}
        in_ball = {"type": "ineq", "fun": lambda z: self._radius**2 - z @ z, "jac": lambda z: -2 * z}
        options = {"ftol": 1e-7, "maxiter": 60}
        constraints = [in_box, in_ball, *more]
        found = optimize.minimize(
            function, start, jac=True, method="SLSQP", constraints=constraints, options=options
        ).x
        is_feasible = all(np.min(x["fun"](found)) > -1e-2 for x in constraints)
        return found if is_feasible else start

    def maximum(self, held: dict[int, float] | None = None) -> Vector:
        """Return the position of the maximum. `held` has values for some of the unknowns, by number."""
        surface, start, constraints = self._surface, self._positions[self._tried_heights.argmax()], []
        if held:
            values = self.values(self.best)
            values[list(held)] = list(held.values())
            start, rows = self.positions(values), self._root[list(held)]
            constraints.append({"type": "eq", "fun": lambda z: rows @ (z - start), "jac": lambda _: rows})
        return self._minimised(
            lambda z: (-surface.mean(z[None])[0], -surface.gradient(z)), start, *constraints
        )

    def end(self, quantity: Quantity, sign: float) -> End:
        """Return where a quantity is least (sign -1) or greatest (1), among the values that the test accepts.

        The cutoff is that of MCAP (Ionides, Bretó, Park, Smith and King 2017), DROP (1 + (Monte Carlo error /
        statistical error)²). An error e in the fall to an end moves that by e / sqrt(2 DROP) statistical
        errors, so the cutoff is DROP + e² / 2.
        """
        accepted = np.vstack([self.best, self._positions[self._tried_heights > self._top - DROP]])
        start = accepted[np.argmax(sign * quantity(self.values(accepted)))]

        def objective(position: Vector) -> tuple[float, Vector]:
            around = -sign * quantity(self.values(stencil(position[None])))
            return around[0], central_differences(around[None])[0]

        size = np.linalg.norm(objective(start)[1])
        if size < 1e-9:  # it does not depend on the unknowns
            return End(start, 0.0, True)

        def furthest(start: Vector, cutoff: float) -> Vector:
            is_accepted = {
                "type": "ineq",
                "fun": lambda z: self._surface.mean(z[None]) - self._top + cutoff,
                "jac": self._surface.gradient,
            }
            return self._minimised(lambda z: tuple(x / size for x in objective(z)), start, is_accepted)

        position = furthest(start, DROP)
        covariance = self._surface.covariance(np.array([self.best, position]))
        error = float(np.sqrt(max(covariance.trace() - 2 * covariance[0, 1], 0.0)))
        cutoff = DROP + min(error, 2.0) ** 2 / 2
        position = furthest(position, cutoff)
        has_fallen = self._surface.mean(position[None])[0] < self._top - cutoff + 0.05
        is_found = self.is_trusted(position) and (has_fallen or self.bounds_reached(position).any())
        return End(position, error, bool(is_found))

    def likely_maxima(self, low: End, high: End, generator: np.random.Generator) -> Vector:
        """Return rows of values where the maximum might be. Their spread is its Monte Carlo error.

        Each row is where one random surface, drawn from the uncertainty of the fitted one, is highest. It is
        looked for on the lines from the maximum to both ends, and at the highest points tried.
        """
        shares = np.linspace(0, 1, 25)[1:, None] ** 2
        ways = [self.best + shares * (x.position - self.best) for x in (low, high)]
        highest = np.argsort(-self._tried_heights)[:_RIVALS]
        path = np.vstack(
            [self.best, *ways, self._positions[highest[np.isfinite(self._tried_heights[highest])]]]
        )
        variances, directions = np.linalg.eigh(self._surface.covariance(path))
        root = (directions * np.sqrt(np.maximum(variances, 0.0))) @ directions.T
        draws = self._surface.mean(path) + generator.standard_normal((400, len(path))) @ root
        return self.values(path[draws.argmax(axis=1)])


def _pair_variances(pairs: Vector, best: Any) -> Vector:
    """Return the variance within each pair. It is capped by that of the `best`, as a filter may have died."""
    with np.errstate(invalid="ignore"):
        variances = np.nan_to_num((pairs[:, 0] - pairs[:, 1]) ** 2 / 2, nan=np.inf, posinf=np.inf)
    finite = variances[best][np.isfinite(variances[best])]
    typical = np.median(finite) if len(finite) else 1.0
    return np.minimum(variances, max(20 * typical, 4.0))


def _correlations(covariance: Vector) -> Vector:
    widths = np.sqrt(covariance.diagonal())
    return covariance / np.outer(widths, widths)
