"""The compartments that hold nobody: counts of cases, and totals that lose what the dead gain."""

from compartc.model.flows.terms import canonical_text
from compartc.model.graph import Flow, Graph
from compartc.model.infection.constant_folding import ConstantFolder


def counters(graph: Graph) -> list[str]:
    """Return the compartments that only count people who go elsewhere too, as `C` does in `S -> I + C`."""
    drained = graph.ends(-1)
    read = graph.reads(*graph.rates)
    transfer_rates = {canonical_text(flow.rate) for flow in graph.flows if flow.sources and flow.targets}

    def receivers(flow: Flow) -> list[str]:
        """Return the targets that really get the flow's people. Those that are drained or read come first."""
        if not flow.sources:
            return [] if canonical_text(flow.rate) in transfer_rates else flow.ends(1)
        unplaced = -sum(flow.changes[name] for name in flow.ends(-1))
        names = []
        for name in sorted(flow.ends(1), key=lambda name: (name not in drained, name not in read)):
            if unplaced > 1e-9:
                names.append(name)
            unplaced -= flow.changes[name]
        return names

    gaining = graph.ends(1) - drained
    gaining -= {name for flow in graph.flows for name in receivers(flow)}
    return [name for name in graph.compartments if name in gaining]


def totals(graph: Graph) -> dict[str, list[str]]:
    """Return the compartments that only lose what others lose too, as a population size `N` may.

    Each is mapped to the compartments in which those people end.
    """
    filled = graph.ends(1)
    drained: dict[str, list[Flow]] = {}
    for flow in graph.flows:
        for name in flow.ends(-1):
            drained.setdefault(name, []).append(flow)
    destinations = {}
    for name in graph.compartments:
        if name not in drained or name in filled:
            continue
        losses = drained[name]
        emptied = ConstantFolder(graph, [name])
        if any(emptied.is_zero(flow.rate) for flow in losses):
            continue
        rates = {canonical_text(flow.rate) for flow in losses}
        alike = (flow for flow in graph.flows if canonical_text(flow.rate) in rates)
        twins = [flow for flow in alike if ConstantFolder(graph, flow.ends(-1)).is_zero(flow.rate)]
        if {canonical_text(flow.rate) for flow in twins} == rates:
            ends = {x for flow in twins for x in flow.ends(1)} - drained.keys()
            destinations[name] = [end for end in graph.compartments if end in ends]
    return destinations
