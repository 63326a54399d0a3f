"""The likelihood of data, with its slope and curvature, at many points in one ensemble."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.inference.observations.families import FAMILIES, Family
from compartc.inference.observations.row_plan import Arguments, RowPlan
from compartc.inference.observations.series import SQUARES, Series
from compartc.runtime.core.memory import LANES
from compartc.simulate.batches import FAILED, Task
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import Options
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

# The step of central differences, in coordinates. Members that step together differ smoothly.
NUDGE = 1e-5
_MOST_HELD = 4_000_000


class Coordinates(Protocol):
    """Those in which unknowns are searched for. Each takes a row for each member."""

    def values(self, coordinates: Any) -> Vector: ...

    def for_members(self, values: Vector) -> Values: ...


U = TypeVar("U", bound=Coordinates)


class Shape(NamedTuple):
    """Of a function at several points. `curvature` is positive, as Fisher's information is."""

    height: Vector
    slope: Vector
    curvature: Vector


def stencil(points: Vector) -> Vector:
    """Each point, then nudged up along each axis, then down."""
    unit = NUDGE * np.eye(points.shape[1])
    return (points[:, None] + np.concatenate([0 * unit[:1], unit, -unit])).reshape(-1, len(unit))


def slopes(values: Vector) -> Vector:
    """From the values on stencils, which run along the second axis."""
    count = values.shape[1] // 2
    return (values[:, 1 : 1 + count] - values[:, 1 + count :]) / (2 * NUDGE)


class Likelihood(Generic[U]):
    """Least squares is a normal likelihood with one standard deviation, at its best value for each point."""

    def __init__(
        self, runner: Runner, options: Options, unknowns: U, series: Sequence[Series], is_squares: bool
    ) -> None:
        self.unknowns, self.series, self.is_squares = unknowns, series, is_squares
        self.size = sum(len(item.t) for item in series)
        self._plan = RowPlan(series)
        self.job = RowsJob(runner, options._replace(times=self._plan.times))
        self._most_members = max(_MOST_HELD // (self.job.width + len(self._plan.picks)) // LANES, 1) * LANES
        self.failure: Diagnostic | None = None

    def copy(self, unknowns: U | None = None, job: RowsJob | None = None) -> "Likelihood[U]":
        other = copy.copy(self)
        other.unknowns, other.job = unknowns or self.unknowns, job or self.job
        return other

    def at_times(self, times: Sequence[Vector]) -> "Likelihood[U]":
        """For the model's values at other times than the data's."""
        series = [dataclasses.replace(item, t=t) for item, t in zip(self.series, times, strict=True)]
        return self.of(series, self.unknowns)

    def of(self, series: Sequence[Series], unknowns: U) -> "Likelihood[U]":
        return Likelihood(self.job.runner, self.job.options, unknowns, series, self.is_squares)

    def family(self, series: Series) -> Family:
        return FAMILIES["normal" if self.is_squares else series.family]

    def _formulas(self, values: Vector) -> Arguments:
        batch = self.job(Task(0, len(values), self.unknowns.for_members(values)))
        self.failure = batch.faults[FAILED][1] if FAILED in batch.faults else self.failure
        return self._plan.arguments(self.job, batch)

    def heading(self) -> dict[str, Any]:
        return {"series": {item.name: item.header for item in self.series}, "observations": self.size}

    def refusal(self) -> CompartcError:
        """For a search that found no value of it."""
        hint = (
            "each `sd` and `k` must be positive, and each `p` between 0 and "
            "1; check the ranges and the first guesses"
        )
        found = Diagnostic("E601", "no start has a finite likelihood", hint)
        return CompartcError(*filter(None, [self.failure]), found)

    def doubts(self, values: Vector) -> list[Diagnostic]:
        """The warnings of the run at these values."""
        batch = self.job(Task(0, 1, self.unknowns.for_members(values[None])))
        self.job.outputs(batch, self._plan.picks)
        return batch.warnings()

    def formulas(self, values: Vector) -> Arguments:
        """The arguments of the spec's own distributions; for least squares, the mean alone."""
        most = self._most_members
        parts = [self._formulas(values[first : first + most]) for first in range(0, len(values), most)]
        found = parts[0]
        if len(parts) > 1:
            found = [tuple(map(np.concatenate, zip(*each, strict=True))) for each in zip(*parts, strict=True)]
        pairs = zip(self.series, found, strict=True)
        if not self.is_squares:
            return [FAMILIES[item.family].sound(*arguments) for item, arguments in pairs]
        return [x if item.family == SQUARES else (FAMILIES[item.family].centre(*x),) for item, x in pairs]

    def arguments(self, values: Vector, group: int = 1) -> Arguments:
        """For least squares, each `group` of members shares the standard deviation of its first."""
        found = self.formulas(values)
        if not self.is_squares:
            return found
        squares = sum(
            ((item.values - mean) ** 2).sum(axis=1) for item, (mean,) in zip(self.series, found, strict=True)
        )
        sd = np.repeat(np.sqrt(np.maximum(squares, 1e-200)[::group] / self.size), group)[:, None]
        return [(mean, np.broadcast_to(sd, mean.shape)) for (mean,) in found]

    def _total(self, arguments: Arguments) -> Vector:
        pairs = zip(self.series, arguments, strict=True)
        return np.sum(
            [self.family(item).log_density(item.values, *x).sum(axis=1) for item, x in pairs], axis=0
        )

    @np.errstate(all="ignore")
    def heights(self, values: Vector) -> Vector:
        """The log-likelihood of each row of values. Where a run fails, it is minus infinity."""
        parts = np.split(values, range(self._most_members, len(values), self._most_members))
        heights = np.concatenate([self._total(self.arguments(part)) for part in parts])
        return np.where(np.isfinite(heights), heights, -np.inf)

    @np.errstate(all="ignore")
    def shape(self, points: Vector) -> Shape:
        count, group = len(points), 2 * points.shape[1] + 1
        arguments = self.arguments(self.unknowns.values(stencil(points)), group)
        heights = self._total(arguments).reshape(count, group)
        curvature = np.zeros((count, group // 2, group // 2))
        for item, found in zip(self.series, arguments, strict=True):
            for quantity, weight in self.family(item).information(*found):
                change = slopes(quantity.reshape(count, group, -1))
                curvature += (change * weight[::group, None]) @ change.transpose(0, 2, 1)
        is_sound = np.isfinite(heights).all(axis=1) & np.isfinite(curvature).all(axis=(1, 2))
        heights[~is_sound], curvature[~is_sound] = 0.0, 0.0
        return Shape(np.where(is_sound, heights[:, 0], -np.inf), slopes(heights), curvature)
