"""What is to be inferred from which data: all that is settled before any search."""

import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, error
from compartc.diagnostics.options import option
from compartc.inference.bayes.priors import (
    TruncatedPrior,
    names_with_priors,
    truncated_priors,
    unused_prior_warnings,
)
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.filtering.options import FilterOptions, with_stochastic_method
from compartc.inference.filtering.particle_filter import ParticleFilter
from compartc.inference.fitting.fit import FitSettings
from compartc.inference.fitting.likelihood import Likelihood
from compartc.inference.fitting.unknowns import Unknowns, names_and_ranges, shared_despite_prior
from compartc.inference.kalman.choice import may_be_kalman, suits_kalman
from compartc.inference.kalman.filter import COARSE, KalmanFilter
from compartc.inference.observations.columns import DataSource
from compartc.inference.observations.observed_data import compare
from compartc.inference.observations.series import ObservedSeries
from compartc.inference.observations.weekdays import weekdays_to_estimate
from compartc.model.capabilities import Operation, require
from compartc.model.graph import Graph
from compartc.model.scheduling import why_constant
from compartc.simulate.arguments import to_number
from compartc.simulate.fixed_values import FixedValues
from compartc.simulate.knots import Knots
from compartc.simulate.layers.stack import Stack
from compartc.simulate.options import RunOptions, solver_settings
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values
from compartc.spelling import listed, split_element
from compartc.timegrid import is_on_grid
from compartc.uncertainty.ranges import Vary

_MOST_KNOTS, _USUAL_SPACING = 400, 7.0
# Chance limits a posterior to fewer digits than a run has.
_RTOL = 1e-7


class Estimands(NamedTuple):
    """What to estimate: constants, and perhaps parameters that vary, with knots `every` so far apart.

    Without `estimate`, the constants are the names that have priors.
    """

    estimate: Vary = None
    varying: str | Sequence[str] | None = None
    every: Any = None


class InferenceProblem:
    """The model, the data, the unknowns and their priors, checked and ready for a search.

    `readings` has the series for each way to take what the rows of the data mean. `spec` runs the spec as it
    is written, and `runner` runs it under the scenario and the given values.

    `filtering` is None if the model is taken as deterministic. Otherwise `options` and `likelihood` are those
    of the model without chance, which only guides the search. If a stochastic model `may_be_given` and has
    nothing to estimate, `beliefs` is empty, and there are no `unknowns`.
    """

    def __init__(
        self,
        stack: Stack,
        data: DataSource,
        estimands: Estimands,
        options: RunOptions,
        search: FitSettings,
        filtering: FilterOptions,
        may_be_given: bool = False,
    ) -> None:
        spec = stack.runner
        self.outline = spec.outline
        self.spec = spec
        self.starts, self.seed = search.starts_and_seed()
        plain_runner, plain_values = stack.resolve(options.scenario)
        self.filtering: FilterOptions | None = None
        self.uses_kalman = False
        if filtering.is_wanted(plain_runner.outline, options):
            self.uses_kalman = may_be_kalman(plain_runner, options, filtering)
            require(Operation.FILTER, plain_runner.outline.features)
            _refuse_with_filter(estimands, search)
            self.filtering = filtering.checked()
            self._filter_options = with_stochastic_method(plain_runner, plain_values, options, self.seed)
            solver_settings(plain_runner.outline, self._filter_options)
            options = RunOptions(options.scenario, backend=options.backend)
        else:
            filtering.refuse_unused()
            solver_settings(plain_runner.outline, options)
        self.options = options.for_many_runs()
        if options.rtol is None and not spec.outline.discrete:
            self.options = self.options._replace(rtol=_RTOL)
        self.fixed_values = FixedValues(plain_runner, options.scenario, plain_values)
        self.varying = _varying_names(plain_runner, estimands.varying)
        self._every = self._spacing(estimands.every)
        self._stack = stack
        self.runner, self._base = plain_runner, plain_values
        if self.varying:
            # A value that is set for a varying parameter is only where its search starts.
            for name in self.varying:
                self._stack = self._stack.without_set(name)
            self.runner, self._base = self._under(map(self._constant, self.varying))
        data = data._replace(opened={})
        comparison = compare(self.runner, data, search.least_squares, search.period)
        self._data, self._search = data, search
        self._observing = comparison.runner
        self.readings = comparison.readings
        self.is_squares = comparison.is_squares
        if self.uses_kalman:
            self.uses_kalman = suits_kalman(plain_runner, filtering, next(iter(self.readings.values())))
        if self.varying or self.uses_kalman:
            compiled = plain_runner.program.compiled("numpy")
        else:
            compiled = comparison.runner.for_members(self._filter_options if self.filtering else self.options)
        ranges = self._names(estimands.estimate, may_be_given and bool(self.filtering))
        self.beliefs: list[TruncatedPrior] = []
        if ranges:
            self.unknowns = Unknowns(plain_runner, compiled.module, plain_values, ranges)
            self.beliefs = truncated_priors(spec.program.graph, self.unknowns)
        elif self.starts != FitSettings().starts:
            raise error("E505", f"{option('starts')} is given, but nothing is estimated", "leave it out")
        self.names = [x.name for x in self.beliefs]
        self.warnings = comparison.warnings + unused_prior_warnings(spec.program.graph, self.names)
        constants = [x for x in self.names if x not in self.varying]
        self.warnings += shared_despite_prior(spec.program.graph, constants)

    def _names(self, estimate: Vary, may_be_none: bool) -> dict[str, Any]:
        """Return the names to estimate, each with its range or None. Those that vary come last."""
        asked = names_and_ranges(self.spec.outline, estimate)
        names = [self.spec.settable.spelling(str(x)) for x, _ in asked] or names_with_priors(
            self.spec.program.graph
        )
        names += [x for x in weekdays_to_estimate(self._observing.program.graph) if x not in names]
        if len(set(names)) < len(names) or not (names or self.varying or may_be_none):
            hint = f"as in {option('estimate', ['beta', 'gamma'])}"
            if not names:
                hint += "; or give each a `prior` in the spec"
            raise error("E505", "name each value to estimate once", hint)
        ranges = dict(itertools.zip_longest(names, (span for _, span in asked)))
        ranges = {x: span for x, span in ranges.items() if asked or split_element(x)[0] not in self.varying}
        for name in self.varying:
            ranges[name] = ranges.pop(name, None)
        return ranges

    def _spacing(self, every: Any) -> float:
        """Check that the parameters can vary, and return the time between knots. It is 0 without any."""
        outline = self.outline
        if not self.varying:
            if every is not None:
                raise error(
                    "E505",
                    f"{option('every')} is given, but nothing varies",
                    f"add {option('varying', 'beta')}, or leave it out",
                )
            return 0.0
        for name in self.varying:
            _refuse_constant(self.spec.program.graph, name)
        if every is None and not outline.first_day:
            raise error(
                "E505",
                "it is open how far apart the knots are",
                f"give the time between them, as in {option('every', 7)}",
            )
        spacing = _USUAL_SPACING if every is None else to_number(every, option("every"), outline)
        if spacing <= 0 or (outline.discrete and not is_on_grid(spacing, 0.0, outline.step)):
            hint = (
                f"give a multiple of the model's step, {outline.step:g}"
                if outline.discrete
                else "give a positive time"
            )
            raise error("E505", f"{option('every')} is {spacing:g}", hint)
        return spacing

    @property
    def schedules(self) -> list[Schedule]:
        """Return the schedules that were given for other parameters. Each has one column."""
        return self._stack.schedules

    def _constant(self, name: str) -> Schedule:
        """Return a schedule that holds a varying parameter at 1, as a placeholder."""
        return Schedule([name], np.array([self.outline.start]), np.ones((1, 1)))

    def _under(self, schedules: Iterable[Schedule]) -> tuple[Runner, Values]:
        """Return the runner and the values with the varying parameters on these schedules.

        An estimate lies on top of the scenario.
        """
        stack = self._stack
        for schedule in schedules:
            stack = stack.with_varied_schedule(schedule)
        return stack.resolve(self.options.scenario)

    def _values_of(self, space: ParameterSpace, values: Vector) -> Values:
        """Return the settings of an ensemble for rows of values, with the knots as schedules."""
        base = self._base
        if space.knots:
            walks = zip(space.knots, space.knot_columns, strict=True)
            base = self._under(knots.schedule(self.outline, values[:, at]) for knots, at in walks)[1]
        return self.runner.settable.for_each(
            dict(zip(space.names[: space.fixed], values.T, strict=False)), base
        )

    def check_knots(self, end: float, most: int) -> None:
        """Refuse varying parameters that would have more knots than this in all by the time `end`."""
        if not self.varying:
            return
        count = len(self.varying) * (np.ceil((end - self.outline.start) / self._every - 1e-9) + 1)
        if count > most:
            names = listed(self.varying)
            message = f"{names} would have {count:,.6g} knots by t = {end:g}, and {most:,} is the most"
            hint = (
                f"give a longer {option('every')}, or shorten the time from the spec's start to the last row"
            )
            raise error("E505", message, hint)

    def space(self, usual: Vector, knots: tuple[Knots, ...] = ()) -> ParameterSpace:
        """Return the unconstrained coordinates for unknowns of these usual sizes."""
        return ParameterSpace(self.beliefs, usual, knots, self._values_of)

    def particle_filter(self, series: list[ObservedSeries]) -> ParticleFilter:
        """Return the filter of the stochastic model for these series."""
        assert self.filtering
        return ParticleFilter(self._observing, self._filter_options, series, self.filtering.threads)

    def kalman_filter(self, series: list[ObservedSeries]) -> KalmanFilter:
        """Return the Kalman filter for these series."""
        assert self.filtering
        return KalmanFilter(self._observing, self._filter_options, series, self.filtering.threads, COARSE)

    def likelihood(self, series: list[ObservedSeries], usual: Vector) -> Likelihood[ParameterSpace]:
        """Return the likelihood in unconstrained coordinates, for unknowns of these usual sizes."""
        end = max(item.t[-1] for item in series)
        self.check_knots(end, _MOST_KNOTS)
        knots = tuple(
            Knots(x.name, self.outline.start, self._every, 2, x.low < 0).extend_to(end)
            for x in self.beliefs
            if x.name in self.varying
        )
        space = self.space(usual, knots)
        return Likelihood(self._observing.at_mean, self.options, space, series, self.is_squares)

    def plain_likelihood(self, series: list[ObservedSeries]) -> Likelihood[Unknowns]:
        """Return the likelihood in the coordinates that `fit` uses. Nothing may vary."""
        return Likelihood(self._observing.at_mean, self.options, self.unknowns, series, self.is_squares)

    def as_known_at(self, time: float, series: list[ObservedSeries]) -> "InferenceProblem":
        """Return a copy with these series alone, as far as they had come by `time`."""
        earlier = copy.copy(self)
        earlier.readings = {"": [item.rows(item.t <= time) for item in series if item.t[0] <= time]}
        return earlier

    def as_known_in(self, version: str, time: float) -> "InferenceProblem":
        """Return a copy with the data of an earlier version. A table without versions is cut at `time`."""
        data = self._data.at_version(version)
        comparison = compare(self.runner, data, self._search.least_squares, self._search.period)
        earlier = copy.copy(self)
        earlier._observing, earlier.readings = comparison.runner, {}
        for meaning, series in comparison.readings.items():
            known = (x if x.source and x.source.table.versions else x.rows(x.t <= time) for x in series)
            earlier.readings[meaning] = [x for x in known if len(x.t)]
        return earlier


def _varying_names(runner: Runner, varying: str | Sequence[str] | None) -> list[str]:
    """Return the parameters and strata that vary. `beta[region]` stands for each stratum."""
    if varying is None:
        return []
    asked = list(varying) if isinstance(varying, list | tuple) else [str(varying)]
    names = [runner.settable.spelling(str(x)) for x, _ in names_and_ranges(runner.outline, asked)]
    is_whole_too = any(labels and whole in names for whole, labels in map(split_element, names))
    if not names or len(set(names)) < len(names) or is_whole_too:
        hint = f"as in {option('varying', ['beta', 'rho'])}"
        raise error("E505", "name each parameter or stratum that varies once", hint)
    return names


def _refuse_constant(graph: Graph, name: str) -> None:
    """Raise an error if this parameter or stratum cannot vary."""
    if reason := why_constant(graph, name):
        raise error("E505", reason, "estimate it, and let a rate vary")
    whole = split_element(name)[0]
    for event in graph.events:
        if any(assignment.target == whole for assignment in event.assignments):
            hint = f"let the event set another parameter, and multiply `{whole}` by that"
            raise CompartcError(
                graph.fault("E505", event.span, f"`{whole}` cannot vary, as this event sets it", hint)
            )


def _refuse_with_filter(estimands: Estimands, search: FitSettings) -> None:
    """Refuse the options that only a deterministic model takes."""
    if estimands.varying is not None:
        hint = "let it vary in the spec: add `noise u ~ walk(sd)`, and multiply the parameter by `exp(u)`"
        raise error("E505", f"{option('varying')} does not work with a filter", hint)
    if search.least_squares:
        message = f"{option('least_squares')} does not work with a filter"
        raise error("E505", message, "leave it out: a filter weighs the data by the spec's `observe`")
