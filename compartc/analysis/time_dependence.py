"""Freezes a schedule at one time, so that the analysis sees the model that a run has at that time.

Taking the row of that time is not enough. Initial values were worked out from the first row, and each earlier
event from the row of its own time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.analysis.numeric.scheduled import LaterChanges, unseen_in
from compartc.diagnostics import CompartcError
from compartc.model.evaluate import Point
from compartc.model.graph import Graph
from compartc.model.shadows import SCHEDULE
from compartc.model.timeline import changes_until, timed_settings
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import as_numbers, frozen_at
from compartc.simulate.values import Values
from compartc.tables.parameters import Setting


class FrozenSchedule(NamedTuple):
    """Settings with numbers in the place of schedules.

    `neglected` is what the schedules do at other times, and `columns` names the parameters that they set.
    """

    settings: list[Setting]
    neglected: LaterChanges
    columns: tuple[str, ...]


def frozen_values(graph: Graph, values: Values, time: float) -> Values:
    """Return one member's values with the schedule's row for `time`, and the initial values of its run."""
    if SCHEDULE not in values:
        return values
    check_earlier_events(graph, values, time)
    return {**frozen_at(values, time), **_initial_values(graph, values, time)}


def frozen_settings(
    runner: Runner, scenario: str | None, settings: Sequence[Setting], time: float
) -> FrozenSchedule:
    """Freeze the schedules among `settings`, for an analysis that shows parameters under their own names."""
    scheduled, values = runner.under(scenario, settings)
    graph = scheduled.program.graph
    numbers = as_numbers(runner.settable, settings, time)
    if SCHEDULE in values:
        check_earlier_events(graph, values, time)
        numbers += [Setting(name, value) for name, value in _initial_values(graph, values, time).items()]
    return FrozenSchedule(numbers, unseen_in(graph, values, time), graph.scheduled)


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
