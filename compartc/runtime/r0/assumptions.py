"""Tests the assumptions on which R0 rests: (A1) to (A5) of van den Driessche and Watmough (2002).

Where one fails, R0 is still given, with a warning. Every way to R0 takes its warnings from here. A warning is
a `SimulationError` that is returned, and not raised.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from compartc.runtime.core.chain_rule import Array
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.r0.disease_free import DiseaseFreeState, f_and_v_at, ignoring_float_errors
from compartc.runtime.r0.next_generation import TRACE
from compartc.runtime.r0.population import Population, in_any_stratum

# A share of the population below which those who start immune change R0 too little to speak of.
_FEW_IMMUNE = 0.01


def importing_flows(population: Population, t: Any, y: Array, p: Array) -> dict[int, Any]:
    """Return by number whether each flow into an infected compartment goes on with nobody infected."""
    kernels, roles = population.kernels, population.roles
    entering = [
        k
        for k, flow in enumerate(kernels.network.flows)
        if k not in roles.contacts and population.routes.infected.intersection(flow.ends(1))
    ]
    y = np.array(y)
    y[population.infected] = 0.0
    rates = kernels.flows(t, y, p) if entering else []
    return {k: in_any_stratum(rates[k] > 0.0, y) for k in entering}


def imported_cases(population: Population, k: int) -> SimulationError:
    """Return the warning that flow k brings in cases with nobody infected."""
    label = population.kernels.network.flows[k].label
    cause = f"there is no true disease-free state: `{label}` goes on with nobody infected"
    remedy = "R0 and Rt leave those cases out, so infection does not vanish when they are below 1"
    return SimulationError("imports", cause, remedy, ("flow", k))


def negative_flows(population: Population, t: Any, y: Array, p: Array) -> list[Any]:
    """Return whether each flow is negative by more than rounding, once empty compartments hold a little."""
    y = np.where(y == 0.0, 1e-30 * np.abs(y).max(axis=0), y)
    negative = [rate < 0.0 for rate in population.kernels.flows(t, y, p)]
    if any(map(np.any, negative)):
        for factor in (1.0 - 1e-9, 1.0 + 1e-9):
            rates = population.kernels.flows(t, factor * y, p)
            negative = [was & (rate < 0.0) for was, rate in zip(negative, rates, strict=True)]
    return [in_any_stratum(x, y) for x in negative]


def immune_shares(population: Population, y0: Array) -> Iterator[tuple[list[str], Any]]:
    """Yield for each closed pool the immune compartments that R0 empties, and their share of the pool.

    A compartment that no flow from the susceptible reaches is measured against the whole population.
    """
    indices, routes = population.kernels.indices, population.routes
    for pool in routes.closed_pools:
        if names := routes.immune(pool):
            whole = y0[indices(pool)] if routes.infected.intersection(pool) else y0
            yield names, y0[indices(names)].sum(axis=0) / whole.sum(axis=0)


def _origin_of(population: Population, state: int) -> tuple[str, int]:
    """Return the origin of a warning about a state: the number of its compartment."""
    firsts = [block.first for block in population.kernels.blocks.values()]
    return "compartment", int(np.searchsorted(firsts, state, side="right")) - 1


def warning_flags(
    population: Population, t: Any, p: Array, y0: Array, y: Array
) -> dict[tuple[str, int], Any]:
    """Return whether each warning that needs no Jacobian applies, for each member. `y` is disease-free.

    A key is the kind of warning, and the number of its flow, omission or pool.
    """
    kernels = population.kernels
    flags = {("imports", k): x for k, x in importing_flows(population, t, y, p).items()}
    flags |= {("frozen", k): in_any_stratum(x != 0.0, y) for k, x in enumerate(kernels.omitted(t, p, y0))}
    flags |= {("immune", k): x >= _FEW_IMMUNE for k, (_, x) in enumerate(immune_shares(population, y0))}
    negative = zip(negative_flows(population, t, y, p), kernels.network.flows, strict=True)
    return flags | {("reversed", k): x for k, (x, flow) in enumerate(negative) if not flow.is_signed}


def _flag_warning(solution: DiseaseFreeState, kind: str, k: int) -> SimulationError:
    """Return the warning for a key of `warning_flags`."""
    population, kernels = solution.population, solution.kernels
    if kind == "imports":
        return imported_cases(population, k)
    if kind == "frozen":
        kind, cause, remedy, origin = kernels.omissions[k].args
        if kind != "jump":
            cause = f"time is frozen at t = {solution.t:g}, but {cause}"
        return SimulationError(kind, cause, remedy, origin)
    if kind == "reversed":
        cause = f"the flow `{kernels.network.flows[k].label}` is negative at the disease-free state"
        remedy = "R0 assumes that none is: look for a share above 1, as in 1 - p"
        return SimulationError(kind, cause, remedy, ("flow", k))
    names, share = list(immune_shares(population, solution.y0))[k]
    names = [name for name in names if solution.y0[kernels.indices([name])].any()]
    who, fate = f"{100 * share:.3g}%", "counted as susceptible in R0"
    if not all(map(population.routes.returned.get, names)):
        who = f"{solution.y0[kernels.indices(names)].sum():.6g}"
        if len(population.susceptible):
            fate = "left out of R0, as no flow leads there from the susceptible"
    cause = f"the {who} who start in `{'`, `'.join(names)}` are {fate}"
    remedy = f"`Rt` allows for them; to keep them where they are, give `{names[0]}` its value with `dfe`"
    return SimulationError(kind, cause, remedy, _origin_of(population, kernels.blocks[names[0]].first))


def _susceptible_drain_away(solution: DiseaseFreeState) -> bool:
    """Return whether the susceptible drain away, in a model where they are a difference like `N - I - R`.

    Only the fall in new infections shows it.
    """
    population = solution.population
    if len(population.susceptible) or np.array_equal(solution.start, solution.state):
        return False
    before = f_and_v_at(population, population.roles.slopes, solution.t, solution.start, solution.p, TRACE)
    try:
        return solution.r0 < 1e-9 * before.spectral_radius(population.infected_names)
    except SimulationError:  # whoever asks for R0 is told
        return False


def _growth_warnings(solution: DiseaseFreeState) -> Iterator[SimulationError]:
    """Yield the warning about a population that grows or shrinks, unless all that it loses are new cases."""
    population, kernels, y = solution.population, solution.kernels, solution.state
    changes = solution.growth * y
    if not changes.any():
        return
    flows, new_cases = kernels.flows(solution.t, y, solution.p), 0.0
    for k, goes_on in importing_flows(population, solution.t, y, solution.p).items():
        sources = list(kernels.network.flows[k].ends(-1))
        if goes_on and sources and changes[kernels.indices(sources)].any():
            new_cases += float(np.sum(flows[k]))
    if new_cases and abs(changes.sum() + new_cases) <= 1e-7 * new_cases:
        return
    first = int(np.flatnonzero(changes)[0])
    rate = solution.growth[first]
    trend = f"{'grows' if rate > 0 else 'shrinks'} at the rate {abs(rate):.6g}"
    if new_cases:
        trend += ", counting those who leave it as new cases"
    cause = (
        f"without infection, the population of `{kernels.states[first]}` {trend}: R0 is that of its "
        "initial total, in the shares that it tends to"
    )
    remedy = "above 1, the number infected grows while the total is near that; their share need not"
    yield SimulationError("unsettled", cause, remedy, _origin_of(population, first))


def _equilibrium_warnings(solution: DiseaseFreeState) -> Iterator[SimulationError]:
    """Yield the warnings about the state itself: it is drained, growing, no equilibrium, or unstable."""
    population, kernels = solution.population, solution.kernels
    y, states = solution.state, kernels.states
    susceptible, healthy = population.susceptible, population.healthy
    drained = susceptible[(solution.start[susceptible] > 0.0) & (y[susceptible] == 0.0)]
    if len(drained):
        names = "`, `".join(states[k] for k in drained[:5])
        verb = "drain" if len(drained) > 1 else "drains"
        cause = f"without infection, `{names}` {verb} away, and R0 is that of the state after"
        remedy = f"for the state before, write `dfe {states[drained[0]]} = {solution.start[drained[0]]:g}`"
        yield SimulationError("drained", cause, remedy, _origin_of(population, drained[0]))
    elif _susceptible_drain_away(solution):
        filled = int((y - solution.start).argmax())
        cause = f"without infection, all drain into `{states[filled]}`, and R0 is that of the state after"
        remedy = f"for the state before, write `dfe {states[filled]} = {solution.start[filled]:g}`"
        yield SimulationError("drained", cause, remedy, _origin_of(population, filled))
    yield from _growth_warnings(solution)
    healthy = healthy[solution.growth[healthy] == 0.0]
    if not len(healthy):
        return
    rates = kernels.rhs(solution.t, y, solution.p)[healthy]
    matrix = kernels.jacobian(solution.t, y, solution.p, healthy)
    moving = np.abs(rates) > 1e-9 * (abs(matrix) @ np.abs(y[healthy]))
    if moving.any():
        name, rate = states[healthy[moving.argmax()]], rates[moving.argmax()]
        cause = f"this disease-free state is not an equilibrium: `{name}` changes at {rate:.6g}"
        remedy = "R0 then holds for that moment only, and the stability shown is that of the linear terms"
        yield SimulationError("unsettled", cause, remedy, _origin_of(population, healthy[moving.argmax()]))
    elif kernels.is_unstable(kernels.generation.eigenvalues(matrix)):
        cause = "the disease-free state is unstable even without infection"
        yield SimulationError("unsettled", cause, "R0 below 1 does not make it stable")


@ignoring_float_errors
def assumption_warnings_of(solution: DiseaseFreeState) -> list[SimulationError]:
    """Return all the warnings about a disease-free state and its R0."""
    flags = warning_flags(solution.population, solution.t, solution.p, solution.y0, solution.state)
    return [
        *(_flag_warning(solution, *key) for key, applies in flags.items() if applies),
        *_equilibrium_warnings(solution),
    ]
