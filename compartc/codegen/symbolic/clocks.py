"""Finds a compartment that steers a stochastic run but counts nobody, such as a clock.

Whole jumps would add noise that the model does not mean, and shift the mean of all that reads it.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from compartc.diagnostics import CompartcError, Span
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.functions import PERIODIC
from compartc.model.graph import Flow, Graph


def refuse_clocks(graph: Graph) -> None:
    """Raise CompartcError if a compartment seems not to be a count of individuals."""
    search = _ClockFinder(graph)
    for name, flows in search.apart.items():
        if reason := search.reason(name):
            message = f"`{name}` {reason}, but a stochastic run would make it jump by whole numbers"
            hint = "use `t` in its place, or a `let` with its formula in `t`"
            if flows[0].from_equation:
                hint += "; if it does count individuals, write flows for it"
            span = graph.compartments[name].span if flows[0].span == ex.NOWHERE else flows[0].span
            raise CompartcError(graph.fault("E407", span, message, hint))


class _ClockFinder:
    """Judges the compartments that exchange individuals with no other."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        own: dict[str, list[Flow]] = defaultdict(list)
        for flow in graph.flows:
            for name in _ends(flow):
                own[name].append(flow)
        # The flows of each compartment that exchanges individuals with no other.
        self.apart = {
            name: flows
            for name, flows in own.items()
            if all(len(flow.sources) + len(flow.targets) == 1 for flow in flows)
        }
        self._drivers = {
            name: graph.reads(*(flow.rate for flow in flows)) & graph.compartments.keys()
            for name, flows in self.apart.items()
        }
        self._equations = {name for name, flows in self.apart.items() if flows[0].from_equation}
        # By name, each formula that reads it, with what that formula changes.
        self._readers: dict[str, list[tuple[ex.Expr, set[str]]]] = defaultdict(list)
        if not self.apart:
            return
        for formula, changed in _formulas_with_targets(graph):
            for name in graph.reads(formula) & self.apart.keys():
                self._readers[name].append((formula, changed))

    def reason(self, name: str) -> str:
        """Return why a compartment is no count; or "" if it may be one, as a population with births is."""
        drivers = self._drivers[name]
        is_equation = name in self._equations
        if (is_equation or not drivers) and self._is_argument(name, PERIODIC):
            return "is read as a phase"
        group = self._group(name) if is_equation else set()
        if not group or all(changed <= group for _, changed in self._readers[name]):
            return ""
        if not drivers:
            return "only follows the time"
        losses = ((x, flow.rate) for x in group for flow in self.apart[x] if flow.sources)
        if any(x not in self._graph.reads(rate) for x, rate in losses):
            return "changes by itself, and does not stop at 0"
        if group == {name} and (self._is_share(name) or self._is_argument(name, ("exp",))):
            return "is read as a level and not as a count"
        return ""

    def _group(self, name: str) -> set[str]:
        """Return the compartment and all that drive it, if all are isolated equations; or else nothing."""
        group, pending = set(), {name}
        while pending:
            if not pending <= self._equations:
                return set()
            group |= pending
            pending = {x for member in pending for x in self._drivers[member]} - group
        return group

    def _is_argument(self, name: str, functions: tuple[str, ...]) -> bool:
        """Return whether a formula that changes something else reads it within one of `functions`."""
        graph = self._graph
        others = (formula for formula, changed in self._readers[name] if changed - {name})
        nodes = graph.nodes(*others)
        return any(
            isinstance(x, ex.Call) and x.function in functions and name in graph.reads(x) for x in nodes
        )

    def _is_share(self, name: str) -> bool:
        """Return whether the compartment moves between 0 and 1, and nothing can lift it further."""
        graph, start = self._graph, self._graph.clock.start
        first = Point(graph, start, {}).of_name(name, graph.compartments[name].initial)
        # By the term as it was written, since `k * (1 - x)` has become a gain and a loss.
        terms: dict[Span, list[ex.Expr]] = defaultdict(list)
        for flow in self.apart[name]:
            terms[flow.span].append(flow.rate if flow.targets else ex.Minus((flow.rate,)))

        def rises_from(value: float) -> bool:
            point = Point(graph, start, {name: np.full_like(first, value) if np.ndim(first) else value})
            return any(np.any(point.everywhere(ex.add(parts)) > 0) for parts in terms.values())

        return bool(np.max(first) <= 1 and not rises_from(1.0) and (np.max(first) > 0 or rises_from(0.0)))


def _ends(flow: Flow) -> set[str]:
    """Return the compartments that a flow leaves or enters."""
    return {share.compartment for share in (*flow.sources, *flow.targets)}


def _formulas_with_targets(graph: Graph) -> Iterator[tuple[ex.Expr, set[str]]]:
    """Yield each formula of a flow or an event, with the names that it changes."""
    yield from ((flow.rate, _ends(flow)) for flow in graph.flows)
    for event in graph.events:
        yield from ((formula, event.changed) for formula in event.formulas())
