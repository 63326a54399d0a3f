"""Derives a model whose rates can be read on either side of each threshold, for Rt while a run slides."""

from compartc.codegen.symbolic.system import SymbolicSystem
from compartc.language import expressions as ex
from compartc.model.delayed_counts import with_delayed_counts
from compartc.model.graph import Graph, Parameter


def with_sides(graph: Graph) -> Graph:
    """Return the graph with a further parameter for each threshold, which chooses its side.

    They come last, in the order in which the rows of a run hold the thresholds' shares.
    """
    system = SymbolicSystem(with_delayed_counts(graph))  # as for the run, so that the thresholds are the same
    sides = {
        x.share: Parameter(name=f"side`{k}", axes=tuple(axis for axis, _ in x.own), default=ex.ZERO)
        for k, x in enumerate(system.thresholds)
    }

    def sided(node: ex.Expr) -> ex.Expr:
        side = system.switching.side_of(node) if isinstance(node, ex.Compare) else None
        node = ex.map_operands(node, sided)
        if side is None or not isinstance(node, ex.Compare):
            return node
        name = sides[side.threshold.share].name
        return ex.SidedCompare(node.operands, node.relation, name, side.indices, side.turn, span=node.span)

    in_rates = graph.reads(*graph.rates)
    added = {x.name: x for x in sides.values()}
    changes = {
        "parameters": graph.parameters | added,
        "order": (*added, *graph.order),
        "flows": tuple(flow.model_copy(update={"rate": sided(flow.rate)}) for flow in graph.flows),
        "lets": {
            name: let.model_copy(update={"value": sided(let.value)}) if name in in_rates else let
            for name, let in graph.lets.items()
        },
    }
    return graph.model_copy(update=changes)
