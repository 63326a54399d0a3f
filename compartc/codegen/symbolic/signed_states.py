"""Finds the compartments that a run by `sde` lets go below 0, because their equations lead there."""

from compartc.language import expressions as ex
from compartc.model.graph import Flow, Graph
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.noise import split_white


def signed_compartments(graph: Graph) -> set[str]:
    """Return the compartments that are written as equations, and that may cross 0.

    Such a one has noise or a loss that does not vanish with it, or gains what may be negative. The rest, and
    all that are written with flows, have a floor at 0.
    """
    flows_of: dict[str, list[Flow]] = {}
    for flow in graph.flows:
        for place in flow.effects:
            flows_of.setdefault(place.name, []).append(flow)
    pending = {name: flows for name, flows in flows_of.items() if all(x.from_equation for x in flows)}
    signed = {name for name, noise in graph.noises.items() if noise.family in ("ou", "walk")}
    while found := [name for name, flows in pending.items() if _may_cross(graph, name, flows, signed)]:
        signed.update(found)
        pending = {name: flows for name, flows in pending.items() if name not in signed}
    return signed & graph.compartments.keys()


def _may_cross(graph: Graph, name: str, flows: list[Flow], signed: set[str]) -> bool:
    """Return whether these flows may take from the compartment when it is empty."""
    when_empty = ConstantFolder(graph, [name])
    for flow in flows:
        drift, coefficients = split_white(graph, flow.rate)
        if not all(map(when_empty.is_zero, coefficients.values())):
            return True
        is_loss = flow.changes.get(name, 0.0) < 0
        if not when_empty.is_zero(drift) and (is_loss or _has_sign_of(graph, drift, signed - {name})):
            return True
    return False


def _has_sign_of(graph: Graph, formula: ex.Expr, signed: set[str]) -> bool:
    """Return whether a formula reads a signed name, other than through `exp`, `abs` or `max`."""
    if isinstance(formula, ex.Name):
        let = graph.lets.get(formula.name)
        return _has_sign_of(graph, let.value, signed) if let else formula.name in signed
    if isinstance(formula, ex.Call) and formula.function in ("exp", "abs", "max"):
        return False
    return isinstance(formula, ex.Operation) and any(_has_sign_of(graph, x, signed) for x in formula.operands)
