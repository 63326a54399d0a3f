"""Variables in which a posterior is near to a standard normal, by Laplace's approximation at its mode."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from compartc.inference.bayes.density import PosteriorDensity
from compartc.inference.fitting.profile import covariance
from compartc.simulate.trajectory import Vector

# The standard deviation that a direction gets if nothing bounds it nearby.
WIDEST = 3.0
# Growth is about linear in this power of a rate, so the data bound its knots by planes, not by curves.
_POWER = 0.5
# How many numbers the matrices of one batch may have, and the step of differences in hyperparameters.
_MOST_HELD, _NUDGE = 200_000, 1e-4


class Whitening:
    """A linear map from whitened variables, of shape (draws, size), to the coordinates of a posterior."""

    has_walk = False

    def __init__(self, density: PosteriorDensity, mode: Vector, information: Vector) -> None:
        self._density, self.mode, self.size = density, mode, len(mode)
        self.axes = linalg.cholesky(covariance(information, WIDEST), lower=True)

    def log_density(self, variables: Vector) -> Vector:
        """Return the log posterior density of each row of variables, up to a constant."""
        logs = self._density.log_density(self.mode + variables @ self.axes.T)
        return np.where(np.isfinite(logs), logs, -np.inf)

    def values(self, variables: Vector) -> Vector:
        """Return the model's values for each row of variables."""
        space = self._density.space
        return space.values(np.clip(self.mode + variables @ self.axes.T, *space.box))


class WalkWhitening:
    """The same map for a posterior with knots. Its last variables are the hyperparameters of `WalkPrior`.

    The smaller the innovations, the more tightly they hold the knots together. That funnel would trap a
    sampler, so the other variables are measured from the mean, and in the spread, that the hyperparameters
    imply if the likelihood is normal (Knorr-Held and Rue 2002). `mode` is conditional on `hyper`.

    Attributes:
        axes: The map's matrix at `hyper`.
        of_data: The information about the coordinates from all but the walks' prior.
    """

    has_walk = True

    def __init__(self, density: PosteriorDensity, mode: Vector, information: Vector, hyper: Vector) -> None:
        self._density, self._walks, self.mode, self._hyper = density, density.walks, mode, hyper
        self.size = len(mode) + len(hyper)
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        lacking = (eigenvectors * np.maximum(WIDEST**-2 - eigenvalues, 0.0)) @ eigenvectors.T
        of_walks = self._walks.precision_matrix(hyper)
        self.of_data = information + lacking - of_walks
        # Rounding must not leave it indefinite.
        self.of_data += 1e-12 * np.diag(information.diagonal())
        self._gradient = of_walks @ mode
        self.axes = self._normal(hyper)[1]

    def _factors(self, hyper: Vector) -> Iterator[tuple[Vector, Vector]]:
        """Yield for each row the Cholesky factor L of the coordinates' precision, and L' (mean - mode).

        The latter is NaN where the hyperparameters are out of range.
        """
        count = max(_MOST_HELD // self.of_data.size, 1)
        for first in range(0, len(hyper), count):
            precisions = self._walks.precision_matrix(hyper[first : first + count])
            gradients = self._gradient - precisions @ self.mode
            precisions += self.of_data
            for precision, gradient in zip(precisions, gradients, strict=True):
                factor, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
                yield factor, np.nan * gradient if failed else lapack.dtrtrs(factor, gradient, lower=True)[0]

    def _normal(self, hyper: Vector) -> tuple[Vector, Vector]:
        """Return the coordinates' mean and a triangular root of their covariance, given hyperparameters."""
        [(factor, shift)] = self._factors(hyper[None])
        root = lapack.dtrtri(factor, lower=True)[0].T
        return self.mode + root @ shift, root

    def _offsets(self, variables: Vector) -> tuple[Vector, Vector]:
        """Return the normal approximation's offset from the mode for each row, and the log-Jacobian."""
        whitened, hyper = np.split(variables, [len(self.mode)], axis=1)
        offsets, diagonals = np.empty(whitened.shape), np.empty(whitened.shape)
        for k, (factor, shift) in enumerate(self._factors(hyper)):
            offsets[k] = lapack.dtrtrs(factor, shift + whitened[k], lower=True, trans=1)[0]
            diagonals[k] = factor.diagonal()
        return offsets, -np.log(diagonals).sum(axis=1)

    def _curved(self, offsets: Vector) -> tuple[Vector, Vector]:
        """Return the coordinates if the offsets are those of a power of each rate, and the log-Jacobian."""
        offsets, log_jacobians = offsets.copy(), np.zeros(len(offsets))
        space = self._density.space
        for knots, columns in zip(space.knots, space.knot_columns, strict=True):
            if not knots.is_signed:
                logs = np.log1p(_POWER * offsets[:, columns])
                # The level, which comes next, keeps its distance from the knots.
                offsets[:, columns.stop] += (logs / _POWER - offsets[:, columns]).mean(axis=1)
                offsets[:, columns] = logs / _POWER
                log_jacobians -= logs.sum(axis=1)
        return self.mode + offsets, log_jacobians

    @np.errstate(all="ignore")
    def points(self, variables: Vector) -> tuple[Vector, Vector]:
        """Return the coordinates of each row of variables, and the map's log-Jacobian."""
        offsets, of_offsets = self._offsets(variables)
        points, of_curve = self._curved(offsets)
        return points, of_offsets + of_curve

    def gibbs_step(self, variables: Vector, generator: np.random.Generator) -> tuple[Vector, Vector]:
        """Draw new hyperparameters for each row. Return the variables, and how much `log_density` changes.

        The coordinates stay where they are, so this takes no run of the model. The sd and the persistence
        take a Metropolis step, which complements the proposals in whitened variables (Yu and Meng 2011).
        """
        offsets, log_jacobians = self._offsets(variables)
        points, old = self._curved(offsets)[0], variables[:, len(self.mode) :]
        moved = len(self._hyper) - self._walks.n_weights
        trial = old.copy()
        trial[:, :moved] += generator.normal(size=(len(old), moved)) * np.sqrt(
            self.hyper_covariance.diagonal()[:moved] / len(self._density.space.knots)
        )
        before = self._walks.log_density(points, old)
        is_accepted = self._walks.log_density(points, trial) - before > -generator.exponential(size=len(old))
        new = self._walks.with_new_weights(points, np.where(is_accepted[:, None], trial, old), generator)
        whitened, diagonals = np.empty(offsets.shape), np.empty(offsets.shape)
        for k, (factor, shift) in enumerate(self._factors(new)):
            whitened[k], diagonals[k] = offsets[k] @ factor - shift, factor.diagonal()
        changes = self._walks.log_density(points, new) - before
        return np.hstack([whitened, new]), changes - np.log(diagonals).sum(axis=1) - log_jacobians

    def log_density(self, variables: Vector) -> Vector:
        """Return the log posterior density of each row of variables, up to a constant."""
        points, log_jacobians = self.points(variables)
        logs = self._density.log_density(points, variables[:, len(self.mode) :]) + log_jacobians
        return np.where(np.isfinite(logs), logs, -np.inf)

    def values(self, variables: Vector) -> Vector:
        """Return the model's values for each row of variables, and then each walk's persistence and sd."""
        space = self._density.space
        # A chain repeats itself whenever it rejects a proposal.
        is_new = np.append(True, np.diff(variables, axis=0).any(axis=1))
        points = self.points(variables[is_new])[0][is_new.cumsum() - 1]
        of_walks = self._walks.values(variables[:, len(self.mode) :])
        return np.hstack([space.values(np.clip(points, *space.box)), of_walks])

    @np.errstate(all="ignore")
    def log_marginal(self, hyper: Vector) -> Vector:
        """Return the marginal log-density of each row of hyperparameters, by Laplace's approximation."""
        logs = [
            0.5 * shift @ shift - np.log(factor.diagonal()).sum() for factor, shift in self._factors(hyper)
        ]
        return self._walks.log_density(np.tile(self.mode, (len(hyper), 1)), hyper) + logs

    def _marginal_gradient(self, hyper: Vector) -> Vector:
        """Return the gradient of `log_marginal`, by Fisher's identity."""
        return self._walks.expected_gradient(*self._normal(hyper), hyper)

    @cached_property
    def likely_hyper(self) -> Vector:
        """Return the mode of `log_marginal`, as near to the given hyperparameters as that can be trusted."""
        return optimize.minimize(
            lambda x: -self.log_marginal(x[None])[0],
            self._hyper,
            jac=lambda x: -self._marginal_gradient(x),
            method="L-BFGS-B",
            bounds=self._walks.bounds_near(self._hyper, 4.0).T,
        ).x

    @cached_property
    def hyper_covariance(self) -> Vector:
        """Return the covariance of the normal approximation to `log_marginal`."""
        centre = self.likely_hyper
        nudged = [self._marginal_gradient(x) for x in centre + _NUDGE * np.eye(len(centre))]
        hessian = (np.array(nudged) - self._marginal_gradient(centre)) / _NUDGE
        return covariance(-(hessian + hessian.T) / 2, 1.0)

    def normal_draws(self, count: int, generator: np.random.Generator) -> Vector:
        """Draw variables from the approximation, less the few at which a rate would be negative."""
        whitened, scores = (generator.normal(size=(count, len(x))) for x in (self.mode, self._hyper))
        hyper = self.likely_hyper + scores @ np.linalg.cholesky(self.hyper_covariance).T
        variables = np.hstack([whitened, np.clip(hyper, *self._walks.bounds_near(self._hyper, 1e6))])
        return variables[np.isfinite(self.points(variables)[1])]
