"""The compartments that hold nobody: counts of cases, and totals that lose what the dead gain."""

from compartc.model.flows.terms import spelling_of
from compartc.model.graph import Flow, Graph
from compartc.model.infection.vanishing import Vanishing


def counters(graph: Graph) -> list[str]:
    """Those that gain only people who go elsewhere too, as `C` does in `S -> I + C`."""
    drained = graph.ends(-1)
    read = graph.reads(*graph.rates)
    moved = {spelling_of(flow.rate) for flow in graph.flows if flow.sources and flow.targets}

    def receivers(flow: Flow) -> list[str]:
        if not flow.sources:
            return [] if spelling_of(flow.rate) in moved else flow.ends(1)
        room, found = -sum(flow.changes[name] for name in flow.ends(-1)), []
        for name in sorted(flow.ends(1), key=lambda name: (name not in drained, name not in read)):
            found += [name] * (room > 1e-9)
            room -= flow.changes[name]
        return found

    gaining = graph.ends(1) - drained
    gaining -= {name for flow in graph.flows for name in receivers(flow)}
    return list(filter(gaining.__contains__, graph.compartments))


def totals(graph: Graph) -> dict[str, list[str]]:
    """Those that only lose what others lose too, as `N` may; each with where those people end."""
    filled = graph.ends(1)
    drained: dict[str, list[Flow]] = {}
    for flow in graph.flows:
        for name in flow.ends(-1):
            drained.setdefault(name, []).append(flow)
    found = {}
    for name in (x for x in graph.compartments if x in drained and x not in filled):
        losses, emptied = drained[name], Vanishing(graph, [name])
        if any(emptied.stops(flow.rate) for flow in losses):
            continue
        rates = {spelling_of(flow.rate) for flow in losses}
        alike = (flow for flow in graph.flows if spelling_of(flow.rate) in rates)
        twins = [flow for flow in alike if Vanishing(graph, flow.ends(-1)).stops(flow.rate)]
        if {spelling_of(flow.rate) for flow in twins} == rates:
            ends = {x for flow in twins for x in flow.ends(1)} - drained.keys()
            found[name] = list(filter(ends.__contains__, graph.compartments))
    return found
