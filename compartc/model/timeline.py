"""The parameters at some time, once the timed events up to it have changed them."""

import math
from collections.abc import Mapping

from compartc.diagnostics import CompartcError
from compartc.model.evaluate import Point
from compartc.model.graph import Event, Graph

_MOST_OCCURRENCES = 20_000


def changes_until(graph: Graph, given: Mapping[str, float], time: float) -> dict[str, float]:
    """The parameters that `at` events have set by `time`, inclusive, and their values."""
    events = [e for e in graph.events if e.timed and any(s.target in graph.parameters for s in e.assignments)]
    changed: dict[str, float] = {}
    now, last_fired = graph.clock.start, [-math.inf] * len(events)
    for _ in range(_MOST_OCCURRENCES if events else 0):
        point = Point(graph, now, {**given, **changed})
        due, k = min((_next_time(event, point, now, last_fired[k]), k) for k, event in enumerate(events))
        if not due <= time + 1e-14 * abs(time):
            break
        now = last_fired[k] = due
        point = Point(graph, now, {**given, **changed})
        for setting in events[k].assignments:
            if setting.target not in graph.parameters:
                continue
            if graph.reads(setting.value) & graph.compartments.keys() or graph.tallied(setting.value):
                message = (
                    f"this event sets `{setting.target}` from the state, which the analysis does not know"
                )
                hint = f"analyse an earlier time, and set `{setting.target}` yourself"
                raise CompartcError(graph.fault("E306", events[k].span, message, hint))
            changed[setting.target] = point(setting.value)
    else:
        if events:
            message = f"more than {_MOST_OCCURRENCES:,} events come before t = {time:g}"
            raise CompartcError(graph.fault("E306", None, message, "analyse an earlier time"))
    return changed


def _next_time(event: Event, point: Point, now: float, last_fired: float) -> float:
    first, slack = point(event.trigger), 1e-14 * abs(now)
    earliest = now + slack if last_fired >= now - slack else now - slack
    if first > earliest or (first == earliest and last_fired < first):
        return first
    if not event.period or not (period := point(event.period)) > 0:
        return math.inf
    due = first + math.ceil((earliest - first) / period) * period
    return due if due > last_fired else due + period
