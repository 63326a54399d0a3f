"""Checks that a state which is given as an equilibrium is at rest in every equation."""

from typing import NamedTuple

import numpy as np

from compartc.analysis.numeric.model import Numerics
from compartc.model.delays import undelayed
from compartc.simulate.trajectory import Vector

# The share of an equation's terms that its sum may be. Continuation solves to about 1e-8.
_TOLERANCE = 1e-6


class Imbalance(NamedTuple):
    """An equation that does not hold."""

    compartment: str
    rate: float

    def __str__(self) -> str:
        return f"`{self.compartment}` changes at {self.rate:.6g} there"


@np.errstate(all="ignore")
def imbalance(numerics: Numerics, state: Vector) -> Imbalance | None:
    """Return the first equation that is not at rest in a state of a small model, if there is one."""
    rates = numerics.rates(state)
    # Rounding the state moves each rate by a share of this.
    sizes = np.nan_to_num(np.abs(numerics.jacobian(state))) @ np.abs(state)
    if not numerics.has_delays and (np.abs(rates) <= _TOLERANCE * sizes).all():
        return None
    # The module's model has no delays, and its slopes miss constant terms. So add up the flows as written.
    written, terms = _sums_of_flows(numerics, state)
    for residuals in (rates, written):
        is_moving = ~(np.abs(residuals) <= _TOLERANCE * (sizes + terms))
        if is_moving.any():
            k = int(is_moving.argmax())
            return Imbalance(numerics.names[k], float(residuals[k]))
    return None


def _sums_of_flows(numerics: Numerics, state: Vector) -> tuple[Vector, Vector]:
    """Return each state's rate of change, and the sum of the sizes of its terms."""
    graph, places = numerics.written, {name: k for k, name in enumerate(numerics.names)}
    point = numerics.frozen.at(dict.fromkeys(graph.compartments, 0.0) | numerics.named(state))
    rates, sizes = np.zeros(len(state)), np.zeros(len(state))
    for flow in graph.flows:
        rate = np.nan_to_num(point(undelayed(flow.rate)))
        for name, change in flow.changes.items():
            if name in places:
                rates[places[name]] += change * rate
                sizes[places[name]] += abs(change * rate)
    return rates, sizes


def confirm_equilibrium(numerics: Numerics, state: Vector, result: str) -> bool:
    """Return whether the state is a non-negative equilibrium. If not, `result` is withheld."""
    if state.min() < -1e-9 * state.max():
        fault = f"`{numerics.names[state.argmin()]}` is {state.min():.6g} there"
    elif found := imbalance(numerics, state):
        fault = str(found)
    else:
        return True
    return numerics.checks.confirm(False, result, "it should be an equilibrium", fault)
