"""Finds what a model and its outputs remember of a run, beyond the present state.

A standalone module needs that to go on from a state at a later time, and to give outputs at one state. Each
finding is a phrase for a warning, such as "`delay(I, 3)`".
"""

import math

from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.graph import Event, Graph
from compartc.runtime.core.interface import Output


def past_of_dynamics(graph: Graph) -> str:
    """Return the first thing in the dynamics that depends on earlier states, or ""."""
    if delays := graph.delays(*graph.dynamic_formulas()):
        return f"`{show(delays[0])}`"
    if noise := _lasting_noise(graph, graph.dynamic_formulas()):
        return noise
    for event in graph.events:
        targets = sorted(event.changed & graph.parameters.keys())
        if targets and _depends_on_the_state(graph, event):
            return f"`{targets[0]}`, which an event sets from the state"
    return ""


def _lasting_noise(graph: Graph, formulas: list[ex.Expr]) -> str:
    """Return the first `ou` or `walk` noise that the formulas read, or ""."""
    read = graph.reads(*formulas)
    lasting = (x.name for x in graph.noises.values() if x.family in ("ou", "walk") and x.name in read)
    return next((f"the noise `{name}`" for name in lasting), "")


def _depends_on_the_state(graph: Graph, event: Event) -> bool:
    """Return whether the state decides when an event sets parameters, or to what."""
    formulas = [event.trigger, event.period or event.trigger]
    formulas += [x.value for x in event.assignments if x.target in graph.parameters]
    return bool(graph.reads(*formulas) & graph.compartments.keys() or graph.counted_flows(*formulas))


def outputs_of(graph: Graph) -> list[Output]:
    """Return the runtime's description of each output."""
    assigned = {name for event in graph.events for name in event.changed} & graph.parameters.keys()
    changing = assigned.union(graph.followers(assigned))
    outputs = []
    for let in graph.outputs:
        formulas = [let.value, *_rates_behind(graph, let.value)]
        changed = min(graph.reads(*formulas) & changing, default="")
        outputs.append(Output(let.name, math.prod(graph.shape(let.axes)), _past_of(graph, formulas), changed))
    return outputs


def _rates_behind(graph: Graph, formula: ex.Expr) -> list[ex.Expr]:
    """Return the rates on which a formula depends through `incidence`, R0 or Rt."""
    if graph.summaries(formula):
        return graph.rates
    counted = {x.flow for x in graph.nodes(formula) if isinstance(x, ex.Tally) and x.kind == "incidence"}
    return [flow.rate for flow in graph.flows if flow.name in counted]


def _past_of(graph: Graph, formulas: list[ex.Expr]) -> str:
    """Return the first delay, lasting noise, or running total that is no public state, or else ""."""
    if delays := graph.delays(*formulas):
        return f"`{show(delays[0])}`"
    if noise := _lasting_noise(graph, formulas):
        return noise
    public = graph.counted_flows(*graph.dynamic_formulas())
    for node in graph.nodes(*formulas):
        if isinstance(node, ex.Tally) and node.kind == "cumulative" and node.flow not in public:
            return f"`{show(node)}`"
    return ""
