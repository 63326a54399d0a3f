"""The numbers of a model at one set of parameters and one time. They come from its generated module."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import CompartcError
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.symbolic.frozen import Frozen

# What an infected compartment holds where infection has only just begun.
TRACE = 1e-200


class Situation:
    """A state is a vector over the strata of `infection.active`.

    `frozen` holds the runner's graph, or that graph written out stratum by stratum.
    """

    def __init__(self, runner: Runner, frozen: Frozen) -> None:
        self.runner, self.frozen, self.graph, self.infection = runner, frozen, frozen.graph, frozen.infection
        is_active = self.within(self.infection.active, self.graph.compartments)
        self._active, self.infected = (
            np.flatnonzero(is_active),
            np.flatnonzero(self.within(self.infection.infected)),
        )

    @cached_property
    def names(self) -> list[str]:
        return [stratum for name in self.infection.active for stratum in self.graph.strata(name)]

    @property
    def infected_names(self) -> tuple[str, ...]:
        return tuple(self.names[k] for k in self.infected)

    def within(self, chosen: Collection[str], among: Collection[str] | None = None) -> NDArray[np.bool_]:
        """Which states belong to the chosen compartments."""
        among = self.infection.active if among is None else among
        return np.repeat([name in chosen for name in among], list(map(self._size, among)))

    def _size(self, name: str) -> int:
        return math.prod(self.graph.shape(self.graph.axes_of(name)))

    def with_parameter(self, name: str, value: Any) -> Situation:
        old = self.frozen
        return Situation(self.runner, Frozen(old.graph, old.infection, old.given, old.time, {name: value}))

    @cached_property
    def module(self) -> Any:
        return self.runner.program.compiled("numpy", analysed=True).module

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """By the parameters of the spec."""
        values, outline = self.frozen.parameters, self.runner.outline
        return {
            name: values[name]
            if name in values
            else np.reshape([values[x] for x in outline.strata(name)], outline.shape(name))
            for name in outline.parameters
        }

    @cached_property
    def _p(self) -> Vector:
        return self.module.parameters(**self.parameters)

    @cached_property
    def _y0(self) -> Vector:
        y0 = np.zeros(len(self.module.STATES))
        initial = np.concatenate([np.ravel(value) for value in self.frozen.initial.values()])
        y0[: len(initial)] = initial
        return y0

    def _whole(self, state: Vector) -> Vector:
        y = np.zeros(len(self._y0))
        y[self._active] = state
        return y

    def _checked(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except self.module.SimulationError as failure:
            compiled = self.runner.program.compiled("numpy", analysed=True)
            raise CompartcError(self.runner.diagnostic(compiled, failure)) from None

    def rates(self, state: Vector) -> Vector:
        return self.module.rhs(self.frozen.time, self._whole(state), self._p)[self._active]

    def jacobian(self, state: Vector) -> Vector:
        state = np.array(state)
        state[self.infected] = np.maximum(state[self.infected], TRACE)
        matrix = self.slopes(state)
        matrix[np.abs(matrix) < 1e40 * TRACE] = 0.0
        return matrix

    def named(self, state: Vector) -> dict[str, float]:
        return dict(zip(self.names, (state + 0.0).tolist(), strict=True))

    def _arrays(self, state: Vector) -> dict[str, Any]:
        """By the compartments of `graph`."""
        graph, names = self.graph, self.infection.active
        parts = np.split(state, np.cumsum(list(map(self._size, names)))[:-1])
        return {
            x: part.reshape(graph.shape(axes)) if (axes := graph.axes_of(x)) else part.item()
            for x, part in zip(names, parts, strict=True)
        }

    def totals(self, state: Vector) -> dict[str, float]:
        """By the compartments of the spec."""
        whole, outline = self._whole(state), self.runner.outline
        spans = {name: outline.slices[name] for name in outline.compartments}
        return {
            name: float(whole[span].sum()) + 0.0 for name, span in spans.items() if span.start in self._active
        }

    def slopes(self, state: Vector, among: Any = slice(None)) -> Any:
        """A part of the Jacobian. It is sparse for a large model."""
        return self.module._jacobian_among(self.frozen.time, self._whole(state), self._p, self._active[among])

    def growth(self, matrix: Any) -> float:
        return self.module._growth(self.module._modes(matrix))

    def refuse_meaningless_zero(self) -> None:
        susceptible = self.within(self.infection.susceptible)
        if not self.r0 and susceptible.any() and not (self.start + self.dfe)[susceptible].any():
            message = "nobody is susceptible at the disease-free state, so R0 says nothing"
            hint = (
                f"give the compartments initial values, or write `dfe {self.names[susceptible.argmax()]} = …`"
            )
            raise CompartcError(self.graph.fault("E304", None, message, hint))
        # F and V take an infinite slope as 0, which is right only for an empty group among others.
        if not self.r0 and np.isinf(self._slopes_of_flows()).any():
            message = "R0 is undefined: a flow divides by zero at the disease-free state"
            raise CompartcError(
                self.graph.fault("E305", None, message, "look for a parameter or a total that is 0")
            )

    @np.errstate(all="ignore")
    def _slopes_of_flows(self) -> Vector:
        return self.module._generation_partials(self.frozen.time, self._whole(self.dfe), self._p, TRACE)

    @cached_property
    def start(self) -> Vector:
        """The initial state without infection. It holds the totals that the equations keep."""
        return self.module._without_infection(self._p, self._y0)[self._active]

    @cached_property
    def dfe(self) -> Vector:
        return self._checked(self.module._disease_free, self.frozen.time, self._p, self._y0)[self._active]

    @cached_property
    def imports(self) -> list[int]:
        """The flows that enter infected compartments with nobody infected."""
        point, infected = self.frozen.at(self._arrays(self.dfe)), self.infection.infected
        return [
            k
            for k, flow in enumerate(self.graph.flows)
            if any(flow.changes.get(x, 0) > 0 for x in infected) and (point.everywhere(flow.rate) > 0).any()
        ]

    def near_dfe(self) -> dict[str, float]:
        return self.named(self.dfe) | dict.fromkeys(self.infection.infected, TRACE)

    @cached_property
    def generation(self) -> tuple[Vector, Vector]:
        """F and V."""
        return tuple(self._checked(self.module._linearised, self.frozen.time, self._whole(self.dfe), self._p))

    @cached_property
    def r0(self) -> float:
        return self._checked(self.module._reproduction_number, *self.generation)

    def r0_or_nan(self) -> float:
        try:
            return self.r0 if self.dfe.min() >= 0 else np.nan
        except (CompartcError, np.linalg.LinAlgError):
            return np.nan

    @cached_property
    def laws(self) -> Vector:
        """Rows of weights: the sums of compartments that never change."""
        generator = np.random.default_rng(0)
        scale = np.abs(self.dfe).max() or 1.0
        states = scale * generator.uniform(0.1, 1, (2, len(self.names)))
        columns = np.hstack([np.column_stack([self.rates(x), self.jacobian(x)]) for x in states])
        columns = np.nan_to_num(columns)
        columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
        left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return left[:, sizes < 1e-12 * sizes.max(initial=1.0)].T
