"""Runs of schedules by our own solver. Every number that is reported comes from here."""

import functools
from typing import NamedTuple

import numpy as np

from compartc.analysis.summaries.evaluator import measuring, unreached
from compartc.language import expressions as ex
from compartc.model.evaluate import Point, evaluate
from compartc.model.strata_expansion import without_indices
from compartc.model.summary_states import UNSET
from compartc.optimize.control.accounts import new_infections, terms_of
from compartc.optimize.control.dynamics import Dynamics
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.simulate.values import Values


class ScheduleRun(NamedTuple):
    """A schedule and its run. `sides`, of shape (constraints, 2), has each one's left and right value."""

    schedule: Schedule
    run: Trajectory
    summaries: dict[ex.Summary, float]
    objective: float
    sides: Vector


class ScheduleRunner:
    """Runs schedules of the controls, and measures the objective, constraints, infections and costs."""

    def __init__(self, dynamics: Dynamics) -> None:
        problem = dynamics.problem
        self.dynamics, self.problem = dynamics, problem
        graph = self._apply(self.constant(problem.low))[0].program.graph
        self.infections = new_infections(graph)
        self.terms = list(terms_of(graph, problem.objective))
        self._totals = {x: ex.Summary((tally,), "final") for x, tally in dynamics.running_totals().items()}
        further = filter(None, (self.infections, problem.cost and problem.cost[1]))
        self._summaries = graph.summaries(*problem.formulas, *self.terms, *further, *self._totals.values())
        self._written = functools.cache(functools.partial(without_indices, problem.graph))
        self._point = Point(
            dynamics.graph,
            problem.start,
            dict(zip(dynamics.drivers, dynamics.drivers_at(np.array([problem.start]))[:, 0], strict=True)),
        )

    def constant(self, values: Vector) -> Schedule:
        """Return the schedule that holds each control at its value throughout."""
        return Schedule(self.dynamics.controls, np.array([self.problem.start]), values[None])

    def _apply(self, schedule: Schedule) -> tuple[Runner, Values]:
        """Return the runner and the values that apply a schedule, without its repeated rows."""
        experiment, scenario = self.problem.experiment, self.problem.scenario
        is_new = np.append(True, np.diff(schedule.values, axis=0).any(axis=1))
        rows = schedule._replace(times=schedule.times[is_new], values=schedule.values[is_new])
        return experiment.stack.with_varied_schedule(rows).resolve(scenario)

    def __call__(self, schedule: Schedule, times: Vector | None = None) -> ScheduleRun:
        """Run a schedule. `times` are the rows to keep, and the last must be the problem's end."""
        runner, values = self._apply(schedule)
        problem = self.problem
        rows = np.array([problem.end]) if times is None else times
        run = measuring(runner, self._summaries).run(
            values, problem.experiment.options._replace(until=None, times=rows)
        )
        summaries = {x: float(column[-1]) for x, column in zip(self._summaries, run.outputs, strict=True)}
        for summary, value in summaries.items():
            if value == UNSET:
                raise unreached(summary)
        objective, *sides = (self.value(x, summaries) for x in problem.formulas)
        return ScheduleRun(schedule, run, summaries, objective, np.reshape(sides, (-1, 2)))

    def value(self, formula: ex.Expr, summaries: dict[ex.Summary, float]) -> float:
        """Return the value of a formula, given those of a run's summaries."""
        written = {self._written(x): summaries[x] for x in self.problem.graph.summaries(formula)}
        return evaluate(self._written(formula), self._point.values.__getitem__, written.__getitem__)

    def states(self, run: Trajectory) -> Vector:
        """Return the states of `Dynamics` in a run, as (rows, states)."""
        columns = run.curves(run.outline.compartments, strata=True)
        columns |= {name: run.outputs[self._summaries.index(x)] for name, x in self._totals.items()}
        return np.reshape([columns[name] for name in self.dynamics.states], (-1, len(run.t))).T
