"""The posterior density of coordinates, up to a constant."""

from typing import Any

import numpy as np

from compartc.inference.bayes.space import Space
from compartc.inference.fitting.likelihood import Likelihood, Shape
from compartc.simulate.trajectory import Vector

_NUDGE = 1e-4


class Density:
    """`log_sd` is the logarithm of the size of a varying parameter's steps."""

    def __init__(self, likelihood: Likelihood[Space]) -> None:
        self.likelihood, self.space = likelihood, likelihood.unknowns
        differences = self.space.differences
        self.roughness = differences.T @ differences
        self._ends = self.space.values(self.space.box)
        # Of the points within the ranges: how many were tried, and how many had no likelihood.
        self.tried = self.undefined = 0

    @np.errstate(all="ignore")
    def heights(self, points: Vector, log_sd: Vector | float = 0.0) -> Vector:
        space, (low, high) = self.space, self.space.box
        found = space.log_priors(points).sum(axis=1)
        if space.knots:
            found += space.log_walk((np.diff(points[:, space.fixed :]) ** 2).sum(axis=1), log_sd)
        return self._with_likelihood(found, space.values(points), (low <= points) & (points <= high))

    def of_values(self, values: Vector) -> Vector:
        """The density of the values themselves, where none varies."""
        found, (low, high) = np.zeros(len(values)), self._ends
        for belief, column in zip(self.space.beliefs, values.T, strict=True):
            found += belief.prior.log_density(column) if belief.prior else 0.0
        return self._with_likelihood(found, values, (low <= values) & (values <= high))

    def _with_likelihood(self, found: Vector, values: Vector, are_inside: Any) -> Vector:
        is_inside = are_inside.all(axis=1) & np.isfinite(found)
        if is_inside.any():
            found[is_inside] += self.likelihood.heights(values[is_inside])
        self.tried += int(is_inside.sum())
        self.undefined += int(np.isinf(found[is_inside]).sum())
        return np.where(is_inside, found, -np.inf)

    @np.errstate(all="ignore")
    def shape(self, points: Vector, log_sd: float) -> Shape:
        space, (height, slope, curvature) = self.space, self.likelihood.shape(points)
        below, here, above = (space.log_priors(points + x) for x in (-_NUDGE, 0.0, _NUDGE))
        own = np.arange(here.shape[1])
        height += here.sum(axis=1)
        slope[:, own] += np.nan_to_num(above - below) / (2 * _NUDGE)
        bend = np.nan_to_num(2 * here - above - below, posinf=0, neginf=0)
        curvature[:, own, own] += np.where(bend > 1e-14 * np.abs(here), bend, 0.0) / _NUDGE**2
        if space.knots:
            pull, precision = points @ self.roughness, np.exp(-2 * log_sd)
            height += space.log_walk((pull * points).sum(axis=1), log_sd)
            slope -= precision * pull
            curvature += precision * self.roughness
        is_sound = (
            np.isfinite(height) & np.isfinite(slope).all(axis=1) & np.isfinite(curvature).all(axis=(1, 2))
        )
        slope[~is_sound], curvature[~is_sound] = 0.0, 0.0
        return Shape(np.where(is_sound, height, -np.inf), slope, curvature)
