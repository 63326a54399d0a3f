"""R0 and Rt for many members, or many rows of a run, at once.

The times `t` have the shape (members,), the parameters `p` (parameters, members), and the states `y` or `y0`
(states, members).
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.chain_rule import Array
from compartc.runtime.core.failure import Origin, SimulationError
from compartc.runtime.r0.assumptions import (
    assumption_warnings_of,
    imported_cases,
    importing_flows,
    warning_flags,
)
from compartc.runtime.r0.disease_free import (
    DiseaseFreeState,
    f_and_v_at,
    ignoring_float_errors,
    lost_to_underflow,
    partials_at,
)
from compartc.runtime.r0.kernels import R0Kernels
from compartc.runtime.r0.next_generation import LARGER_TRACE, TRACE, DenseNextGeneration, Mask, NextGeneration
from compartc.runtime.r0.population import Population, idle_flows, population_with

# How many entries of matrices are held at once.
_MOST_ENTRIES = 2_000_000


class MaskedWarning(NamedTuple):
    """A warning, worded for the first member that has it, and a mask of all who do."""

    warning: SimulationError
    members: Mask


class ReproductionNumbers:
    """R0 or Rt for each member, with NaN where there is none; and the warnings, by kind and origin."""

    def __init__(self, count: int) -> None:
        self.values = np.full(count, np.nan)
        self.warnings: dict[tuple[str, Origin | None], MaskedWarning] = {}

    def add_warning(self, warning: SimulationError, members: Any) -> None:
        """Record that a warning applies to the members with these indices."""
        key = warning._kind, warning._origin
        nobody = np.zeros(len(self.values), dtype=bool)
        earlier = self.warnings.get(key, MaskedWarning(warning, nobody))
        is_first = earlier.members.any() and np.min(members) < earlier.members.argmax()
        earlier.members[members] = True
        self.warnings[key] = earlier._replace(warning=warning) if is_first else earlier


def _batches_by_population(
    kernels: R0Kernels, t: Array, p: Array, y: Array
) -> Iterator[tuple[Population, NDArray[np.intp]]]:
    """Yield batches of members that have the same idle flows, each with its population.

    Members for whom the model has no R0 are left out.
    """
    if kernels.takes_members:
        idle = idle_flows(kernels, t, p, y)
    else:
        idle = np.transpose([idle_flows(kernels, t[k], p[:, k], y[:, k]) for k in range(len(t))])
    remaining = np.arange(len(t))
    batch_size = max(_MOST_ENTRIES // len(y) ** 2, 1)
    while len(remaining):
        is_same = (idle[:, remaining] == idle[:, remaining[:1]]).all(axis=0)
        members, remaining = remaining[is_same], remaining[~is_same]
        try:
            population = population_with(kernels, tuple(np.flatnonzero(idle[:, members[0]]).tolist()))
        except SimulationError:
            continue
        for k in range(0, len(members), batch_size):
            yield population, members[k : k + batch_size]


@ignoring_float_errors
def basic_reproduction_numbers(kernels: R0Kernels, t: Array, p: Array, y0: Array) -> ReproductionNumbers:
    """Return R0 for each member: in batches where that is simple, and one by one for the rest."""
    numbers = ReproductionNumbers(len(t))
    batches = _batches_by_population(kernels, t, p, y0) if kernels.takes_members else ()
    for population, members in batches:
        values, flags = _batched_r0(population, t[members], p[:, members], y0[:, members])
        numbers.values[members] = values
        # One member speaks for all who have the same warnings.
        for pattern in np.unique(flags[:, ~np.isnan(values) & flags.any(axis=0)], axis=1).T:
            alike = members[~np.isnan(values) & (flags == pattern[:, None]).all(axis=0)]
            for warning in assumption_warnings_of(
                DiseaseFreeState(kernels, t[alike[0]], p[:, alike[0]], y0[:, alike[0]])
            ):
                numbers.add_warning(warning, alike)
    last_key, r0 = b"", np.nan
    warnings: list[SimulationError] = []
    for k in np.flatnonzero(np.isnan(numbers.values)):
        with contextlib.suppress(SimulationError, np.linalg.LinAlgError):
            key = _fingerprint(kernels, t[k], p[:, k], y0[:, k])
            if key != last_key:
                solution = DiseaseFreeState(kernels, t[k], p[:, k], y0[:, k])
                # These change together, or not at all if one raises.
                last_key, r0, warnings = key, solution.r0, assumption_warnings_of(solution)
            numbers.values[k] = r0
            for warning in warnings:
                numbers.add_warning(warning, k)
    return numbers


def _fingerprint(kernels: R0Kernels, t: float, p: Array, y0: Array) -> bytes:
    """Return a key that is equal where the model is the same, as it often is from row to row of a run."""
    rates = (rate for y in (0.61 * y0 + 1e-3, 1.3 * y0 + 1.0) for rate in kernels.flows(t, y, p))
    return b"".join(np.asarray(x).tobytes() for x in (p, y0, *rates, *kernels.omitted(t, p, y0)))


def _batched_r0(population: Population, t: Array, p: Array, y0: Array) -> tuple[Array, Mask]:
    """Return R0 for a batch of members, and which warnings apply, with the shape (warnings, members).

    R0 is NaN for a member that has to be taken by itself: its uninfected follow nonlinear equations, or its F
    and V have no plain limit.
    """
    start = population.without_infection(p, y0)
    y, is_simple = _linear_disease_free_states(population, t, p, start)
    chain = population.roles.slopes
    nearer, further = (f_and_v_at(population, chain, t, y, p, least) for least in (TRACE, 1e-100))
    assert isinstance(nearer, DenseNextGeneration) and isinstance(further, DenseNextGeneration)
    is_simple &= ~nearer.take_limit(further).any(axis=-1) & ((y > 0.0) | (start <= 0.0)).all(axis=0)
    is_simple &= np.isfinite(partials_at(population, chain, t, y, p, TRACE)).all(axis=0)
    is_simple &= ~lost_to_underflow(population, chain, t, y, p).any(axis=-1)
    values = nearer.spectral_radii()
    flags = list(warning_flags(population, t, p, y0, y).values())
    held = np.setdiff1d(population.healthy, population.free)
    if len(held):
        rates = _rates_of_change(population.kernels, t, y, p)[held]
        fastest = np.abs(nearer.transfers).max(axis=(1, 2))
        flags += list(np.abs(rates) > 1e-12 * fastest * np.abs(y).max(axis=0))
    values = np.where(is_simple & (values > 1e-9), values, np.nan)
    return values, np.array(flags, dtype=bool).reshape(-1, len(t))


def _rates_of_change(kernels: R0Kernels, t: Array, y: Array, p: Array) -> Array:
    """Return each state's rate of change, of shape (states, members), in a model without strata."""
    rates = np.zeros(y.shape)
    for flow, rate in zip(kernels.network.flows, kernels.flows(t, y, p), strict=True):
        for name, change in flow.changes.items():
            rates[kernels.blocks[name].first] += change * rate
    return rates


def _linear_disease_free_states(
    population: Population, t: Array, p: Array, start: Array
) -> tuple[Array, Mask]:
    """Return the disease-free states, and a mask of the members for whom they are right.

    They are right where the uninfected follow linear equations with a stable, non-negative equilibrium.
    Secants give the Jacobians, and the equations count as linear if secants elsewhere give the same.
    """
    free, y = population.free, np.array(start)

    def rates(values: Array) -> Array:
        y[free] = values
        return _rates_of_change(population.kernels, t, y, p)[free]

    def secant_jacobians(values: Array) -> Array:
        base, increment = rates(values), np.maximum(np.abs(values).max(axis=0), 1.0)
        return np.array(
            [(rates(values + increment * x[:, None]) - base) / increment for x in np.eye(len(values))]
        ).T

    if not len(free):
        return y, np.ones(len(t), dtype=bool)
    state = y[free]
    jacobians = secant_jacobians(state)
    is_at_rest = ~rates(state).any(axis=0)
    is_simple = np.isfinite(jacobians).all(axis=(1, 2))
    jacobians[~is_simple] = 0.0
    size = np.abs(jacobians).max(axis=(1, 2))
    eigenvalues = np.linalg.eigvals(jacobians)
    growth = eigenvalues.real.max(axis=1)
    is_simple &= ~population.kernels.is_unstable(eigenvalues)
    settles = ~is_at_rest & (growth < -1e-7 * size)
    for _ in range(3):
        state[:, settles] -= np.linalg.solve(jacobians[settles], rates(state).T[settles, :, None])[..., 0].T
    for elsewhere in (state, 0.61 * state + 1.0):
        is_simple &= np.abs(secant_jacobians(elsewhere) - jacobians).max(axis=(1, 2)) <= 1e-9 * size
    state[np.abs(state) < 1e-15 * np.maximum(np.abs(state), np.abs(start[free])).max(axis=0)] = 0.0
    is_simple &= np.abs(rates(state)).max(axis=0) <= 1e-14 * size * np.abs(state).max(axis=0)
    return y, is_simple & (settles | is_at_rest) & (growth <= 0.0) & (state.min(axis=0) >= 0.0)


@ignoring_float_errors
def effective_reproduction_numbers(
    kernels: R0Kernels, t: Array, p: Array, y: Array, shares: range = range(0)
) -> ReproductionNumbers:
    """Return Rt for each member: the spectral radius of F V⁻¹, with rates per case in place of slopes.

    The parameters at `shares` are 0 off a threshold, and on it 1 plus the share of its upper side.
    """
    numbers = ReproductionNumbers(len(t))
    for population, members in _batches_by_population(kernels, t, p, y):
        for batch in [members] if kernels.takes_members else members:
            with contextlib.suppress(SimulationError, np.linalg.LinAlgError):
                numbers.values[batch] = _batched_rt(population, t[batch], p[:, batch], y[:, batch], shares)
            for k, goes_on in importing_flows(population, t[batch], y[:, batch], p[:, batch]).items():
                if np.any(goes_on):
                    numbers.add_warning(imported_cases(population, k), np.extract(goes_on, batch))
    return numbers


def _batched_rt(population: Population, t: Any, p: Array, y: Array, shares: range) -> Any:
    """Return Rt over the states that present cases lead to; with no cases, over those that any would."""
    carried = (y[population.infected] != 0.0).T
    y = np.where(y < -1e-9 * np.abs(y).max(axis=0), y, np.maximum(y, 0.0))
    generation = _per_case_f_and_v(population, t, y, p, TRACE, shares)
    counted = np.ones_like(carried)
    if not carried.all():
        counted = generation.reached(
            np.where(carried.any(axis=-1, keepdims=True), carried, generation.entered())
        )
        if not counted.all():
            generation = _per_case_f_and_v(population, t, y, p, TRACE * counted.T, shares).restrict_to(
                counted
            )
    values = _rt_from(generation, population)
    if (y[population.infected] > LARGER_TRACE).all():
        return values
    assert population.roles.per_case
    counted = counted | ~counted.any(axis=-1, keepdims=True)  # F may be 0 only by underflow
    is_lost = counted & lost_to_underflow(population, population.roles.per_case, t, y, p, counted.T)
    return np.where(is_lost.any(axis=-1), np.nan, values)


def _per_case_f_and_v(
    population: Population, t: Any, y: Array, p: Array, least: Any, shares: range
) -> NextGeneration:
    """Return F and V. On a threshold they are the same mix of its two sides as the rates are."""
    chain = population.roles.per_case
    assert chain
    sliding = [k for k in shares if np.any(p[k] > 0.0)]
    if not sliding:
        return f_and_v_at(population, chain, t, y, p, least)
    lower = np.array(p)
    lower[sliding] = np.minimum(p[sliding], 1.0)

    def upper_side(k: int) -> tuple[Any, NextGeneration]:
        upper = np.array(lower)
        upper[k] *= 2.0
        return np.maximum(p[k] - 1.0, 0.0), f_and_v_at(population, chain, t, y, upper, least)

    return f_and_v_at(population, chain, t, y, lower, least).mix_with(map(upper_side, sliding))


def _rt_from(generation: NextGeneration, population: Population) -> Any:
    """Return the spectral radius of F V⁻¹, for one member or for each, allowing for rounding in F."""
    if isinstance(generation, DenseNextGeneration):
        # Where the susceptible are a difference, rounding can take them below 0.
        lowest = -1e-7 * np.abs(generation.transfers).max(axis=-2, keepdims=True)
        generation.new = np.where(generation.new > lowest, np.maximum(generation.new, 0.0), generation.new)
        if generation.new.ndim > 2:
            return generation.spectral_radii()
    return generation.spectral_radius(population.infected_names)
