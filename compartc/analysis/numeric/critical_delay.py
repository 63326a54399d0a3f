"""The length of a delay at which an equilibrium loses its stability, or gains it.

The equilibrium is followed as the delay changes, until the real part of its rightmost characteristic root
changes sign. Brent's method then locates that.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from compartc.analysis.exact.symbols import unused
from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.numeric.equilibria import newton_equilibrium
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.stability import Spectrum, oscillation_period, spectrum
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.delays import map_delayed_formulas
from compartc.model.graph import Graph, Parameter
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.mean_stays import exits_of, without_delays, without_written_histories
from compartc.model.strata_expansion import without_strata
from compartc.simulate.trajectory import Vector

_MOST_DELAYS, _REACH, _RATIO = 4, 10.0, 1.2
# In delays. A double root at 0, as a fixed stay has at R0 = 1, splits by rounding into a pair that is slower.
_LONGEST_PERIOD = 1e5


class CriticalDelay(NamedTuple):
    """The length of a delay at which stability changes, nearest to its present length.

    `value` is None if there is none within `searched`. Cycles of this `period` begin there, unless that is
    None.
    """

    delay: str
    value: float | None
    period: float | None
    stable_below: bool | None
    searched: tuple[float, float]


def critical_delays(numerics: NumericModel, state: Vector | None) -> list[CriticalDelay]:
    """Return a result for each delay that all strata share, up to `_MOST_DELAYS`.

    Without a `state`, they are for the disease-free one.
    """
    if not numerics.has_delays:
        return []
    graph = numerics.runner.program.graph
    lengths = dict.fromkeys(x.operands[1] for x in graph.delays(*graph.rates))
    shared = [x for x in lengths if not any(map(ex.indices_of, ex.walk(x)))][:_MOST_DELAYS]
    return [_DelaySearch(*_with_parameter(numerics, x), state).nearest(show(x)) for x in shared]


def _with_parameter(numerics: NumericModel, length: ex.Expr) -> tuple[NumericModel, str]:
    """Return the same model with that length as a parameter, and the parameter's name."""
    graph, frozen = numerics.runner.program.graph, numerics.frozen
    if isinstance(length, ex.Name) and length.name in graph.parameters:
        return numerics, length.name
    name = unused("tau", graph.names)

    def named(formula: ex.Expr) -> ex.Expr:
        formula = ex.map_operands(formula, named)
        if ex.is_delay(formula) and formula.operands[1] == length:
            return ex.Call((formula.operands[0], ex.Name(name), *formula.operands[2:]), "delay")
        return formula

    def varied() -> Graph:
        added = {name: Parameter(name=name, default=length)}
        return map_delayed_formulas(without_written_histories(graph, exits_of(graph)), named).model_copy(
            update={"parameters": graph.parameters | added, "order": (*graph.order, name)}
        )

    runner = numerics.runner.derived(f"the delay {show(length)} as a parameter", varied)
    at_rest = in_prevalence(without_delays(runner.program.graph))[0]
    if at_rest.axes:
        at_rest = without_strata(at_rest)
    return NumericModel(runner, FrozenModel(at_rest, frozen.infection, frozen.given, frozen.time)), name


class _DelaySearch:
    """Follows an equilibrium as the delay in the parameter `name` changes."""

    def __init__(self, numerics: NumericModel, name: str, state: Vector | None) -> None:
        self._numerics = numerics
        self._name = name
        self._present = float(numerics.frozen.parameters[name])
        self._clock = numerics.graph.clock
        # The equilibria found so far, by the delay's length. None is the disease-free one.
        self._states = {self._present: state}

    def _spectrum(self, length: float) -> Spectrum:
        """Return the spectrum with this delay. Raise `ValueError` where the equilibrium is gone."""
        moved = self._numerics.with_parameter(self._name, length)
        near = self._states[min(self._states, key=lambda x: abs(x - length))]
        if near is None:
            return spectrum(moved, moved.dfe, is_disease_free=True)
        state = newton_equilibrium(moved, near)
        if state is None:
            raise ValueError
        self._states[length] = state
        return spectrum(moved, state)

    def _lengths(self, direction: int) -> Iterator[float]:
        """Yield ever longer delays if `direction` is 1, and ever shorter ones if it is -1.

        None of them is 0, where a fixed stay has no length.
        """
        step, length = self._clock.step, self._present
        unit = length or (step if self._clock.discrete else 1.0)
        bounds = self._numerics.graph.parameters[self._name].bounds
        longest = max(unit * _REACH, bounds[1] if bounds and math.isfinite(bounds[1]) else 0.0)
        while length < longest:
            longer = min(max(length, unit / _REACH) * _RATIO, longest)
            length = longer if direction > 0 else length / _RATIO
            if length <= unit / _REACH**2:
                return
            if not self._clock.discrete:
                yield length
            elif length >= step:
                yield round(length / step) * step

    def nearest(self, label: str) -> CriticalDelay:
        """Return the nearest change of stability, for the delay that is shown as `label`.

        Stability may change on both sides. The likelier comes first, and limits the other's search.
        """
        present = self._present
        is_stable = self._spectrum(present).is_stable
        # How far the search has come in each direction.
        reached = {-1: present, 1: present}
        changes: list[tuple[float, int]] = []
        for direction in (1, -1) if is_stable else (-1, 1):
            with contextlib.suppress(ValueError, CompartcError):
                for length in self._lengths(direction):
                    if changes and abs(reached[direction] - present) >= abs(changes[0][0] - present):
                        break
                    if self._spectrum(length).is_stable != is_stable:
                        reached[direction] = self._locate_change(reached[direction], length, is_stable)
                        changes.append((reached[direction], direction))
                        break
                    reached[direction] = length
        searched = (reached[-1], reached[1])
        if not changes:
            return CriticalDelay(label, None, None, None, searched)
        value, direction = min(changes, key=lambda change: abs(change[0] - present))
        period = oscillation_period(self._spectrum(value).eigenvalues[0], self._clock)
        if period and period > _LONGEST_PERIOD * value:
            period = None
        return CriticalDelay(label, value, period, is_stable == (direction > 0), searched)

    def _locate_change(self, same: float, other: float, is_stable: bool) -> float:
        """Return the delay at which stability changes, from `is_stable` at `same` to its opposite.

        In discrete time, it is the unstable one of two neighbouring numbers of steps.
        """
        from scipy.optimize import brentq

        if not self._clock.discrete:
            return float(brentq(lambda x: self._spectrum(x).growth_rates[0], same, other, rtol=1e-11))
        while (steps := round((other - same) / self._clock.step)) not in (1, -1):
            middle = same + steps // 2 * self._clock.step
            if self._spectrum(middle).is_stable == is_stable:
                same = middle
            else:
                other = middle
        return other if is_stable else same
