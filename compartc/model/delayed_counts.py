"""Counts that are reported late, as in `delay(incidence(onset), 3)`.

A run remembers the flow's running total. The delayed count is the increase of the delayed total from row to
row, so the delay need not be a whole number of rows.
"""

from compartc.language import expressions as ex
from compartc.model.delays import all_delays, with_history
from compartc.model.graph import Graph
from compartc.model.reporting_delays import with_convolutions, with_fixed_convolutions
from compartc.model.summary_states import has_incidence

# A function that only these formulas have. No name in a spec holds a backtick.
INCREASE = "`increase"


def with_delayed_counts(graph: Graph, is_stochastic: bool = False) -> Graph:
    """Return the graph in which each delay of an `incidence` is the increase of a delayed total.

    The delays that the solver does not remember itself are `Convolved`: in a stochastic run, all.
    """
    graph = _with_delayed_totals(with_convolutions(graph, INCREASE))
    return with_fixed_convolutions(graph, INCREASE) if is_stochastic else graph


def _with_delayed_totals(graph: Graph) -> Graph:
    """Return the graph in which no delay of a fixed length holds an `incidence`."""
    if not has_incidence(graph, *all_delays(graph)):
        return graph

    def rewritten(formula: ex.Expr) -> ex.Expr:
        if ex.is_delay(formula) and not ex.has_distribution(formula) and has_incidence(graph, formula):
            return _earlier(graph, formula, ())
        return ex.map_operands(formula, rewritten)

    lets = {name: let.model_copy(update={"value": rewritten(let.value)}) for name, let in graph.lets.items()}
    return graph.model_copy(update={"lets": lets})


def _earlier(graph: Graph, formula: ex.Expr, lengths: tuple[ex.Expr, ...]) -> ex.Expr:
    """Return the formula as it was the sum of `lengths` ago, with the delay moved onto its parts."""
    lag = ex.add(list(lengths))
    if not has_incidence(graph, formula):
        if _is_of_time(graph, formula):  # a history could not hold a value that lasts one instant
            then = ex.Call((ex.subtract(ex.Name("t"), lag), ex.exact(graph.clock.start)), "max")
            return _at_time(graph, formula, then)
        return ex.Call((formula, lag), "delay", span=formula.span)
    if isinstance(formula, ex.Tally):
        total = ex.Call((ex.Tally("cumulative", formula.flow, formula.indices), lag), "delay")
        return ex.If((ex.Compare((lag, ex.ZERO), ">"), ex.Call((total,), INCREASE), formula))
    if isinstance(formula, ex.Name):
        return _earlier(graph, graph.opened(formula), lengths)
    if ex.is_delay(formula):
        value = _earlier(graph, formula.operands[0], (*lengths, formula.operands[1]))
        return with_history(graph, formula, ex.subtract(ex.Name("t"), *lengths), value)
    return ex.map_operands(formula, lambda operand: _earlier(graph, operand, lengths))


def _is_of_time(graph: Graph, formula: ex.Expr) -> bool:
    """Return whether it reads only the time, and parameters that keep their values throughout a run."""
    assigned = {setting.target for event in graph.events for setting in event.assignments}
    changing = {*graph.compartments, *graph.inputs, *graph.noises, *assigned}
    return changing.isdisjoint(graph.rests_on(formula)) and not (
        graph.counted_flows(formula) or graph.delays(formula)
    )


def _at_time(graph: Graph, formula: ex.Expr, time: ex.Expr) -> ex.Expr:
    """Return the formula with `time` in place of `t`, and its lets inlined."""
    if formula == ex.Name("t"):
        return time
    if isinstance(formula, ex.Name) and formula.name in graph.lets:
        return _at_time(graph, graph.opened(formula), time)
    return ex.map_operands(formula, lambda operand: _at_time(graph, operand, time))
