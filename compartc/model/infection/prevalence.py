"""A model that counts cases and removals so far, rewritten in those who are ill now: I = C - R."""

import math
from typing import Any, NamedTuple

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model import graph as g
from compartc.model.checking.scope import dependency_order
from compartc.model.dependencies import Dependencies
from compartc.model.flows.terms import as_difference

# The Jacobian of the rewritten model is dense.
_MOST_STATES = 300


class Difference(NamedTuple):
    """The compartment `name` takes the place of `whole`, a running total, less the totals in `parts`."""

    name: str
    whole: str
    parts: tuple[str, ...]

    @property
    def formula(self) -> ex.Expr:
        """Return `whole` less the `parts`, in the names of the original graph."""
        return ex.subtract(ex.Name(self.whole), *map(ex.Name, self.parts))


def in_prevalence(graph: g.Graph) -> tuple[g.Graph, list[Difference]]:
    """Return the graph with differences of running totals as its states, and those differences.

    It has the same flows in the same order, and each total that was replaced becomes a let. Each difference
    comes after those that are its parts. A graph with no such difference is returned as it is.
    """
    differences = _differences(graph)
    if not differences:
        return graph, []
    by_whole = {x.whole: x for x in differences}
    renamed = {name: by_whole[name].name if name in by_whole else name for name in graph.compartments}
    known = {(x.whole, x.parts): x.name for x in differences}

    def rewritten(expr: ex.Expr) -> ex.Expr:
        difference = as_difference(graph, expr)
        if difference in known:
            assert difference and isinstance(expr, ex.Sum)
            return ex.reference(known[difference], _indices(expr), expr.span)
        return ex.map_operands(expr, rewritten)

    def moved(place: ex.Name, name: str) -> ex.Name:
        return ex.reference(name, ex.indices_of(place), place.span)

    lets = {
        name: let.model_copy(update={"value": rewritten(let.value)})
        for name, let in graph.lets.items()
        if name not in renamed.values()
    }
    compartments = {renamed[name]: item for name, item in graph.compartments.items()}
    for name, whole, parts in differences:
        item = graph.compartments[whole]
        taken = (graph.compartments[part].initial for part in parts)
        compartments[name] = item.model_copy(
            update={"name": name, "initial": ex.subtract(item.initial, *taken)}
        )
        total = ex.add([ex.reference(x, ex.own_indices(item.axes)) for x in (name, *parts)])
        lets[whole] = g.Let(
            name=whole, axes=item.axes, value=total, is_output=False, needs=Dependencies.STATE, span=item.span
        )
    flows = []
    for flow in graph.flows:
        sides: dict[str, Any] = {
            side: tuple(
                x.model_copy(update={"place": moved(x.place, renamed[x.compartment])})
                for x in getattr(flow, side)
            )
            for side in ("sources", "targets")
        }
        # What a subtracted total gains, the difference loses.
        sides["sources"] += tuple(
            share.model_copy(update={"place": moved(share.place, x.name)})
            for share in flow.targets
            for x in differences
            if share.compartment in x.parts
        )
        flows.append(flow.model_copy(update={**sides, "rate": rewritten(flow.rate)}))
    formulas = {x: item.default for x, item in graph.parameters.items()} | {x: lets[x].value for x in lets}
    changes = {
        "compartments": compartments,
        "lets": lets,
        "flows": tuple(flows),
        "equations": (),
        "infected": tuple(map(renamed.__getitem__, graph.infected)),
        "dfe": tuple(x.model_copy(update={"place": moved(x.place, renamed[x.target])}) for x in graph.dfe),
        "order": dependency_order(formulas, Findings(graph.source)),
    }
    return graph.model_copy(update=changes), differences


def _differences(graph: g.Graph) -> list[Difference]:
    """Return the differences of running totals that the rates read, each after its parts."""
    drained = {share.compartment for flow in graph.flows for share in flow.sources}
    totals = {share.compartment for flow in graph.flows for share in flow.targets} - drained
    if (
        len(totals) < 2
        or sum(math.prod(graph.shape(x.axes)) for x in graph.compartments.values()) > _MOST_STATES
    ):
        return []
    names = {as_difference(graph, let.value): name for name, let in graph.lets.items()}
    unordered: dict[str, Difference] = {}
    for node in graph.nodes(*graph.rates):
        if (pair := as_difference(graph, node)) and totals.issuperset([pair[0], *pair[1]]):
            unnamed = Difference("", *pair)
            unordered.setdefault(pair[0], unnamed._replace(name=names.get(pair) or show(unnamed.formula)))
    ordered: dict[str, Difference] = {}
    while ready := {x: d for x, d in unordered.items() if unordered.keys().isdisjoint(d.parts)}:
        ordered |= ready
        unordered = {x: d for x, d in unordered.items() if x not in ready}
    return list(ordered.values())


def _indices(total: ex.Sum) -> tuple[ex.Index, ...]:
    """Return the indices of the first term that is added."""
    return next(ex.indices_of(term) for term in total.operands if isinstance(term, ex.Name))
