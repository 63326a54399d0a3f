"""Refuses a spec whose work no machine could hold, before any of it is done."""

import math
from collections.abc import Iterable

from compartc.diagnostics import Findings, Span
from compartc.language import expressions as ex
from compartc.model.graph import Graph

MOST_STRATA = 20_000_000
_MOST_TERMS = 200_000_000
_MOST_EVENTS = 1_000


def check_size(graph: Graph, findings: Findings) -> None:
    """Raise E109 if the spec has too many events, or its strata expand to too many flows or terms."""
    if len(graph.events) > _MOST_EVENTS:
        hint = "repeat one with `every`, or read a schedule from a file with `input`"
        findings.add(
            "E109", graph.events[_MOST_EVENTS].span, f"a spec may have {_MOST_EVENTS:,} events", hint
        )
        findings.raise_errors()
    if not graph.axes:
        return

    def check(variables: Iterable[ex.Variable], most: int, what: str, span: Span) -> None:
        count = math.prod(len(graph.axes.get(axis, ())) for axis, _ in set(variables))
        if count > most:
            message = f"this expands to {count:,} {what}, and the limit is {most:,}"
            findings.add("E109", span, message, "use fewer or shorter axes, or name a part with `let`")

    for flow in graph.flows:
        check(flow.variables, _MOST_TERMS, "flows", flow.span)
    for event in graph.events:
        check(event.variables, MOST_STRATA, "events", event.span)
    formulas = [*graph.dynamic_formulas(), *(x.value for x in graph.lets.values())]
    formulas += [
        *(x.default for x in graph.parameters.values()),
        *(x.initial for x in graph.compartments.values()),
    ]
    for formula in formulas:
        for node in ex.walk(formula):
            if isinstance(node, ex.Total):
                check(ex.free_variables(*node.operands), _MOST_TERMS, "terms", node.span)
    findings.raise_errors()
