"""What a flow diagram shows: one arrow for each pair of ends, with strata drawn once."""

import contextlib
from typing import NamedTuple

from compartc.diagnostics import CompartcError, printable
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.graph import Graph
from compartc.model.infection.population import find_infection
from compartc.runtime.r0.graphs import reachable


class Arrow(NamedTuple):
    sources: tuple[str, ...]
    targets: tuple[str, ...]
    rate: ex.Expr
    is_infection: bool

    @property
    def is_local(self) -> bool:
        """An inflow, an outflow, or a move between the strata of one compartment."""
        return len({*self.sources, *self.targets}) == 1


class Scheme(NamedTuple):
    arrows: list[Arrow]
    infected: list[str]
    # Each compartment after those that feed it, where no circle prevents that.
    order: list[str]


def scheme_of(graph: Graph) -> Scheme:
    infected, new = list(graph.infected), list[int]()
    with contextlib.suppress(CompartcError):
        infected, _, new, *_ = find_infection(graph)
    groups: dict[tuple[tuple[str, ...], tuple[str, ...]], list[int]] = {}
    for k, flow in enumerate(graph.flows):
        sources, targets = (tuple(flow.ends(sign)) for sign in (-1, 1))
        if flow.effects and not flow.changes:
            sources = targets = (flow.sources[0].compartment,)
        if sources or targets:
            groups.setdefault((sources, targets), []).append(k)
    arrows = [
        Arrow(*ends, _gathered([graph.flows[k].rate for k in ks]), bool(set(ks) & set(new)))
        for ends, ks in groups.items()
    ]
    return Scheme(arrows, infected, _downstream(list(graph.compartments), arrows))


def _gathered(rates: list[ex.Expr]) -> ex.Expr:
    """`mu * I + d * I` is `(mu + d) * I`."""
    products = [x for x in rates if isinstance(x, ex.Product) and not x.denominators]
    if len(rates) == len(products) > 1 and len({x.operands[-1] for x in products}) == 1:
        return ex.multiply(
            [ex.add([ex.multiply(x.numerators[:-1]) for x in products]), products[0].operands[-1]]
        )
    return ex.add(rates)


def _downstream(names: list[str], arrows: list[Arrow]) -> list[str]:
    """Infection always runs forwards.

    Of the other arrows, those that follow the spec's order have the first claim.
    """
    position, edges = {name: k for k, name in enumerate(names)}, {name: set[str]() for name in names}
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
    def quoted(text: str) -> str:
        return '"' + printable(text).replace("\\", "\\\\").replace('"', '\\"') + '"'

    scheme = scheme_of(graph)
    lines = ["rankdir=LR", 'node [shape=box, style="rounded,filled", fillcolor="#eaf2f8"]']
    for name, item in graph.compartments.items():
        looks = [f"label={quoted(name + f'[{chr(44).join(item.axes)}]')}", "peripheries=2"] * bool(item.axes)
        looks += ['fillcolor="#fbe0cc"', 'color="#D55E00"', "penwidth=2"] * (name in scheme.infected)
        lines.append(quoted(name) + f" [{', '.join(looks)}]" * bool(looks))
    for k, arrow in enumerate(scheme.arrows, 1):
        looks = [f"label={quoted(show(arrow.rate))}", *['color="#D55E00"'] * arrow.is_infection]
        sources = list(map(quoted, arrow.sources))
        targets = list(map(quoted, arrow.targets))
        joint = quoted(f"`{k}")
        if len(sources) == len(targets) == 1:
            lines.append(f"{sources[0]} -> {targets[0]} [{', '.join(looks)}]")
            continue
        lines.append(f"{joint} [shape=point]")
        pairs = [*((x, joint) for x in sources), *((joint, x) for x in targets)]
        lines += [f"{a} -> {b} [{', '.join(looks[bool(i) :])}]" for i, (a, b) in enumerate(pairs)]
    return f"digraph {quoted(graph.name)} {{\n" + "".join(f"  {line};\n" for line in lines) + "}\n"
