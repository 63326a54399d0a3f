"""What a comparison outside the rates means while a run slides along it.

Suppose that a rate is `if H < 10 then 5 else 0`, and that H stays at 10. The rate is then a mix of 5 and 0.
But `H >= 10` in an output, a summary or an event asks about the state, and is simply true.

| Outside the rates | While it slides |
|---|---|
| A let that a rate reads | The mix |
| A rate's own comparison, where it picks or scales a value: `if H < 10 then cost else 0` | The mix |
| Any other comparison | Its two sides count as equal |
"""

import dataclasses
import enum
from collections.abc import Iterator
from dataclasses import dataclass, field

from compartc.language import expressions as ex
from compartc.model.graph import Event, Graph
from compartc.model.thresholds import thresholds_of


class Doubt(enum.Enum):
    """Why its author may have meant the other reading."""

    NONE = enum.auto()
    # It is false on the threshold, though the rates take it to hold for part of the time.
    NEVER_HOLDS = enum.auto()
    # It picks or scales a value, as a rate would.
    WEIGHS = enum.auto()


@dataclass(frozen=True)
class StateTest(ex.Compare):
    """A comparison that asks where the state is, and takes no part in the mix."""

    doubt: Doubt = field(default=Doubt.NONE, compare=False)


def with_state_tests(graph: Graph) -> Graph:
    """Return the graph in which those comparisons are `StateTest`s, if a run could slide at all."""
    if graph.clock.discrete or not (thresholds := thresholds_of(graph)):
        return graph
    marker, in_rates = _Marker(thresholds), _read_by_rates(graph)
    lets = {
        name: let if name in in_rates else let.model_copy(update={"value": marker.mark(let.value)})
        for name, let in graph.lets.items()
    }
    flows = [x if x.effects else x.model_copy(update={"rate": marker.mark(x.rate)}) for x in graph.flows]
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
    pending += [flow.rate for flow in graph.flows if not flow.effects]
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


def _read_by_rates(graph: Graph) -> set[str]:
    return graph.reads(*(flow.rate for flow in graph.flows if flow.effects))


def _only_counts(node: ex.Operation) -> bool:
    """Return whether a comparison among its operands is still only counted, as 1 or 0."""
    if isinstance(node, ex.If):
        return set(node.operands[1:]) == {ex.ZERO, ex.ONE}
    return isinstance(node, ex.Sum | ex.Total | ex.Minus | ex.Compare) or ex.is_delay(node)


def _without_strata(node: ex.Expr) -> ex.Expr:
    if isinstance(node, ex.Element):
        return ex.Name(node.name)
    if isinstance(node, ex.Table | ex.Tally):
        return dataclasses.replace(node, indices=())
    return ex.map_operands(node, _without_strata)


class _Marker:
    def __init__(self, thresholds: list[ex.Compare]) -> None:
        mirrored = [ex.Compare(x.operands[::-1], ex.MIRRORED[x.relation]) for x in thresholds]
        self._of_rates = set(map(_without_strata, thresholds + mirrored))

    def mark(self, node: ex.Expr, weighs: bool = False) -> ex.Expr:
        """`weighs` says whether the node picks or scales a value."""
        if not isinstance(node, ex.Operation):
            return node
        if isinstance(node, ex.Compare):
            is_of_rates = _without_strata(node) in self._of_rates
            if is_of_rates and weighs:
                return node
            doubt = Doubt.NONE
            if weighs:
                doubt = Doubt.WEIGHS
            elif is_of_rates and node.relation in ("<", ">"):
                doubt = Doubt.NEVER_HOLDS
            return StateTest(tuple(map(self.mark, node.operands)), node.relation, doubt, span=node.span)
        if not isinstance(node, ex.And | ex.Or | ex.Not) and not _only_counts(node):
            weighs = True
        return ex.map_operands(node, lambda operand: self.mark(operand, weighs))

    def mark_event(self, event: Event) -> Event:
        """A trigger always tests the state, so nothing in it is in doubt."""
        changes = {
            "trigger": _all_tests(event.trigger),
            "assignments": tuple(
                x.model_copy(update={"value": self.mark(x.value)}) for x in event.assignments
            ),
            "moves": tuple(x.model_copy(update={"amount": self.mark(x.amount)}) for x in event.moves),
        }
        return event.model_copy(update=changes)


def _all_tests(node: ex.Expr) -> ex.Expr:
    node = ex.map_operands(node, _all_tests)
    return StateTest(node.operands, node.relation, span=node.span) if isinstance(node, ex.Compare) else node
