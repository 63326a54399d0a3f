"""The numbers of a model at one set of parameters and one time. They come from its generated module."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.model.infection import Infection
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.symbolic.frozen import Frozen

# What an infected compartment holds where infection has only just begun.
TRACE = 1e-200


class Situation:
    """A state is a vector over `infection.active`."""

    def __init__(
        self,
        runner: Runner,
        infection: Infection,
        given: Mapping[str, float],
        time: float,
        held: Mapping[str, float] | None = None,
    ) -> None:
        self.runner, self.graph, self.infection = runner, runner.program.graph, infection
        self.frozen = Frozen(self.graph, infection, given, time, held or {})
        self.names = infection.active
        self.infected = np.flatnonzero(np.isin(self.names, infection.infected))
        self._active = np.flatnonzero(np.isin(list(self.graph.compartments), self.names))

    def with_parameter(self, name: str, value: float) -> Situation:
        return Situation(self.runner, self.infection, self.frozen.given, self.frozen.time, {name: value})

    @cached_property
    def module(self) -> Any:
        return self.runner.program.compiled("numpy", analysed=True).module

    @cached_property
    def _p(self) -> Vector:
        return self.module.parameters(**self.frozen.parameters)

    @cached_property
    def _y0(self) -> Vector:
        y0 = np.zeros(len(self.module.STATES))
        y0[: len(self.frozen.initial)] = list(self.frozen.initial.values())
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
        matrix = self.module.jacobian(self.frozen.time, self._whole(state), self._p)
        matrix[np.abs(matrix) < 1e40 * TRACE] = 0.0
        return matrix[np.ix_(self._active, self._active)]

    def named(self, state: Vector) -> dict[str, float]:
        return dict(zip(self.names, (state + 0.0).tolist(), strict=True))

    @cached_property
    def start(self) -> Vector:
        """The initial state without infection. It holds the totals that the equations keep."""
        return self.module._without_infection(self._p, self._y0)[self._active]

    @cached_property
    def dfe(self) -> Vector:
        return self._checked(self.module._disease_free, self.frozen.time, self._p, self._y0)[self._active]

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
        columns = np.nan_to_num(columns / np.maximum(np.abs(columns).max(axis=0), 1e-300))
        left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return left[:, sizes < 1e-12 * sizes.max(initial=1.0)].T
