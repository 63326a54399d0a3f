"""Direct single shooting: the search of last resort, where collocation fails.

A fixed mesh cannot follow a state that collapses in an instant, at a time that depends on the controls. Here
each trial is a run with its own steps, so the schedule can only get better. But slopes are finite
differences, so there can be few values to find, and the end point is not checked to be an optimum.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from compartc.diagnostics import CompartcError
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.optimize.control.runs import ScheduleRun, ScheduleRunner
from compartc.simulate.trajectory import Vector

_MOST_PIECES = 16
_MOST_VALUES = 48
_ROUNDS = 4
_ITERATIONS = 25
# Runs, and runs times states. Work is counted, so that a busy machine gives the same answer.
_MOST_RUNS, _MOST_WORK = 2_500, 60_000
# As shares of a control's range.
_DIFFERENCE_STEP, _UNCHANGED = 1e-3, 1e-2


class _OutOfRuns(Exception):
    """The allowance of runs is spent, or SLSQP has proposed values that are not finite."""


class Shooting:
    """Improves a schedule by SLSQP on whole runs. `best` is the best run so far, by `rank`.

    `scaled` gives what to minimise and then what must not be positive, each in its typical size.
    """

    def __init__(
        self,
        runs: ScheduleRunner,
        first: ScheduleRun,
        scaled: Callable[[ScheduleRun], Vector],
        rank: Callable[[ScheduleRun], Any],
    ) -> None:
        self.best, self._runs, self._scaled, self._rank = first, runs, scaled, rank
        self._low, self._high = runs.problem.low, runs.problem.high
        self._runs_left = min(_MOST_RUNS, _MOST_WORK // max(len(runs.dynamics.states), 1))

    def improve(self, starts: Vector) -> ScheduleRun:
        """Return the best run of schedules that change only at some of these times.

        The first round has even pieces. Each further one halves those beside which a control changes.
        """
        count = min(len(starts), _MOST_PIECES, _MOST_VALUES // len(self._low))
        chosen = np.unique(np.linspace(0, len(starts), count, endpoint=False).astype(int))
        is_free = np.ones((len(chosen), len(self._low)), dtype=bool)
        with contextlib.suppress(_OutOfRuns, CompartcError):
            for _ in range(_ROUNDS):
                if not 0 < is_free.sum() <= 2 * _MOST_VALUES:
                    break
                self._descend(starts[chosen], is_free)
                is_beside = self._beside_changes(starts[chosen]).any(axis=1)
                middles = (chosen + np.append(chosen[1:], len(starts))) // 2
                chosen = np.union1d(chosen, middles[is_beside])
                is_free = self._beside_changes(starts[chosen])
        return self.best

    def _shares_at(self, times: Vector) -> Vector:
        """Return how far along its range each control of the best schedule is, by time."""
        width = self._high - self._low
        return (self.best.schedule.at(times) - self._low) / np.where(width > 0, width, 1.0)

    def _beside_changes(self, times: Vector) -> Any:
        """Return, by piece and control, whether the value differs from a neighbour's or is off its bounds.

        The first and the last piece count too, since a brief switch often hides there.
        """
        shares = self._shares_at(times)
        changes = np.pad(np.abs(np.diff(shares, axis=0)) > _UNCHANGED, ((1, 1), (0, 0)), constant_values=True)
        return changes[:-1] | changes[1:] | (np.abs(shares - 0.5) < 0.5 - _UNCHANGED)

    def _descend(self, times: Vector, is_free: Any) -> None:
        """Run SLSQP on the free values, from the best schedule."""
        shares = self._shares_at(times)
        known: dict[bytes, Vector] = {}

        def values(x: Vector) -> Vector:
            key = x.tobytes()
            if key not in known:
                shares[is_free] = x.clip(0, 1)
                # So that the slope in each value does not shrink with its piece.
                known[key] = len(times) * self._scaled(self._run(times, shares))
            return known[key]

        def slopes(x: Vector) -> Vector:
            nudges = np.where(x < 0.5, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
            return np.transpose([values(x + step) - values(x) for step in np.diag(nudges)]) / nudges

        first = shares[is_free]
        constraints = {"type": "ineq", "fun": lambda x: -values(x)[1:], "jac": lambda x: -slopes(x)[1:]}
        with ignoring_warnings():  # SciPy's remarks on bounds and undefined values
            optimize.minimize(
                lambda x: values(x)[0],
                first,
                method="SLSQP",
                jac=lambda x: slopes(x)[0].copy(),
                bounds=[(0, 1)] * len(first),
                constraints=[constraints] if len(values(first)) > 1 else (),
                options={"ftol": 1e-5, "maxiter": _ITERATIONS},
            )

    def _run(self, times: Vector, shares: Vector) -> ScheduleRun:
        if not self._runs_left or not np.isfinite(shares).all():
            raise _OutOfRuns
        self._runs_left -= 1
        values = self._low + shares * (self._high - self._low)
        outcome = self._runs(self.best.schedule._replace(times=times, values=values))
        self.best = min(self.best, outcome, key=self._rank)
        return outcome
