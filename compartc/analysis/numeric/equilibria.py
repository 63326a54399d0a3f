"""Finds endemic equilibria by Newton's method, and checks that a state is an equilibrium."""

import contextlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.matrices import reachable_rows
from compartc.analysis.numeric.model import NumericModel
from compartc.diagnostics import CompartcError
from compartc.model.delays import undelayed
from compartc.model.infection.feedback import feedback_groups
from compartc.runtime.r0.next_generation import DenseNextGeneration
from compartc.runtime.r0.steady_state import find_steady_state
from compartc.simulate.trajectory import Vector

_N_STARTS = 48
# The share of an equation's terms that its sum may be. Continuation solves to about 1e-8.
_TOLERANCE = 1e-6


def equilibrium_equations(
    numerics: NumericModel, state: Vector, laws: Vector
) -> tuple[Vector, Vector, Vector]:
    """Return the residuals of an equilibrium's equations, their Jacobian, and their scales.

    The equations are the rates of the positive states, and then the conservation `laws`. The Jacobian is by
    the logarithms of those states, which keep the search among positive states, and away from the
    disease-free one. Each equation is divided by its scale, the size of its terms.
    """
    present = state > 0
    rates = numerics.rates(state)[present]
    matrix = numerics.jacobian(state)[np.ix_(present, present)]
    jacobian = np.vstack([matrix * state[present], laws[:, present] * state[present]])
    sizes = np.maximum(np.abs(jacobian).sum(axis=1), 1e-300)
    jacobian[: len(rates)] -= np.diag(rates)
    residual = np.concatenate([rates, laws @ (state - numerics.start) if len(laws) else []])
    return residual / sizes, jacobian / sizes[:, None], sizes


def fill_fed_compartments(numerics: NumericModel, state: Vector) -> Vector:
    """Return the state with a balance of inflow and outflow in each empty compartment that others feed.

    The searches work in logarithms, and leave out the equation of a compartment that is empty.
    """
    state = np.array(state)
    for _ in range(len(state)):
        rates = numerics.rates(state)
        is_fed = (state == 0) & (rates > 0)
        if not is_fed.any():
            break
        losses = np.abs(numerics.jacobian(state).diagonal())
        state[is_fed] = (rates / np.maximum(losses, 1e-9 * losses.max() or 1.0))[is_fed]
    return state


def newton_equilibrium(numerics: NumericModel, state: Vector, budget: Budget | None = None) -> Vector | None:
    """Return the endemic equilibrium that Newton's method reaches from `state`.

    The result is None if it reaches none, or one that is not isolated.
    """
    state, first = np.array(state), np.array(state)
    for _ in range(120):
        if not state[numerics.infected].any():
            return None
        if budget:
            budget.spend(numerics.cost)
        residual, jacobian, _ = equilibrium_equations(numerics, state, numerics.conservation_laws)
        if (
            not (np.isfinite(residual).all() and np.isfinite(jacobian).all())
            or state.max() > 1e12 * first.max()
        ):
            return None
        step = np.linalg.lstsq(jacobian, -residual, rcond=1e-13)[0]
        state[state > 0] *= np.exp(step / max(1.0, np.abs(step).max() / 2))
        state[state < 1e-22 * first] = 0.0  # a strain that is absent from this equilibrium
        if np.abs(step).max() < 1e-10:
            sizes = np.abs(numerics.jacobian(state)) @ state
            is_isolated = np.linalg.matrix_rank(jacobian, 1e-11) == jacobian.shape[1]
            return state if is_isolated and (np.abs(numerics.rates(state)) <= 1e-9 * sizes).all() else None
    return None


def search_equilibria(numerics: NumericModel, budget: Budget) -> list[Vector]:
    """Return the distinct endemic equilibria that Newton's method finds within the budget.

    It starts where the model itself settles, and from seeded random states, with each strain alone too.
    """
    generator = np.random.default_rng(0)
    count = len(numerics.names)
    total = numerics.dfe.sum() or 1.0
    absent_masks = [np.zeros(count, bool), *_single_strain_masks(numerics)]
    states: list[Vector] = []
    for k in range(_N_STARTS):
        if budget.is_spent:
            break
        decades_below = generator.uniform(0, 7) + generator.uniform(0, 2, count)
        state = np.where(
            numerics.dfe > 0, numerics.dfe * generator.uniform(0.05, 1, count), total * 10**-decades_below
        )
        absent = absent_masks[k % len(absent_masks)]
        state[absent] = 0.0
        if k < 2 * max(len(absent_masks), 2):
            state = _steady_state_from(numerics, state, absent, budget)
        point = newton_equilibrium(numerics, fill_fed_compartments(numerics, state), budget)
        if point is not None and not any(np.allclose(point, other, rtol=1e-6, atol=0) for other in states):
            states.append(point)
    return states


def _single_strain_masks(numerics: NumericModel) -> list[NDArray[np.bool_]]:
    """Return, for each of several strains, a mask of the states that are empty when it is alone."""
    groups = [np.isin(numerics.names, group) for group in feedback_groups(numerics.graph)]
    groups = [group for group in groups if group[numerics.infected].any()]
    masks = [np.any(groups, axis=0) & ~group for group in groups if len(groups) > 1]
    # Co-infection joins the strains into one such group; near the disease-free state they are still apart.
    with contextlib.suppress(CompartcError):
        if len(numerics.strains) > 1:
            for strain in numerics.strains:
                absent = np.zeros(len(numerics.names), bool)
                absent[np.delete(numerics.infected, reachable_rows(numerics.infection_links.T, strain))] = (
                    True
                )
                if not any((absent == x).all() for x in masks):
                    masks.append(absent)
    return masks


def _steady_state_from(
    numerics: NumericModel, state: Vector, absent: NDArray[np.bool_], budget: Budget
) -> Vector:
    """Return where the model comes to rest from `state`, or `state` if it does not.

    The `absent` states are left out, since rounding might seed them, and they might then invade.
    """
    whole = np.array(state)
    kept = np.flatnonzero(~absent)

    def system(x: Vector) -> tuple[Vector, Vector]:
        budget.spend(numerics.cost)
        whole[kept] = x
        return numerics.rates(whole)[kept], numerics.jacobian(whole)[np.ix_(kept, kept)]

    try:
        with np.errstate(all="ignore"):
            steady = find_steady_state(system, state[kept], DenseNextGeneration)
    except np.linalg.LinAlgError:
        return state
    whole[kept] = state[kept] if steady is None else steady
    return whole


class Imbalance(NamedTuple):
    """An equation that does not hold."""

    compartment: str
    rate: float

    def __str__(self) -> str:
        return f"`{self.compartment}` changes at {self.rate:.6g} there"


@np.errstate(all="ignore")
def imbalance(numerics: NumericModel, state: Vector) -> Imbalance | None:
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


def _sums_of_flows(numerics: NumericModel, state: Vector) -> tuple[Vector, Vector]:
    """Return each state's rate of change, and the sum of the sizes of its terms."""
    graph = numerics.graph_with_delays
    places = {name: k for k, name in enumerate(numerics.names)}
    point = numerics.frozen.at(dict.fromkeys(graph.compartments, 0.0) | numerics.named(state))
    rates = np.zeros(len(state))
    sizes = np.zeros(len(state))
    for flow in graph.flows:
        rate = np.nan_to_num(point(undelayed(flow.rate)))
        for name, change in flow.changes.items():
            if name in places:
                rates[places[name]] += change * rate
                sizes[places[name]] += abs(change * rate)
    return rates, sizes


def confirm_equilibrium(numerics: NumericModel, state: Vector, result: str) -> bool:
    """Return whether the state is a non-negative equilibrium. If not, `result` is withheld."""
    if state.min() < -1e-9 * state.max():
        fault = f"`{numerics.names[state.argmin()]}` is {state.min():.6g} there"
    elif moving := imbalance(numerics, state):
        fault = str(moving)
    else:
        return True
    return numerics.checks.confirm(False, result, "it should be an equilibrium", fault)
