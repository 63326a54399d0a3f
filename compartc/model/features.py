"""Finds which of the features in `capabilities.py` a graph has, and where."""

from collections.abc import Iterator

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.capabilities import Feature, FeatureUse
from compartc.model.graph import Event, Graph
from compartc.model.mean_stays import exits_of
from compartc.model.switching_conditions import thresholds_of
from compartc.model.timeline import as_timed


def features_of(graph: Graph) -> dict[Feature, FeatureUse]:
    """Return the first use of each feature that the graph has, in the order of `Feature`."""
    first: dict[Feature, FeatureUse] = {}
    for finder in (_declared, _delays, _read_by_dynamics, _events, _noises):
        for feature, where in finder(graph):
            if feature not in first:
                first[feature] = where if isinstance(where, FeatureUse) else use_of(graph, where)
    return {feature: first[feature] for feature in Feature if feature in first}


def use_of(graph: Graph, part: ex.Expr | Event) -> FeatureUse:
    """Return the text and the place of a formula, or of an event, which is called by its trigger."""
    if isinstance(part, Event):
        keyword = "at" if part.timed else "when"
        return _placed(graph, f"{keyword} {show(part.trigger)}", part.span)
    return _placed(graph, show(part), part.span)


def _placed(graph: Graph, text: str, span: Span) -> FeatureUse:
    return FeatureUse(text, None if span == ex.NOWHERE else graph.source.place(span))


def _declared(graph: Graph) -> Iterator[tuple[Feature, FeatureUse]]:
    """Yield the features that a statement or an option declares."""
    if graph.clock.discrete:
        yield Feature.DISCRETE, FeatureUse()
    if graph.scheduled:
        yield Feature.SCHEDULE, FeatureUse(graph.scheduled[0])
    for declared in (graph.compartments, graph.parameters, graph.lets, graph.noises):
        if array := next((x for x in declared.values() if x.axes), None):
            yield Feature.STRATA, _placed(graph, array.name, array.span)
    if flow := next((x for x in graph.flows if x.from_equation), None):
        name = next(iter(flow.changes), flow.label)
        yield Feature.EQUATIONS, _placed(graph, f"d{name}/dt", flow.span)


def _noises(graph: Graph) -> Iterator[tuple[Feature, FeatureUse]]:
    """Yield each noise, by its kind."""
    kinds = {"white": Feature.WHITE_NOISE, "gamma": Feature.GAMMA_NOISE}
    for noise in graph.noises.values():
        yield kinds.get(noise.family, Feature.NOISE), _placed(graph, noise.name, noise.span)


def _delays(graph: Graph) -> Iterator[tuple[Feature, ex.Expr]]:
    """Yield each delay, as a fixed stay, as another delay that steers the run, or as one of the outputs."""
    steering = graph.delays(*graph.dynamic_formulas())
    if steering:
        exits = exits_of(graph)
        for delay in graph.delays(*(graph.flows[k].rate for k in sorted(exits))):
            yield Feature.FIXED_STAY, delay
        others = [flow.rate for k, flow in enumerate(graph.flows) if k not in exits]
        for delay in graph.delays(*others, *(x for event in graph.events for x in event.formulas())):
            yield Feature.DELAY, delay
    watched = graph.delays(*(peak.watched for peak in graph.peaks))  # the solver itself reads these
    for delay in graph.delays(*graph.reported_formulas()):
        if ex.has_distribution(delay):
            yield Feature.REPORTING_DELAY, delay
        elif delay in watched:
            yield Feature.DELAY, delay
        elif delay not in steering:
            yield Feature.OUTPUT_DELAY, delay


def _read_by_dynamics(graph: Graph) -> Iterator[tuple[Feature, ex.Expr]]:
    """Yield the thresholds, running totals and times in the rates, and the inputs that steer the run."""
    for threshold in thresholds_of(graph):
        yield Feature.THRESHOLD, threshold
    for node in graph.nodes(*graph.rates):
        if isinstance(node, ex.Tally):
            yield Feature.CUMULATIVE, node
        elif isinstance(node, ex.Name) and node.name == "t":
            yield Feature.TIME, node
    for node in graph.nodes(*graph.dynamic_formulas()):
        if isinstance(node, ex.Name) and node.name in graph.inputs:
            yield Feature.INPUT, node


def _events(graph: Graph) -> Iterator[tuple[Feature, Event]]:
    """Yield each event as a `when`; or if its time is known ahead, by what it changes."""
    for event in graph.own_events:
        if not as_timed(graph, event):
            yield Feature.WHEN, event
            continue
        if not event.changed.isdisjoint(graph.compartments):
            yield Feature.PULSE, event
        if not event.changed.isdisjoint(graph.parameters):
            yield Feature.TIMED_CHANGE, event
