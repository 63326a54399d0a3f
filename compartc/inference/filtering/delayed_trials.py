"""Warns of trials that are a delayed count, which a particle knows only as a mean with fractions."""

from collections.abc import Sequence

from compartc.diagnostics import Diagnostic
from compartc.inference.observations.series import ObservedSeries
from compartc.language import expressions as ex
from compartc.model.distributions import WITH_TRIALS
from compartc.model.graph import Graph
from compartc.model.reporting_delays import cell_width
from compartc.spelling import split_element


def delayed_trials_warnings(
    graph: Graph, series: Sequence[ObservedSeries], binomial_step: float | None
) -> list[Diagnostic]:
    """Return a warning for each `observe` of these series whose trials may be such a mean."""
    observed = {name for item in series for name in (item.name, split_element(item.name)[0])}
    spacing = cell_width(graph.clock)
    if binomial_step:  # the readings are then whole steps apart, and meet the usual ones at every fourth
        spacing = binomial_step * max(round(4 * spacing / binomial_step), 1)
    warnings = []
    for item in graph.observations:
        if item.family not in WITH_TRIALS or item.name not in observed:
            continue
        delays = [x for x in graph.delays(item.arguments[0]) if not _is_exact(graph, x, spacing)]
        if not delays:
            continue
        message = (
            f"the trials of `{item.name}` are the mean of what arrives after the delay, rounded; "
            "so they scatter too little, and the likelihood and intervals may be far off"
        )
        if not any(map(ex.has_distribution, delays)):
            message = f"unless the delay is a multiple of {spacing:g}, {message}"
        hint = "observe the trials times the probability with `poisson` or `negbin`"
        warnings.append(graph.fault("W619", item.span, message, hint))
    return warnings


def _is_exact(graph: Graph, delay: ex.Call, spacing: float) -> bool:
    """Return whether a delay reaches back to a reading of the run, whatever the parameters are."""
    if ex.has_distribution(delay):
        return False
    if graph.clock.discrete:
        return True
    length = graph.resolve_let(delay.operands[1])
    if not isinstance(length, ex.Number):
        return False
    readings = float(length.value) / spacing
    return abs(readings - round(readings)) < 1e-9
