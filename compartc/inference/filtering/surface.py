"""A smooth surface through noisy values of a log-likelihood: a quadratic plus a Gaussian process.

The formulas are those of Rasmussen and Williams (2006, chapter 2). The quadratic is part of the kernel. The
rest is a squared exponential, whose size and length are chosen by the marginal likelihood. The points
must have been whitened, so that the region of interest is a ball with a radius of about sqrt(dimensions).
"""

import numpy as np
from scipy import linalg, spatial

from compartc.simulate.trajectory import Vector

# The prior variance of the quadratic's coefficients.
_TREND = 10.0
# The kernel's sizes and lengths, from a surface that is all but quadratic to one that is rough.
_KERNELS = ((10.0, 5.0), (20.0, 3.5), (20.0, 2.2), (12.0, 1.4), (8.0, 0.9), (5.0, 0.5))
# Noise can pass for roughness, so each further kernel must gain this much in log marginal likelihood.
_PENALTY = 1.0


class Surface:
    """The posterior of a function, given its `heights` at `points` with errors of these `variances`."""

    def __init__(self, points: Vector, heights: Vector, variances: Vector) -> None:
        self._points = points
        known = _trend(points, points) + np.diag(variances)
        distances = spatial.distance.cdist(points, points)
        best = -np.inf
        for k, (size, unit_length) in enumerate(_KERNELS):
            length = unit_length * np.sqrt(points.shape[1])
            factor = linalg.cholesky(known + size**2 * _squared_exponential(distances / length), lower=True)
            weights = linalg.cho_solve((factor, True), heights)
            evidence = -0.5 * heights @ weights - np.log(factor.diagonal()).sum() - _PENALTY * k
            if evidence > best:
                best, self._size, self._length = evidence, size, length
                self._factor, self._weights = factor, weights

    def _kernel(self, first: Vector, second: Vector) -> Vector:
        distances = spatial.distance.cdist(first, second) / self._length
        return _trend(first, second) + self._size**2 * _squared_exponential(distances)

    def mean(self, points: Vector) -> Vector:
        """Return the height at each row of `points`."""
        return self._kernel(points, self._points) @ self._weights

    def gradient(self, point: Vector) -> Vector:
        """Return the gradient of `mean` at one point."""
        offsets = point - self._points
        distances = np.linalg.norm(offsets, axis=1) / self._length
        slopes = -((self._size / self._length) ** 2) * _squared_exponential(distances)
        of_trend = 2 * _TREND * (1 + self._points @ point)
        return (self._weights * slopes) @ offsets + (self._weights * of_trend) @ self._points

    def covariance(self, points: Vector) -> Vector:
        """Return the covariance of the errors of `mean` at these points."""
        explained = linalg.solve_triangular(self._factor, self._kernel(self._points, points), lower=True)
        return self._kernel(points, points) - explained.T @ explained


def _trend(first: Vector, second: Vector) -> Vector:
    return _TREND * (1 + first @ second.T) ** 2


def _squared_exponential(distances: Vector) -> Vector:
    return np.exp(-(distances**2) / 2)
