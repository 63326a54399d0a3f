"""A parameter that varies over time as a random walk from knot to knot, on a scale that has no bounds."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

_KNOT = re.compile(r"(.+)\(t=([-+.\de]+)\)")
_STEP = re.compile(r"(?:log_)?step_sd\((.+)\)")


class Knots(NamedTuple):
    """The `size` evenly spaced times at which a varying parameter has a value of its own.

    Between two, its logarithm is interpolated linearly; or the parameter itself, if it `is_signed`.
    """

    name: str
    start: float
    every: float
    size: int
    is_signed: bool = False

    @property
    def times(self) -> Vector:
        return self.start + self.every * np.arange(self.size)

    @property
    def titles(self) -> list[str]:
        """Return the titles of the knots' columns in a table of draws."""
        return [f"{self.name}(t={t:.15g})" for t in self.times]

    @property
    def step_title(self) -> str:
        """Return the title of the column for the walk's standard deviation from one knot to the next."""
        return f"step_sd({self.name})" if self.is_signed else f"log_step_sd({self.name})"

    def extend_to(self, end: float) -> "Knots":
        """Return the knots, with as many more as it takes to reach the time `end`."""
        return self._replace(size=max(math.ceil((end - self.start) / self.every - 1e-9) + 1, self.size))

    def link(self, values: Vector) -> Vector:
        """Apply the link function: the logarithm, or the identity if the parameter is signed."""
        return values if self.is_signed else np.log(values)

    def inverse_link(self, levels: Vector) -> Vector:
        """Apply the inverse of the link function."""
        return levels if self.is_signed else np.exp(levels)

    def schedule(self, outline: Outline, values: Vector) -> Schedule:
        """Return the schedule that follows the interpolated line in steps, of a day as a rule.

        `values` has the knots as its last axis, perhaps after one of members.
        """
        if outline.discrete:
            pieces = max(round(self.every / outline.step), 1)
        elif self.every in range(4, 32):
            pieces = int(self.every)
        else:
            pieces = 7 if self.every > 4 else 4
        # A step takes the line's value at its midpoint, or in a discrete model at its start.
        middle = 0.0 if outline.discrete else 0.5
        fractions = (np.arange(pieces) + middle) / pieces
        levels = self.link(values)
        between = levels[..., :-1, None] + np.diff(levels)[..., None] * fractions
        rows = np.concatenate([between.reshape(*values.shape[:-1], -1), levels[..., -1:]], axis=-1)
        times = self.start + self.every * np.arange(rows.shape[-1]) / pieces
        return Schedule([self.name], times, self.inverse_link(rows)[..., None])

    def continue_walk(self, values: Vector, step_sd: Vector, size: int, bounds: Any, seed: int) -> Vector:
        """Return `values`, of shape (draws, knots), continued by the random walk to `size` knots.

        The walk is reflected at the parameter's `bounds`. The first new knots do not depend on how many there
        are.
        """
        low, high = self._bounds_on_link_scale(bounds)
        levels = [self.link(values[:, -1])]
        generator = np.random.default_rng([seed, 1])
        for _ in range(size - self.size):
            level = levels[-1] + step_sd * generator.normal(size=len(values))
            level = np.where(level > high, 2 * high - level, np.where(level < low, 2 * low - level, level))
            levels.append(np.clip(level, low, high))
        return np.column_stack([values, *map(self.inverse_link, levels[1:])])

    @np.errstate(divide="ignore")
    def _bounds_on_link_scale(self, bounds: Any) -> Vector:
        """Return the lower and upper bounds on the walk's scale, as finite numbers."""
        ends = np.array(bounds or [-np.inf, np.inf], dtype=float)
        return np.clip(self.link(ends if self.is_signed else np.maximum(ends, 0.0)), -1e300, 1e300)


def knot_in(title: str) -> tuple[str, float] | None:
    """Return the name and the time if this is the title of a knot, and otherwise None."""
    match = _KNOT.fullmatch(title)
    if not match:
        return None
    try:
        return match[1], float(match[2])
    except ValueError:
        return None


def is_step_title(title: str) -> bool:
    """Return whether this is the title of the walk's standard deviation."""
    return bool(_STEP.fullmatch(title))
