"""Which states need a finer absolute tolerance than the rest, and which cannot reach it."""

from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.infection.feedback import feedback_groups


def regrowing_groups(graph: Graph) -> list[list[str]]:
    """Compartments whose tiniest values can matter later: by multiplying, or through an event."""
    groups = feedback_groups(graph)
    passed_on: set[str] = set()
    for event in graph.events:
        for setting in event.assignments:
            passed_on |= graph.reads(setting.value) - {setting.target}
        passed_on |= graph.reads(*(move.amount for move in event.moves if move.target))
    passed_on -= {name for group in groups for name in group}
    return groups + [[name] for name in graph.compartments if name in passed_on]


def balances(graph: Graph) -> set[str]:
    """The states whose rate can be a small difference of large terms while they are near zero."""
    subtracting: set[str] = set()
    varying = set(graph.compartments) | set(graph.inputs) | {"t"}

    def subtracts(formula: ex.Expr) -> bool:
        sums = (node for node in ex.walk(formula) if isinstance(node, ex.Sum))
        signed = (node for node in sums if any(isinstance(term, ex.Minus) for term in node.operands))
        return bool(subtracting.intersection(ex.names_in(formula))) or any(
            varying.intersection(ex.names_in(node)) for node in signed
        )

    for name in filter(graph.lets.__contains__, graph.order):
        value = graph.lets[name].value
        varying |= {name} if varying.intersection(ex.names_in(value)) else set()
        subtracting |= {name} if subtracts(value) else set()
    found = set()
    for flow in graph.flows:
        factors = ex.factors_of(flow.rate)
        is_signed = subtracts(flow.rate)
        found |= {
            x.name for x, change in flow.effects.items() if (is_signed or change < 0) and x not in factors
        }
        found |= {f"cumulative({flow.name})"} if is_signed and flow.name else set()
    return found
