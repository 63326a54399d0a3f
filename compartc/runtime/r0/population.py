"""Who is infected, and where everyone is without infection, given which flows have the rate 0."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.chain_rule import Array
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.r0.kernels import R0Kernels, StateBlock
from compartc.runtime.r0.next_generation import Mask
from compartc.runtime.r0.routes import Routes


def in_any_stratum(holds: Any, state: Array) -> Any:
    """Return whether `holds` in any stratum of a flow; or, if `state` has members, for each member."""
    return np.any(holds) if state.ndim == 1 else np.broadcast_to(holds, state.shape[1:])


def idle_flows(kernels: R0Kernels, t: Any, p: Array, y: Array) -> Mask:
    """Return whether each flow has the rate 0 whatever the state is, as far as three trial states tell."""
    scale = np.maximum(np.abs(y).sum(axis=0), 1.0)
    idle = np.True_
    for size, turn in ((1e-3, 0.618), (1.0, 0.414), (1e3, 0.732)):
        state = np.multiply.outer(size * (0.1 + turn * np.arange(1, len(y) + 1) % 1.0) / len(y), scale)
        idle = idle & ~np.array([in_any_stratum(x != 0.0, state) for x in kernels.flows(t, state, p)], bool)
        if not idle.any():
            break
    return np.asarray(idle)


class Population:
    """The roles of a model's states, given which flows are idle.

    `infected`, `healthy`, `susceptible` and `free` are arrays of indices. The free states are those whose
    disease-free values follow from their equations. Without strata, methods take members as a last axis.
    """

    def __init__(self, kernels: R0Kernels, idle: tuple[int, ...]) -> None:
        self.kernels = kernels
        fitting = [k for k, roles in enumerate(kernels.role_options) if set(roles.idle).issubset(idle)]
        if not fitting:
            assert kernels.refusal
            raise SimulationError(*kernels.refusal.args)
        self.position = fitting[0]
        self.roles = kernels.role_options[self.position]
        self.routes = routes = Routes(
            kernels.network, self.roles.infected, set(self.roles.contacts), set(idle)
        )
        active, draining = self.roles.active, routes.draining(self.roles.active)
        self.infected = kernels.indices(self.roles.infected)
        self.free = kernels.indices(routes.free(active))
        self.healthy = kernels.indices(name for name in active if name not in routes.infected)
        self.susceptible = kernels.indices(name for name in active if name in routes.susceptible)
        self.may_grow = ~np.isin(self.free, kernels.indices(draining))
        self.infected_names = [kernels.states[k] for k in self.infected]
        self._returns = list(self._return_routes())

    def _return_routes(self) -> Iterator[tuple[str, list[NDArray[np.intp]]]]:
        """Yield each compartment whose people are returned to the susceptible, with four arrays.

        These are its states, their strata, the states that they return to, and the strata of those. People
        stay in their own stratum, on the axes that all these compartments share.
        """
        for name, sources in (*self.routes.returned.items(), *self.routes.restored):
            own, *homes = blocks = [self.kernels.blocks[x] for x in (name, *sources)]
            shared = [x for x in dict.fromkeys(own.axes) if all(x in other.axes for other in blocks)]
            parts = [np.array([home.states, _strata_on(home, shared)]) for home in homes]
            yield name, [own.states, _strata_on(own, shared), *np.hstack([np.zeros((2, 0), int), *parts])]

    def without_infection(self, p: Array, y0: Array) -> Array:
        """Return the initial state, with those whom infection has reached returned to the susceptible."""
        kernels, routes = self.kernels, self.routes
        y = np.array(y0)
        named = np.full(y0.shape, np.nan)  # the values in the `dfe` statement
        kernels.write_dfe(named, p)
        is_named = ~np.isnan(named)
        kept = {x for pool in routes.named_pools for x in routes.kept(pool)}
        for name, (states, groups, targets, homes) in self._returns:
            share_kept = 1.0 if name in kept else 0.0
            y[states] = np.where(is_named[states], np.minimum(named, y0)[states], y0[states] * share_kept)
            if len(targets):
                shares = np.where(_group_totals(homes, y0[targets])[homes] > 0.0, y0[targets], 1.0)
                leaving = _group_totals(groups, y0[states] - y[states])
                y[targets] += leaving[homes] * (shares / _group_totals(homes, shares)[homes])
        raised = np.where(is_named, named - y, 0.0)
        y = np.where(is_named, named, y)
        for pool in routes.named_pools:
            # As with `dfe S = N`: those whom the statement makes susceptible are no longer recovered.
            wanted = raised[kernels.indices(routes.susceptible.intersection(pool))].sum(axis=0)
            states = kernels.indices(routes.kept(pool))
            spare = np.where(is_named, 0.0, y)[states]
            is_short = (wanted > 1e-13 * spare.sum(axis=0)) & (spare.sum(axis=0) > 0.0)
            left = np.where(is_short, 1.0 - wanted / spare.sum(axis=0), 1.0)
            y[states] -= spare * (1.0 - np.where(left > 1e-13, left, 0.0))
        return y


@functools.lru_cache(maxsize=256)
def population_with(kernels: R0Kernels, idle: tuple[int, ...]) -> Population:
    """Return the roles of the states while the flows `idle` have the rate 0. It is made once."""
    return Population(kernels, idle)


def _strata_on(block: StateBlock, axes: list[str]) -> NDArray[np.intp]:
    """Return for each of a compartment's states the number of its stratum on these axes."""
    positions, groups = np.indices(block.shape), np.zeros(block.shape, dtype=np.intp)
    for k in map(block.axes.index, axes):
        groups = groups * block.shape[k] + positions[k]
    return groups.ravel()


def _group_totals(groups: NDArray[np.intp], values: Array) -> Array:
    """Return the sum of the rows of `values` in each group."""
    totals = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(totals, groups, values)
    return totals
