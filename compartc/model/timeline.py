"""The parameters at some time, once the timed events up to it have changed them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.arrays import table
from compartc.model.evaluate import Point
from compartc.model.graph import Assignment, Event, Graph
from compartc.model.overrides import with_settings

_MOST_OCCURRENCES = 20_000


def timed_settings(graph: Graph) -> list[Event]:
    """Return the spec's own events that set parameters at known times, each as a timed event."""
    setting = (e for e in graph.own_events if any(s.target in graph.parameters for s in e.assignments))
    return [timed for event in setting if (timed := as_timed(graph, event))]


def as_timed(graph: Graph, event: Event) -> Event | None:
    """Return a timed event as it is, or the one that a condition such as `t > 20` amounts to.

    The result is None if the time is not known before the run.
    """
    if event.timed:
        return event
    if not isinstance(event.trigger, ex.Compare) or event.after_start or graph.clock.discrete:
        return None
    left, right = event.trigger.operands
    relation = event.trigger.relation
    if right == ex.Name("t"):
        left, right, relation = right, left, ex.MIRRORED[relation]
    if left != ex.Name("t") or relation[0] not in ">=":
        return None
    changing = {"t", *graph.compartments, *graph.inputs, *_changing_names(graph)}
    if graph.reads(right) & changing or graph.counted_flows(right):
        return None
    if relation == ">":
        right = ex.add([right, ex.multiply([ex.exact(1e-12), ex.add([ex.ONE, ex.Call((right,), "abs")])])])
    time = right if relation == "==" else ex.Call((right, ex.exact(graph.clock.start)), "max")
    return event.model_copy(update={"timed": True, "trigger": time})


def changes_until(
    graph: Graph,
    given: Mapping[str, Any],
    time: float,
    given_at: Callable[[float], Mapping[str, Any]] | None = None,
) -> dict[str, Any]:
    """Return the parameters that timed events have set by `time`, inclusive, with their values.

    Where a schedule changes what is `given`, `given_at` returns that for any time.
    """
    events = timed_settings(graph)
    if any(event.variables for event in events):
        point = Point(graph, graph.clock.start, given)
        events = [copy for event in events for copy in _one_by_one(graph, event, point, time)]
    changed: dict[str, Any] = {}
    for occurrence in occurrences(graph, events, given_at or (lambda _: given), time):
        changed = occurrence.after
    return changed


class Occurrence(NamedTuple):
    """One firing of an event, which is given by its position in the list of events.

    `before` and `after` hold the parameters that events have set by then, with their values.
    """

    time: float
    event: int
    before: dict[str, Any]
    after: dict[str, Any]


def occurrences(
    graph: Graph, events: Sequence[Event], given_at: Callable[[float], Mapping[str, Any]], time: float
) -> Iterator[Occurrence]:
    """Yield the firings of these timed events in order, up to `time` inclusive.

    `given_at` returns the values that are given at any time. Raises E306 if an event sets a parameter from
    the state, or if there are too many firings.
    """
    if not events:
        return
    changed: dict[str, Any] = {}
    now = graph.clock.start
    last_fired = [-math.inf] * len(events)
    for _ in range(_MOST_OCCURRENCES):
        point = Point(graph, now, {**given_at(now), **changed})
        due, k = min((_next_time(event, point, now, last_fired[k]), k) for k, event in enumerate(events))
        if not due <= time + 1e-14 * abs(time):
            return
        now = last_fired[k] = due
        given = given_at(now)
        before = changed
        changed = dict(before)
        point = Point(graph, now, {**given, **changed})
        for setting in events[k].assignments:
            if setting.target not in graph.parameters:
                continue
            if graph.reads(setting.value) & graph.compartments.keys() or graph.counted_flows(setting.value):
                message = (
                    f"this event sets `{setting.target}` from the state, which the analysis does not know"
                )
                hint = f"analyse an earlier time, and set `{setting.target}` yourself"
                raise CompartcError(graph.fault("E306", events[k].span, message, hint))
            changed[setting.target] = _value_after(graph, point, setting, {**given, **changed})
        yield Occurrence(now, k, before, changed)
    message = f"more than {_MOST_OCCURRENCES:,} events come before t = {time:g}"
    raise CompartcError(graph.fault("E306", None, message, "analyse an earlier time"))


def _one_by_one(graph: Graph, event: Event, point: Point, time: float) -> Iterator[Event]:
    """Yield a copy of the event for each stratum in which it is due by `time`.

    If events may move its trigger, every stratum gets one.
    """
    is_fixed = graph.reads(event.trigger).isdisjoint(_changing_names(graph))
    is_due = point.everywhere(event.trigger, event.variables) <= time * (1 + 1e-14)
    for places in np.argwhere(is_due if is_fixed else np.ones_like(is_due)):
        at = {v: ex.Index(v[0], None, int(k)) for v, k in zip(event.variables, places, strict=True)}
        settings = [
            {"place": ex.reindex(s.place, at), "value": ex.reindex(s.value, at)} for s in event.assignments
        ]
        changes = {
            "trigger": ex.reindex(event.trigger, at),
            "period": event.period and ex.reindex(event.period, at),
            "assignments": tuple(map(Assignment.model_validate, settings)),
        }
        yield event.model_copy(update=changes)


def _changing_names(graph: Graph) -> set[str]:
    """Return the names that events set, and the parameters whose defaults follow them."""
    assigned = {setting.target for event in graph.events for setting in event.assignments}
    return assigned.union(graph.followers(assigned))


def _value_after(graph: Graph, point: Point, setting: Assignment, given: Mapping[str, Any]) -> Any:
    """Return the parameter's value after the assignment.

    Strata that nothing has set are NaN, and so still follow their default.
    """
    name = setting.target
    if not (axes := graph.axes_of(name)):
        return point(setting.value)
    before = table(np.broadcast_to(given.get(name, np.nan), graph.shape(axes)), ex.own_indices(axes))
    return point.of_name(name, with_settings({name: before}, [setting])[name])


def _next_time(event: Event, point: Point, now: float, last_fired: float) -> float:
    """Return the event's next time from `now` on, or inf. It does not fire twice at one time."""
    first = point(event.trigger)
    slack = 1e-14 * abs(now)
    earliest = now + slack if last_fired >= now - slack else now - slack
    if first > earliest or (first == earliest and last_fired < first):
        return first
    if not event.period or not (period := point(event.period)) > 0:
        return math.inf
    due = first + math.ceil((earliest - first) / period) * period
    return due if due > last_fired else due + period
