"""What a generated module gives the analysis. Without strata, its functions take members as a last axis."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.chain_rule import Array
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.r0.next_generation import DenseNextGeneration, NextGeneration
from compartc.runtime.r0.routes import Network


class StateBlock(NamedTuple):
    """Where a compartment lies in the state vector, and the axes of its strata."""

    first: int
    axes: tuple[str, ...]
    shape: tuple[int, ...]

    @property
    def states(self) -> NDArray[np.intp]:
        """Return the indices of its states."""
        return self.first + np.arange(math.prod(self.shape))


class GenerationLinks(NamedTuple):
    """The chain rule for F and V, as `links.assemble` takes it.

    Its rows are the infected states for F, the same again for V, and then the lets.
    """

    partials: Callable[[Any, Array, Array], Array]
    links: Array
    nodes: int


class InfectionRoles(NamedTuple):
    """Who is infected, and what is a new infection, as long as the flows in `idle` have the rate 0.

    `slopes` gives F and V as derivatives, for R0. `per_case` gives them as rates per case, for Rt.
    """

    idle: tuple[int, ...]
    infected: tuple[str, ...]
    active: tuple[str, ...]
    # The flows that stop with nobody infected.
    contacts: tuple[int, ...]
    slopes: GenerationLinks
    per_case: GenerationLinks | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class R0Kernels:
    """The functions and the structure of a model, as the analysis sees it.

    Where the model counts cases and removals so far, the analysis counts their difference. Its states are
    then not the model's: `differences` lists each such compartment, with what is taken off.
    """

    states: Sequence[str]
    blocks: dict[str, StateBlock]
    # Parameters and flows may have them where no compartment does.
    has_strata: bool
    # The length of a step in discrete time, and None in continuous time.
    step: float | None
    network: Network
    # Who is infected may depend on which flows have the rate 0.
    # The first option that fits is taken. If none does, `refusal` says why.
    role_options: Sequence[InfectionRoles]
    refusal: SimulationError | None
    # Dense or sparse, as suits the model's size.
    generation: type[NextGeneration]
    model_rhs: Callable[[Any, Array, Array], Array]
    model_jacobian: Callable[[Any, Array, Array, Any], Any]
    model_flows: Callable[[Any, Array, Array], list[Any]]
    # Writes the `dfe` statement to a state.
    write_dfe: Callable[[Array, Array], None]
    # What freezing time leaves out, and for each whether it applies at a time, parameters and start.
    omissions: Sequence[SimulationError]
    omitted: Callable[[Any, Array, Array], Sequence[Any]]
    differences: Sequence[tuple[str, str]] = ()

    @property
    def takes_members(self) -> bool:
        """Return whether the functions can take many members at once, as a last axis."""
        return self.generation is DenseNextGeneration and not self.has_strata

    def is_unstable(self, eigenvalues: NDArray[Any]) -> Any:
        """Return whether a perturbation grows by more than rounding, given its rates' eigenvalues.

        Those are the last axis. In discrete time, a step multiplies each mode by 1 + step × eigenvalue.
        """
        fastest = np.abs(eigenvalues).max(axis=-1)
        grows = eigenvalues.real.max(axis=-1) > 1e-13 * fastest
        # A sparse model has only the diagonal, which does not show whether a step overshoots.
        if self.step is not None and self.generation is DenseNextGeneration:
            grows |= (
                np.abs(1.0 + self.step * eigenvalues).max(axis=-1) > 1.0 + 1e-7 * self.step * fastest + 1e-15
            )
        return grows

    def indices(self, names: Iterable[str]) -> NDArray[np.intp]:
        """Return the indices of all states of these compartments."""
        return np.concatenate([np.arange(0), *(self.blocks[name].states for name in names)])

    def from_model(self, y: Array) -> Array:
        """Return the analysis's state for a state of the model."""
        state = np.array(y)
        for whole, part in self.differences:
            state[self.blocks[whole].states] -= y[self.blocks[part].states]
        return state

    def to_model(self, state: Array) -> Array:
        """Return the model's state for a state of the analysis."""
        y = np.array(state)
        for whole, part in self.differences:  # a part is whole before it is added
            y[self.blocks[whole].states] += y[self.blocks[part].states]
        return y

    def rhs(self, t: float, state: Array, p: Array) -> Array:
        return self.from_model(self.model_rhs(t, self.to_model(state), p))

    def flows(self, t: Any, state: Array, p: Array) -> list[Any]:
        """Return the rate of each flow, as an array over its strata."""
        return self.model_flows(t, self.to_model(state), p)

    def jacobian(self, t: float, state: Array, p: Array, among: Any) -> Any:
        """Return the Jacobian's rows and columns for the states `among`. It is sparse for a large model."""
        if not self.differences:
            return self.model_jacobian(t, state, p, among)
        whole = self.model_jacobian(t, self.to_model(state), p, np.arange(len(state)))
        return (self.from_model(whole) @ self.to_model(np.eye(len(state))))[np.ix_(among, among)]
