"""The value of an expression for all members of an ensemble at once."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.language import expressions as ex
from compartc.model.broadcast import Broadcaster, operation
from compartc.model.evaluate import input_at
from compartc.model.graph import Graph
from compartc.model.recursion import RecursiveMemo

Vector = NDArray[np.floating[Any]]

# No axis of a spec can have this name.
_MEMBER = ex.Index("`member", 0)
_MEMBERS = ex.variables_of([_MEMBER])


class EnsembleValues(Broadcaster):
    """Evaluates formulas at one time for `size` members. What rests on a NaN is NaN.

    The members are one more axis, the first, of every name. `parameter` gives the values of a parameter or a
    compartment, and `summaries` has one value for each member.
    """

    def __init__(
        self,
        graph: Graph,
        size: int,
        time: float,
        parameter: Callable[[str], Vector],
        summaries: Mapping[ex.Summary, Vector],
    ) -> None:
        axes: dict[str, Any] = {**graph.axes, _MEMBER.axis: range(size)}
        super().__init__(axes, RecursiveMemo(self._name))
        self._graph, self._time, self._parameter, self._summaries = graph, time, parameter, summaries

    def values(self, expr: ex.Expr, over: tuple[ex.Variable, ...] = ()) -> Vector:
        """Return its value for each member, with a further axis for each variable in `over`."""
        return self(expr, _MEMBERS + over)

    def _name(self, name: str) -> Any:
        """Return a name's values for all members, or one number for an input or the time."""
        graph = self._graph
        if let := graph.lets.get(name):
            return self(let.value, _MEMBERS + ex.variables_of(ex.own_indices(let.axes)))
        if name in graph.parameters or name in graph.compartments:
            return self._parameter(name)
        return input_at(graph.inputs[name], self._time) if name in graph.inputs else self._time

    def _value(self, expr: ex.Expr, grid: Mapping[ex.Variable, Any]) -> Any:
        if isinstance(expr, ex.Summary):
            return self._element(self._summaries[expr], [_MEMBER], grid)
        if isinstance(expr, ex.Name):
            return self._element(self.value_of(expr.name), [_MEMBER, *ex.indices_of(expr)], grid)
        if not isinstance(expr, ex.Operation) or isinstance(expr, ex.Total):
            return super()._value(expr, grid)
        operands = [np.add(self._value(operand, grid), 0.0) for operand in expr.operands]
        needed = operands[:1] if isinstance(expr, ex.If) else operands
        is_unknown = functools.reduce(np.logical_or, map(np.isnan, needed), np.False_)
        return np.where(is_unknown, np.nan, operation(expr, operands))
