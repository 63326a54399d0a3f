"""What a flow diagram shows: one arrow for each pair of ends, with strata drawn once."""

import contextlib
from typing import NamedTuple

from compartc.diagnostics import CompartcError, printable
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.capabilities import Operation, require
from compartc.model.features import features_of
from compartc.model.graph import Graph
from compartc.model.infection.population import find_infection
from compartc.model.noise import at_mean
from compartc.runtime.r0.graphs import reachable


class Arrow(NamedTuple):
    """All the flows between the same sources and targets, with the sum of their rates."""

    sources: tuple[str, ...]
    targets: tuple[str, ...]
    rate: ex.Expr
    is_infection: bool

    @property
    def is_local(self) -> bool:
        """Return whether it touches one compartment only: an inflow, an outflow, or a move between strata."""
        return len({*self.sources, *self.targets}) == 1


class FlowDiagram(NamedTuple):
    """The content of a flow diagram, before it is laid out."""

    arrows: list[Arrow]
    infected: list[str]
    # Each compartment after those that feed it, where no circle prevents that.
    order: list[str]


def flow_diagram(graph: Graph) -> FlowDiagram:
    """Return a model's arrows, its infected compartments, and an order in which to draw them all."""
    require(Operation.DIAGRAM, features_of(graph))
    infected = list(graph.infected)
    new_flows: list[int] = []
    with contextlib.suppress(CompartcError):
        mean = at_mean(graph)
        infected, _, new_at_mean, *_ = find_infection(mean)
        new_flows = new_at_mean
        if graph.noises:  # flows of pure noise are gone, so the positions differ
            new = {(mean.flows[k].label, mean.flows[k].span) for k in new_at_mean}
            new_flows = [k for k, flow in enumerate(graph.flows) if (flow.label, flow.span) in new]
    groups: dict[tuple[tuple[str, ...], tuple[str, ...]], list[int]] = {}
    for k, flow in enumerate(graph.flows):
        sources, targets = (tuple(flow.ends(sign)) for sign in (-1, 1))
        if flow.effects and not flow.changes:
            sources = targets = (flow.sources[0].compartment,)
        if sources or targets:
            groups.setdefault((sources, targets), []).append(k)
    arrows = [
        Arrow(
            *ends, _summed_rate([graph.flows[k].rate for k in members]), bool(set(members) & set(new_flows))
        )
        for ends, members in groups.items()
    ]
    return FlowDiagram(arrows, infected, _flow_order(list(graph.compartments), arrows))


def _summed_rate(rates: list[ex.Expr]) -> ex.Expr:
    """Return the sum of rates, with a shared last factor taken out: `mu * I + d * I` is `(mu + d) * I`."""
    products = [x for x in rates if isinstance(x, ex.Product) and not x.denominators]
    if len(rates) == len(products) > 1 and len({x.operands[-1] for x in products}) == 1:
        return ex.multiply(
            [ex.add([ex.multiply(x.numerators[:-1]) for x in products]), products[0].operands[-1]]
        )
    return ex.add(rates)


def _flow_order(names: list[str], arrows: list[Arrow]) -> list[str]:
    """Return the compartments in topological order, ignoring each arrow that would close a cycle.

    Arrows of infection are taken first, so that infection runs forwards. Of the others, those that follow the
    spec's order are taken first.
    """
    position = {name: k for k, name in enumerate(names)}
    edges: dict[str, set[str]] = {name: set() for name in names}
    pairs = [
        (not x.is_infection, position[a] > position[b], a, b)
        for x in arrows
        for a in x.sources
        for b in x.targets
        if a != b
    ]
    for _, _, source, target in sorted(pairs, key=lambda pair: pair[:2]):
        if source not in reachable(edges, [target]):
            edges[source].add(target)
    return sorted(names, key=lambda name: -len(reachable(edges, [name])))


def as_dot(graph: Graph) -> str:
    """Return the flow diagram in Graphviz's DOT language."""

    def quoted(text: str) -> str:
        return '"' + printable(text).replace("\\", "\\\\").replace('"', '\\"') + '"'

    diagram = flow_diagram(graph)
    lines = ["rankdir=LR", 'node [shape=box, style="rounded,filled", fillcolor="#eaf2f8"]']
    for name, item in graph.compartments.items():
        attributes = []
        if item.axes:
            label = f"{name}[{','.join(item.axes)}]"
            attributes += [f"label={quoted(label)}", "peripheries=2"]
        if name in diagram.infected:
            attributes += ['fillcolor="#fbe0cc"', 'color="#D55E00"', "penwidth=2"]
        lines.append(f"{quoted(name)} [{', '.join(attributes)}]" if attributes else quoted(name))
    for k, arrow in enumerate(diagram.arrows, 1):
        attributes = [f"label={quoted(show(arrow.rate))}"]
        if arrow.is_infection:
            attributes.append('color="#D55E00"')
        sources = list(map(quoted, arrow.sources))
        targets = list(map(quoted, arrow.targets))
        joint = quoted(f"`{k}")
        if len(sources) == len(targets) == 1:
            lines.append(f"{sources[0]} -> {targets[0]} [{', '.join(attributes)}]")
            continue
        lines.append(f"{joint} [shape=point]")
        pairs = [*((x, joint) for x in sources), *((joint, x) for x in targets)]
        for i, (start, end) in enumerate(pairs):
            shown = attributes if i == 0 else attributes[1:]  # only the first edge has the label
            lines.append(f"{start} -> {end} [{', '.join(shown)}]")
    return f"digraph {quoted(graph.name)} {{\n" + "".join(f"  {line};\n" for line in lines) + "}\n"
