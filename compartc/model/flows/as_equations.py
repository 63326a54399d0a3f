"""A model's equations, for printing."""

from compartc.language import expressions as ex
from compartc.model.graph import Graph


def written_equations(graph: Graph, open_lets: bool = False) -> dict[str, ex.Expr]:
    """In a graph without strata: each as it was typed, or else its gains and then its losses."""
    lets: dict[str, ex.Expr] = {}
    for name in filter(graph.lets.__contains__, graph.order if open_lets else ()):
        lets[name] = ex.substitute(graph.lets[name].value, lets)
    terms: dict[str, list[ex.Expr]] = {name: [] for name in graph.compartments}
    for flow in graph.flows:
        rate = ex.substitute(flow.rate, lets)
        for name, change in flow.changes.items():
            for part in rate.operands if flow.from_equation and isinstance(rate, ex.Sum) else (rate,):
                size = part.operands[0] if isinstance(part, ex.Minus) else part
                scaled = size if abs(change) == 1 else ex.multiply([ex.exact(abs(change)), size])
                terms[name].append(scaled if (change > 0) == (size is part) else ex.Minus((scaled,)))
    summed = {
        name: ex.add(sorted(parts, key=lambda t: isinstance(t, ex.Minus))) for name, parts in terms.items()
    }
    return summed | {x.target: ex.substitute(x.value, lets) for x in graph.equations}
