"""A model's equations, for printing."""

from compartc.language import expressions as ex
from compartc.model.graph import Graph


def written_equations(graph: Graph, open_lets: bool = False) -> dict[str, ex.Expr]:
    """Return the right-hand side of each compartment's equation, in a graph without strata.

    It is as it was typed, or else the gains and then the losses by flows. `open_lets` inlines the lets.
    """
    lets: dict[str, ex.Expr] = {}
    if open_lets:
        for name in graph.order:
            if name in graph.lets:
                lets[name] = ex.substitute(graph.lets[name].value, lets)
    terms: dict[str, list[ex.Expr]] = {name: [] for name in graph.compartments}
    for flow in graph.flows:
        rate = ex.substitute(flow.rate, lets)
        parts = rate.operands if flow.from_equation and isinstance(rate, ex.Sum) else (rate,)
        for name, change in flow.changes.items():
            for part in parts:
                size = part.operands[0] if isinstance(part, ex.Minus) else part
                scaled = size if abs(change) == 1 else ex.multiply([ex.exact(abs(change)), size])
                is_gain = (change > 0) != isinstance(part, ex.Minus)
                terms[name].append(scaled if is_gain else ex.Minus((scaled,)))
    summed = {
        name: ex.add(sorted(parts, key=lambda t: isinstance(t, ex.Minus))) for name, parts in terms.items()
    }
    return summed | {x.target: ex.substitute(x.value, lets) for x in graph.equations}
