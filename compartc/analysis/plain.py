"""A quick test that none of `runtime.r0.doubts` can apply. It errs only by saying that one might."""

from collections.abc import Mapping

from compartc.analysis.frozen_model import Frozen
from compartc.language import expressions as ex
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.omissions import omissions


def assumptions_surely_hold(frozen: Frozen, dfe: Mapping[str, ex.Expr]) -> bool:
    """Return True only if no warning about R0's assumptions can apply.

    `dfe` holds the disease-free state's formulas. They solve linear equations, whose stable equilibrium they
    are.
    """
    graph = frozen.graph
    infection = frozen.infection
    recovered = infection.returned.keys() - infection.infected
    if graph.dfe or infection.has_idle_flows or any(map(frozen.initial.get, recovered)):
        return False
    state = {name: frozen.point(dfe.get(name, ex.ZERO)) for name in graph.compartments}
    point = frozen.at({name: value or 1e-30 * max(state.values()) for name, value in state.items()})
    uninfected = ConstantFolder(graph, infection.infected)
    entering = (x for x in graph.flows if any(x.changes.get(name, 0) > 0 for name in infection.infected))
    return (
        all(state[name] > 0 for name in infection.susceptible)
        and all(uninfected.is_zero(flow.rate) for flow in entering)
        and all(point(flow.rate) >= 0 for flow in graph.flows)
        and not any(omissions(graph, infection.active, infection.infected))
    )
