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
from compartc.inference.bayes.threshold import rt_job
from compartc.inference.fitting.prediction import FittedValues
from compartc.inference.observations.version_notes import data_fields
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
        self.names = space.names + [y for x in self.knots for y in (x.persistence_title, x.step_title)]
        self._r0_warnings: list[Diagnostic] = []

    @property
    def unknowns(self) -> Vector:
        """Return the draws without the walks' persistence and sd, which no run needs."""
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

    def continued_to(self, end: float) -> tuple[ParameterSpace, Vector]:
        """Return the space whose knots reach the time `end`, and `unknowns` with the walks continued."""
        space, draws = self.space, dict(zip(self.names, self.values.T, strict=True))
        longer = tuple(x.extend_to(end) for x in self.knots)
        parts = [self.values[:, : space.fixed]]
        for k, (knots, prior) in enumerate(zip(self.knots, space.beliefs[space.fixed :], strict=True)):
            walk = knots.continue_walk(draws, longer[k].size, (prior.low, prior.high), self.problem.seed, k)
            parts += [walk, draws[knots.level_title]]
        return space.with_knots(longer), np.column_stack(parts)

    def _changes(self, end: float) -> Vector:
        """Return when the varying parameters change up to the time `end`, and when a given schedule does."""
        knots = self.knots[0].extend_to(end)
        changes = knots.schedule(self.outline, np.ones(knots.size)).times
        given = (np.maximum(x.times, self.outline.start) for x in self.problem.schedules)
        return acting_times(self.outline, np.concatenate([changes[changes <= end], *given]))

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
        """Return the columns of a schedule of the varying parameters, with Rt and their 95% bands.

        The middle curves are the medians of the draws, or else those of `centre`, the values at the mode.
        """
        t = self._changes(max(x.t[-1] for x in self.series))
        columns = self._bands(self.space, self.unknowns, t, centre)
        fixed, count, inside = self.space.fixed, len(t), t + 1e-9 * self.knots[0].every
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

    def curve_ahead(self, origin: float, end: float) -> dict[str, Any]:
        """Return the varying parameters and Rt from `origin` to `end`, with their 95% bands."""
        changes, margin = self._changes(end), 1e-9 * self.knots[0].every
        between = changes[(origin + margin < changes) & (changes < end - margin)]
        t = acting_times(self.outline, np.concatenate([[origin, end], between]))
        return self._bands(*self.continued_to(t[-1] + 2 * margin + self.knots[0].every), t, None)

    def _bands(
        self, space: ParameterSpace, draws: Vector, t: Vector, centre: Vector | None
    ) -> dict[str, Any]:
        """Return the times `t`, with the middle and the 95% band of each varying parameter and Rt."""
        first = 0 if centre is None else 1
        values = draws if centre is None else np.vstack([centre, draws])
        curves = {
            knots.name: knots.schedule(self.outline, values[:, at]).at(t + 1e-9 * knots.every)[..., 0]
            for knots, at in zip(space.knots, space.knot_columns, strict=True)
        }
        most = _MOST_FOR_RT_IN_STRATA if self.outline.axes else _MOST_FOR_RT
        rt = self._rt(space, values[: first + most], t)
        if rt is not None:
            curves[free_title("Rt", self.outline.parameters)] = rt
        columns = time_columns(self.outline, t)
        for title, curve in curves.items():
            low, median, high = np.quantile(curve[first:], (ENDS[0], 0.5, ENDS[1]), axis=0)
            columns |= {title: curve[0] if first else median, f"{title}_low": low, f"{title}_high": high}
        return columns

    def _rt(self, space: ParameterSpace, values: Vector, times: Vector) -> Vector | None:
        """Return Rt at these times for each row of values, or None if the model has none."""
        outcomes = Outcomes()
        try:
            job = rt_job(self.problem.runner, self.problem.options, times)
            batch = job(Task(0, len(values), space.for_members(values)))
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
