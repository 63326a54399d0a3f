"""A small stratified model written out stratum by stratum: for formulas, control and SBML.

All runs, and the analysis's numbers, come from the arrays.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from compartc.language import expressions as ex
from compartc.model import graph as g
from compartc.model.evaluate import evaluate
from compartc.model.infection.population import InfectionStructure
from compartc.model.infection.roles import shared_axes
from compartc.spelling import element_names

Positions = Mapping[ex.Variable, int]
Item = TypeVar("Item", g.Compartment, g.Parameter, g.Let)


def by_stratum(graph: g.Graph, values: Mapping[str, Any]) -> dict[str, float]:
    """Return the values by the name of each stratum. Those that are NaN are not set, and left out."""
    found: dict[str, float] = {}
    for name, value in values.items():
        numbers = np.broadcast_to(value, graph.shape(graph.axes_of(name))).ravel().tolist()
        found |= {
            x: number for x, number in zip(graph.strata(name), numbers, strict=True) if not np.isnan(number)
        }
    return found


def stratum_name(graph: g.Graph, name: str, indices: Sequence[ex.Index], at: Positions) -> str | None:
    """Return the name of the element at `indices`, or None beyond the ends of an axis.

    `at` gives the position of each index variable.
    """
    places = [(graph.axes[i.axis], i.offset + (at[i.variable] if i.variable else 0)) for i in indices]
    if not all(0 <= k < len(labels) for labels, k in places):
        return None
    return element_names(name, [[labels[k]] for labels, k in places])[0]


def without_strata(graph: g.Graph) -> g.Graph:
    """Return the graph in which each stratum is a scalar, and each flow and event a single one.

    It has no scenarios, claims or observations, and no lets of summaries.
    """
    return _written_out(_StrataExpander(graph))[0]


def without_indices(graph: g.Graph, formula: ex.Expr) -> ex.Expr:
    """Return a formula without free variables in the names of `without_strata(graph)`."""
    return _StrataExpander(graph).formula(formula, {})


def _written_out(writer: "_StrataExpander") -> tuple[g.Graph, list[int]]:
    """Return the graph without strata, and for each of its flows the position of the original."""
    graph = writer.graph
    flows = [(k, copy) for k, flow in enumerate(graph.flows) for copy in writer.flows(flow)]
    changes = {
        "axes": {},
        "compartments": writer.items(graph.compartments, "initial"),
        "parameters": writer.items(graph.parameters, "default"),
        "lets": writer.items(
            {x: let for x, let in graph.lets.items() if not graph.summaries(let.value)}, "value"
        ),
        "noises": writer.noises(),
        "flows": tuple(flow for _, flow in flows),
        "events": tuple(
            writer.event(event, at) for event in graph.events for at in writer.each(event.variables)
        ),
        "equations": writer.assignments(graph.equations, {}),
        "dfe": writer.assignments(graph.dfe, {}),
        "infected": tuple(writer.strata(graph.infected)),
        "scenarios": {},
        "claims": (),
        "observations": (),
        "shown": (),
    }
    scalar = graph.model_copy(update=changes)
    order = [x for x in writer.strata(graph.order) if x in scalar.lets or x in scalar.parameters]
    return scalar.model_copy(update={"order": tuple(order)}), [k for k, _ in flows]


def write_out(graph: g.Graph, infection: InfectionStructure) -> tuple[g.Graph, InfectionStructure]:
    """Return the graph without strata, and the infection's roles in its names and flows."""
    writer = _StrataExpander(graph)
    scalar, origins = _written_out(writer)
    return scalar, InfectionStructure(
        infected=writer.strata(infection.infected),
        is_inferred=infection.is_inferred,
        new_flows=[i for i, k in enumerate(origins) if k in infection.new_flows],
        active=writer.strata(infection.active),
        returned={x: homes for item in infection.returned.items() for x, homes in writer.returned(*item)},
        restored=[pair for item in infection.restored for pair in writer.returned(*item)],
        free=writer.strata(infection.free),
        susceptible=writer.strata(infection.susceptible),
        named_pools=[(writer.strata(a), writer.strata(b)) for a, b in infection.named_pools],
        draining=writer.strata(infection.draining),
        has_idle_flows=infection.has_idle_flows,
    )


class _StrataExpander:
    """Expands the parts of a graph into scalar copies.

    `at` and `outer` give the position of each index variable that is already fixed.
    """

    def __init__(self, graph: g.Graph) -> None:
        self.graph = graph

    def strata(self, names: Sequence[str]) -> list[str]:
        return [stratum for name in names for stratum in self.graph.strata(name)]

    def each(self, variables: Sequence[ex.Variable], outer: Positions | None = None) -> Iterator[Positions]:
        """Yield every combination of positions of the variables, joined to `outer`."""
        for places in itertools.product(*(range(len(self.graph.axes[axis])) for axis, _ in variables)):
            yield {**(outer or {}), **dict(zip(variables, places, strict=True))}

    def named(self, name: str) -> Iterator[tuple[str, Positions]]:
        """Return an iterator over an array's strata: the name of each, and its own indices' positions."""
        own = ex.variables_of(ex.own_indices(self.graph.axes_of(name)))
        return zip(self.graph.strata(name), self.each(own), strict=True)

    def items(self, items: Mapping[str, Item], field: str) -> dict[str, Item]:
        """Return a scalar copy for each stratum of the items, whose formula is in `field`."""
        return {
            x: item.model_copy(update={"name": x, "axes": (), field: self.formula(getattr(item, field), at)})
            for name, item in items.items()
            for x, at in self.named(name)
        }

    def noises(self) -> dict[str, g.Noise]:
        """Return a scalar noise for each stratum of each noise."""
        scalars = {}
        for name, noise in self.graph.noises.items():
            for stratum, at in self.named(name):
                arguments = tuple(self.formula(argument, at) for argument in noise.arguments)
                scalars[stratum] = noise.model_copy(
                    update={"name": stratum, "axes": (), "arguments": arguments}
                )
        return scalars

    def returned(self, name: str, sources: list[str]) -> Iterator[tuple[str, list[str]]]:
        """Yield each stratum of `name`, with the strata of `sources` that match it on shared axes."""
        shared = [(axis, 0) for axis in shared_axes(self.graph, [name, *sources])]
        homes = [home for source in sources for home in self.named(source)]
        for stratum, at in self.named(name):
            yield stratum, [x for x, other in homes if all(at[v] == other[v] for v in shared)]

    def flows(self, flow: g.Flow) -> Iterator[g.Flow]:
        """Yield a flow's scalar copies, without those that run off an axis or do nothing."""
        for at in self.each(flow.variables):
            sides = {
                side: tuple(
                    x.model_copy(update={"place": self.formula(x.place, at)}) for x in getattr(flow, side)
                )
                for side in ("sources", "targets")
            }
            if any(share.place == ex.ZERO for shares in sides.values() for share in shares):
                continue
            name = flow.name and stratum_name(
                self.graph, flow.name, [ex.Index(*v) for v in flow.variables], at
            )
            copy = flow.model_copy(update={**sides, "rate": self.formula(flow.rate, at), "name": name})
            if (copy.effects or name) and copy.rate != ex.ZERO:
                yield copy

    def assignments(self, settings: Sequence[g.Assignment], outer: Positions) -> tuple[g.Assignment, ...]:
        return tuple(
            g.Assignment(place=place, value=self.formula(setting.value, at))
            for setting in settings
            for at in self.each([v for v in ex.free_variables(setting.place) if v not in outer], outer)
            if isinstance(place := self.formula(setting.place, at), ex.Name)
        )

    def moves(self, move: g.Move, outer: Positions) -> Iterator[g.Move]:
        """Yield a move's scalar copies, without those that run off an axis."""
        own = [v for v in ex.free_variables(*filter(None, (move.source, move.target))) if v not in outer]
        for at in self.each(own, outer):
            ends = {
                side: end and self.formula(end, at)
                for side, end in (("source", move.source), ("target", move.target))
            }
            if ex.ZERO not in ends.values():
                yield move.model_copy(update={**ends, "amount": self.formula(move.amount, at)})

    def event(self, event: g.Event, at: Positions) -> g.Event:
        changes = {
            "trigger": self.formula(event.trigger, at),
            "period": event.period and self.formula(event.period, at),
            "assignments": self.assignments(event.assignments, at),
            "moves": tuple(copy for move in event.moves for copy in self.moves(move, at)),
        }
        return event.model_copy(update=changes)

    def formula(self, expr: ex.Expr, at: Positions) -> ex.Expr:
        """Return `expr` in scalar names, with its sums written out. Beyond an axis, an element is 0."""
        match expr:
            case ex.Index():
                return ex.exact(expr.offset + (at[expr.variable] if expr.variable else 0))
            case ex.Element(name, indices):
                found = stratum_name(self.graph, name, indices, at)
                return ex.Name(found, span=expr.span) if found else ex.ZERO
            case ex.ArrayEntry(_, indices, values) if stratum_name(self.graph, "", indices, at):
                return ex.exact(values[tuple(int(evaluate(self.formula(index, at))) for index in indices)])
            case ex.ArrayEntry():
                return ex.ZERO
            case ex.Tally(kind, flow, indices):
                found = stratum_name(self.graph, flow, indices, at)
                return ex.Tally(kind, found) if found else ex.ZERO
            case ex.Total((body,), over):
                terms = (self.formula(body, inner) for inner in self.each(ex.variables_of(over), at))
                return ex.add([term for term in terms if term != ex.ZERO])
        return _folded(ex.map_operands(expr, lambda operand: self.formula(operand, at)))


def _folded(expr: ex.Expr) -> ex.Expr:
    """Return `expr` simplified at its root, if it has a constant condition or a factor of 0."""
    match expr:
        case ex.If((condition, then, otherwise)) if ex.is_literal(condition):
            return then if evaluate(condition) else otherwise
        case ex.Compare() if ex.is_literal(expr):
            return ex.exact(evaluate(expr))
        case ex.Product() if ex.ZERO in expr.numerators:
            return ex.ZERO
    return expr
