"""Disease-free formulas for a model with idle flows: those that a parameter's value holds at 0.

The formulas should hold when those flows run too, or else say that they do not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from compartc.analysis.exact.disease_free import EquilibriumFormulas
from compartc.analysis.frozen_model import FrozenModel
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.infection.population import InfectionStructure, find_infection, idle_flows_at

# Small enough to stay on the same side of other switches.
_PERTURBATION = 2.0**-20


class DiseaseFreeModel(NamedTuple):
    """The formulas of the disease-free state, and the model for which they hold."""

    frozen: FrozenModel
    dfe: EquilibriumFormulas
    # The flows that it lacks, so that its formulas hold only while those are 0.
    without: tuple[str, ...] = ()


def disease_free_model(
    frozen: FrozenModel, derive: Callable[[FrozenModel, FrozenModel], EquilibriumFormulas]
) -> DiseaseFreeModel:
    """Return formulas that hold with the idle flows running, or else those without the flows.

    `derive(model, numbers_from)` returns the formulas of a model's disease-free state. Where the equations
    have several solutions, the numerical state of the model `numbers_from` chooses one.
    """
    graph = frozen.graph
    perturbed = _activating_values(frozen)
    if not perturbed:
        return DiseaseFreeModel(frozen, derive(frozen, frozen))
    activated = frozen.with_held_parameters(perturbed)
    started = sorted(set(idle_flows_at(graph, frozen.point)) - set(idle_flows_at(graph, activated.point)))
    flows = (x.model_copy(update={"rate": ex.ZERO}) if k in started else x for k, x in enumerate(graph.flows))
    reduced_graph = graph.model_copy(update={"flows": tuple(flows)})
    without_idle = FrozenModel(reduced_graph, frozen.infection, frozen.given, frozen.time)
    specific = derive(without_idle, frozen)
    try:
        activated.infection = find_infection(graph, activated.point)
        if _roles(activated.infection) == _roles(frozen.infection):
            general = derive(activated, activated)
            if _agree(frozen, general, specific, perturbed):
                return DiseaseFreeModel(
                    FrozenModel(graph, activated.infection, frozen.given, frozen.time), general
                )
    except CompartcError:  # the model has no R0 once those flows run
        pass
    return DiseaseFreeModel(
        without_idle, specific, tuple(dict.fromkeys(graph.flows[k].label for k in started))
    )


def _roles(infection: InfectionStructure) -> tuple[list[str], list[str], list[int]]:
    return infection.infected, infection.active, infection.new_flows


def _activating_values(frozen: FrozenModel) -> dict[str, float]:
    """Return nearby parameter values at which idle flows run, as those with `v` or `1 - p` may.

    The result is empty if no flow can be started so.
    """
    graph, values = frozen.graph, frozen.parameters
    idle = idle_flows_at(graph, frozen.point)
    read = graph.reads(*(graph.flows[k].rate for k in idle))
    # Each by another amount, lest two balance by chance.
    steps = {name: _PERTURBATION * (1 + 0.618 * k % 1) for k, name in enumerate(values) if name in read}
    perturbed = {name: step for name, step in steps.items() if not values[name]}
    still_idle = idle_flows_at(graph, frozen.with_held_parameters(perturbed).point) if perturbed else idle
    for name, step in steps.items():
        if not values[name] or not still_idle:
            continue
        tried = perturbed | {name: values[name] * (1 - step)}
        idle_then = idle_flows_at(graph, frozen.with_held_parameters(tried).point)
        if len(idle_then) < len(still_idle):
            perturbed, still_idle = tried, idle_then
    return perturbed if len(still_idle) < len(idle) else {}


def _agree(
    frozen: FrozenModel,
    general: EquilibriumFormulas,
    specific: EquilibriumFormulas,
    perturbed: dict[str, float],
) -> bool:
    """Return whether two sets of formulas give the same values while the idle flows stay 0.

    They are compared at other parameter values too, since `S = N` may be right only by chance.
    """
    if general.values.keys() != specific.values.keys():
        return False
    scaled = {
        name: value * (1.0 if name in perturbed else 1.01 + 0.01 * (0.618 * k % 1))
        for k, (name, value) in enumerate(frozen.parameters.items())
    }
    return all(
        math.isclose(point(formula), point(specific.values[name]), rel_tol=1e-9)
        for point in (frozen.point, frozen.with_held_parameters(scaled).point)
        for name, formula in general.values.items()
    )
