"""Which parameters belong to the transmission of an infection, and to nothing else."""

from collections.abc import Collection

from compartc.language import expressions as ex
from compartc.model.graph import Flow, Graph
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.infection.population import InfectionStructure


def transmission_parameters(
    graph: Graph, infection: InfectionStructure, strain: Collection[str]
) -> list[list[str]]:
    """Return two lists: the parameters of a strain's new infections, and those of its shedding.

    None of them sets a death, a recovery or an initial value too.
    """
    uninfected = ConstantFolder(graph, infection.infected)

    def needs_contact(flow: Flow) -> bool:
        sources = [x for x in flow.ends(-1) if x in infection.infected]
        is_spontaneous = sources and not ConstantFolder(graph, graph.compartments.keys() - sources).is_zero(
            flow.rate
        )
        return uninfected.is_zero(flow.rate) and not is_spontaneous

    new = infection.new_flows
    flows = dict(enumerate(graph.flows))
    # A flow from nowhere may be shedding; or births, if they go to the healthy.
    shedding = [
        k
        for k, x in flows.items()
        if not x.sources and k not in new and set(x.changes) <= set(infection.infected)
    ]
    others = [
        name
        for k, flow in flows.items()
        if k not in (*new, *shedding) and not needs_contact(flow)
        for name in _first_order_names(graph, uninfected, flow.rate)
    ]
    elsewhere = graph.rests_on(*others, *(item.initial for item in graph.compartments.values()))
    groups = []
    for indices in (new, shedding):
        rates = [flows[k].rate for k in indices if any(flows[k].changes.get(x, 0) > 0 for x in strain)]
        read = graph.reads(*rates)
        groups.append([name for name in graph.parameters if name in read and name not in elsewhere])
    return groups


def _first_order_names(graph: Graph, uninfected: ConstantFolder, rate: ex.Expr) -> list[ex.Expr]:
    """Return the names in a rate, without those of terms that are of second order in the infected.

    In `E * (k + p * beta * I)`, the reinfection `p * beta * I` has no part in R0, so `beta` is left out.
    """
    names: list[ex.Expr] = []
    opened: set[tuple[str, bool]] = set()
    # Each formula comes with whether it is multiplied by something that vanishes without infection.
    pending = [(rate, False)]
    while pending:
        formula, has_small_factor = pending.pop()
        if has_small_factor and uninfected.is_zero(formula):
            continue
        if isinstance(formula, ex.Name):
            if formula.name not in graph.lets:
                names.append(formula)
            elif (formula.name, has_small_factor) not in opened:
                opened.add((formula.name, has_small_factor))
                pending.append((graph.lets[formula.name].value, has_small_factor))
        elif isinstance(formula, ex.Product):
            small = [x for x in formula.numerators if uninfected.is_zero(x)]
            if sum(map(uninfected.is_zero, formula.operands)) > len(small):  # 0 / 0 may be of any order
                pending += [(x, False) for x in formula.operands]
            elif len(small) < 2:
                pending += [
                    (x, has_small_factor or (bool(small) and x not in small)) for x in formula.operands
                ]
        elif isinstance(formula, ex.Operation):
            pending += [(x, has_small_factor) for x in formula.operands]
    return names
