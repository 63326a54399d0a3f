"""Computes R0 and Rt in each row of a run, with the warnings that qualify them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.model.capabilities import Operation, require
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.model import Model
from compartc.runtime.r0.batched import (
    ReproductionNumbers,
    basic_reproduction_numbers,
    effective_reproduction_numbers,
)
from compartc.simulate.trajectory import Vector

if TYPE_CHECKING:
    from compartc.simulate.runner import Runner

_MOST_VALUES_AT_ONCE = 2_000_000


def numbers_in_rows(
    runner: "Runner", model: Model, times: Vector, rows: Vector, p: Vector, y0: Vector
) -> tuple[dict[str, Vector], list[tuple[Diagnostic, NDArray[np.bool_]]]]:
    """Return whichever of R0 and Rt the outputs read, each (members, times); and their warnings.

    Each warning comes with a mask of the members that it holds for. `rows` is (members, times, columns), and
    `p` and `y0` have a row for each member. The columns end with the parameters that events change, the
    delayed values, and the thresholds' shares.
    """
    require(Operation.RT, runner.outline.features)
    count = len(times)
    size, width = y0.shape
    numbers: dict[str, Vector] = {kind: np.empty(size * count) for kind in model.reproduction_numbers}
    doubts: dict[Any, tuple[Diagnostic, NDArray[np.bool_]]] = {}
    flat = rows.reshape(size * count, -1)
    most = max(_MOST_VALUES_AT_ONCE // (p.shape[1] + width), 1)
    slides = np.count_nonzero(flat[:, _share_columns(model)], axis=1) > 0
    for kind, values in numbers.items():
        is_mixed = slides & (kind == "Rt")  # R0 is of the disease-free state, not of the row's
        for reader, chunk in _readers(runner, model, kind, is_mixed, most):
            members, places = np.divmod(chunk, count)
            computed = reader.numbers(times[places], flat[chunk].T, p.T[:, members], y0.T[:, members])
            values[chunk] = computed.values
            for (cause, origin), (doubt, are_doubted) in computed.warnings.items():
                if cause != "unapplied":  # the rows hold what conditional events did to the parameters
                    warning = runner.diagnostic(reader.compiled, doubt)
                    _, holds = doubts.setdefault((cause, origin), (warning, np.zeros(size, bool)))
                    holds[members[are_doubted]] = True
    return {kind: values.reshape(size, count) for kind, values in numbers.items()}, list(doubts.values())


def _share_columns(model: Model) -> list[int]:
    """Return the columns that are 0 off a threshold, and on it 1 plus the share of its upper side."""
    if model.thresholds is None:
        return []
    recorded = enumerate(model.recorded_positions, len(model.labels))
    return [column for column, position in recorded if position >= model.thresholds.holds]


def _readers(
    runner: "Runner", model: Model, kind: str, is_mixed: NDArray[np.bool_], most: int
) -> Iterator[tuple["_RowReader", NDArray[np.intp]]]:
    """Yield the rows, at most `most` at a time, with the reader that suits them."""
    for mixes in (False, True):
        rows = np.flatnonzero(is_mixed == mixes)
        if len(rows):
            reader = _RowReader(runner, model, kind, mixes)
            for first in range(0, len(rows), most):
                yield reader, rows[first : first + most]


class _RowReader:
    """Works out R0 or Rt from rows of a run. Its arrays have the rows as their last axis."""

    def __init__(self, runner: "Runner", model: Model, kind: str, mixes: bool) -> None:
        """Choose the analysed module.

        With `mixes`, the rows slide along a threshold and need both its sides.
        """
        self._own_parameters = runner.outline.size(runner.outline.parameters)
        self._share_columns = _share_columns(model) if mixes else []
        self._shares = range(self._own_parameters, self._own_parameters + len(self._share_columns))
        if mixes:
            from compartc.codegen.symbolic.sides import with_sides

            unsided = runner.program.graph
            runner = runner.derived("with sides", lambda: with_sides(unsided))
        self._runner, self._model, self._kind = runner, model, kind
        self._holds_delays = runner.outline.has_delays and runner.program.graph.has_delays
        # Running totals, each with one that is taken off it, where the module expects their difference.
        self._differences: list[tuple[str, str]] = []
        if not self._holds_delays:
            self.compiled = runner.analysed
            return
        from compartc.model.held_delays import for_r0_in_rows, for_rt_in_rows
        from compartc.model.infection.prevalence import in_prevalence

        graph = runner.program.graph
        derive = for_rt_in_rows if kind == "Rt" else for_r0_in_rows
        held = runner.derived(f"{kind} in rows", lambda: derive(graph))
        self.compiled = held.program.compiled("numpy", analysed=True)
        if kind == "Rt":
            self._differences = [(x.whole, part) for x in in_prevalence(graph)[1] for part in x.parts]

    def numbers(self, t: Vector, rows: Vector, p: Vector, y0: Vector) -> ReproductionNumbers:
        """Return the number in each row, with its doubts. `p` is overwritten."""
        try:
            kernels = self.compiled.kernels
            p = self._parameters(rows, p)
            if self._kind == "R0":
                return basic_reproduction_numbers(kernels, t, p, kernels.from_model(self._states(y0)))
            return effective_reproduction_numbers(
                kernels, t, p, kernels.from_model(self._states(rows)), self._shares
            )
        except SimulationError as failure:
            raise CompartcError(self._runner.diagnostic(self.compiled, failure)) from None

    def _parameters(self, rows: Vector, p: Vector) -> Vector:
        """Return the parameters as they are in each row, then the shares and the held delayed values."""
        model = self._model
        positions = np.array(model.recorded_positions, dtype=int)
        recorded = rows[len(model.labels) :]
        is_parameter = positions < model.p_size
        p[positions[is_parameter]] = recorded[is_parameter]
        if not self._holds_delays and not self._shares:
            return p
        held = np.zeros((self.compiled.solver.model.p_size, p.shape[1]))
        held[: self._own_parameters] = p[: self._own_parameters]
        held[self._shares] = rows[self._share_columns]
        if self._holds_delays:
            is_delayed = (positions >= model.lag_slot) & (positions < model.lag_slot + model.delays.total)
            held[self._shares.stop + positions[is_delayed] - model.lag_slot] = recorded[is_delayed]
        return held

    def _states(self, states: Vector) -> Vector:
        """Return the analysed module's states. It may lack running totals that only delays read."""
        model, own = self._model, self.compiled.solver.model
        totals = []
        for label in own.labels[own.compartments : own.public_size]:
            parts = [k for k, x in enumerate(model.labels) if x == label or x.startswith(f"{label}[")]
            totals.append(states[parts].sum(axis=0))
        computed = np.vstack([states[: model.compartments], *totals])
        slices = self._runner.outline.slices
        for whole, part in self._differences:
            computed[slices[whole]] -= states[slices[part]]
        return computed
