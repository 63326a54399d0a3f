"""A spec's events in the terms that SBML has: conditions that turn true, and assignments."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from compartc.diagnostics import CompartcError, Span
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.graph import Event, Graph
from compartc.sbml.maths import call

_TIME = ex.Name("t")


class SbmlEvent(NamedTuple):
    """One SBML event: when the `condition` turns true, each name in `values` is set to its formula."""

    condition: ex.Expr
    may_fire_at_start: bool
    values: dict[str, ex.Expr]
    span: Span
    # Its one time, if that is known beforehand.
    time: float | None = None


@dataclasses.dataclass
class SbmlEvents:
    """The SBML events of a model, and the parameters that they need."""

    rules: list[SbmlEvent] = dataclasses.field(default_factory=list)
    # The parameters that these need, with their first values. The names hold a backtick, which no spec's can.
    memory: dict[str, ex.Expr] = dataclasses.field(default_factory=dict)
    # The parameters that follow others, and their formulas.
    following: dict[str, ex.Expr] = dataclasses.field(default_factory=dict)


def to_sbml_events(graph: Graph, start: Point) -> SbmlEvents:
    """Return the graph's events as SBML's. `start` evaluates a formula at the model's start."""
    events = SbmlEvents()
    assigned = {x.target for event in graph.events for x in event.assignments} & graph.parameters.keys()
    for name in graph.followers(assigned):
        events.following[name] = graph.parameters[name].default
        if name in assigned:  # it follows until an event sets it
            events.memory |= {f"{name}`is_set": ex.ZERO, f"{name}`value": ex.ZERO}
            events.following[name] = ex.If(
                (ex.Name(f"{name}`is_set"), ex.Name(f"{name}`value"), events.following[name])
            )
    for k, event in enumerate(graph.events):
        is_moving = bool(graph.reads(event.trigger, event.period or ex.ONE) & {*assigned, *events.following})
        events.rules += _sbml_events(
            graph, event, _assigned_formulas(event, events), start, is_moving, events, f"event`{k + 1}_count"
        )
    return events


def _assigned_formulas(event: Event, events: SbmlEvents) -> dict[str, ex.Expr]:
    """Return the formula that an event gives each name that it sets, or moves people from or to."""
    values: dict[str, ex.Expr] = {}
    for setting in event.assignments:
        name = setting.target
        value = setting.value
        if name in events.following:
            values[f"{name}`value"] = value
            values[f"{name}`is_set"] = ex.ONE
        else:
            values[name] = value
    for move in event.moves:
        for end, amount in ((move.source, ex.Minus((move.amount,))), (move.target, move.amount)):
            if end:
                values[end.name] = ex.add([values.get(end.name, end), amount])
    return values


def _sbml_events(
    graph: Graph,
    event: Event,
    values: dict[str, ex.Expr],
    start: Point,
    is_moving: bool,
    events: SbmlEvents,
    counter: str,
) -> Iterator[SbmlEvent]:
    """Yield the SBML events for one event of the spec: two for an equality, and otherwise one.

    `is_moving` says whether events change what its trigger or period reads. A periodic event adds a parameter
    named `counter`, which counts its periods.
    """
    trigger = event.trigger
    first = ex.exact(graph.clock.start)
    if not event.timed:
        if isinstance(trigger, ex.Compare) and trigger.relation == "==":
            # It fires on passing from either side, but not when another event jumps over the value.
            for relation in (">=", "<="):
                is_due = relation == ">=" and not event.after_start and bool(start(trigger))
                condition = ex.Compare(trigger.operands, relation)
                yield SbmlEvent(
                    condition,
                    is_due,
                    _assign_if_near(trigger.operands[0], trigger.operands[1], values),
                    event.span,
                )
        else:
            yield SbmlEvent(trigger, not event.after_start, values, event.span)
    elif event.period:
        if is_moving:
            message = "an event whose period or first time is changed by others cannot be exported"
            raise CompartcError(graph.fault("E702", event.span, message, "write it with `when`"))
        missed = call("ceil", ex.multiply([ex.subtract(first, trigger)], [event.period]))
        events.memory[counter] = call("max", missed, ex.ZERO)
        due = ex.add([trigger, ex.multiply([ex.Name(counter), event.period])])
        yield SbmlEvent(
            ex.Compare((_TIME, due), ">="),
            True,
            values | {counter: ex.add([ex.Name(counter), ex.ONE])},
            event.span,
        )
    elif is_moving:  # a time that is moved into the past does not fire
        yield SbmlEvent(
            ex.Compare((_TIME, trigger), ">="), True, _assign_if_near(_TIME, trigger, values), event.span
        )
    else:
        yield SbmlEvent(
            ex.Compare((_TIME, trigger), ">="),
            start(trigger) >= graph.clock.start,
            values,
            event.span,
            start(trigger),
        )


def _assign_if_near(a: ex.Expr, b: ex.Expr, values: dict[str, ex.Expr]) -> dict[str, ex.Expr]:
    """Return assignments that change nothing unless `a` is within 1e-6 (1 + |b|) of `b`."""
    slack = ex.multiply([ex.exact(1e-6), ex.add([ex.ONE, call("abs", b)])])
    is_near = ex.Compare((call("abs", ex.subtract(a, b)), slack), "<")
    return {name: ex.If((is_near, value, ex.Name(name))) for name, value in values.items()}


def conflicting_pair(graph: Graph, events: SbmlEvents) -> list[SbmlEvent]:
    """Return two events whose order would matter if they fired together, or an empty list."""

    def reads(rule: SbmlEvent) -> set[str]:
        names = graph.reads(*rule.values.values())
        while more := graph.reads(*(events.following[x] for x in names & events.following.keys())) - names:
            names |= more
        return names

    pairs = itertools.combinations([(rule, reads(rule)) for rule in events.rules], 2)
    for (a, a_reads), (b, b_reads) in pairs:
        is_apart = (a.span == b.span and a.values == b.values) or (
            None not in (a.time, b.time) and a.time != b.time
        )
        if not is_apart and (a.values.keys() & {*b.values, *b_reads} or b.values.keys() & a_reads):
            return [a, b]
    return []
