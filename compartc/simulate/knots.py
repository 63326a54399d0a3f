"""A parameter that varies smoothly: a random walk from knot to knot, on a scale that has no bounds."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

_KNOT, _STEP = re.compile(r"(.+)\(t=([-+.\de]+)\)"), re.compile(r"(?:log_)?step_sd\((.+)\)")


class Knots(NamedTuple):
    """Between two, the logarithm of the parameter moves in a line; or the parameter, if it `is_signed`."""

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
        """Of their columns in a table of draws."""
        return [f"{self.name}(t={t:.15g})" for t in self.times]

    @property
    def step_title(self) -> str:
        """That of the walk's standard deviation from one knot to the next."""
        return f"{'log_' * (not self.is_signed)}step_sd({self.name})"

    def reaching(self, end: float) -> "Knots":
        return self._replace(size=max(math.ceil((end - self.start) / self.every - 1e-9) + 1, self.size))

    def linked(self, values: Vector) -> Vector:
        return values if self.is_signed else np.log(values)

    def unlinked(self, levels: Vector) -> Vector:
        return levels if self.is_signed else np.exp(levels)

    def schedule(self, outline: Outline, values: Vector) -> Schedule:
        """From the values at the knots, by member. The line is followed in steps, of a day as a rule."""
        if outline.discrete:
            parts, middle = max(round(self.every / outline.step), 1), 0.0
        else:
            parts, middle = int(self.every) if self.every in range(4, 32) else 7 if self.every > 4 else 4, 0.5
        shares, levels = (np.arange(parts) + middle) / parts, self.linked(values)
        between = levels[..., :-1, None] + np.diff(levels)[..., None] * shares
        rows = np.concatenate([between.reshape(*values.shape[:-1], -1), levels[..., -1:]], axis=-1)
        times = self.start + self.every * np.arange(rows.shape[-1]) / parts
        return Schedule([self.name], times, self.unlinked(rows)[..., None])

    def walked_on(self, values: Vector, step_sd: Vector, size: int, bounds: Any, seed: int) -> Vector:
        """With further knots. The first of them do not depend on how many there are."""
        low, high = self._linked_bounds(bounds)
        levels, generator = [self.linked(values[:, -1])], np.random.default_rng([seed, 1])
        for _ in range(size - self.size):
            level = levels[-1] + step_sd * generator.normal(size=len(values))
            level = np.where(level > high, 2 * high - level, np.where(level < low, 2 * low - level, level))
            levels.append(np.clip(level, low, high))
        return np.column_stack([values, *map(self.unlinked, levels[1:])])

    @np.errstate(divide="ignore")
    def _linked_bounds(self, bounds: Any) -> Vector:
        ends = np.array(bounds or [-np.inf, np.inf], dtype=float)
        return np.clip(self.linked(ends if self.is_signed else np.maximum(ends, 0.0)), -1e300, 1e300)


def knot_in(title: str) -> tuple[str, float] | None:
    """The name and the time, if this is the title of a knot."""
    try:
        return (found[1], float(found[2])) if (found := _KNOT.fullmatch(title)) else None
    except ValueError:
        return None


def is_step_title(title: str) -> bool:
    return bool(_STEP.fullmatch(title))
