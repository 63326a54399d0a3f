"""The prior of the knots of varying parameters: for each, an autoregression with Student's t innovations.

On the link scale, knot k + 1 is `level + persistence * (knot k - level)` plus an innovation. Unless it has a
`ThresholdPrior`, the level differs from the first knot by `_LEVEL_SPREAD` times one more innovation.

Student's t is a normal whose precision has a gamma-distributed weight (Geweke 1993). Given the
*hyperparameters*, which are those weights, the sd and the persistence, the knots and the level are normal.
"""

import numpy as np
from scipy import special

from compartc.inference.bayes.space import ParameterSpace
from compartc.simulate.knots import FREEDOM, UNIT_SCALE
from compartc.simulate.trajectory import Vector

# The scale of the half-normal prior of the innovations' standard deviation.
_STEP_SCALE = 0.5
# How many innovations' worth a level may lie from the first knot.
_LEVEL_SPREAD = 5.0
_SHAPE = FREEDOM / 2


class WalkPrior:
    """The joint density of the knots, the levels and the hyperparameters.

    A vector of hyperparameters has the cube root of each walk's sd, then the probit of each persistence, and
    last the cube roots of the `n_weights` weights. Each is then nearly normal (Wilson and Hilferty 1931). The
    persistence is uniform on [0, 1]. Where nothing varies, the vector is empty.
    """

    def __init__(self, space: ParameterSpace, untied: int | None = None) -> None:
        """Take as `untied` the number of a walk whose level has another prior."""
        self._space = space
        self._is_used = np.ones((len(space.knots), space.n_knots))
        if untied is not None:
            self._is_used[untied, 0] = 0.0
        self._count, self.n_weights = len(space.knots), self._is_used.size

    def typical(self, sd: float, persistence: float) -> Vector:
        """Return the hyperparameters with this sd and persistence for every walk, and weights of 1."""
        return self._repeated(np.cbrt(sd), special.ndtri(persistence), 1.0)

    def _repeated(self, root_sd: float, probit: float, root_weight: float) -> Vector:
        return np.repeat([root_sd, probit, root_weight], [self._count, self._count, self.n_weights])

    def bounds_near(self, hyper: Vector, factor: float) -> Vector:
        """Return the lower and upper bounds of a search in which each sd changes by at most this factor."""
        bounds = np.array([self._repeated(0.04, -5.0, 0.02), self._repeated(np.inf, 5.0, 3.0)])
        roots = hyper[: self._count] * np.cbrt([[1 / factor], [factor]])
        bounds[:, : self._count] = np.maximum(roots, bounds[0, 0])
        return bounds

    def _parts(self, hyper: Vector) -> list[Vector]:
        """Return the roots of the sds, the probits and the roots of the weights: each (..., walks, some)."""
        count = self._count
        parts = hyper[..., :count], hyper[..., count : 2 * count], hyper[..., 2 * count :]
        return [x.reshape(*hyper.shape[:-1], count, -1) for x in parts]

    def precisions(self, hyper: Vector) -> Vector:
        """Return the precision of each innovation: shape (..., walks, knots)."""
        root_sd, _, root_weights = self._parts(hyper)
        return (root_weights / root_sd**2) ** 3 / UNIT_SCALE**2

    def persistence(self, hyper: Vector) -> Vector:
        """Return the persistence of each walk: shape (..., walks, 1)."""
        return special.ndtr(self._parts(hyper)[1])

    def values(self, hyper: Vector) -> Vector:
        """Return the persistence and the sd of each walk in turn, in the units of a table of draws."""
        sd = self._parts(hyper)[0] ** 3 * self._space.link_units[:, None]
        return np.concatenate([self.persistence(hyper), sd], axis=-1).reshape(*hyper.shape[:-1], -1)

    def _deviations(self, points: Vector) -> Vector:
        """Return how far each knot is from its level: shape (..., walks, knots)."""
        walks = self._space.by_walk(points)
        return walks[..., :-1] - walks[..., -1:]

    def _innovations(self, points: Vector, hyper: Vector) -> Vector:
        """Return the innovations, of which the level's is the first: shape (..., walks, knots)."""
        deviations = self._deviations(points)
        steps = deviations[..., 1:] - self.persistence(hyper) * deviations[..., :-1]
        return np.concatenate([deviations[..., :1] / _LEVEL_SPREAD, steps], axis=-1)

    @np.errstate(all="ignore")
    def log_density(self, points: Vector, hyper: Vector) -> Vector:
        """Return the log-density of coordinates and hyperparameters, up to a constant. Outside it is NaN."""
        root_sd, probit, root_weights = self._parts(hyper)
        precisions = self.precisions(hyper)
        logs = 0.5 * self._is_used * (np.log(precisions) - precisions * self._innovations(points, hyper) ** 2)
        logs += (3 * _SHAPE - 1) * np.log(root_weights) - _SHAPE * root_weights**3
        of_walks = 2 * np.log(root_sd) - 0.5 * (root_sd**3 / _STEP_SCALE) ** 2 - 0.5 * probit**2
        return logs.sum(axis=(-2, -1)) + of_walks.sum(axis=(-2, -1))

    def expected_gradient(self, mean: Vector, root: Vector, hyper: Vector) -> Vector:
        """Return the mean gradient of `log_density` in the hyperparameters, for normal coordinates.

        Their covariance is `root @ root.T`.
        """
        root_sd, probit, root_weights = self._parts(hyper)
        precisions = self.precisions(hyper)
        # The mean of a quadratic form is the sum of its values at these points.
        points = np.vstack([mean, root.T])
        innovations = self._innovations(points, hyper)
        by_log_precision = 0.5 * self._is_used * (1 - precisions * (innovations**2).sum(axis=0))
        products = (innovations[..., 1:] * self._deviations(points)[..., :-1]).sum(axis=0)
        by_persistence = (precisions[:, 1:] * products).sum(axis=1, keepdims=True)
        by_root_sd = (2 - 6 * by_log_precision.sum(axis=1, keepdims=True)) / root_sd
        parts = (
            by_root_sd - 3 * root_sd**5 / _STEP_SCALE**2,
            by_persistence * np.exp(-0.5 * probit**2) / np.sqrt(2 * np.pi) - probit,
            (3 * by_log_precision + 3 * _SHAPE - 1) / root_weights - 3 * _SHAPE * root_weights**2,
        )
        return np.concatenate(parts, axis=None)

    def with_new_weights(self, points: Vector, hyper: Vector, generator: np.random.Generator) -> Vector:
        """Return each row of hyperparameters with weights drawn from their distribution given all else."""
        scale = UNIT_SCALE * self._parts(hyper)[0] ** 3
        squares = self._is_used * (self._innovations(points, hyper) / scale) ** 2
        weights = generator.chisquare(FREEDOM + self._is_used, squares.shape) / (FREEDOM + squares)
        return np.hstack([hyper[:, : -self.n_weights], np.cbrt(weights).reshape(len(hyper), -1)])

    def precision_matrix(self, hyper: Vector) -> Vector:
        """Return minus the Hessian of `log_density` in the coordinates: shape (..., size, size).

        It is tridiagonal in the knots. The level's row makes each row add up to 0, since a common shift of
        the knots and the level changes no innovation.
        """
        space = self._space
        precisions, persistence = self.precisions(hyper), self.persistence(hyper)
        diagonal = precisions * self._is_used
        diagonal[..., 0] /= _LEVEL_SPREAD**2
        diagonal[..., :-1] += persistence**2 * precisions[..., 1:]
        beside = -persistence * precisions[..., 1:]
        sums = diagonal.copy()
        sums[..., :-1] += beside
        sums[..., 1:] += beside
        size = len(space.names)
        columns = space.by_walk(np.arange(size))
        knots, level = columns[:, :-1], columns[:, -1:]
        matrix = np.zeros((*hyper.shape[:-1], size, size))
        matrix[..., knots, knots] = diagonal
        matrix[..., knots[:, 1:], knots[:, :-1]] = matrix[..., knots[:, :-1], knots[:, 1:]] = beside
        matrix[..., knots, level] = matrix[..., level, knots] = -sums
        matrix[..., level, level] = sums.sum(axis=-1, keepdims=True)
        return matrix
