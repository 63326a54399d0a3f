"""The numbers of a model at one set of parameters and one time. They come from its generated module."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.matrices import irreducible_blocks, reproduction_number
from compartc.analysis.numeric.characteristic_roots import delay_augmented_model
from compartc.analysis.numeric.growth_rates import R0_RESULT, confirm_r0, unstable_without_infection
from compartc.analysis.time_dependence import NO_CHANGES, NeglectedChanges
from compartc.codegen import LARGEST_DENSE
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.diagnostics.checks import Checks
from compartc.model.graph import Graph
from compartc.model.infection.population import hosts
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.strata_expansion import without_strata
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.r0.assumptions import importing_flows, negative_flows
from compartc.runtime.r0.disease_free import DiseaseFreeState
from compartc.runtime.r0.kernels import R0Kernels
from compartc.runtime.r0.next_generation import NEGLIGIBLE, TRACE
from compartc.runtime.r0.population import Population
from compartc.simulate.reproduction import r0_warnings
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector


def _says_not_an_equilibrium(warning: Diagnostic) -> bool:
    """Return whether this is the warning that the disease-free state is not an equilibrium."""
    return warning.code == "W303" and "not an equilibrium" in warning.message


class NumericModel:
    """The rates, Jacobian, disease-free state and R0 of a model that is frozen at one time.

    A state is a vector with an entry for each stratum of each active compartment, in the order of `names`. A
    compartment is active unless it only accumulates.

    Attributes:
        frozen: The model without delays. A small one is written out stratum by stratum.
        neglected: What schedules and inputs do at other times.
        checks: The results that have been withheld, at these values or at others reached from them.
    """

    def __init__(self, runner: Runner, frozen: FrozenModel, neglected: NeglectedChanges = NO_CHANGES) -> None:
        self.neglected = neglected
        self.checks = Checks()
        self.runner = runner
        self.frozen = frozen
        self.graph = frozen.graph
        self.infection = frozen.infection

    @cached_property
    def _active(self) -> NDArray[np.intp]:
        """Return the module's index of each entry of a state."""
        return np.flatnonzero(self.mask_of(self.infection.active, self.graph.compartments))

    @cached_property
    def infected(self) -> NDArray[np.intp]:
        """Return the indices of the infected states in a state."""
        return np.flatnonzero(self.mask_of(self.infection.infected))

    def __reduce__(self) -> tuple[Any, ...]:
        return NumericModel, (self.runner, self.frozen, self.neglected)

    @cached_property
    def names(self) -> list[str]:
        """Return the name of each entry of a state, such as `S[child]`."""
        return [stratum for name in self.infection.active for stratum in self.graph.strata(name)]

    @property
    def infected_names(self) -> tuple[str, ...]:
        return tuple(self.names[k] for k in self.infected)

    @cached_property
    def case_compartments(self) -> list[str]:
        """Return the infected compartments that may be added up: people, say, without vectors or bacteria."""
        return [x for x in hosts(self.graph, self.infection) if x in self.infection.infected]

    def mask_of(self, chosen: Collection[str], among: Collection[str] | None = None) -> NDArray[np.bool_]:
        """Return a mask of the states that belong to the chosen compartments.

        It runs over the strata of the compartments `among`, which by default are the active ones.
        """
        among = self.infection.active if among is None else among
        return np.repeat([name in chosen for name in among], list(map(self._count_strata, among)))

    def _count_strata(self, name: str) -> int:
        return math.prod(self.graph.shape(self.graph.axes_of(name)))

    def with_parameter(self, name: str, value: Any) -> NumericModel:
        """Return the model with one parameter changed. It shares `checks` with this one."""
        strata = self.names_of(name)
        held = {name: value} if strata == [name] else dict(zip(strata, np.ravel(value).tolist(), strict=True))
        moved = NumericModel(self.runner, self.frozen.with_held_parameters(held))
        moved.checks = self.checks
        # A search makes thousands of these, all with the same layout.
        moved._active = self._active
        moved.infected = self.infected
        return moved

    def names_of(self, parameter: str) -> list[str]:
        """Return a parameter's names in `graph`: its own, or its strata's if it is written out."""
        return [parameter] if parameter in self.graph.parameters else self.runner.outline.strata(parameter)

    def depends_on(self, parameter: str) -> bool:
        """Return whether the parameter has any say in the rates, the events or the disease-free state."""
        return not self._relevant_names.isdisjoint(self.names_of(parameter))

    @cached_property
    def _relevant_names(self) -> set[str]:
        graph = self.graph
        initial = (item.initial for item in graph.compartments.values())
        return graph.rests_on(*graph.dynamic_formulas(), *initial, *(x.value for x in graph.dfe))

    def with_nearby_value(self, name: str, value: float) -> NumericModel:
        """Return `with_parameter`, for a value so close that the conserved totals and empty groups stay."""
        moved = self.with_parameter(name, value)
        moved.conservation_laws = self.conservation_laws
        moved._seeded_indices = self._seeded_indices
        return moved

    @cached_property
    def kernels(self) -> R0Kernels:
        return self._call_module(getattr, self.runner.analysed, "kernels")

    @property
    def cost(self) -> float:
        """Return about how many units of a `Budget` it takes to evaluate the Jacobian and solve with it."""
        count = len(self.names)
        return 300 + 15 * len(self.graph.flows) + count**3 / 1000 + 2000 * self.runner.outline.has_delays

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Return the parameters' values under the spec's names, with strata as arrays."""
        return self.as_declared(self.frozen.parameters)

    def as_declared(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return values of the parameters of `graph` under the spec's names, with strata as arrays.

        A stratum without a value is NaN.
        """
        outline = self.runner.outline
        declared = {}
        for name in outline.parameters:
            if not any(x in values for x in self.names_of(name)):
                continue
            if name in values:
                declared[name] = values[name]
            else:
                strata = [values.get(x, np.nan) for x in outline.strata(name)]
                declared[name] = np.reshape(strata, outline.shape(name))
        return declared

    @cached_property
    def _p(self) -> Vector:
        """Return the module's vector of parameters."""
        return self.runner.analysed.module.parameters(**self.parameters)

    @cached_property
    def _y0(self) -> Vector:
        """Return the module's initial state."""
        y0 = np.zeros(len(self.kernels.states))
        initial = np.concatenate([np.ravel(value) for value in self.frozen.initial.values()])
        y0[: len(initial)] = initial
        return y0

    def full_state(self, state: Vector) -> Vector:
        """Return the module's full state vector, with 0 in the states that are not active."""
        y = np.zeros(len(self._y0))
        y[self._active] = state
        return y

    def _call_module(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(*arguments)`, with a failure of the module turned into a `CompartcError`."""
        try:
            return function(*arguments)
        except SimulationError as failure:
            raise CompartcError(self.runner.diagnostic(self.runner.analysed, failure)) from None

    def rates(self, state: Vector) -> Vector:
        """Return the right-hand side of the equations at `state`."""
        return self.kernels.rhs(self.frozen.time, self.full_state(state), self._p)[self._active]

    def jacobian(self, state: Vector) -> Vector:
        """Return the Jacobian at `state`.

        Empty infected states hold a trace, so that a term such as I / (I + J) has a slope. Those of empty
        groups do not.
        """
        y = self.full_state(state)
        empty = self._active[self.infected][state[self.infected] < TRACE]
        if len(empty):
            y[np.intersect1d(empty, self._seeded_indices)] = TRACE
        matrix = self.kernels.jacobian(self.frozen.time, y, self._p, self._active)
        matrix[np.abs(matrix) < NEGLIGIBLE] = 0.0
        return matrix

    @property
    def population(self) -> Population:
        """Return the roles of the states: infected, susceptible and so on."""
        return self._disease_free.population

    @property
    def seeded(self) -> NDArray[np.bool_]:
        """Return a mask over the infected states of those that lie in groups that are not empty."""
        return self._dfe_attribute("seeded")

    @cached_property
    def _seeded_indices(self) -> NDArray[np.intp]:
        """Return the module's indices of the infected states, without those of empty groups."""
        try:
            return self._disease_free.population.infected[self._disease_free.seeded]
        except (CompartcError, SimulationError):
            return self._active[self.infected]

    def named(self, state: Vector) -> dict[str, float]:
        """Return a state as a dict by the names of its entries."""
        return dict(zip(self.names, (state + 0.0).tolist(), strict=True))

    def totals(self, state: Vector) -> dict[str, float]:
        """Return the total of each of the spec's active compartments, over its strata."""
        y = self.full_state(state)
        return {
            name: float(y[block.states].sum()) + 0.0
            for name, block in self.kernels.blocks.items()
            if block.first in self._active
        }

    def jacobian_among(self, state: Vector, among: Any) -> Any:
        """Return the Jacobian's rows and columns for the states `among`. It is sparse for a large model."""
        return self.kernels.jacobian(self.frozen.time, self.full_state(state), self._p, self._active[among])

    @cached_property
    def _disease_free(self) -> DiseaseFreeState:
        return self._call_module(DiseaseFreeState, self.kernels, self.frozen.time, self._p, self._y0)

    @property
    def has_numbers(self) -> bool:
        """Return whether the module has been asked for the disease-free state yet."""
        return "_disease_free" in self.__dict__

    def _dfe_attribute(self, name: str) -> Any:
        """Return an attribute of the disease-free state, which is worked out as it is read and may fail."""
        return self._call_module(getattr, self._disease_free, name)

    @cached_property
    def start(self) -> Vector:
        """Return the initial state without infection. It holds the totals that the equations conserve."""
        return self._disease_free.start[self._active]

    @cached_property
    def dfe(self) -> Vector:
        """Return the disease-free state."""
        return self._dfe_attribute("state")[self._active]

    @property
    def full_dfe(self) -> Vector:
        """Return the disease-free state with the compartments that are not active, in the module's order."""
        return self._dfe_attribute("state")

    @property
    def is_at_rest(self) -> bool:
        """Return False where a population grows or shrinks without infection."""
        return not self._dfe_attribute("growth").any()

    @property
    def is_dfe_at_rest(self) -> bool:
        """Return whether the disease-free state is an equilibrium, as far as any warning says."""
        return (
            self.is_at_rest
            and not self.has_imports
            and not any(map(_says_not_an_equilibrium, self.assumption_warnings))
        )

    @cached_property
    def assumption_warnings(self) -> list[Diagnostic]:
        """Return the warnings that qualify all that rests on the disease-free state."""
        return self._call_module(r0_warnings, self.runner, self._disease_free)

    @property
    def has_delays(self) -> bool:
        return self.runner.outline.has_delays and self.runner.program.graph.has_delays

    @property
    def graph_with_delays(self) -> Graph:
        """Return `graph` with its delayed states. Delayed rates read their earlier time."""
        if not self.has_delays:
            return self.graph
        return (
            self.runner.program.graph
            if self.graph.axes
            else delay_augmented_model(self.runner).graph_with_delays
        )

    @cached_property
    def graph_as_typed(self) -> Graph:
        """Return `graph` with its delays as the spec has them, for printing."""
        if not self.has_delays:
            return self.graph
        graph = self.runner.program.graph
        if self.graph.axes:
            return graph
        graph = in_prevalence(graph)[0]
        return without_strata(graph) if graph.axes else graph

    @cached_property
    def jumps(self) -> dict[int, Vector]:
        """Return, for each infected state whose first trace makes the rates jump, the jump in each rate.

        A treatment at a constant rate while `I > 0` is an example.
        """
        if all(warning.code != "W311" for warning in self.assumption_warnings):
            return {}
        at_rest = self.rates(self.dfe)
        jumps: dict[int, Vector] = {}
        for k in self.infected.tolist():
            state = np.array(self.dfe)
            state[k] += TRACE
            change = self.rates(state) - at_rest
            is_jump = np.abs(change) > NEGLIGIBLE
            if is_jump.any():
                jumps[k] = change * is_jump
        return jumps

    @property
    def has_imports(self) -> bool:
        """Return whether cases arise while nobody is infected."""
        solution = self._disease_free
        return any(
            importing_flows(
                solution.population, solution.t, self._dfe_attribute("state"), solution.p
            ).values()
        )

    @cached_property
    @np.errstate(all="ignore")
    def negative_parts(self) -> set[int | str]:
        """Return what is negative: flows at the disease-free state by index, and states by name.

        A state counts if it is negative there or at the start.
        """
        solution = self._disease_free
        state = self._dfe_attribute("state")
        flows = np.flatnonzero(negative_flows(solution.population, solution.t, state, solution.p)).tolist()
        states = np.flatnonzero((state < 0) | (self._y0 < 0)).tolist()
        return {*flows, *(self.kernels.states[k] for k in states)}

    def near_dfe(self) -> dict[str, float]:
        """Return the disease-free state by name, with a trace in each infected compartment."""
        return self.named(self.dfe) | dict.fromkeys(self.infection.infected, TRACE)

    @cached_property
    def f_and_v(self) -> tuple[Vector, Vector]:
        """Return the matrices F and V of the next-generation method, over the infected states."""
        if not np.array_equal(self._disease_free.population.infected, self._active[self.infected]):
            message = "other compartments are infected at these values, where a flow is no longer 0"
            raise CompartcError(self.graph.fault("E301", None, message, "list them all in `infected`"))
        return self._dfe_attribute("generation").new, self._dfe_attribute("generation").transfers

    @cached_property
    def r0(self) -> float:
        """Return the spectral radius of F V⁻¹, before its check against the growth rate."""
        return self._dfe_attribute("r0")

    @cached_property
    def is_r0_confirmed(self) -> bool:
        """Return whether the growth rate bears R0 out. If not, all that rests on R0 is withheld."""
        return confirm_r0(self)

    @property
    def checked_r0(self) -> float:
        """Return R0, or NaN if it is withheld."""
        return self.r0 if self.is_r0_confirmed else np.nan

    @cached_property
    def r0_warnings(self) -> list[Diagnostic]:
        """Return all that qualifies R0: its assumptions, the check by growth, and neglected changes."""
        warnings = list(self.assumption_warnings)
        if all(warning.code != "W303" for warning in warnings):
            warnings += unstable_without_infection(self)
        if not self.is_r0_confirmed:
            warnings.append(self.checks.warning(R0_RESULT))
        return warnings + self.neglected.warnings

    @property
    def is_large(self) -> bool:
        """Return whether its strata stay arrays, or its matrices are sparse."""
        return bool(self.graph.axes) or len(self.names) > LARGEST_DENSE

    @property
    def infection_links(self) -> NDArray[np.bool_]:
        """Return whether each column's infected state acts on each row's, near the disease-free state."""
        return np.asarray(np.any(self.f_and_v, axis=0))

    @cached_property
    def strains(self) -> list[list[int]]:
        """Return the groups of infected states that keep an infection going by themselves.

        Each is a list of positions among the infected. The strongest comes first.
        """
        return sorted(
            filter(self.strain_r0, irreducible_blocks(self.infection_links)),
            key=lambda group: (-self.strain_r0(group), group),
        )

    def strain_r0(self, strain: list[int]) -> float:
        """Return the reproduction number of these infected states by themselves."""
        return reproduction_number(*(matrix[np.ix_(strain, strain)] for matrix in self.f_and_v))

    def r0_or_nan(self, strain: list[int] | None = None) -> float:
        """Return R0, or that of a strain; or NaN if there is none or the disease-free state is negative."""
        try:
            r0 = self.r0
            if self.dfe.min() < 0:
                return np.nan
            return self.strain_r0(strain) if strain else r0
        except (CompartcError, np.linalg.LinAlgError):
            return np.nan

    @cached_property
    def conservation_laws(self) -> Vector:
        """Return the conservation laws: orthonormal rows of weights, whose sums of states never change.

        They are the left null space of the rates and Jacobians at two random states.
        """
        generator = np.random.default_rng(0)
        scale = np.abs(self.dfe).max() or 1.0
        states = scale * generator.uniform(0.1, 1, (2, len(self.names)))
        columns = np.hstack([np.column_stack([self.rates(x), self.jacobian(x)]) for x in states])
        columns = np.nan_to_num(columns)
        columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
        left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return left[:, sizes < 1e-12 * sizes.max(initial=1.0)].T
