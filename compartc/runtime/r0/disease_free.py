"""The disease-free state and R0, at one time and one set of values."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from compartc.runtime.core.chain_rule import Array
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.r0.kernels import GenerationLinks, R0Kernels
from compartc.runtime.r0.next_generation import LARGER_TRACE, TRACE, Mask, NextGeneration
from compartc.runtime.r0.population import Population, idle_flows, population_with
from compartc.runtime.r0.steady_state import find_steady_state, leading_growth, stable_distribution

Function = TypeVar("Function", bound=Callable[..., Any])


def ignoring_float_errors(function: Function) -> Function:
    """Silence NumPy's warnings: values that are not finite are reported afterwards, with their cause."""
    return np.errstate(all="ignore")(function)


def f_and_v_at(
    population: Population, chain: GenerationLinks, t: Any, y: Array, p: Array, least: Any
) -> NextGeneration:
    """Return F and V at a state, with each infected state raised to `least` so that `I > 0` is true."""
    partials = partials_at(population, chain, t, y, p, least)
    return population.kernels.generation(chain.links, partials, chain.nodes, len(population.infected))


def partials_at(
    population: Population, chain: GenerationLinks, t: Any, y: Array, p: Array, least: Any
) -> Array:
    """Return the distinct factors of F and V at a state, with each infected state raised to `least`."""
    y = np.array(y)
    y[population.infected] = np.maximum(y[population.infected], least)
    return chain.partials(np.float64(t), y, p)


def lost_to_underflow(
    population: Population, chain: GenerationLinks, t: Any, y: Array, p: Array, seeded: Any = True
) -> Mask:
    """Return a mask of the rows of F and V that are wrong at TRACE: (infected,) or (members, infected).

    The cube of TRACE underflows to 0, so `cbrt(I^3)` seems to have the slope 0 there. Such a row is the same
    at two larger traces, and differs at TRACE. Flows of this kind, as `sqrt(I^2 + A^2)` or `I * A / (I + A)`,
    have in general no derivative where nobody is infected.
    """
    try:
        with np.errstate(under="raise"):
            partials_at(population, chain, t, y, p, TRACE * seeded)
        return np.zeros((*y.shape[1:], len(population.infected)), dtype=bool)
    except FloatingPointError:
        pass
    tiny, small, larger = (
        f_and_v_at(population, chain, t, y, p, least * seeded).row_sums()
        for least in (TRACE, LARGER_TRACE, 1e4 * LARGER_TRACE)
    )
    has_settled = np.abs(small - larger) < 1e-6 * np.abs(small)
    return np.asarray((has_settled & ~(np.abs(tiny - small) < 1e-5 * np.abs(small))).any(axis=0))


class DiseaseFreeState:
    """The disease-free state, F, V and R0 of a model at the time `t`.

    `start` is `y0` with infection taken away. Each other part is worked out when it is first read, and raises
    SimulationError if it has no value.
    """

    @ignoring_float_errors
    def __init__(self, kernels: R0Kernels, t: float, p: Array, y0: Array) -> None:
        self.kernels, self.t, self.p, self.y0 = kernels, t, p, y0
        idle = np.flatnonzero(idle_flows(kernels, t, p, y0))
        self.population = population_with(kernels, tuple(idle.tolist()))
        self.start = self.population.without_infection(p, y0)

    @property
    def state(self) -> Array:
        """Return the disease-free state."""
        return self._state_and_growth[0]

    @property
    def growth(self) -> Array:
        """Return for each state the growth rate of its population, or 0 if that comes to rest."""
        return self._state_and_growth[1]

    @functools.cached_property
    @ignoring_float_errors
    def _state_and_growth(self) -> tuple[Array, Array]:
        """Return the state that the uninfected tend to, and its growth rates.

        If that equilibrium is unstable, empty compartments are seeded once.
        """
        kernels, linear_algebra, free = self.kernels, self.kernels.generation, self.population.free
        y, growth = np.array(self.start), np.zeros(len(self.start))

        def system(values: Array) -> tuple[Array, Any]:
            y[free] = values
            return system_at(y.tobytes(), len(free))

        @functools.lru_cache(maxsize=1)  # each search begins where the last one ended
        def system_at(*_key: object) -> tuple[Array, Any]:
            return kernels.rhs(self.t, y, self.p)[free], kernels.jacobian(self.t, y, self.p, free)

        def steady_state_from(start: Array) -> Array:
            state = find_steady_state(system, start, linear_algebra)
            if state is not None:
                return state
            name = kernels.states[free[np.nan_to_num(np.abs(system(y[free])[0])).argmax()]]
            cause = f"there is no disease-free equilibrium: without infection, `{name}` never comes to rest"
            raise SimulationError("dfe", cause, f"give the state that you mean, as in `dfe {name} = …`")

        if len(free):
            y[free], growth[free] = stable_distribution(
                system, y[free], self.population.may_grow, linear_algebra
            )
            free = free[growth[free] == 0.0]
        if len(free):
            state = steady_state_from(y[free])
            if not state.all() and leading_growth(linear_algebra.eigenvalues(system(state)[1])) > 0.0:
                state = steady_state_from(np.where(state == 0.0, 1e-6 * (state.max() or 1.0), state))
            y[free] = state
        return y, growth

    def _limit_of_no_infection(self, seeded: Mask) -> tuple[NextGeneration, Mask]:
        """Return F and V as infection in the `seeded` states tends to 0, and the states with no limit."""
        population = self.population
        nearer, further = (
            f_and_v_at(population, population.roles.slopes, self.t, self.state, self.p, least * seeded)
            for least in (TRACE, 1e-100)
        )
        return nearer, nearer.take_limit(further) | self._lost_to_underflow(seeded)

    def _lost_to_underflow(self, seeded: Mask) -> Mask:
        population = self.population
        return lost_to_underflow(population, population.roles.slopes, self.t, self.state, self.p, seeded)

    @functools.cached_property
    @ignoring_float_errors
    def _linearised(self) -> tuple[NextGeneration, Mask]:
        """Return `generation` and `seeded`.

        In an empty group, one case would be everybody. None can arise there, so none is seeded.
        """
        population = self.population
        seeded = np.ones(len(population.infected), dtype=bool)
        generation, steep = self._limit_of_no_infection(seeded)
        if steep.any():
            least = LARGER_TRACE if self._lost_to_underflow(seeded).any() else TRACE
            seen = f_and_v_at(population, population.roles.slopes, self.t, self.state, self.p, least)
            seeded = seen.reached(seen.entered()) if seen.entered().any() else ~seeded
            generation, steep = self._limit_of_no_infection(seeded)
            generation.restrict_to(seeded)
        singular = np.flatnonzero(steep & seeded)
        if len(singular):
            name = population.infected_names[singular[0]]
            if self._lost_to_underflow(seeded)[singular[0]]:
                cause = (
                    f"R0 is undefined: a flow of `{name}` has a root or a quotient of products of the "
                    "infected, which may have no derivative at 0"
                )
                raise SimulationError("r0", cause, "simplify it if you can, as `sqrt(I^2)` is `I`")
            cause = f"R0 is undefined: a flow has no finite slope as `{name}` approaches 0"
            raise SimulationError("r0", cause, f"look for a power of `{name}` below 1, or a division by it")
        return generation, seeded

    @property
    def generation(self) -> NextGeneration:
        """Return F and V in the limit of no infection."""
        return self._linearised[0]

    @property
    def seeded(self) -> Mask:
        """Return a mask over the infected states, which is False for those of empty groups."""
        return self._linearised[1]

    @functools.cached_property
    @ignoring_float_errors
    def r0(self) -> float:
        """Return the spectral radius of F V⁻¹. Raise if it is 0 only because the model is degenerate."""
        population, susceptible = self.population, self.population.susceptible
        if value := self.generation.spectral_radius(population.infected_names):
            return value
        if len(susceptible) and not (self.start + self.state)[susceptible].any():
            name = self.kernels.states[susceptible[0]]
            cause = "nobody is susceptible at the disease-free state, so R0 says nothing"
            raise SimulationError(
                "dfe", cause, f"give the compartments initial values, or write `dfe {name} = …`"
            )
        # F and V take an infinite slope as 0, which is right only for an empty group among others.
        partials = partials_at(population, population.roles.slopes, self.t, self.state, self.p, TRACE)
        if np.isinf(partials).any():
            cause = "R0 is undefined: a flow divides by zero at the disease-free state"
            raise SimulationError("r0", cause, "look for a parameter or a total that is 0")
        return 0.0
