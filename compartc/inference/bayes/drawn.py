"""Likely values of the unknowns, however they were drawn, and what follows from them."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from compartc.analysis.members import SummariesJob
from compartc.analysis.numeric.scheduled import is_of_schedule
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.inference.bayes.modes import Modes
from compartc.inference.bayes.problem import Problem
from compartc.inference.fitting.prediction import Prediction, draw_count
from compartc.inference.observations.comparison import with_formulas
from compartc.language import expressions as ex
from compartc.simulate.batches import Outcomes, Task
from compartc.simulate.draws import Draws
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import Options
from compartc.simulate.schedules import acting_times
from compartc.simulate.trajectory import Vector, time_columns
from compartc.spelling import split_element
from compartc.tables.parameters import Origin, conditions_of
from compartc.tables.writer import free_title

ENDS = (0.025, 0.975)
# How many draws R0 and Rt are worked out for: without strata, and with them, where each takes milliseconds.
_MOST_FOR_R0, _MOST_FOR_RT = (100_000, 500), (1000, 100)


class Drawn:
    """`values` has a row for each draw, and a column for each of `names`. `best` are those at the mode."""

    def __init__(self, problem: Problem, modes: Modes, values: Vector) -> None:
        self.problem, self.modes, self.values = problem, modes, values
        self.outline = problem.outline
        self.likelihood = modes.density.likelihood
        self.space = modes.density.space
        self.knots, self.best = self.space.knots, self.space.values(modes.found[0].point)
        self.names = self.space.names + ([self.knots.step_title] if self.knots else [])
        self._doubts: list[Diagnostic] = []

    @property
    def unknowns(self) -> Vector:
        """The draws without the size of the steps, which no run needs."""
        return self.values[:, : len(self.space.names)]

    @cached_property
    def given(self) -> dict[str, float]:
        """The values that were set, and not estimated."""
        estimated = {x.name for x in self.problem.beliefs}
        return {x: v for x, v in self.problem.basis.heading({})["parameters"].items() if x not in estimated}

    def draws(self) -> Draws:
        columns = dict(zip(self.names, self.values.T, strict=True))
        columns |= {name: np.full(len(self.values), value) for name, value in self.given.items()}
        return Draws(columns, self.knots, Origin("the posterior", True, self.problem.options.scenario))

    def made_under(self, rows: int, held: Collection[str] = ()) -> dict[str, Any]:
        """`held` are the given schedules that the table has columns for."""
        scheduled = [x.columns[0] for x in self.problem.schedules if x.columns[0] not in held]
        made = conditions_of(self.problem.options.scenario, scheduled)
        return {title: np.full(rows, cell) for title, cell in made.items()}

    @cached_property
    def _times(self) -> Vector:
        """Where the varying parameter changes, as far as the data go; and where a given schedule does."""
        assert self.knots
        own = self.knots.schedule(self.outline, self.best[self.space.fixed :]).times
        given = (np.maximum(x.times, self.outline.start) for x in self.problem.schedules)
        times = np.concatenate([own[own <= max(x.t[-1] for x in self.likelihood.series)], *given])
        return acting_times(self.outline, times)

    @cached_property
    def prediction(self) -> Prediction:
        some = self.unknowns[: draw_count(self.likelihood)]
        return Prediction(self.likelihood, self.outline, self.best, some.copy, self.problem.seed)

    @cached_property
    def r0(self) -> Vector | None:
        """At the start, for the first draws or all. None if the model has none."""
        values = self.unknowns[: _MOST_FOR_R0[bool(self.outline.axes)]]
        try:
            job = SummariesJob(self.problem.runner, ["R0"], Options())
            if not np.isfinite(job(Task(0, 1, self.space.for_members(self.best[None]))).columns["R0"][0]):
                return None
        except CompartcError:  # the spec's own `R0` is no constant
            return None
        batch, outcomes = job(Task(0, len(values), self.space.for_members(values))), Outcomes()
        outcomes.add(batch)
        # Knots are a schedule too, but there R0 is shown as that of the start, beside the curve of Rt.
        self._doubts += [
            x for x in outcomes.warnings(_draw, "draws") if not (self.knots and is_of_schedule(x))
        ]
        return batch.columns["R0"] if np.isfinite(batch.columns["R0"]).all() else None

    def curve(self, centre: Vector | None = None) -> dict[str, Any]:
        """A schedule of the varying parameter, with Rt and their bands.

        It follows `centre`, or the medians.
        """
        assert self.knots
        fixed, name = self.space.fixed, self.knots.name
        schedule = self.knots.schedule(self.outline, self.unknowns[:, fixed:])
        t, count = self._times, len(self._times)
        inside = t + 1e-9 * self.knots.every
        curves = {name: schedule.at(inside)[..., 0]}
        middles = {name: np.median(curves[name], axis=0)}
        if centre is not None:
            middles[name] = self.knots.schedule(self.outline, centre[fixed:]).at(inside)[:, 0]
        if (numbers := self._rt) is not None:
            title = free_title("Rt", self.outline.parameters)
            curves[title], middles[title] = numbers[1:], np.median(numbers[1:], axis=0)
            middles[title] = middles[title] if centre is None else numbers[0]
        columns = time_columns(self.outline, t)
        for title, curve in curves.items():
            low, high = np.quantile(curve, ENDS, axis=0)
            columns |= {title: middles[title], f"{title}_low": low, f"{title}_high": high}
        constants = np.median(self.unknowns, axis=0) if centre is None else centre
        values = self.given | dict(zip(self.names[:fixed], constants.tolist(), strict=False))
        # This table lies on top of its scenario, so it cannot hold what that acts on.
        scenario = self.problem.options.scenario
        acted_on = self.outline.reaches[scenario].sets if scenario else ()
        given = {
            x.columns[0]: x.at(inside)[:, 0]
            for x in self.problem.schedules
            if split_element(x.columns[0])[0] not in acted_on
        }
        constant = {x: np.full(count, value) for x, value in values.items()}
        return columns | constant | given | self.made_under(count, given)

    @cached_property
    def _rt(self) -> Vector | None:
        """At the mode, and then for some draws; by time."""
        assert self.knots
        values = np.vstack([self.best, self.unknowns[: _MOST_FOR_RT[bool(self.outline.axes)]]])
        times, outcomes = self._times, Outcomes()
        try:
            runner = with_formulas(self.problem.runner, [(ex.Summary((), "Rt"), ())])
            job = RowsJob(runner, self.problem.options._replace(times=times))
            batch = job(Task(0, len(values), self.space.for_members(values)))
            (numbers,) = job.outputs(batch).values()
        except CompartcError as failure:
            found = failure.diagnostics[0]
            self._doubts.append(
                Diagnostic("W601", f"there is no Rt: {found.message}", found.hint, found.place)
            )
            return None
        outcomes.add(batch)
        self._doubts += outcomes.doubts(_draw, "draws")
        return numbers

    def warnings(self) -> list[Diagnostic]:
        """Of the data and the fit to them; and of R0 and Rt, if those have been read."""
        found = [*self.problem.warnings, *self.modes.warnings, *self.likelihood.doubts(self.best)]
        found += dict.fromkeys(self.prediction.running_totals())
        found += self.prediction.misfits()
        return found + once_each(self._doubts)


def _draw(member: int) -> str:
    return f"draw {member + 1}"
