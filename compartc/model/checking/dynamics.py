"""Checks the statements that make things change: flows, equations, events and assignments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.model import graph as g
from compartc.model.checking.scope import Scope
from compartc.model.dependencies import CONSTANT, DYNAMIC, Dependencies
from compartc.model.evaluate import Evaluator


def report_repeats(scope: Scope, places: list[ex.Name], fault: str) -> None:
    """Report each place that shares a stratum with an earlier one. `fault` ends the message."""
    seen: dict[str, list[tuple[ex.Name, Any]]] = {}
    for place in filter(lambda place: place.name, places):
        covered = _strata_mask(scope, place)
        earlier = next((other for other, mask in seen.get(place.name, []) if (mask & covered).any()), None)
        if earlier:
            hint = f"the first is on line {scope.findings.line_of(earlier.span)}; keep one"
            scope.findings.add("E202", place.span, f"`{place.name}` {fault}", hint)
        seen.setdefault(place.name, []).append((place, covered))


def _strata_mask(scope: Scope, place: ex.Name) -> Any:
    """Return a mask of the strata that a place refers to, or True if it has no indices."""
    indices, axes = ex.indices_of(place), scope.subscripts.axes
    if not indices:
        return np.True_
    places, inside = Evaluator(axes=axes).positions(indices, ex.variables_of(indices))
    mask = np.zeros([len(axes[index.axis]) for index in indices], dtype=bool)
    mask[tuple(k[inside] for k in places)] = True
    return mask


def flow_ends(scope: Scope, item: st.Flow) -> tuple[list[tuple[g.Share, ...]], tuple[g.Share, ...]]:
    """Return the sources of each of a statement's flows, and the targets that they share.

    Their indices bind the statement's variables in the current scope.
    """

    def shares(terms: tuple[st.Term, ...]) -> tuple[g.Share, ...]:
        for multiple, _ in terms:
            if multiple and multiple.value == 0:
                scope.findings.add(
                    "E210", multiple.span, "a coefficient of zero moves nothing", "remove the term"
                )
        return tuple(
            g.Share(
                place=scope.place(compartment, "compartment"),
                multiple=float(multiple.value) if multiple else 1.0,
            )
            for multiple, compartment in terms
        )

    return list(map(shares, item.sources)), shares(item.targets)


def check_flow(scope: Scope, item: st.Flow) -> list[g.Flow]:
    """Return a flow for each of the statement's alternative sources, and report its faults."""
    findings = scope.findings
    with scope.subscripts.scope():
        sides, targets = flow_ends(scope, item)
        rate = scope.checked(item.rate, DYNAMIC, "a rate")
    report_repeats(scope, [side[0].place for side in sides if len(side) == 1], "is listed twice")
    _warn_of_slips(scope, item, rate, sides)
    flows = []
    for sources in sides:
        whole = rate
        if not sources and not targets:
            hint = "name a compartment before the arrow, after it, or both"
            findings.add("E210", item.span, "this flow has neither a source nor a destination", hint)
        elif item.per_head and (len(sources) != 1 or sources[0].multiple != 1):
            message = "a rate per head needs exactly one source"
            findings.add("E210", item.span, message, "write the whole flow after `:` in place of `@`")
        elif item.per_head:
            whole = _rate_times_source(rate, sources[0].place)
        fields: dict[str, Any] = {"name": item.name and item.name.name, "role": item.role, "span": item.span}
        flows.append(g.Flow(sources=sources, targets=targets, rate=whole, **fields))
        is_whole = all(share.compartment for share in (*sources, *targets))
        if is_whole and not set(ex.free_variables(rate)) <= set(flows[-1].variables):
            message = f"this rate has an index that `{flows[-1].label}` does not"
            findings.add("E214", item.rate.span, message, "write a line for each source")
    return flows


def _warn_of_slips(scope: Scope, item: st.Flow, rate: ex.Expr, sides: list[tuple[g.Share, ...]]) -> None:
    """Warn of a rate per head that already has its source as a factor, and of a negative rate."""
    factors = ex.factors_of(rate)
    if "" in ex.names_in(rate):  # it has a fault already
        return
    if item.per_head and len(sides) == len(sides[0]) == 1 and sides[0][0].place in factors:
        source = sides[0][0]
        message = f"`@` multiplies by `{source.compartment}`, which this rate already contains"
        hint = f"write `:` for the whole flow; if the square is meant, with `{source.compartment}^2`"
        scope.findings.add("W209", item.rate.span, message, hint)
    first = factors[0]
    if isinstance(first, ex.Minus) and isinstance(first.operands[0], ex.Name | ex.Number):
        message = "this flow is negative, so it runs against its arrow"
        scope.findings.add("W209", item.rate.span, message, "leave out the minus: the arrow gives the sign")


def _rate_times_source(rate: ex.Expr, source: ex.Name) -> ex.Expr:
    """Return `rate * source` as one flat product."""
    if isinstance(rate, ex.Product):
        return ex.Product((*rate.operands, source), (*rate.divides, False), span=rate.span)
    return ex.multiply([rate, source], span=rate.span)


def check_equations(
    scope: Scope, items: list[st.Equation], flows: tuple[g.Flow, ...]
) -> dict[ex.Name, ex.Expr]:
    """Return the right-hand side of each `dX/dt` equation by its place, and report its faults."""
    in_flows = {
        s.compartment: s.place.span for flow in reversed(flows) for s in (*flow.sources, *flow.targets)
    }
    equations = []
    for item in items:
        with scope.subscripts.scope():
            place = scope.place(item.compartment, "compartment")
            equations.append((place, scope.checked(item.rate, DYNAMIC, "an equation")))
        if place.name and place.name in in_flows:
            line = scope.findings.line_of(in_flows[place.name])
            message = f"`{place.name}` has both an equation and a flow (line {line})"
            hint = "describe each compartment in one way: by its flows, or by its equation"
            scope.findings.add("E210", place.span, message, hint)
    report_repeats(scope, [place for place, _ in equations], "has two equations")
    return dict(equations)


def check_assignments(
    scope: Scope,
    items: list[st.Assignment],
    allowed: Dependencies,
    where: str,
    *kinds: str,
    defaults: Mapping[str, ex.Expr] | None = None,
) -> tuple[g.Assignment, ...]:
    """Return the checked assignments, without those whose target is faulty.

    `kinds` are the kinds of name that may be set, `allowed` is what the values may need, and `where` names
    the statement in messages. With `defaults`, the right-hand `beta` in `beta = beta / 2` stands for its
    entry there.
    """
    assignments = []
    for item in items:
        with scope.subscripts.scope():
            outer = set(scope.subscripts.bound.values())
            place = scope.place(item.target, *kinds, or_whole=True)
            indices = {i.variable: i for i in ex.indices_of(place) if i.variable and i not in outer}
            value = scope.value(item.value, tuple(indices.values()))
        if defaults and place.name in defaults:
            value = ex.substitute(value, {place.name: defaults[place.name]})
        scope.timing.require(value, allowed, where)
        if place.name:
            assignments.append(g.Assignment(place=place, value=value))
    report_repeats(scope, [assignment.place for assignment in assignments], "is set twice")
    return tuple(assignments)


def check_event(scope: Scope, item: st.Event) -> g.Event:
    """Return the checked event. An index in the trigger makes one event for each stratum."""
    allowed, where = (CONSTANT, "an event's time") if item.timed else (DYNAMIC, "a condition")
    with scope.subscripts.scope():
        scope.subscripts.may_bind = True
        trigger = scope.checked(item.trigger, allowed, where)
        period = item.period and scope.checked(item.period, allowed, where)
        scope.subscripts.may_bind = False
        settings = [action for action in item.actions if isinstance(action, st.Assignment)]
        assignments = check_assignments(scope, settings, DYNAMIC, "an action", "parameter", "compartment")
        moves = tuple(
            _check_move(scope, move, assignments) for move in item.actions if isinstance(move, st.Move)
        )
    if not item.timed and not scope.is_condition(trigger):
        hint = "write a comparison, such as `when I > 1000:`, or `at` for a time"
        scope.findings.add("E211", item.trigger.span, "`when` needs a condition", hint)
    elif item.timed and isinstance(trigger, ex.Compare | ex.And | ex.Or | ex.Not):
        scope.findings.add("E211", item.trigger.span, "`at` needs a time", "write `when` for a condition")
    span = Span(item.span.start, (item.period or item.trigger).span.end)
    return g.Event(
        timed=item.timed,
        trigger=trigger,
        period=period,
        assignments=assignments,
        moves=moves,
        span=span,
        after_start=item.after_start,
    )


def _check_move(scope: Scope, move: st.Move, assignments: tuple[g.Assignment, ...]) -> g.Move:
    """Return the checked move. It may not touch a stratum that its event's `assignments` set."""
    with scope.subscripts.scope():
        source, target = (end and scope.place(end, "compartment") for end in (move.source, move.target))
        amount = scope.checked(move.amount, DYNAMIC, "an action")
    if not source and not target:
        scope.findings.add("E211", move.span, "this moves nothing", "name a compartment beside the arrow")
    for end in filter(None, (source, target)):
        if any(
            a.target == end.name and (_strata_mask(scope, a.place) & _strata_mask(scope, end)).any()
            for a in assignments
        ):
            message = f"one event both sets `{end.name}` and moves an amount in or out of it"
            scope.findings.add("E211", end.span, message, "write two events; they apply in file order")
    return g.Move(source=source, target=target, amount=amount)
