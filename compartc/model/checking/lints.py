"""Checks of a whole graph: its default values, and what is allowed but seldom meant."""

import math
import random

import numpy as np

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.evaluate import Point
from compartc.model.graph import Event, Flow, Graph
from compartc.model.noise import at_mean
from compartc.timegrid import is_on_grid

_TRIAL_POINTS = 6


def check_values(graph: Graph, findings: Findings) -> None:
    """Report the faults that show at the default values.

    A value that an earlier error spoilt is passed over.
    """
    point = Point(graph, graph.clock.start, {})

    def is_undefined(expr: ex.Expr) -> bool:
        is_known = all(np.isfinite(point.values.get(name, math.nan)).all() for name in ex.names_in(expr))
        is_constant = not graph.counted_flows(expr) and not graph.summaries(expr)
        return is_known and is_constant and not np.isfinite(point.everywhere(expr)).all()

    values = [item.default for item in graph.parameters.values()]
    for value in values + [item.initial for item in graph.compartments.values()]:
        if is_undefined(value):
            hint = "look for a division by zero, a root or logarithm of a negative number, or an overflow"
            findings.add("E208", value.span, "this is not a finite number at the default values", hint)
    for event in graph.events:
        if event.timed:
            _check_timing(event, graph, point, findings)
    for parameter in graph.parameters.values():
        match parameter.default:
            case ex.Sum((ex.Number(first), ex.Minus((ex.Number(second),)))) if first < second:
                hint = f"for a range, give one value and `in [{float(first):g}, {float(second):g}]`"
                findings.add(
                    "W209", parameter.default.span, f"this is a difference, {float(first - second):g}", hint
                )
        low, high = parameter.bounds or (-math.inf, math.inf)
        defaults = np.ravel(point.values[parameter.name])
        outside = defaults[(defaults < low) | (defaults > high)]
        if outside.size:
            message = f"the default, {outside[0]:g}, lies outside the range [{low:g}, {high:g}]"
            findings.add("W205", parameter.default.span, message, "correct the value, or widen the range")


def _check_timing(event: Event, graph: Graph, point: Point, findings: Findings) -> None:
    """Report a timed event with no positive period, between discrete steps, or before the start."""
    clock = graph.clock
    first = point.everywhere(event.trigger)
    period = point.everywhere(event.period) if event.period else np.array(math.nan)
    if event.period and (period <= 0).any():
        findings.add("E211", event.period.span, "the period must be positive", "write, say, `every 365`")
    elif clock.discrete:
        for expr, values, origin in ((event.trigger, first, clock.start), (event.period, period, 0.0)):
            if expr and not all(is_on_grid(x, origin, clock.step) for x in values[np.isfinite(values)]):
                hint = f"this model moves in steps of {clock.step:g} from {clock.start:g}: choose one"
                findings.add("E211", expr.span, "this event falls between two steps", hint)
    if ex.is_literal(event.trigger) and first < clock.start and not event.period:
        hint = f"the run starts at {clock.start:g}: move the event, or set the value itself"
        findings.add(
            "W206", event.trigger.span, "this event lies before the start, so it never happens", hint
        )


def lint(graph: Graph, findings: Findings) -> None:
    """Warn of what is allowed but seldom meant."""
    _warn_of_unused(graph, findings)
    _warn_of_distant_inputs(graph, findings)
    _warn_of_unreached(graph, findings)
    _warn_of_overdrafts(at_mean(graph), findings)
    _warn_of_dead_ends(graph, findings)


def _warn_of_unused(graph: Graph, findings: Findings) -> None:
    """Warn of each parameter, input and noise that no formula reads."""
    formulas = graph.dynamic_formulas() + [let.value for let in graph.outputs]
    formulas += [item.initial for item in graph.compartments.values()]
    formulas += [item.default for item in graph.parameters.values()]
    formulas += [setting.value for settings in (graph.dfe, *graph.scenarios.values()) for setting in settings]
    formulas += [formula for claim in graph.claims for formula in claim.formulas()]
    formulas += [argument for observation in graph.observations for argument in observation.arguments]
    formulas += [let.value for let in graph.lets.values() if graph.summaries(let.value)]  # for commands
    formulas += [argument for noise in graph.noises.values() for argument in noise.arguments]
    used = graph.reads(*formulas)
    for name, noise in graph.noises.items():
        if name not in used:
            hint = "put it in a rate, or remove it; until then it makes no difference to any run"
            findings.add("W212", noise.span, f"the noise `{name}` is never used", hint)
    for kind, items in (("parameter", graph.parameters), ("input", graph.inputs)):
        for name, item in items.items():
            if name not in used:
                hint = "look for a term that was left out, or remove it"
                findings.add("W201", item.span, f"the {kind} `{name}` is never used", hint)


def _warn_of_distant_inputs(graph: Graph, findings: Findings) -> None:
    """Warn of each input whose data lie wholly before or after the run."""
    clock = graph.clock
    for name, series in graph.inputs.items():
        first, last = series.times[0], series.times[-1]
        if first < last and (last < clock.start or first > clock.end):
            message = f"`{name}` is constant in this run: its data lie at t = {first:g} to {last:g}"
            hint = f"the run goes from {clock.start:g} to {clock.end:g}; check the file's times, and `time`"
            findings.add("W207", series.span, message, hint)


def _warn_of_unreached(graph: Graph, findings: Findings) -> None:
    """Warn of each compartment that starts empty and that nothing can fill."""
    reached = {name for name, item in graph.compartments.items() if item.initial != ex.ZERO}
    for settings in (graph.dfe, *graph.scenarios.values(), *(event.assignments for event in graph.events)):
        reached |= {setting.target for setting in settings}
    reached |= {move.target.name for event in graph.events for move in event.moves if move.target}
    entered = {name for flow in graph.flows for name, change in flow.changes.items() if change > 0}
    # Only the head of an empty chain is named: mending it fills the rest.
    for name, item in graph.compartments.items():
        if name not in reached and name not in entered:
            hint = "give it an initial value or an inflow, or remove it"
            findings.add(
                "W202", item.span, f"nothing reaches `{name}`: it starts empty and no flow enters it", hint
            )
    _warn_of_empty_circles(graph, reached | (graph.compartments.keys() - entered), findings)


def _warn_of_empty_circles(graph: Graph, reached: set[str], findings: Findings) -> None:
    """Warn of empty compartments that are fed only by each other. This extends `reached`."""
    waiting = list(graph.flows)
    while True:
        blocked = []
        for flow in waiting:
            if all(share.compartment in reached for share in flow.sources):
                reached.update(share.compartment for share in flow.targets)
            else:
                blocked.append(flow)
        if len(blocked) == len(waiting):
            break
        waiting = blocked
    for name, item in graph.compartments.items():
        if name not in reached:
            message = f"nothing reaches `{name}`: it starts empty, and so does all that feeds it"
            findings.add("W202", item.span, message, "give it an initial value or an inflow, or remove it")


def _warn_of_overdrafts(graph: Graph, findings: Findings) -> None:
    """Warn of each flow that goes on taking from an empty source."""
    for flow in graph.flows:
        for place, change in flow.effects.items():
            if change < 0 and not graph.delays(flow.rate) and _goes_on_when_empty(flow, place, graph):
                source = show(place)
                hint = f"multiply the term by `{source}`, or check that it belongs in this equation"
                if not flow.from_equation:
                    hint = (
                        f"`:` gives the whole flow: multiply by `{source}`, or write `@` for a rate per head"
                    )
                findings.add("W203", flow.rate.span, f"`{flow.label}` goes on when `{source}` is empty", hint)


def _goes_on_when_empty(flow: Flow, place: ex.Name, graph: Graph) -> bool:
    """Return whether the flow is positive at some trial point at which `place` is empty.

    It tries a few states and times, so that a warning always has a case behind it.
    """
    if isinstance(flow.rate, ex.Product) and place in flow.rate.numerators:
        return False
    generator = random.Random(0)
    clock = graph.clock
    empty = {place.name: 0.0}
    start = Point(graph, clock.start, {})
    if flow.from_equation:
        # The author wrote no flow here, only a term: `w * (1 - S - I)` is fine as a whole.
        initial = {name: start.of_name(name, item.initial) for name, item in graph.compartments.items()}
        point = Point(graph, clock.start, initial | empty)
        over = flow.variables
        net = sum(
            f.effects[place] * point.everywhere(f.rate, over) for f in graph.flows if place in f.effects
        )
        return bool(((point.everywhere(flow.rate, over) > 0) & (net < 0)).any())
    for trial in range(_TRIAL_POINTS):
        given = {name: 10.0 ** (2 * trial - 3) * generator.uniform(1, 2) for name in graph.compartments}
        given |= {name: 0.1 for name in graph.parameters if not np.any(start.values[name])}
        t = clock.start + (clock.end - clock.start) * trial / (_TRIAL_POINTS - 1)
        if (Point(graph, t, given | empty).everywhere(flow.rate) > 0).any():
            return True
    return False


def _warn_of_dead_ends(graph: Graph, findings: Findings) -> None:
    """Warn of a chain of stages whose last stage nothing leaves.

    Ageing is no such chain: people enter it at every age, and stay in the oldest.
    """
    for flow in graph.flows:
        if len(flow.effects) != 2 or flow.changes:
            continue
        source, target = flow.effects
        for k, (old, new) in enumerate(zip(ex.indices_of(source), ex.indices_of(target), strict=True)):
            if not old.variable or old.variable != new.variable:
                continue
            step = new.offset - old.offset
            axis = old.axis
            end = len(graph.axes[axis]) - 1 if step > 0 else 0
            others = [(x, change) for f in graph.flows if f is not flow for x, change in f.effects.items()]
            at = [(ex.indices_of(x)[k], change) for x, change in others if x.name == source.name]
            if step and not any(
                index.variable or (change < 0 and index.offset == end) for index, change in at
            ):
                message = (
                    f"nothing leaves `{source.name}` from `{graph.axes[axis][end]}`, the end of this chain"
                )
                hint = f"add a flow from `{source.name}[{'last' if step > 0 else 'first'}]`"
                findings.add("W208", flow.span, message, hint)
