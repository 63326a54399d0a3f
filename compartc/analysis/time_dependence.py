"""Freezes a model that changes in time, and says what an analysis at one time then misses.

The analysis must see the model that a run has at that time. Taking the schedule's row for that time is not
enough: initial values were worked out from the first row, each earlier event from the row of its own time,
and a delayed rate still feels an earlier row.
"""

from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.model.evaluate import Point, input_at
from compartc.model.graph import Graph
from compartc.model.hidden_parameters import SCHEDULE, row_names
from compartc.model.mean_stays import exits_of
from compartc.model.omissions import rises_and_falls
from compartc.model.past_rates import PastRates
from compartc.model.seasons import changes_within
from compartc.model.timeline import changes_until, timed_settings
from compartc.simulate.layers.layer import SET_BY_NAME, Layer
from compartc.simulate.layers.stack import Stack
from compartc.simulate.schedules import frozen_at, rows_from
from compartc.simulate.values import Values
from compartc.spelling import listed

_AT_OTHER_TIMES = "work it out `at` other times too; `output R0` in a run follows it"
_IF_SEASONAL = (
    "work it out `at` other times too; if it is seasonal, `periodic_R0(365)` follows one period of it"
)


class DelayedChanges(NamedTuple):
    """The earlier value of each scheduled parameter that acts only after a delay, and the warnings."""

    values: tuple[tuple[str, float], ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


def has_delayed_changes(graph: Graph) -> bool:
    """Return whether a delay reads an input, or a parameter that events or a schedule change."""
    return (
        bool(graph.events or graph.inputs)
        and graph.has_delays
        and bool(PastRates(graph, exits_of(graph)).lags)
    )


def delayed_changes(graph: Graph, values: Values, time: float) -> DelayedChanges:
    """Return the changes that delays still hold back at `time`, for one member's values.

    A rate that reads a parameter through a delay still feels that parameter's earlier value. For a plain
    column of a schedule, the analysis is given the earlier value. For anything else, it warns if the value
    that it takes is not the one that is felt.
    """
    if not (graph.events or graph.inputs) or not graph.has_delays:
        return DelayedChanges()
    past = PastRates(graph, exits_of(graph))
    start = graph.clock.start
    if not past.lags:
        return DelayedChanges()
    columns = dict(zip(row_names(len(graph.scheduled))[1:], graph.scheduled, strict=True))

    def parameters_at(moment: float) -> dict[str, Any]:
        given = {x: v for x, v in frozen_at(values, max(moment, start)).items() if x in graph.parameters}
        return given | changes_until(graph, given, moment)

    point = Point(graph, time, parameters_at(time))
    defaults = Point(graph, start, {})
    earlier_values = []
    warnings = []
    for name, lags in past.lags.items():
        if name in past.postponed and name not in columns:
            continue
        if name in past.postponed and _is_plain_column(graph, columns[name], name):
            earlier_values.append(
                (columns[name], float(parameters_at(time - point(past.postponed[name]))[name]))
            )
            continue
        for lag in lags:
            lengths = np.unique(point.everywhere(lag))
            if name in graph.inputs:
                # The analysis has moved it by the default length, if that is one number.
                shift = 0.0 if ex.free_variables(lag) else defaults(lag)
                analysed_value, *values_felt = (
                    input_at(graph.inputs[name], max(time - x, start)) for x in (shift, *lengths)
                )
            else:
                analysed_value = point.values[name]
                values_felt = [Point(graph, start, parameters_at(time - x)).values[name] for x in lengths]
            if not all(np.array_equal(analysed_value, x) for x in values_felt):
                warnings.append(_still_delayed_warning(columns.get(name, name), time))
                break
    return DelayedChanges(tuple(earlier_values), tuple(warnings))


def _is_plain_column(graph: Graph, column: str, hidden: str) -> bool:
    """Return whether the schedule's column is a parameter without strata, which nothing else sets."""
    is_set = any(x.target == column for event in graph.own_events for x in event.assignments)
    return column in graph.parameters and graph.parameters[column].default == ex.Name(hidden) and not is_set


def _still_delayed_warning(name: str, time: float) -> Diagnostic:
    message = f"at t = {time:g} a delay still gives an earlier value of `{name}` than the analysis takes"
    return Diagnostic("W314", message, "`output R0` in a run allows for the delay; or analyse a later time")


class NeglectedChanges(NamedTuple):
    """What steers a run and changes after `time`, so that an analysis at that time misses it.

    `changing` names a schedule's columns, `oscillating` those of them that rise and fall, and `inputs` the
    inputs not known as seasonal. `delayed` holds earlier changes that a delay still keeps from the rates.
    """

    time: float = 0.0
    changing: tuple[str, ...] = ()
    oscillating: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    delayed: DelayedChanges = DelayedChanges()

    @property
    def warnings(self) -> list[Diagnostic]:
        """Return all the warnings about these changes."""
        warnings = [*self.delayed.warnings, *self.schedule_warnings]
        if self.inputs:
            names = listed(self.inputs)
            message = f"time is frozen at t = {self.time:g}, but later rows of the data change {names}"
            warnings.append(Diagnostic("W305", message, _IF_SEASONAL))
        return warnings

    @property
    def schedule_warnings(self) -> list[Diagnostic]:
        """Return a warning if the schedule changes anything later."""
        if not self.changing:
            return []
        message = (
            f"time is frozen at t = {self.time:g}, but the schedule changes {listed(self.changing)} later"
        )
        return [Diagnostic("W305", message, _AT_OTHER_TIMES)]


NO_CHANGES = NeglectedChanges()


def neglected_changes(graph: Graph, values: Values, time: float) -> NeglectedChanges:
    """Return the changes that an analysis at `time` misses, with these values."""
    return _changes_in_later_rows(graph, values, time)._replace(delayed=delayed_changes(graph, values, time))


def _changes_in_later_rows(graph: Graph, values: Values, time: float) -> NeglectedChanges:
    """Return the columns of the schedule, and the inputs, that steer a run and change after `time`."""
    if not (SCHEDULE in values or graph.inputs):
        return NO_CHANGES
    held = [name for name, value in values.items() if not np.isnan(value).any()]
    steering = (*graph.rates, *(x for event in graph.own_events for x in event.formulas()))
    read = graph.rests_on(*steering, held=held)
    inputs = tuple(
        name
        for name, x in graph.inputs.items()
        if name in read and changes_within(x, time, np.inf) and not rises_and_falls(x.values)
    )
    if SCHEDULE not in values:
        return NeglectedChanges(time, inputs=inputs)
    rows = rows_from(values[SCHEDULE], time)
    columns = np.moveaxis(rows.reshape(-1, *rows.shape[-2:]), -1, 0)[1:]  # each by member and row
    named = zip(graph.scheduled, row_names(len(columns))[1:], columns, strict=True)
    changing = {name: x for name, hidden, x in named if hidden in read and np.diff(x).any()}
    oscillating = (name for name, members in changing.items() if any(map(rises_and_falls, members)))
    return NeglectedChanges(time, tuple(changing), tuple(oscillating), inputs)


def is_of_schedule(warning: Diagnostic) -> bool:
    """Return whether this is the warning that a schedule changes later."""
    return warning.hint == _AT_OTHER_TIMES


class FrozenSchedule(NamedTuple):
    """A stack with numbers in the place of schedules.

    `neglected` is what the schedules do at other times, and `columns` names the parameters that they set.
    """

    stack: Stack
    neglected: NeglectedChanges
    columns: tuple[str, ...]


def frozen_values(graph: Graph, values: Values, time: float) -> Values:
    """Return one member's values with the schedule's row for `time`, and the initial values of its run."""
    if SCHEDULE not in values:
        return values
    check_earlier_events(graph, values, time)
    return {**frozen_at(values, time), **_initial_values(graph, values, time)}


def freeze_schedules(stack: Stack, scenario: str | None, time: float) -> FrozenSchedule:
    """Freeze the stack's schedules, for an analysis that shows parameters under their own names."""
    runner, values = stack.resolve(scenario)
    graph = runner.program.graph
    frozen = stack.at_time(time)
    if SCHEDULE in values:
        check_earlier_events(graph, values, time)
        frozen = frozen.with_layer(Layer(SET_BY_NAME, _initial_values(graph, values, time)))
    return FrozenSchedule(frozen, neglected_changes(graph, values, time), graph.scheduled)


def check_earlier_events(graph: Graph, values: Values, time: float) -> None:
    """Refuse an analysis in which an event before `time` would read another row than it does in a run."""
    if SCHEDULE not in values:
        return
    parameters = _parameters_at(graph, values, time)
    in_analysis = changes_until(graph, parameters, time)
    in_run = changes_until(graph, parameters, time, lambda t: _parameters_at(graph, values, t))
    for name in in_run | in_analysis:
        if not np.array_equal(in_run.get(name, np.nan), in_analysis.get(name, np.nan), equal_nan=True):
            event = next(x for x in timed_settings(graph) if any(s.target == name for s in x.assignments))
            message = (
                f"this event sets `{name}` from an earlier row of the schedule than that of t = {time:g}, "
                "which the analysis cannot follow"
            )
            hint = "put the event's effect into the schedule; or add `output R0`, which follows a run"
            raise CompartcError(graph.fault("E306", event.span, message, hint))


def _parameters_at(graph: Graph, values: Values, time: float) -> dict[str, Any]:
    return {name: value for name, value in frozen_at(values, time).items() if name in graph.parameters}


def _initial_values(graph: Graph, values: Values, time: float) -> dict[str, Any]:
    """Return the initial values of a run that the schedule's row for `time` would change."""
    start = graph.clock.start
    in_run = Point(graph, start, _parameters_at(graph, values, start))
    in_analysis = Point(graph, start, _parameters_at(graph, values, time))
    changed = {}
    for name, compartment in graph.compartments.items():
        initial = in_run.of_name(name, compartment.initial, values.get(name))
        if not np.array_equal(initial, in_analysis.of_name(name, compartment.initial, values.get(name))):
            changed[name] = initial
    return changed
