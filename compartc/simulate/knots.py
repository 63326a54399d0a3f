"""A parameter that varies over time from knot to knot, and how it goes on after the last."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

_KNOT = re.compile(r"(.+)\(t=([-+.\de]+)\)")
_OF_WALK = re.compile(r"(?:log_step_sd|step_sd|persistence|long_run)\((.+)\)")

# The degrees of freedom of the innovations, and the scale at which their standard deviation is 1.
FREEDOM = 4.0
UNIT_SCALE = math.sqrt((FREEDOM - 2) / FREEDOM)
# The exponential of Student's t has no mean, so future innovations of a logarithm are cut off here.
_LARGEST_INNOVATION = math.log(20.0)


class Knots(NamedTuple):
    """The `size` evenly spaced times at which a varying parameter has a value of its own.

    Between two, its logarithm is interpolated linearly; or the parameter itself, if it `is_signed`.
    On that scale a walk that `reverts` is an autoregression with Student's t innovations. Otherwise it is a
    normal random walk, as in a table of draws that has no columns for the level and the persistence.
    """

    name: str
    start: float
    every: float
    size: int
    is_signed: bool = False
    reverts: bool = True

    @property
    def times(self) -> Vector:
        return self.start + self.every * np.arange(self.size)

    @property
    def titles(self) -> list[str]:
        """Return the titles of the knots' columns in a table of draws."""
        return [f"{self.name}(t={t:.15g})" for t in self.times]

    @property
    def step_title(self) -> str:
        """Return the title of the column for the standard deviation of the innovations."""
        return f"step_sd({self.name})" if self.is_signed else f"log_step_sd({self.name})"

    @property
    def level_title(self) -> str:
        """Return the title of the column for the value that the parameter reverts to."""
        return f"long_run({self.name})"

    @property
    def persistence_title(self) -> str:
        """Return the title of the column for the share of a deviation that is left a knot later."""
        return f"persistence({self.name})"

    @property
    def walk_titles(self) -> list[str]:
        """Return the titles of the columns that say how the walk goes on."""
        if not self.reverts:
            return [self.step_title]
        return [self.level_title, self.persistence_title, self.step_title]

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

    def continue_walk(
        self, draws: Mapping[str, Vector], size: int, bounds: Any, seed: int, stream: int
    ) -> Vector:
        """Return the values at `size` knots, of shape (draws, size): those of `draws`, and then random ones.

        The walk is reflected at the parameter's `bounds`. The first new knots do not depend on how many there
        are. Each varying parameter of a model needs a `stream` of its own.
        """
        low, high = self._bounds_on_link_scale(bounds)
        columns, step_sd = [draws[title] for title in self.titles], draws[self.step_title]
        knot = self.link(columns[-1])
        generator = np.random.default_rng([seed, 1, stream])
        largest = np.inf if self.is_signed else _LARGEST_INNOVATION
        for _ in range(size - self.size):
            if self.reverts:
                level = self.link(draws[self.level_title])
                innovation = step_sd * UNIT_SCALE * generator.standard_t(FREEDOM, len(knot))
                knot = level + draws[self.persistence_title] * (knot - level)
                knot = knot + np.clip(innovation, -largest, largest)
            else:
                knot = knot + step_sd * generator.normal(size=len(knot))
            knot = np.where(knot > high, 2 * high - knot, np.where(knot < low, 2 * low - knot, knot))
            knot = np.clip(knot, low, high)
            columns.append(self.inverse_link(knot))
        return np.column_stack(columns)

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


def walk_in(title: str) -> str | None:
    """Return the varying parameter's name if this is one of its `walk_titles`, and otherwise None."""
    match = _OF_WALK.fullmatch(title)
    return match[1] if match else None
