"""The prior by which a varying transmission rate reverts to the threshold, at which nothing grows."""

from typing import NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.observations.observed_data import with_formulas
from compartc.language import expressions as ex
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.tasks import Task
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

# The prior standard deviation of the logarithm of Rt at the levels.
_SD = 0.1
# Rt must go with at least this power of the parameter, and with about the same at half and twice its value.
_LEAST_POWER, _POWER_TOLERANCE = 0.45, 0.1
_NUDGE = 1e-4


def rt_job(runner: Runner, options: RunOptions, times: Vector) -> RowsJob:
    """Return the job whose one output is Rt at these times. Raise CompartcError if the model has none."""
    return RowsJob(with_formulas(runner, [(ex.Summary((), "Rt"), ())]), options._replace(times=times))


class ThresholdPrior(NamedTuple):
    """The prior of the level of the varying parameter number `walk`, given the constants and other levels.

    With all at their levels, the logarithm of Rt in the initial state is normal around 0. That logarithm is
    taken as `intercept + slopes @ terms`, whose terms are the logarithms of the values, or those that may be
    negative themselves. This is exact where Rt is a product of powers.
    """

    space: ParameterSpace
    walk: int
    intercept: float
    slopes: Vector

    def standardised(self, points: Vector) -> Vector:
        """Return the logarithm of Rt at each row of coordinates, over its prior standard deviation."""
        return (self.intercept + _terms(self.space, points) @ self.slopes) / _SD

    def gradient(self, points: Vector) -> Vector:
        """Return the gradient of `standardised` at each row of coordinates."""
        above, below = (_terms(self.space, points + x) for x in (_NUDGE, -_NUDGE))
        return self.slopes * (above - below) / (2 * _NUDGE * _SD)


@np.errstate(all="ignore")
def _terms(space: ParameterSpace, points: Vector) -> Vector:
    values = space.values(points)
    return np.where(space.may_be_negative, values, np.log(values))


class InitialRt:
    """Rt in the initial state, with each varying parameter at its level, as a function of coordinates."""

    def __init__(self, runner: Runner, options: RunOptions, space: ParameterSpace) -> None:
        self._runner, self._options, self._space = runner, options, space
        self._columns = [*range(space.fixed), *(x.stop for x in space.knot_columns)]

    @np.errstate(all="ignore")
    def _logs(self, points: Vector) -> Vector:
        """Return the logarithm of Rt at each row, or NaN where the model has none."""
        space = self._space
        values = space.constant_in_time(space.values(points)[:, self._columns])
        try:
            job = rt_job(self._runner, self._options, np.array([self._runner.outline.start]))
            (rt,) = job.outputs(job(Task(0, len(values), space.for_members(values)))).values()
        except CompartcError:
            return np.full(len(points), np.nan)
        return np.log(rt[:, 0])

    @np.errstate(all="ignore")
    def threshold_prior(self, point: Vector) -> ThresholdPrior | None:
        """Return the prior of the first varying parameter that Rt is a power of, linearised at `point`.

        It is None if there is no such parameter whose range allows an Rt of 1. One stratum does not count.
        """
        space = self._space
        for walk, (knots, columns) in enumerate(zip(space.knots, space.knot_columns, strict=True)):
            if knots.is_signed or split_element(knots.name)[1]:
                continue
            level, top = columns.stop, space.box[1, columns.stop]
            points = np.tile(point, (3, 1))
            points[:, level] = min(point[level] + np.log(2), top - _NUDGE) - np.log([4, 2, 1])
            logs = self._logs(points)
            below, above = np.diff(logs) / np.log(2)
            is_power = abs(below) > _LEAST_POWER and abs(above / below - 1) < _POWER_TOLERANCE
            if is_power and space.box[0, level] < points[1, level] - logs[1] / below < top:
                return self.linearised(walk, point)
        return None

    @np.errstate(all="ignore")
    def linearised(self, walk: int, point: Vector) -> ThresholdPrior | None:
        """Return the prior of this walk's level, linearised at `point`; or None if Rt has no value there."""
        space, columns = self._space, self._columns
        nudges = np.where(point + _NUDGE < space.box[1], _NUDGE, -_NUDGE)
        points = np.vstack([point, point + np.diag(nudges)[columns]])
        logs, terms = self._logs(points), _terms(space, points)
        if not np.isfinite(logs).all():
            return None
        changes = (terms[1:] - terms[0])[:, columns].diagonal()
        slopes = np.zeros(len(point))
        slopes[columns] = np.where(np.abs(changes) > 1e-10, (logs[1:] - logs[0]) / changes, 0.0)
        return ThresholdPrior(space, walk, float(logs[0] - terms[0] @ slopes), slopes)
