"""A model with its parameters set and its time frozen: what the analysis works on."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from compartc.language import expressions as ex
from compartc.model.evaluate import Grid, Point
from compartc.model.graph import Graph
from compartc.model.infection.population import InfectionStructure
from compartc.model.timeline import changes_until


class _PointWithoutTotals(Point):
    """A point at which each `cumulative(flow)` is 0, as it is throughout the analysis."""

    def _value(self, expr: ex.Expr, grid: Grid) -> Any:
        return 0.0 if isinstance(expr, ex.Tally) else super()._value(expr, grid)


class FrozenModel:
    """A model with fixed parameters at a fixed time, so that its equations are autonomous.

    `given` sets parameters and initial values. `held` sets parameters whatever events do to them.

    Attributes:
        changed: The parameters that events have set by `time`, with their values.
        settings: All the parameters that no longer follow their defaults.
        parameters: The value of every parameter at `time`.
        point: Evaluates a formula in the parameters and the time.
    """

    def __init__(
        self,
        graph: Graph,
        infection: InfectionStructure,
        given: Mapping[str, Any],
        time: float,
        held: Mapping[str, Any] | None = None,
    ) -> None:
        held = held or {}
        self.graph = graph
        self.infection = infection
        self.given = dict(given)
        self.time = time
        settings = {name: value for name, value in {**given, **held}.items() if name in graph.parameters}
        self.changed = changes_until(graph, settings, time)
        start = Point(graph, graph.clock.start, settings)
        self._at_start = start
        self.settings = settings | self.changed | dict(held)
        self.point = Point(graph, time, self.settings) if self.changed or time != graph.clock.start else start
        self.parameters = {name: self.point.values[name] for name in graph.parameters}

    @cached_property
    def initial(self) -> dict[str, Any]:
        """Return the initial value of each compartment. A search along R0's formula never needs them."""
        return {
            name: self._at_start.of_name(name, item.initial, self.given.get(name))
            for name, item in self.graph.compartments.items()
        }

    def with_held_parameters(self, values: Mapping[str, Any]) -> "FrozenModel":
        """Return the same model, with these values in place of the parameters that were held."""
        return FrozenModel(self.graph, self.infection, self.given, self.time, values)

    def at(self, state: Mapping[str, Any]) -> Point:
        """Return the point at which expressions are evaluated in this state."""
        return _PointWithoutTotals(self.graph, self.time, {**self.parameters, **state})
