"""Changes that an analysis at one time must not see yet, since a delay keeps them from the rates.

`model.past` moves the time, inputs and events later. Here are the rows of a schedule, and a warning for what
cannot be moved.
"""

from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.language import expressions as ex
from compartc.model.evaluate import Point, input_at
from compartc.model.graph import Graph
from compartc.model.past_rates import PastRates
from compartc.model.residence import exits_of
from compartc.model.shadows import row_names
from compartc.model.timeline import changes_until
from compartc.simulate.schedules import frozen_at
from compartc.simulate.values import Values


class LateChanges(NamedTuple):
    """The earlier value of each scheduled parameter that acts only after a delay, and the warnings."""

    values: tuple[tuple[str, float], ...] = ()
    doubts: tuple[Diagnostic, ...] = ()


def has_late_changes(graph: Graph) -> bool:
    """Return whether a delay reads an input, or a parameter that events or a schedule change."""
    return (
        bool(graph.events or graph.inputs)
        and graph.has_delays
        and bool(PastRates(graph, exits_of(graph)).lags)
    )


def late_changes(graph: Graph, values: Values, time: float) -> LateChanges:
    """Return the changes that delays still hold back at `time`, for one member's values."""
    if not (graph.events or graph.inputs) or not graph.has_delays:
        return LateChanges()
    past = PastRates(graph, exits_of(graph))
    start = graph.clock.start
    if not past.lags:
        return LateChanges()
    columns = dict(zip(row_names(len(graph.scheduled))[1:], graph.scheduled, strict=True))

    def parameters_at(moment: float) -> dict[str, Any]:
        given = {x: v for x, v in frozen_at(values, max(moment, start)).items() if x in graph.parameters}
        return given | changes_until(graph, given, moment)

    point = Point(graph, time, parameters_at(time))
    defaults = Point(graph, start, {})
    earlier_values, doubts = [], []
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
                moved = 0.0 if ex.free_variables(lag) else defaults(lag)
                used, *true = (input_at(graph.inputs[name], max(time - x, start)) for x in (moved, *lengths))
            else:
                used = point.values[name]
                true = [Point(graph, start, parameters_at(time - x)).values[name] for x in lengths]
            if not all(np.array_equal(used, x) for x in true):
                doubts.append(_too_recent(columns.get(name, name), time))
                break
    return LateChanges(tuple(earlier_values), tuple(doubts))


def _is_plain_column(graph: Graph, column: str, hidden: str) -> bool:
    """Return whether the schedule's column is a parameter without strata, which nothing else sets."""
    is_set = any(x.target == column for event in graph.own_events for x in event.assignments)
    return column in graph.parameters and graph.parameters[column].default == ex.Name(hidden) and not is_set


def _too_recent(name: str, time: float) -> Diagnostic:
    message = f"at t = {time:g} a delay still gives an earlier value of `{name}` than the analysis takes"
    return Diagnostic("W314", message, "`output R0` in a run allows for the delay; or analyse a later time")
