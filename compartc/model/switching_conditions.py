"""The comparisons of the state at which a rate jumps. A run may slide along them."""

from collections.abc import Collection, Iterator

from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.infection.constant_folding import ConstantFolder


def thresholds_of(graph: Graph) -> list[ex.Compare]:
    """Return the distinct inequalities that read the state, and at which a flow's rate may jump."""
    rates = graph.with_lets(*(flow.rate for flow in graph.flows if flow.effects))
    found = (x for rate in rates for x in _deciding_inequalities(rate))
    return [
        x
        for x in dict.fromkeys(found)
        if graph.reads(x) & graph.compartments.keys() or graph.counted_flows(x)
    ]


def _deciding_inequalities(formula: ex.Expr) -> Iterator[ex.Compare]:
    """Yield its inequalities, except those that only choose between their own sides, as `min` does."""
    if isinstance(formula, ex.Compare) and formula.relation[0] in "<>":
        yield formula
    operands: tuple[ex.Expr, ...] = getattr(formula, "operands", ())
    is_corner = isinstance(formula, ex.If) and {*operands[1:]} == {*getattr(operands[0], "operands", ())}
    if is_corner:
        operands = operands[1:]
    for operand in operands:
        yield from _deciding_inequalities(operand)


def jumps_at_no_infection(
    graph: Graph, infected: Collection[str]
) -> Iterator[tuple[int, ex.Compare, ex.Expr]]:
    """Yield the thresholds that lie just at the disease-free state, as `I > 0` does.

    Each item is the position of a flow, the threshold, and the condition that the flow's rate differs between
    its two sides.
    """
    uninfected = ConstantFolder(graph, infected)

    def on_side(formula: ex.Expr, threshold: ex.Compare, side: ex.Expr) -> ex.Expr:
        """Return the formula with the threshold as `side`, the infected at 0 and other states at 1."""
        if formula == threshold:
            return side
        if isinstance(formula, ex.Tally):
            return ex.ONE
        if isinstance(formula, ex.Name) and formula.name in graph.compartments:
            return ex.ZERO if formula.name in infected else ex.ONE
        if isinstance(formula, ex.Name) and formula.name in graph.lets:
            return on_side(graph.opened(formula), threshold, side)
        return ex.map_operands(formula, lambda x: on_side(x, threshold, side))

    for threshold in thresholds_of(graph):
        if not all(map(uninfected.is_zero, threshold.operands)):
            continue
        for k, flow in enumerate(graph.flows):
            if threshold in graph.nodes(flow.rate):
                sides = tuple(on_side(flow.rate, threshold, side) for side in (ex.ZERO, ex.ONE))
                if not all(map(uninfected.is_zero, sides)):
                    yield k, threshold, ex.Compare(sides, "!=")
