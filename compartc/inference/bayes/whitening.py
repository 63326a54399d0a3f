"""Variables in which a posterior is near to a standard normal, by Laplace's approximation at its mode."""

import numpy as np
from scipy import linalg

from compartc.inference.bayes.density import PosteriorDensity
from compartc.inference.fitting.profile import covariance
from compartc.simulate.trajectory import Vector

# The standard deviation that a direction gets if nothing bounds it nearby.
WIDEST = 3.0
# Growth is about linear in this power of a rate, so the data bound its knots by planes, not by curves.
_POWER = 0.5
_LOG_SDS = np.linspace(np.log(1e-4), np.log(5.0), 400)


class Whitening:
    """A map from whitened variables, of shape (draws, size), to the coordinates of a posterior.

    With knots (`has_walk`), a last variable is the logarithm of the standard deviation of their steps. The
    smaller the steps, the more tightly they hold the knots together. That funnel would trap a sampler, so the
    other variables are measured from the mode, and in the spread, that each size of step implies.
    """

    def __init__(self, density: PosteriorDensity, mode: Vector, information: Vector, log_sd: float) -> None:
        self._density, self.mode, self._log_sd = density, mode, log_sd
        self.has_walk = bool(density.space.knots)
        self.size = len(mode) + 1 if self.has_walk else len(mode)
        root = linalg.cholesky(covariance(information, WIDEST), lower=True)
        # Along these axes the walk's penalty is diagonal too, whatever the size of its steps.
        stiffness, rotation = np.linalg.eigh(root.T @ density.roughness @ root)
        self._stiffness = np.clip(stiffness, 0.0, np.exp(2 * log_sd) * (1 - 1e-9))
        self.axes = root @ rotation
        self._pulls = self.axes.T @ density.roughness @ mode

    def _conditional(self, log_sd: Vector) -> tuple[Vector, Vector]:
        """Return the mean and the precision along each axis, given each of these sizes of step."""
        change = (np.exp(-2 * log_sd) - np.exp(-2 * self._log_sd))[:, None]
        precisions = 1 + change * self._stiffness
        return -change * self._pulls / precisions, precisions

    @np.errstate(all="ignore")
    def points(self, variables: Vector) -> tuple[Vector, Vector]:
        """Return the coordinates of each row of variables, and the map's log-Jacobian up to a constant."""
        if not self.has_walk:
            return self.mode + variables @ self.axes.T, np.zeros(len(variables))
        means, precisions = self._conditional(variables[:, -1])
        along = means + variables[:, :-1] / np.sqrt(precisions)
        offsets = along @ self.axes.T
        space = self._density.space
        log_jacobians = -0.5 * np.log(precisions).sum(axis=1)
        if space.knots and not space.knots.is_signed:
            logs = np.log1p(_POWER * offsets[:, space.fixed :])
            offsets[:, space.fixed :] = logs / _POWER
            log_jacobians = log_jacobians - logs.sum(axis=1)
        return self.mode + offsets, log_jacobians

    def log_density(self, variables: Vector) -> Vector:
        """Return the log posterior density of each row of variables, up to a constant."""
        points, log_jacobians = self.points(variables)
        logs = self._density.log_density(points, variables[:, -1]) + log_jacobians
        return np.where(np.isfinite(logs), logs, -np.inf)

    def values(self, variables: Vector) -> Vector:
        """Return the model's values for each row of variables. With knots, the steps' sd comes last."""
        space = self._density.space
        values = space.values(np.clip(self.points(variables)[0], *space.box))
        return np.column_stack([values, space.step_sd(variables[:, -1])]) if self.has_walk else values

    def _marginal(self) -> Vector:
        """Return the marginal probability of each of `_LOG_SDS`, by Laplace's approximation."""
        means, precisions = self._conditional(_LOG_SDS)
        squares = self.mode @ self._density.roughness @ self.mode
        logs = self._density.space.log_walk(squares, _LOG_SDS)
        logs += 0.5 * (means**2 * precisions - np.log(precisions)).sum(axis=1)
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    def likely_log_sd(self) -> tuple[float, float]:
        """Return the median and the standard deviation of the logarithm of the steps' sd."""
        weights = self._marginal()
        spread = np.sqrt(weights @ (_LOG_SDS - weights @ _LOG_SDS) ** 2)
        return float(_LOG_SDS[np.searchsorted(weights.cumsum(), 0.5)]), max(float(spread), 0.03)

    def normal_draws(self, count: int, generator: np.random.Generator) -> Vector:
        """Draw variables from the approximation, less the few at which a rate would be negative."""
        variables = generator.normal(size=(count, self.size))
        if self.has_walk:
            variables[:, -1] = generator.choice(_LOG_SDS, count, p=self._marginal())
        return variables[np.isfinite(self.points(variables)[1])]
