"""What the analysis misses of a schedule, since it takes one row of it."""

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.model.graph import Graph
from compartc.model.omissions import rises_and_falls
from compartc.model.shadows import SCHEDULE, row_names
from compartc.simulate.schedules import rows_from
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values
from compartc.spelling import listed

_AT_OTHER_TIMES = "work it out `at` other times too; `output R0` in a run follows it"


def _changing(graph: Graph, values: Values, time: float) -> dict[str, Vector]:
    """The columns that steer a run and change after that time, each by member and row."""
    if SCHEDULE not in values:
        return {}
    read = graph.rests_on(*graph.rates, *(x for event in graph.own_events for x in event.formulas()))
    rows = rows_from(values[SCHEDULE], time)
    columns = np.moveaxis(rows.reshape(-1, *rows.shape[-2:]), -1, 0)[1:]
    named = zip(graph.scheduled, row_names(len(columns))[1:], columns, strict=True)
    return {name: x for name, hidden, x in named if hidden in read and np.diff(x).any()}


def schedule_doubts(graph: Graph, values: Values, time: float) -> list[Diagnostic]:
    if not (changing := _changing(graph, values, time)):
        return []
    message = f"time is frozen at t = {time:g}, but the schedule changes {listed(changing)} later"
    return [Diagnostic("W305", message, _AT_OTHER_TIMES)]


def is_of_schedule(doubt: Diagnostic) -> bool:
    return doubt.hint == _AT_OTHER_TIMES


def refusal_of_periodic_r0(graph: Graph, values: Values, time: float) -> CompartcError | None:
    """One row says nothing of the threshold of a schedule that may repeat."""
    for name, members in _changing(graph, values, time).items():
        if any(map(rises_and_falls, members)):
            cause = f"there is no periodic R0: the schedule of `{name}` rises and falls, and is not followed"
            return error("E307", cause, "read the file as an `input` of the spec, and give the period")
    return None
