"""What the analysis assumed, and where the assumptions of the theory fail."""

import numpy as np

from compartc.analysis.overview import Overview
from compartc.analysis.study import Study
from compartc.diagnostics import Diagnostic, Span
from compartc.model.timeline import as_timed
from compartc.spelling import listed, split_element

_OF_AN_OVERVIEW = (
    "The disease-free state is the one that the model reaches without infection. Its stability is that to "
    "infection alone.",
    "For a model this large, no formulas, endemic equilibria, critical values or bifurcation are sought.",
)


def _wholes(study: Study | Overview, names: list[str]) -> str:
    declared = study.situation.runner.outline.compartments
    return ", ".join(dict.fromkeys(name if name in declared else split_element(name)[0] for name in names))


def assumptions(study: Study | Overview) -> list[str]:
    graph, infection, situation = study.graph, study.infection, study.situation
    notes = []
    if infection.is_inferred:
        notes.append(f"The infected compartments were inferred: {_wholes(study, infection.infected)}.")
    if left_out := [name for name in graph.compartments if name not in infection.active]:
        notes.append(
            f"Left out, because they only accumulate and no rate reads them: {_wholes(study, left_out)}."
        )
    read = graph.reads(*(flow.rate for flow in graph.flows))
    if "t" in read or read & graph.inputs.keys() or any(as_timed(graph, event) for event in graph.events):
        changed = ", ".join(
            f"{name} has changed" if np.ndim(value) else f"{name} = {value:g}"
            for name, value in study.frozen.changed.items()
        )
        notes.append(
            f"Time is frozen at t = {study.frozen.time:g}" + (f", where {changed}." if changed else ".")
        )
    if any(
        not as_timed(graph, e) or e.moves or any(s.target in graph.compartments for s in e.assignments)
        for e in graph.events
    ):
        notes.append("Events that depend on a condition, or that change compartments, are not applied.")
    free = situation.within(infection.free)
    if graph.dfe:
        notes.append(
            f"The `dfe` statement gives {_wholes(study, [setting.target for setting in graph.dfe])}."
        )
    if isinstance(study, Overview):
        return [*notes, *_OF_AN_OVERVIEW]
    if (
        not graph.dfe
        and free.any()
        and np.linalg.matrix_rank(situation.jacobian(situation.dfe)[np.ix_(free, free)]) < free.sum()
    ):
        notes.append(
            "The equations leave the disease-free state open. Each pool keeps its initial total, and "
            "everyone whom infection has reached is returned to the susceptible."
        )
    if study.dfe_formulas.had_choice or (not study.dfe_formulas.values and free.any()):
        notes.append("Of the disease-free states, this is the one that the model reaches without infection.")
    return notes


def failed_assumptions(study: Study | Overview) -> list[Diagnostic]:
    graph, situation, found = study.graph, study.situation, []
    for k in situation.imports:
        flow = graph.flows[k]
        message = f"there is no true disease-free state: `{flow.label}` goes on with nobody infected"
        hint = "R0 leaves those cases out, so infection does not vanish when R0 is below 1"
        found.append(graph.fault("W301", flow.span, message, hint))
    drained = situation.within(study.infection.susceptible) & (situation.start > 0) & (situation.dfe == 0)
    if names := [situation.names[k] for k in np.flatnonzero(drained)[:5]]:
        message = f"without infection, {listed(names)} drains away, and R0 is that of the state after"
        hint = f"for the state before, write `dfe {names[0]} = {situation.start[drained][0]:g}`"
        found.append(graph.fault("W302", _span(study, names[0]), message, hint))
    healthy, rates = ~situation.within(study.infection.infected), situation.rates(situation.dfe)
    matrix, moving = situation.slopes(situation.dfe, healthy), np.zeros(len(rates), dtype=bool)
    moving[healthy] = np.abs(rates[healthy]) > 1e-9 * (abs(matrix) @ np.abs(situation.dfe[healthy]))
    if moving.any():
        name = situation.names[moving.argmax()]
        message = (
            f"this disease-free state is not an equilibrium: `{name}` changes at {rates[moving.argmax()]:.6g}"
        )
        hint = "R0 then holds for that moment only, and the stability shown is that of the linear terms"
        found.append(graph.fault("W303", _span(study, name), message, hint))
    elif healthy.any() and situation.growth(matrix) > 0:
        message = "the disease-free state is unstable even without infection"
        found.append(graph.fault("W303", None, message, "R0 below 1 does not make it stable"))
    return found


def _span(study: Study | Overview, state: str) -> Span:
    compartments = study.graph.compartments
    return (compartments.get(state) or compartments[split_element(state)[0]]).span


def missing_formulas(study: Study) -> list[Diagnostic]:
    if not study.gave_up:
        return []
    message = f"no formula was found within the budget for {'; '.join(study.gave_up)}"
    return [Diagnostic("W304", message, "the numbers do not depend on the formulas")]
