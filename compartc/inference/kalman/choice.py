"""When the Kalman filter is used: what it refuses, and where it is chosen without being asked for."""

from collections.abc import Sequence

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.filtering.options import FilterOptions
from compartc.inference.observations.series import SQUARES, ObservedSeries
from compartc.language import expressions as ex
from compartc.model.capabilities import Feature, Operation, objection
from compartc.model.delay_stages import chain_for
from compartc.model.distributions import OBSERVATION_FAMILIES
from compartc.model.features import use_of
from compartc.model.graph import Graph
from compartc.simulate.arguments import check_choice
from compartc.simulate.options import METHODS, RunOptions, solver_settings
from compartc.simulate.runner import Runner

# Particles fail from so many series with large counts on, and whatever the counts from so many strata or
# `noise` statements.
_MANY_SERIES, _VERY_MANY_STRATA, _MANY_NOISES = 5, 20, 5
_LARGE_COUNT = 10.0


def may_be_kalman(runner: Runner, options: RunOptions, filtering: FilterOptions) -> bool:
    """Return whether the data could lead to the Kalman filter. If it is asked for in vain, raise an error."""
    check_choice("method", options.method, METHODS)
    if filtering.filter == "kalman":
        if fault := _objection(runner, options):
            raise CompartcError(fault)
        return True
    if filtering.filter is not None or filtering.particles is not None or not runner.outline.noises:
        return False
    graph = runner.program.graph
    is_large = _observed_strata(graph) >= _MANY_SERIES or _is_beyond_particles(graph)
    return is_large and not _objection(runner, options)


def suits_kalman(runner: Runner, filtering: FilterOptions, series: Sequence[ObservedSeries]) -> bool:
    """Return whether to use the Kalman filter for these data, given that it `may_be_kalman`."""
    if filtering.filter == "kalman":
        return True
    if any(item.family == SQUARES for item in series):
        return False
    counts = [item.values for item in series if OBSERVATION_FAMILIES[item.family].is_discrete]
    are_large = not counts or np.concatenate(counts).mean() >= _LARGE_COUNT
    return (len(series) >= _MANY_SERIES and are_large) or _is_beyond_particles(runner.program.graph)


def _is_beyond_particles(graph: Graph) -> bool:
    return _observed_strata(graph) >= _VERY_MANY_STRATA or len(graph.noises) >= _MANY_NOISES


def kalman_options(outline: Outline, options: RunOptions, seed: int) -> RunOptions:
    """Return the checked options of the filter, in which `auto` has become a method and a back end."""
    options = options.for_many_runs()._replace(method="sde", seed=seed, times=[outline.start])
    solver_settings(outline, options)
    return options


def _observed_strata(graph: Graph) -> int:
    return sum(int(np.prod(graph.shape(x.axes))) for x in graph.observations)


def _objection(runner: Runner, options: RunOptions) -> Diagnostic | None:
    """Return the error that says why the Kalman filter cannot be used, or None if it can."""
    if fault := objection(Operation.KALMAN, runner.outline.features):
        return fault
    particles = option("filter", "particle")
    if not runner.outline.noises:
        hint = f"add one, such as `noise u ~ ou(sd, time)` with `beta * exp(u)`; or give {particles}"
        return Diagnostic("E607", "the Kalman filter needs a `noise` statement, and this spec has none", hint)
    if options.method not in ("auto", "sde"):
        message = (
            f"the Kalman filter follows the equations with their noise, and not the method `{options.method}`"
        )
        hint = f"leave out {option('method')}; for the chance of single events, give {particles}"
        return Diagnostic("E607", message, hint)
    graph = runner.program.graph
    for observation in graph.observations:
        for summary in graph.summaries(*observation.arguments):
            message = (
                f"the Kalman filter has no derivative of `{summary.kind}`, which `{observation.name}` reads"
            )
            return graph.fault("E607", summary.span, message, f"write out its formula, or give {particles}")
    observed = [x for observation in graph.observations for x in observation.arguments]
    for delay in graph.delays(*observed, *graph.reported_formulas()):
        if not ex.has_distribution(delay):
            return objection(Operation.KALMAN, {Feature.OUTPUT_DELAY: use_of(graph, delay)})
        try:
            chain_for(graph, delay)
        except CompartcError as failure:
            return failure.diagnostics[0]
    for event in graph.own_events:
        for assignment in event.assignments:
            read = graph.reads(assignment.value)
            is_random = graph.counted_flows(assignment.value) or not read.isdisjoint(
                [*graph.compartments, *graph.noises]
            )
            if assignment.target in graph.parameters and is_random:
                message = (
                    f"the Kalman filter cannot let an event set `{assignment.target}` from the hidden state"
                )
                return graph.fault("E607", event.span, message, f"make it a compartment, or give {particles}")
    return None
