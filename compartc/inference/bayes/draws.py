"""Draws from a posterior, however they were made, and what follows from them: R0, Rt and bands."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from compartc.analysis.summaries.ensembles import SummariesJob
from compartc.analysis.time_dependence import is_of_schedule
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.fitting.prediction import FittedValues
from compartc.inference.observations.observed_data import with_formulas
from compartc.inference.observations.version_notes import data_fields
from compartc.language import expressions as ex
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.layers.draws import Draws
from compartc.simulate.layers.layer import Level, Origin
from compartc.simulate.options import RunOptions
from compartc.simulate.schedules import acting_times
from compartc.simulate.tasks import Outcomes, Task
from compartc.simulate.trajectory import Vector, time_columns
from compartc.spelling import split_element
from compartc.tables.parameters import provenance_columns
from compartc.tables.writer import free_title

ENDS = (0.025, 0.975)
# How many draws R0 and Rt are worked out for: without strata, and with them, where each takes milliseconds.
_MOST_FOR_R0, _MOST_FOR_R0_IN_STRATA = 100_000, 500
_MOST_FOR_RT, _MOST_FOR_RT_IN_STRATA = 1000, 100


class PosteriorDraws:
    """Draws from a posterior, by Markov chains or from the normal approximation.

    `values` has a row for each draw, and a column for each of `names`. `best` are the values at the mode, or
    for a stochastic model the medians. `prediction` has the fitted values of `series`.
    """

    def __init__(
        self,
        problem: InferenceProblem,
        space: ParameterSpace,
        values: Vector,
        best: Vector,
        prediction: FittedValues,
    ) -> None:
        self.problem, self.space, self.values, self.best = problem, space, values, best
        self.outline, self.knots = problem.outline, space.knots
        self.prediction, self.series = prediction, list(prediction.series)
        self.names = self.space.names + ([self.knots.step_title] if self.knots else [])
        self._r0_warnings: list[Diagnostic] = []

    @property
    def unknowns(self) -> Vector:
        """Return the draws without the column of the steps' sd, which no run needs."""
        return self.values[:, : len(self.space.names)]

    @cached_property
    def given(self) -> dict[str, float]:
        """Return the values that were set, and not estimated."""
        estimated = {x.name for x in self.problem.beliefs}
        return {
            x: v
            for x, v in self.problem.fixed_values.json_fields({})["parameters"].items()
            if x not in estimated
        }

    def draws(self) -> Draws:
        """Return the draws with the given values, in the form that runs take."""
        columns = dict(zip(self.names, self.values.T, strict=True))
        columns |= {name: np.full(len(self.values), value) for name, value in self.given.items()}
        return Draws(columns, self.knots, Origin("the posterior", Level.DRAWS, self.problem.options.scenario))

    def made_under(self, rows: int, held: Collection[str] = ()) -> dict[str, Any]:
        """Return constant columns that record the scenario and the schedules of the inference.

        `held` are the given schedules that the table has columns for already.
        """
        scheduled = [x.columns[0] for x in self.problem.schedules if x.columns[0] not in held]
        made = provenance_columns(self.problem.options.scenario, scheduled)
        return {title: np.full(rows, cell) for title, cell in made.items()}

    @cached_property
    def _times(self) -> Vector:
        """Return when the varying parameter changes, as far as the data go, and when a given schedule
        does.
        """
        assert self.knots
        changes = self.knots.schedule(self.outline, self.best[self.space.fixed :]).times
        given = (np.maximum(x.times, self.outline.start) for x in self.problem.schedules)
        times = np.concatenate([changes[changes <= max(x.t[-1] for x in self.series)], *given])
        return acting_times(self.outline, times)

    @cached_property
    def r0(self) -> Vector | None:
        """Return R0 at the start for each draw, or for the first ones if there are many.

        It is None if the model has no R0, or if that of any draw is not finite.
        """
        values = self.unknowns[: _MOST_FOR_R0_IN_STRATA if self.outline.axes else _MOST_FOR_R0]
        try:
            job = SummariesJob(self.problem.runner, ["R0"], RunOptions())
            if not np.isfinite(job(Task(0, 1, self.space.for_members(self.best[None]))).columns["R0"][0]):
                return None
        except CompartcError:  # the spec's own `R0` is no constant
            return None
        batch = job(Task(0, len(values), self.space.for_members(values)))
        outcomes = Outcomes()
        outcomes.add(batch)
        # Knots are a schedule too, but there R0 is shown as that of the start, beside the curve of Rt.
        self._r0_warnings += [
            _of_r0(x)
            for x in outcomes.warnings(_draw_label, "draws")
            if not (self.knots and is_of_schedule(x))
        ]
        return batch.columns["R0"] if np.isfinite(batch.columns["R0"]).all() else None

    def curve(self, centre: Vector | None = None) -> dict[str, Any]:
        """Return the columns of a schedule of the varying parameter, with Rt and their 95% bands.

        The middle curves are the medians of the draws, or else those of `centre`, the values at the mode.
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
        rt = self._rt
        if rt is not None:
            title = free_title("Rt", self.outline.parameters)
            curves[title] = rt[1:]
            middles[title] = np.median(rt[1:], axis=0) if centre is None else rt[0]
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
        """Return Rt at `_times`, with a row for the mode and one for each of the first draws; or None."""
        assert self.knots
        most = _MOST_FOR_RT_IN_STRATA if self.outline.axes else _MOST_FOR_RT
        values = np.vstack([self.best, self.unknowns[:most]])
        times, outcomes = self._times, Outcomes()
        try:
            runner = with_formulas(self.problem.runner, [(ex.Summary((), "Rt"), ())])
            job = RowsJob(runner, self.problem.options._replace(times=times))
            batch = job(Task(0, len(values), self.space.for_members(values)))
            (numbers,) = job.outputs(batch).values()
        except CompartcError as failure:
            cause = failure.diagnostics[0]
            self._r0_warnings.append(
                Diagnostic("W601", f"there is no Rt: {cause.message}", cause.hint, cause.place)
            )
            return None
        outcomes.add(batch)
        self._r0_warnings += outcomes.caveats(_draw_label, "draws")
        return numbers

    def data_fields(self) -> dict[str, Any]:
        """Return the entries of a result's JSON that say which data were used."""
        return {
            **data_fields(self.series),
            "observations": self.prediction.size,
        }

    def _fit_warnings(
        self, of_method: list[Diagnostic], of_chance: Sequence[Diagnostic] = ()
    ) -> list[Diagnostic]:
        """Return the warnings about the data and the fit, and those of R0 and Rt if these have been read."""
        warnings = [*self.problem.warnings, *of_method, *dict.fromkeys(self.prediction.running_totals())]
        return [*warnings, *self.prediction.misfits(), *of_chance, *once_each(self._r0_warnings)]


def _of_r0(warning: Diagnostic) -> Diagnostic:
    """Return a warning of R0 so that it cannot be read as one of the whole posterior."""
    if warning.code != "W318":
        return warning
    message = "R0 is that of the model with the noise at its mean; all else here has the noise"
    return Diagnostic(warning.code, message, "noise can move a threshold")


def _draw_label(member: int) -> str:
    return f"draw {member + 1}"
