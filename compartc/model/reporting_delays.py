"""Delays with a distribution, as in `delay(incidence(onset), gamma(mean=5, sd=2))`.

Only what a run reports can read one. So it is no part of the equations: the runtime convolves the run's rows
with it (`runtime/core/convolving.py`). A stochastic run treats its delays of fixed length in the same way.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, Findings
from compartc.language import expressions as ex
from compartc.model.checking.arguments import in_order
from compartc.model.delays import refuse_moving_delays, with_history
from compartc.model.distributions import DELAY_FAMILIES
from compartc.model.evaluate import Point
from compartc.model.graph import Clock, Graph
from compartc.model.summary_states import has_incidence
from compartc.runtime.core.delay_weights import are_valid_delays

# A spec's span has at least so many cells; and at most so many, unless its rows are closer.
_LEAST_CELLS, _MOST_CELLS = 100, 20_000


@dataclass(frozen=True)
class Convolved(ex.Operation):
    """The delayed total of its first operand, which the runtime writes into the rows.

    The other two are the arguments of the `family`, as `runtime/core/delay_weights.py` takes them. If the
    first `is_count`, its total is its sum from the start; otherwise it is its own total.
    """

    family: str
    is_count: bool


def distributed_delays(graph: Graph, *formulas: ex.Expr) -> list[ex.Call]:
    """Return the distinct delays with a distribution, in the formulas and in the lets that they read."""
    return [delay for delay in graph.delays(*formulas) if ex.has_distribution(delay)]


def is_proportional(graph: Graph, formula: ex.Expr, kind: str = "incidence") -> bool:
    """Return whether the formula is a sum of tallies of this kind, each with factors that hold none."""

    def has_tally(part: ex.Expr) -> bool:
        return any(isinstance(x, ex.Tally) and x.kind == kind for x in graph.nodes(part))

    def is_term(part: ex.Expr) -> bool:
        return part == ex.ZERO or is_proportional(graph, part, kind)

    formula = graph.resolve_let(formula)
    match formula:
        case ex.Tally():
            return formula.kind == kind
        case ex.Sum() | ex.Minus() | ex.Total():
            return all(map(is_term, formula.operands))
        case ex.Product():
            counts = list(filter(has_tally, formula.operands))
            return len(counts) == 1 and counts[0] in formula.numerators and is_term(counts[0])
        case ex.If((condition, *branches)):
            return not has_tally(condition) and all(map(is_term, branches))
        case ex.Call((delayed, *_), "delay"):
            return is_proportional(graph, delayed, kind)
    return False


def has_changing_factors(graph: Graph, formula: ex.Expr) -> bool:
    """Return whether a formula reads anything that changes during a run, other than its flows."""
    changing = {"t", *graph.compartments, *graph.inputs, *graph.noises}
    changing.update(*(event.changed for event in graph.events))
    kinds = {x.kind for x in graph.nodes(formula) if isinstance(x, ex.Tally)}
    return len(kinds) > 1 or not changing.isdisjoint(graph.rests_on(formula))


def family_and_arguments(graph: Graph, delay: ex.Call) -> tuple[str, tuple[ex.Expr, ...]]:
    """Return a delay's family as the runtime knows it, and the formulas of its two arguments."""
    written = delay.operands[1]
    assert isinstance(written, ex.Call)
    name, family = written.function, DELAY_FAMILIES[written.function]
    findings = Findings(graph.source)
    arguments = in_order(findings, ex.Name(name), written.operands, family.arguments, family.alternatives)
    if arguments is None:  # a noise or a scenario has put a number in the place of a name
        raise CompartcError(*findings.in_order())
    return ("gamma", (ex.ONE, *arguments)) if name == "exponential" else (name, arguments)


def check_reporting_delays(graph: Graph, findings: Findings) -> None:
    """Report the faults of the delays with a distribution, with their arguments at the default values."""
    formulas = [let.value for let in graph.lets.values()]
    formulas += [x for item in graph.observations for x in item.arguments]
    formulas += [x for claim in graph.claims for x in claim.formulas()]
    for delay in graph.delays(*formulas):
        if fault := _misuse(graph, delay):
            findings.add(fault.code, delay.span, fault.message, fault.hint)
        elif ex.has_distribution(delay):
            _check_arguments(graph, delay, findings)


def _check_arguments(graph: Graph, delay: ex.Call, findings: Findings) -> None:
    """Report arguments that give no distribution of delays."""
    point, written = Point(graph, graph.clock.start, {}), delay.operands[1]
    assert isinstance(written, ex.Call)
    family, arguments = family_and_arguments(graph, delay)
    over = ex.free_variables(written)
    values = np.column_stack([point.everywhere(x, over).ravel() for x in arguments])
    # The formulas may square a named argument, which hides its sign.
    named = [x for x in written.operands if isinstance(x, ex.NamedArgument) and x.name in ("mean", "sd")]
    if not are_valid_delays(family, values).all() or any(
        (point.everywhere(x.operands[0]) <= 0).any() for x in named
    ):
        hint = (
            "give a lower end of 0 or more, below the upper" if family == "uniform" else "give values above 0"
        )
        findings.add("E208", written.span, "at the default values, this is no distribution of delays", hint)


def _misuse(graph: Graph, delay: ex.Call) -> Diagnostic | None:
    """Return the error for a delay whose first argument does not suit its second, or None."""
    delayed = delay.operands[0]
    if not ex.has_distribution(delay):
        if not distributed_delays(graph, delayed):
            return None
        hint = "put the fixed one inside, as in `delay(delay(incidence(onset), 2), gamma(mean=5, sd=2))`"
        return graph.fault("E218", delay.span, "a fixed delay cannot hold one with a distribution", hint)
    if is_proportional(graph, delayed):
        return None
    if is_proportional(graph, delayed, "cumulative") and not has_changing_factors(graph, delayed):
        return None
    message = (
        "a distribution delays counts: an `incidence` with any factors, or a `cumulative` with constant ones"
    )
    hint = "put other terms outside the delay; for a compartment, delay the flow that fills it"
    return graph.fault("E218", delay.span, message, hint)


def with_convolutions(graph: Graph, increase: str) -> Graph:
    """Return the graph in which each delay with a distribution is `Convolved`.

    `increase` names the function that gives a total's increase from row to row. Raise CompartcError for a
    delay that does not fit, as that of a measure may not.
    """
    reported = graph.reported_formulas()
    if not distributed_delays(graph, *reported):
        return graph
    refuse_moving_delays(graph)
    for delay in graph.delays(*reported):
        if fault := _misuse(graph, delay):
            raise CompartcError(fault)

    def rewritten(formula: ex.Expr) -> ex.Expr:
        if not ex.has_distribution(formula):
            return ex.map_operands(formula, rewritten)
        family, arguments = family_and_arguments(graph, formula)
        is_count = has_incidence(graph, formula)
        total = Convolved((rewritten(formula.operands[0]), *arguments), family, is_count, span=formula.span)
        return ex.Call((total,), increase) if is_count else total

    return _with_lets(graph, rewritten)


def with_fixed_convolutions(graph: Graph, increase: str) -> Graph:
    """Return the graph in which the fixed delays are `Convolved` too. None may hold an `incidence`."""
    if not graph.delays(*graph.reported_formulas()):
        return graph
    refuse_moving_delays(graph)

    def total(delay: ex.Call) -> ex.Expr:
        delayed, length = delay.operands[:2]
        return Convolved((rewritten(delayed), length, length), "fixed", False, span=delay.span)

    def rewritten(formula: ex.Expr) -> ex.Expr:
        match formula:
            case ex.Call((delay,), function) if function == increase and ex.is_delay(delay):
                return ex.Call((total(delay),), increase)
            case ex.Call((delayed, length, *_), "delay"):
                value = ex.If((ex.Compare((length, ex.ZERO), "!="), total(formula), rewritten(delayed)))
                return with_history(graph, formula, ex.Name("t"), value)
        return ex.map_operands(formula, rewritten)

    return _with_lets(graph, rewritten)


def _with_lets(graph: Graph, change: Callable[[ex.Expr], ex.Expr]) -> Graph:
    lets = {name: let.model_copy(update={"value": change(let.value)}) for name, let in graph.lets.items()}
    return graph.model_copy(update={"lets": lets})


def convolutions_of(graph: Graph) -> list[Convolved]:
    """Return the distinct convolutions that the outputs read, each after those that it reads."""

    def within(*formulas: ex.Expr) -> list[Convolved]:
        return list(dict.fromkeys(x for x in graph.nodes(*formulas) if isinstance(x, Convolved)))

    return sorted(within(*(let.value for let in graph.outputs)), key=lambda x: len(within(x)))


def cell_width(clock: Clock) -> float:
    """Return the time between the rows from which a run's delayed counts are worked out.

    It is a quarter of the unit of time, or of the spec's step if that is less. Options do not change it, so
    that a count is the same whichever rows are asked for.
    """
    if clock.discrete:
        return clock.step
    unit = min(clock.step, 1.0)
    if clock.first_day:  # days must end at nodes
        unit = 1 / math.ceil(1 / unit - 1e-9)
    width, span = unit / 4, clock.end - clock.start
    while 0 < span < _LEAST_CELLS * width:
        width /= 2
    while span > _MOST_CELLS * width and 8 * width <= clock.step:
        width *= 2
    return width
