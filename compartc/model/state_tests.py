"""What a comparison outside the rates means while a run slides along it.

Suppose that a rate is `if H < 10 then 5 else 0`, and that H stays at 10. The rate is then a mix of 5 and 0.
But `H >= 10` in an output, a summary or an event asks about the state, and is simply true.

| Outside the rates | While it slides |
|---|---|
| A let that a rate reads | The mix |
| A rate's own comparison as the condition of an `if`: `if H < 10 then cost else 0` | The mix |
| A comparison as a number: `100 * (H >= 10)`, `if H >= 10 then 1 else 0` | Its sides count as equal |
| Any other comparison, and all in events and `value(…)` | Its sides count as equal |

This module only marks the comparisons in a graph. `codegen.symbolic.switches` gives them their values, and
turns each `StateTestCaveat` into the warning W408.

Summaries are parts of the graph by then (see `model.measured`): `integral(x)` is a flow with the rate x that
changes no compartment, `peak(x)` is one of `graph.peaks`, `final(x)` is an output, and `value` and
`first_time` are events. So "the rates" are those of the flows that do change a compartment.
"""

import dataclasses
import enum
from collections.abc import Iterator
from dataclasses import dataclass, field

from compartc.language import expressions as ex
from compartc.model.graph import Event, Flow, Graph
from compartc.model.switching_conditions import thresholds_of


class StateTestCaveat(enum.Enum):
    """Why the author of a state test may have meant the mix."""

    NONE = enum.auto()
    # It is false on the threshold, though the rates take it to hold for part of the time.
    NEVER_HOLDS = enum.auto()
    # It is the condition of an `if` that picks a value, as a rate's is.
    PICKS = enum.auto()


@dataclass(frozen=True)
class StateTest(ex.Compare):
    """A comparison that asks where the state is, and takes no part in the mix."""

    caveat: StateTestCaveat = field(default=StateTestCaveat.NONE, compare=False)


@dataclass(frozen=True)
class AmbiguousRateTest(ex.Compare):
    """A rate's own comparison that picks between plain numbers, as in `if H >= 10 then 2 else 0`.

    It takes the mix, though its author may have meant twice `H >= 10`.
    """


def with_state_tests(graph: Graph) -> Graph:
    """Return the graph with its comparisons outside the rates marked, if a run could slide at all."""
    if graph.clock.discrete or not (thresholds := thresholds_of(graph)):
        return graph
    marker, in_rates = _StateTestMarker(thresholds), _read_by_rates(graph)
    lets = {
        name: let if name in in_rates else let.model_copy(update={"value": marker.mark(let.value)})
        for name, let in graph.lets.items()
    }
    flows = [
        x.model_copy(update={"rate": marker.mark(x.rate)}) if _is_integral(x) else x for x in graph.flows
    ]
    changes = {
        "lets": lets,
        "flows": tuple(flows),
        "peaks": tuple(x.model_copy(update={"watched": marker.mark(x.watched)}) for x in graph.peaks),
        "events": tuple(map(marker.mark_event, graph.events)),
    }
    return graph.model_copy(update=changes)


def mixed_indicators(graph: Graph) -> Iterator[tuple[str, ex.Compare]]:
    """Yield each let of the rates, such as `full = H >= 10`, that is reported as if it tested the state.

    It is true on the threshold, and yet its value there is a share below 1.
    """
    in_rates = _read_by_rates(graph)
    pending = [ex.Name(let.name) for let in graph.outputs] + [x.watched for x in graph.peaks]
    pending += [flow.rate for flow in graph.flows if _is_integral(flow)]
    opened = set()
    while pending:
        node = pending.pop()
        if isinstance(node, ex.Name) and node.name in graph.lets and node.name not in opened:
            opened.add(node.name)
            value = graph.lets[node.name].value
            if node.name in in_rates and isinstance(value, ex.Compare) and value.relation in ("<=", ">="):
                yield node.name, value
            pending.append(value)
        elif isinstance(node, ex.Operation) and _only_counts(node):
            pending += node.operands


def _is_integral(flow: Flow) -> bool:
    """Return whether the flow changes no compartment, and so only adds up its rate, as for `integral(…)`."""
    return not flow.effects


def _read_by_rates(graph: Graph) -> set[str]:
    """Return the names that the rates read, directly or through lets."""
    return graph.reads(*(flow.rate for flow in graph.flows if not _is_integral(flow)))


def _is_indicator(node: ex.If) -> bool:
    """Return whether the `if` only turns its condition into 1 or 0."""
    return set(node.operands[1:]) == {ex.ZERO, ex.ONE}


def _only_counts(node: ex.Operation) -> bool:
    """Return whether a comparison among its operands is still only counted, as 1 or 0."""
    if isinstance(node, ex.If):
        return _is_indicator(node)
    return isinstance(node, ex.Sum | ex.Total | ex.Minus | ex.Compare) or ex.is_delay(node)


def _without_strata(node: ex.Expr) -> ex.Expr:
    """Return the formula without its subscripts, so that `H[north] < 10` matches a rate's `H[a] < 10`.

    Three kinds of node have subscripts: an `Element` of a named array, an entry of a `Table` of numbers
    such as `[10, 20]`, and a `Tally`, which is `cumulative(flow)` or `incidence(flow)`.
    """
    if isinstance(node, ex.Element):
        return ex.Name(node.name)
    if isinstance(node, ex.ArrayEntry | ex.Tally):
        return dataclasses.replace(node, indices=())
    return ex.map_operands(node, _without_strata)


class _StateTestMarker:
    """Marks the comparisons of formulas outside the rates, given those at which the rates jump."""

    def __init__(self, thresholds: list[ex.Compare]) -> None:
        mirrored = [ex.Compare(x.operands[::-1], ex.MIRRORED[x.relation]) for x in thresholds]
        self._of_rates = set(map(_without_strata, thresholds + mirrored))

    def mark(self, node: ex.Expr) -> ex.Expr:
        """Return the formula of a number, in which each comparison that tests the state is a `StateTest`."""
        if isinstance(node, ex.Compare):
            never_holds = node.relation in ("<", ">") and _without_strata(node) in self._of_rates
            return self._state_test(
                node, StateTestCaveat.NEVER_HOLDS if never_holds else StateTestCaveat.NONE
            )
        if isinstance(node, ex.If) and not _is_indicator(node):
            condition, *branches = node.operands
            marked = self._mark_condition(condition, all(map(ex.is_literal, branches)))
            return dataclasses.replace(node, operands=(marked, *map(self.mark, branches)))
        return ex.map_operands(node, self.mark)

    def _mark_condition(self, node: ex.Expr, picks_numbers: bool) -> ex.Expr:
        """Return the condition of an `if`. `picks_numbers` says whether both branches are plain numbers."""
        if isinstance(node, ex.And | ex.Or | ex.Not):
            return ex.map_operands(node, lambda operand: self._mark_condition(operand, picks_numbers))
        if not isinstance(node, ex.Compare):
            return self.mark(node)
        if _without_strata(node) not in self._of_rates:
            return self._state_test(node, StateTestCaveat.PICKS)
        return AmbiguousRateTest(node.operands, node.relation, span=node.span) if picks_numbers else node

    def _state_test(self, node: ex.Compare, caveat: StateTestCaveat) -> StateTest:
        return StateTest(tuple(map(self.mark, node.operands)), node.relation, caveat, span=node.span)

    def mark_event(self, event: Event) -> Event:
        """Return the event marked. A trigger always tests the state, so nothing in it is in doubt."""
        changes = {
            "trigger": _all_tests(event.trigger),
            "assignments": tuple(
                x.model_copy(update={"value": self.mark(x.value)}) for x in event.assignments
            ),
            "moves": tuple(x.model_copy(update={"amount": self.mark(x.amount)}) for x in event.moves),
        }
        return event.model_copy(update=changes)


def _all_tests(node: ex.Expr) -> ex.Expr:
    """Return the formula in which every comparison is a `StateTest`."""
    node = ex.map_operands(node, _all_tests)
    return StateTest(node.operands, node.relation, span=node.span) if isinstance(node, ex.Compare) else node
