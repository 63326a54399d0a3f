"""Which parameters belong to the transmission of an infection, and to nothing else."""

from collections.abc import Collection

from compartc.model.graph import Flow, Graph
from compartc.model.infection.population import Infection
from compartc.model.infection.vanishing import Vanishing


def transmission_parameters(graph: Graph, infection: Infection, strain: Collection[str]) -> list[list[str]]:
    """Those of its new infections, and then those of its shedding. None sets a death or a recovery."""
    uninfected = Vanishing(graph, infection.infected)

    def needs_contact(flow: Flow) -> bool:
        own = [x for x in flow.ends(-1) if x in infection.infected]
        is_spontaneous = own and not Vanishing(graph, graph.compartments.keys() - own).stops(flow.rate)
        return uninfected.stops(flow.rate) and not is_spontaneous

    new, flows = infection.new_flows, dict(enumerate(graph.flows))
    # A flow from nowhere may be shedding; or births, if they go to the healthy.
    shedding = [
        k
        for k, x in flows.items()
        if not x.sources and k not in new and set(x.changes) <= set(infection.infected)
    ]
    others = (x.rate for k, x in flows.items() if k not in (*new, *shedding) and not needs_contact(x))
    elsewhere = graph.rests_on(*others, *(item.initial for item in graph.compartments.values()))
    groups = (
        graph.reads(*(flows[k].rate for k in some if any(flows[k].changes.get(x, 0) > 0 for x in strain)))
        for some in (new, shedding)
    )
    return [[name for name in graph.parameters if name in read and name not in elsewhere] for read in groups]
