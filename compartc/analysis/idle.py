"""Formulas where a flow has the rate 0. They should hold at other rates too, or say that they do not."""

import math
from collections.abc import Callable
from typing import NamedTuple

from compartc.analysis.exact.disease_free import Formulas
from compartc.analysis.exact.frozen import Frozen
from compartc.analysis.numeric.numerics import Numerics
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.infection.population import Infection, find_infection, idle_at

# Small enough to stay on the same side of other switches.
_NUDGE = 2.0**-20


class Basis(NamedTuple):
    """The model that formulas at the disease-free state are those of, and that state."""

    frozen: Frozen
    dfe: Formulas
    # The flows that it lacks, so that its formulas hold only while those are 0.
    without: tuple[str, ...] = ()


def basis_of(numerics: Numerics, derive: Callable[[Frozen, Numerics], Formulas]) -> Basis:
    """`derive` gives the disease-free state of a model, with the numbers of `numerics`."""
    frozen, graph = numerics.frozen, numerics.graph
    if not (nudged := _waking(frozen)):
        return Basis(frozen, derive(frozen, numerics))
    awake = frozen.holding(nudged)
    woken = sorted(set(idle_at(graph, frozen.point)) - set(idle_at(graph, awake.point)))
    flows = (x.model_copy(update={"rate": ex.ZERO}) if k in woken else x for k, x in enumerate(graph.flows))
    fewer = graph.model_copy(update={"flows": tuple(flows)})
    special = Frozen(fewer, frozen.infection, frozen.given, frozen.time, {})
    own = derive(special, numerics)
    try:
        awake.infection = find_infection(graph, awake.point)
        if _roles(awake.infection) == _roles(frozen.infection):
            general = derive(awake, Numerics(numerics.runner, awake))
            if _agree(frozen, general, own, nudged):
                return Basis(Frozen(graph, awake.infection, frozen.given, frozen.time, {}), general)
    except CompartcError:  # the model has no R0 once those flows run
        pass
    return Basis(special, own, tuple(dict.fromkeys(graph.flows[k].label for k in woken)))


def _roles(infection: Infection) -> tuple[list[str], list[str], list[int]]:
    return infection.infected, infection.active, infection.new_flows


def _waking(frozen: Frozen) -> dict[str, float]:
    """Values close by, at which the flows run that a parameter holds at 0, as `v` or `1 - p` may."""
    graph, values = frozen.graph, frozen.parameters
    idle = idle_at(graph, frozen.point)
    read = graph.reads(*(graph.flows[k].rate for k in idle))
    # Each by another amount, lest two balance by chance.
    steps = {name: _NUDGE * (1 + 0.618 * k % 1) for k, name in enumerate(values) if name in read}
    nudged = {name: step for name, step in steps.items() if not values[name]}
    left = idle_at(graph, frozen.holding(nudged).point) if nudged else idle
    for name in (name for name in steps if values[name]):
        tried = nudged | {name: values[name] * (1 - steps[name])}
        if left and len(fewer := idle_at(graph, frozen.holding(tried).point)) < len(left):
            nudged, left = tried, fewer
    return nudged if len(left) < len(idle) else {}


def _agree(frozen: Frozen, general: Formulas, own: Formulas, nudged: dict[str, float]) -> bool:
    """At other values too, as long as the flows stay 0: `S = N` may be right only by chance."""
    if general.values.keys() != own.values.keys():
        return False
    scaled = {
        name: value * (1.0 if name in nudged else 1.01 + 0.01 * (0.618 * k % 1))
        for k, (name, value) in enumerate(frozen.parameters.items())
    }
    return all(
        math.isclose(point(formula), point(own.values[name]), rel_tol=1e-9)
        for point in (frozen.point, frozen.holding(scaled).point)
        for name, formula in general.values.items()
    )
