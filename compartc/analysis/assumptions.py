"""The sentences that say what an analysis assumed, and what it simplified."""

from collections.abc import Iterator

import numpy as np

from compartc.analysis.model_analysis import ModelAnalysis, Part
from compartc.language.printer import show
from compartc.model.infection.bookkeeping import counters
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.residence import fixed_stays
from compartc.model.timeline import as_timed
from compartc.spelling import split_element

_LARGE_MODEL_NOTES = (
    "The disease-free state is the one that the model reaches without infection. Its stability is that to "
    "infection alone.",
    "For a model this large, no formulas, endemic equilibria, critical values or bifurcation are sought.",
)


def _listed(analysis: ModelAnalysis, names: list[str]) -> str:
    """Return the names joined by commas, with strata replaced by their array's name, once."""
    declared = analysis.numerics.runner.outline.compartments
    return ", ".join(dict.fromkeys(name if name in declared else split_element(name)[0] for name in names))


def assumptions(analysis: ModelAnalysis) -> list[str]:
    """Return a sentence for each assumption or simplification that the analysis made."""
    graph, infection, numerics = analysis.graph, analysis.infection, analysis.numerics
    notes = []
    for difference in in_prevalence(numerics.runner.program.graph)[1]:
        formula = show(difference.formula)
        definition = f" = {formula}" if difference.name != formula else ""
        notes.append(f"`{difference.name}`{definition} takes the place of {difference.whole}.")
    if numerics.has_delays:
        notes.append(
            "For equilibria and R0, each delayed state is the present one, and a delayed rate is that of its "
            "earlier time. Stability allows for the delays."
        )
        notes += [
            f"`{show(stay.place)}` is left a fixed time after it is entered. It counts with the mean stay "
            f"{show(stay.time)}."
            for stay in fixed_stays(numerics.runner.program.graph)
        ]
    if infection.is_inferred:
        notes.append(f"The infected compartments were inferred: {_listed(analysis, infection.infected)}.")
    if left_out := [name for name in graph.compartments if name not in infection.active]:
        notes.append(
            f"Left out, because they only accumulate and no rate reads them: {_listed(analysis, left_out)}."
        )
    read = graph.reads(*graph.rates)
    if "t" in read or read & graph.inputs.keys() or any(as_timed(graph, event) for event in graph.events):
        changed = ", ".join(
            f"{name} has changed" if np.ndim(value) else f"{name} = {value:g}"
            for name, value in analysis.frozen.changed.items()
        )
        notes.append(
            f"Time is frozen at t = {analysis.frozen.time:g}" + (f", where {changed}." if changed else ".")
        )
    if any(
        not as_timed(graph, e) or e.moves or any(s.target in graph.compartments for s in e.assignments)
        for e in graph.events
    ):
        notes.append("Events that depend on a condition, or that change compartments, are not applied.")
    free = numerics.within(infection.free)
    notes += _initial_state_notes(analysis)
    if not analysis.has(Part.EIGENVALUES):
        return [*notes, *_LARGE_MODEL_NOTES]
    if (
        not graph.dfe
        and free.any()
        and np.linalg.matrix_rank(numerics.jacobian(numerics.dfe)[np.ix_(free, free)]) < free.sum()
    ):
        notes.append(
            "The equations leave the disease-free state open. Each pool keeps its initial total, and "
            "everyone whom infection has reached is returned to the susceptible."
        )
    if analysis.formulas.proviso and (analysis.formulas.dfe_formulas.values or analysis.formulas.r0_formula):
        notes.append(f"The formulas hold only {analysis.formulas.proviso}.")
    if analysis.formulas.dfe_formulas.has_other_solutions or (
        not analysis.formulas.dfe_formulas.values and free.any()
    ):
        notes.append("Of the disease-free states, this is the one that the model reaches without infection.")
    return [*notes, *_threshold_notes(analysis)]


def _initial_state_notes(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield sentences on where the disease-free state puts those who start as recovered."""
    graph, infection, numerics = analysis.graph, analysis.infection, analysis.numerics
    if graph.dfe:
        yield f"The `dfe` statement gives {_listed(analysis, [setting.target for setting in graph.dfe])}."
    named = {*(setting.target for setting in graph.dfe), *counters(graph)}
    initial = analysis.frozen.initial
    recovered = [
        x for x in infection.returned if x not in (*infection.infected, *named) and np.any(initial[x])
    ]
    kept = [x for _, names in infection.named_pools for x in names if x in recovered]
    kept = [x for x in kept if x in infection.active and numerics.start[numerics.within([x])].any()]
    if kept:
        total = numerics.start[numerics.within(kept)].sum()
        yield f"It leaves {total:.6g} in {_listed(analysis, kept)}, who start there."
    if returned := [x for x in recovered if x not in kept]:
        total = sum(np.sum(initial[x]) for x in returned)
        homes = [y for x in returned for y in infection.returned[x]]
        fate = f"returned to {_listed(analysis, homes)}" if homes else "counted as never infected"
        where = _listed(analysis, returned)
        yield f"The {total:.6g} who start in {where}, which only infection fills, are {fate}."


def _threshold_notes(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield sentences that qualify the bifurcation and the critical values."""
    if (threshold := analysis.bifurcation.threshold) and threshold.strain:
        yield (
            f"The bifurcation is that of the infection in {_listed(analysis, list(threshold.strain))}, "
            "where its own reproduction number is 1. Another keeps R0 above 1 there."
        )
    if (normal_form := analysis.bifurcation.normal_form) and normal_form.negative:
        negative = _listed(analysis, normal_form.negative)
        yield (
            f"The branch that starts at the bifurcation is negative in {negative}, "
            "so it holds no endemic equilibrium."
        )
    values = list(analysis.sensitivity.chief_critical_values.items())
    if threshold:
        values.append((threshold.parameter, threshold.value))
    if outside := [name for name, value in values if analysis.sensitivity.is_out_of_range(name, value)]:
        yield f"These critical values lie outside the declared ranges: {_listed(analysis, outside)}."
