"""Finds, checks and rewrites the delays of a model."""

from collections.abc import Callable, Iterable
from typing import Any

from compartc.diagnostics import CompartcError, Findings
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.evaluate import Point
from compartc.model.graph import Graph
from compartc.timegrid import is_on_grid


def all_delays(graph: Graph) -> list[ex.Call]:
    """Return the delays that a run has to remember: those of its dynamics, and of what it reports."""
    return graph.delays(*graph.dynamic_formulas(), *graph.reported_formulas())


def check_delays(graph: Graph, findings: Findings) -> None:
    """Report delays that are negative, or fall between discrete steps, at the default values.

    A run checks its own values. Raises E408 if a delay's length could change.
    """
    clock, delays = graph.clock, all_delays(graph)
    for length in dict.fromkeys(x.operands[1] for x in delays if not ex.has_distribution(x)):
        values = Point(graph, clock.start, {}).everywhere(length).ravel().tolist()
        if not all(x >= 0 for x in values):
            findings.add(
                "E208", length.span, f"this delay is {min(values):g}", "it looks back: give 0 or more"
            )
        elif clock.discrete and not all(is_on_grid(x, 0.0, clock.step) for x in values):
            hint = f"this model moves in steps of {clock.step:g}: give a multiple of that"
            findings.add("E211", length.span, "this delay falls between two steps", hint)
    refuse_moving_delays(graph)


def refuse_moving_delays(graph: Graph) -> None:
    """Raise E408 if an event or a schedule could change the length of a delay."""
    assigned = {setting.target for event in graph.events for setting in event.assignments}
    if not assigned:
        return
    for node in all_delays(graph):
        if not assigned.isdisjoint(graph.rests_on(node.operands[1])):
            message = f"the length of `{show(node)}` would change during the run, by an event or a schedule"
            raise CompartcError(
                graph.fault("E408", node.span, message, "a delay is fixed: give it a parameter of its own")
            )


def undelayed(formula: ex.Expr) -> ex.Expr:
    """Return the formula with each `delay(x, …)` replaced by `x`, as it is at a steady state."""
    return undelayed(formula.operands[0]) if ex.is_delay(formula) else ex.map_operands(formula, undelayed)


def inline_delayed_lets(graph: Graph, formula: ex.Expr) -> ex.Expr:
    """Return the formula with each let that holds a delay replaced by what it stands for."""
    if isinstance(formula, ex.Name) and graph.delays(formula):
        return inline_delayed_lets(graph, graph.opened(formula))
    return ex.map_operands(formula, lambda operand: inline_delayed_lets(graph, operand))


def with_history(graph: Graph, delay: ex.Call, time: ex.Expr, later: ex.Expr) -> ex.Expr:
    """Return the value of `delay` at `time`: its third argument while that applies, and then `later`."""
    _, length, *before = delay.operands
    if not before:
        return later
    is_early = ex.Compare((time, ex.add([ex.exact(graph.clock.start), length])), "<", span=delay.span)
    return ex.If((is_early, ex.substitute(before[0], {"t": ex.subtract(time, length)}), later))


def map_delayed_formulas(graph: Graph, change: Callable[[ex.Expr], ex.Expr]) -> Graph:
    """Return the graph with `change` applied to each formula in which a delay may stand.

    It drops the equations as they were typed, and the `remembered` delays.
    """

    def each(items: Iterable[Any], field: str) -> tuple[Any, ...]:
        return tuple(x.model_copy(update={field: change(getattr(x, field))}) for x in items)

    events = (
        x.model_copy(update={"assignments": each(x.assignments, "value"), "moves": each(x.moves, "amount")})
        for x in each(graph.events, "trigger")
    )
    changes = {
        "flows": each(graph.flows, "rate"),
        "lets": {x.name: x for x in each(graph.lets.values(), "value")},
        "events": tuple(events),
        "peaks": each(graph.peaks, "watched"),
        "equations": (),
        "remembered": (),
        "had_delays": graph.had_delays or graph.has_delays,
    }
    return graph.model_copy(update=changes)
