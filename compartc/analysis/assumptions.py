"""The sentences that say what an analysis assumed, and what it simplified."""

from collections.abc import Iterator

import numpy as np

from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.language.printer import show
from compartc.model.graph import Event
from compartc.model.infection.bookkeeping import counters
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.mean_stays import fixed_stays
from compartc.model.timeline import as_timed
from compartc.spelling import split_element

_LARGE_MODEL_NOTES = (
    "The disease-free state is the one that the model reaches without infection. Its stability is that to "
    "infection alone.",
    "For a model this large, no formulas, endemic equilibria, critical values or bifurcation are sought.",
)


def _joined_names(analysis: ModelAnalysis, names: list[str]) -> str:
    """Return the names joined by commas, with strata replaced by their array's name, once."""
    declared = analysis.numerics.runner.outline.compartments
    return ", ".join(dict.fromkeys(name if name in declared else split_element(name)[0] for name in names))


def assumptions(analysis: ModelAnalysis) -> list[str]:
    """Return a sentence for each assumption or simplification that the analysis made."""
    notes = [*_rewriting_notes(analysis), *_time_notes(analysis), *_initial_state_notes(analysis)]
    if analysis.has(AnalysisPart.EIGENVALUES):
        notes += _disease_free_notes(analysis)
    else:
        notes += _LARGE_MODEL_NOTES
    if analysis.has(AnalysisPart.BIFURCATION):
        notes += _threshold_notes(analysis)
    return notes


def _rewriting_notes(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield sentences on how the analysed model differs from the spec, and on what was inferred."""
    infection, numerics = analysis.infection, analysis.numerics
    as_written = numerics.runner.program.graph
    if analysis.as_written.outline.noises:
        yield "Each noise is at its mean, so equilibria, stability and proofs hold for the model without it."
    _, differences = in_prevalence(as_written)
    for difference in differences:
        formula = show(difference.formula)
        definition = f" = {formula}" if difference.name != formula else ""
        yield f"`{difference.name}`{definition} takes the place of {difference.whole}."
    if numerics.has_delays:
        yield (
            "For equilibria and R0, each delayed state is the present one, and a delayed rate is that of its "
            "earlier time. Stability allows for the delays."
        )
        for stay in fixed_stays(as_written):
            yield (
                f"`{show(stay.place)}` is left a fixed time after it is entered. It counts with the mean "
                f"stay {show(stay.time)}."
            )
    if infection.is_inferred:
        yield f"The infected compartments were inferred: {_joined_names(analysis, infection.infected)}."
    if left_out := [name for name in analysis.graph.compartments if name not in infection.active]:
        names = _joined_names(analysis, left_out)
        yield f"Left out, because they only accumulate and no rate reads them: {names}."


def _time_notes(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield sentences on the time at which the model is frozen, and on the events that are not applied."""
    graph, frozen = analysis.graph, analysis.frozen
    read = graph.reads(*graph.rates)
    if "t" in read or read & graph.inputs.keys() or any(as_timed(graph, event) for event in graph.events):
        changed = ", ".join(
            f"{name} has changed" if np.ndim(value) else f"{name} = {value:g}"
            for name, value in frozen.changed.items()
        )
        yield f"Time is frozen at t = {frozen.time:g}" + (f", where {changed}." if changed else ".")

    def is_applied(event: Event) -> bool:
        changes_state = event.moves or any(x.target in graph.compartments for x in event.assignments)
        return bool(as_timed(graph, event)) and not changes_state

    if not all(map(is_applied, graph.events)):
        yield "Events that depend on a condition, or that change compartments, are not applied."


def _disease_free_notes(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield sentences on which disease-free state was taken, and on when its formulas hold."""
    numerics, formulas = analysis.numerics, analysis.formulas
    free = numerics.mask_of(analysis.infection.free)
    if not analysis.graph.dfe and free.any():
        jacobian = numerics.jacobian(numerics.dfe)[np.ix_(free, free)]
        if np.linalg.matrix_rank(jacobian) < free.sum():
            yield (
                "The equations leave the disease-free state open. Each pool keeps its initial total, and "
                "everyone whom infection has reached is returned to the susceptible."
            )
    if formulas.proviso and (formulas.dfe_formulas.values or formulas.r0_formula):
        yield f"The formulas hold only {formulas.proviso}."
    if formulas.dfe_formulas.has_other_solutions or (not formulas.dfe_formulas.values and free.any()):
        yield "Of the disease-free states, this is the one that the model reaches without infection."


def _initial_state_notes(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield sentences on where the disease-free state puts those who start as recovered."""
    graph, infection, numerics = analysis.graph, analysis.infection, analysis.numerics
    if graph.dfe:
        yield f"The `dfe` statement gives {_joined_names(analysis, [x.target for x in graph.dfe])}."
    named = {*(setting.target for setting in graph.dfe), *counters(graph)}
    initial = analysis.frozen.initial
    recovered = [
        x for x in infection.returned if x not in (*infection.infected, *named) and np.any(initial[x])
    ]
    kept = [x for _, names in infection.named_pools for x in names if x in recovered]
    kept = [x for x in kept if x in infection.active and numerics.start[numerics.mask_of([x])].any()]
    if kept:
        total = numerics.start[numerics.mask_of(kept)].sum()
        yield f"It leaves {total:.6g} in {_joined_names(analysis, kept)}, who start there."
    if returned := [x for x in recovered if x not in kept]:
        total = sum(np.sum(initial[x]) for x in returned)
        homes = [y for x in returned for y in infection.returned[x]]
        fate = f"returned to {_joined_names(analysis, homes)}" if homes else "counted as never infected"
        where = _joined_names(analysis, returned)
        yield f"The {total:.6g} who start in {where}, which only infection fills, are {fate}."


def _threshold_notes(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield sentences that qualify the bifurcation and the critical values."""
    if (threshold := analysis.bifurcation.threshold) and threshold.strain:
        yield (
            f"The bifurcation is that of the infection in {_joined_names(analysis, list(threshold.strain))}, "
            "where its own reproduction number is 1. Another keeps R0 above 1 there."
        )
    if (normal_form := analysis.bifurcation.normal_form) and normal_form.negative:
        negative = _joined_names(analysis, normal_form.negative)
        yield (
            f"The branch that starts at the bifurcation is negative in {negative}, "
            "so it holds no endemic equilibrium."
        )
    values = list(analysis.sensitivity.unstratified_critical_values.items())
    if threshold:
        values.append((threshold.parameter, threshold.value))
    if outside := [name for name, value in values if analysis.sensitivity.is_out_of_range(name, value)]:
        yield f"These critical values lie outside the declared ranges: {_joined_names(analysis, outside)}."
