"""Which states need a finer absolute tolerance than the rest, and which cannot reach it."""

from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.infection.feedback import feedback_groups


def regrowing_groups(graph: Graph) -> list[list[str]]:
    """Return the groups of compartments whose tiniest values can matter later.

    They either multiply themselves, or are passed on by an event.
    """
    groups = feedback_groups(graph)
    passed_on: set[str] = set()
    for event in graph.events:
        for setting in event.assignments:
            passed_on |= graph.reads(setting.value) - {setting.target}
        passed_on |= graph.reads(*(move.amount for move in event.moves if move.target))
    passed_on -= {name for group in groups for name in group}
    return groups + [[name] for name in graph.compartments if name in passed_on]


def cancelling_states(graph: Graph) -> set[str]:
    """Return the states whose rate can be a small difference of large terms while they are near zero.

    The running total of a named flow is given as `cumulative(name)`.
    """
    subtracting: set[str] = set()
    varying = set(graph.compartments) | set(graph.inputs) | {"t"}

    def subtracts(formula: ex.Expr) -> bool:
        """Return whether the formula has a difference that changes during a run."""
        sums = (node for node in ex.walk(formula) if isinstance(node, ex.Sum))
        signed = (node for node in sums if any(isinstance(term, ex.Minus) for term in node.operands))
        return bool(subtracting.intersection(ex.names_in(formula))) or any(
            varying.intersection(ex.names_in(node)) for node in signed
        )

    for name in filter(graph.lets.__contains__, graph.order):
        value = graph.lets[name].value
        if varying.intersection(ex.names_in(value)):
            varying.add(name)
        if subtracts(value):
            subtracting.add(name)
    states = set()
    for flow in graph.flows:
        factors = ex.factors_of(flow.rate)
        is_signed = subtracts(flow.rate)
        states |= {
            x.name for x, change in flow.effects.items() if (is_signed or change < 0) and x not in factors
        }
        if is_signed and flow.name:
            states.add(f"cumulative({flow.name})")
    return states
