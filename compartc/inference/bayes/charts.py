"""Variables in which a posterior is near to a standard normal, from its mode and the curvature there."""

import numpy as np
from scipy import linalg

from compartc.inference.bayes.density import Density
from compartc.inference.fitting.profile import covariance
from compartc.simulate.trajectory import Vector

# The standard deviation that a direction gets if nothing bounds it nearby.
WIDEST = 3.0
# Growth is about linear in this power of a rate, so the data bound its knots by planes, not by curves.
_POWER = 0.5
_LOG_SDS = np.linspace(np.log(1e-4), np.log(5.0), 400)


class Chart:
    """With knots, a last variable is the logarithm of the size of their steps.

    The smaller the steps, the more tightly they hold the knots together. That funnel would trap a sampler, so
    the other variables are measured from the mode, and in the spread, that each size implies.
    """

    def __init__(self, density: Density, mode: Vector, curvature: Vector, log_sd: float) -> None:
        self._density, self.mode, self._log_sd = density, mode, log_sd
        self.has_walk, self.size = bool(density.space.knots), len(mode) + bool(density.space.knots)
        root = linalg.cholesky(covariance(curvature, WIDEST), lower=True)
        stiffness, turn = np.linalg.eigh(root.T @ density.roughness @ root)
        self._stiffness, self.axes = np.clip(stiffness, 0.0, np.exp(2 * log_sd) * (1 - 1e-9)), root @ turn
        self._pulls = self.axes.T @ density.roughness @ mode

    def _given(self, log_sd: Vector) -> tuple[Vector, Vector, Vector]:
        """The change in the walk's precision; and along each axis, the mean and the precision."""
        change = (np.exp(-2 * log_sd) - np.exp(-2 * self._log_sd))[:, None]
        precisions = 1 + change * self._stiffness
        return change[:, 0], -change * self._pulls / precisions, precisions

    @np.errstate(all="ignore")
    def points(self, variables: Vector) -> tuple[Vector, Vector]:
        """Their coordinates, and the logarithm of the volume that each stands for."""
        if not self.has_walk:
            return self.mode + variables @ self.axes.T, np.zeros(len(variables))
        _, means, precisions = self._given(variables[:, -1])
        along = means + variables[:, :-1] / np.sqrt(precisions)
        offsets, space = along @ self.axes.T, self._density.space
        volumes = -0.5 * np.log(precisions).sum(axis=1)
        if space.knots and not space.knots.is_signed:
            logs = np.log1p(_POWER * offsets[:, space.fixed :])
            offsets[:, space.fixed :], volumes = logs / _POWER, volumes - logs.sum(axis=1)
        return self.mode + offsets, volumes

    def heights(self, variables: Vector) -> Vector:
        points, volumes = self.points(variables)
        found = self._density.heights(points, variables[:, -1]) + volumes
        return np.where(np.isfinite(found), found, -np.inf)

    def values(self, variables: Vector) -> Vector:
        """With the size of the steps last."""
        space = self._density.space
        values = space.values(np.clip(self.points(variables)[0], *space.box))
        return np.column_stack([values, space.step_sd(variables[:, -1])]) if self.has_walk else values

    def _marginal(self) -> Vector:
        """The probability of each of `_LOG_SDS`, by Laplace's approximation."""
        _, means, precisions = self._given(_LOG_SDS)
        squares = self.mode @ self._density.roughness @ self.mode
        logs = self._density.space.log_walk(squares, _LOG_SDS)
        logs += 0.5 * (means**2 * precisions - np.log(precisions)).sum(axis=1)
        return (weights := np.exp(logs - logs.max())) / weights.sum()

    def likely_log_sd(self) -> tuple[float, float]:
        """Its median and standard deviation."""
        weights = self._marginal()
        spread = np.sqrt(weights @ (_LOG_SDS - weights @ _LOG_SDS) ** 2)
        return float(_LOG_SDS[np.searchsorted(weights.cumsum(), 0.5)]), max(float(spread), 0.03)

    def normal_draws(self, count: int, generator: np.random.Generator) -> Vector:
        """Without the few at which a rate would be negative."""
        variables = generator.normal(size=(count, self.size))
        if self.has_walk:
            variables[:, -1] = generator.choice(_LOG_SDS, count, p=self._marginal())
        return variables[np.isfinite(self.points(variables)[1])]
