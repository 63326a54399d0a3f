"""What the short module does not do, or does only on a condition. It is said there, and when compiling."""

from compartc.codegen.equations.closed_forms import ClosedForms
from compartc.codegen.equations.system import EquationSystem
from compartc.diagnostics import Diagnostic
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.graph import Event, Graph, Let
from compartc.model.switching_conditions import thresholds_of

_CODE = "W702"


def _event_text(graph: Graph, event: Event) -> str:
    """Return an event with its actions, as a spec would write it."""
    actions = [f"{show(x.place)} = {show(x.value)}" for x in event.assignments]
    for move in event.moves:
        source, target = (show(end) if end else "" for end in (move.source, move.target))
        actions.append(f"{source} -> {target}".strip() + f" : {show(move.amount)}")
    return f"{graph.source.excerpt(event.span) or show(event.trigger)}: {'; '.join(actions)}"


def unknown_outputs(system: EquationSystem, has_r0: bool) -> dict[str, str]:
    """Return the outputs that one state does not determine, each with the reason."""
    reasons = {let.name: _why_unknown(system, let, has_r0) for let in system.graph.outputs}
    return {name: reason for name, reason in reasons.items() if reason}


def _why_unknown(system: EquationSystem, output: Let, has_r0: bool) -> str:
    graph = system.graph
    for node in graph.nodes(output.value):
        if ex.is_delay(node):
            return f"`{show(node)}` needs earlier states"
        if isinstance(node, ex.Tally) and node.kind == "cumulative" and not system.is_state(node):
            return f"`{show(node)}` is not among the states; integrate its rate in `flows`"
        if node == ex.R0 and not has_r0:
            return "R0 has no formula"
        if node == ex.R0 and graph.reads(*graph.rates) & {"t", *graph.inputs}:
            return "R0 changes with time, and `r0` is that of the start"
        if isinstance(node, ex.Summary) and node != ex.R0:
            return f"`{show(node)}` has no formula"
    return ""


def conditions_text(forms: ClosedForms) -> str:
    """Return when the formulas are NaN, as the end of a sentence; or "" if they always hold."""
    clauses = []
    if forms.non_negative:
        *most, last = (f"`{name}`" for name in forms.non_negative)
        clauses.append(f"if {', '.join(most)} or {last} is negative" if most else f"if {last} is negative")
    if forms.conditions:
        clauses.append("unless " + " and ".join(f"`{show(condition)}`" for condition in forms.conditions))
    return ", or ".join(clauses)


def notes_on(system: EquationSystem, forms: ClosedForms) -> list[Diagnostic]:
    """Return the warnings about what the module leaves out. Its docstring repeats their messages."""
    graph = system.graph
    notes = []
    if graph.events:
        listed = ", ".join(f"`{_event_text(graph, event)}`" for event in graph.events)
        message = f"no function of this module applies the spec's events: {listed}"
        hint = "stop your solver at each and apply it yourself, or use `simulate` in the whole module"
        notes.append(graph.fault(_CODE, graph.events[0].span, message, hint))
    thresholds = [] if graph.clock.discrete else list(thresholds_of(graph))
    if thresholds:
        message = f"`rhs` jumps at `{show(thresholds[0])}`, where a solver may stall or lose accuracy"
        hint = "`simulate` in the whole module finds each crossing, and slides along a threshold"
        notes.append(graph.fault(_CODE, thresholds[0].span, message, hint))
    spans = {let.name: let.span for let in graph.outputs}
    for name, reason in unknown_outputs(system, forms.r0 is not None).items():
        message = f"the output `{name}` is NaN: {reason}"
        notes.append(graph.fault(_CODE, spans[name], message, "a run of the model gives it"))
    if missing := [f"`{name}`" for name in ("dfe", "r0") if name not in forms.functions]:
        message = f"this module has no {' or '.join(missing)}: {forms.reason}"
        hint = "where a model has an R0, the whole module works it out numerically"
        notes.append(Diagnostic(_CODE, message, hint))
    if not all(map(_is_about_a_sign, forms.conditions)):
        functions = " and ".join(f"`{name}`" for name in forms.functions)
        message = f"the result of {functions} is NaN {conditions_text(forms)}"
        notes.append(
            Diagnostic(_CODE, message, "compile with the values that you mean, or use the whole module")
        )
    return notes


def _is_about_a_sign(condition: ex.Expr) -> bool:
    """Return whether a condition only asks for a value to be positive or not to be 0, as anyone expects."""
    if isinstance(condition, ex.Or):
        return all(map(_is_about_a_sign, condition.operands))
    if not isinstance(condition, ex.Compare) or condition.relation not in (">", ">=", "!="):
        return False
    left, right = condition.operands
    is_complement = isinstance(left, ex.Sum) and left.operands[0] == ex.ONE
    return right == ex.ZERO and (isinstance(left, ex.Name) or is_complement)
