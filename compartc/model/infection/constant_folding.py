"""Which formulas vanish when some compartments are empty, whatever the other values are."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from compartc.language import expressions as ex
from compartc.model.evaluate import apply_operation
from compartc.model.graph import Graph
from compartc.model.recursion import RecursiveMemo


class ConstantFolder:
    """Constant folding, with the `empty` compartments at 0 and the `known` names at their values."""

    def __init__(self, graph: Graph, empty: Iterable[str], known: Mapping[str, float] | None = None) -> None:
        self._lets = graph.lets
        self._known = {**(known or {}), **dict.fromkeys(empty, 0.0)}
        self._of_let = RecursiveMemo[str, float | None](lambda name: self._value(graph.lets[name].value))

    def is_zero(self, expr: ex.Expr) -> bool:
        """Return whether `expr` folds to 0, whatever the values of the other names are.

        False means only that this could not be shown: terms that cancel, as in `x - x`, are not noticed.
        """
        return self._value(expr) == 0

    def _value(self, expr: ex.Expr) -> float | None:
        """Return the value of `expr`, or None if it depends on other values or is not finite."""
        if isinstance(expr, ex.Name):
            if expr.name in self._known:
                return self._known[expr.name] if math.isfinite(self._known[expr.name]) else None
            return self._of_let(expr.name) if expr.name in self._lets else None
        if isinstance(expr, ex.Product) and any(map(self.is_zero, expr.numerators)):
            return 0.0
        if ex.is_delay(expr):
            return self._value(expr.operands[0])
        if isinstance(expr, ex.Total):
            return 0.0 if self.is_zero(expr.operands[0]) else None
        if not isinstance(expr, ex.Operation):
            return float(expr.value) if isinstance(expr, ex.Number) else None
        values = []
        for operand in expr.operands:
            values.append(self._value(operand))
            if values[-1] is None and isinstance(expr, ex.Sum | ex.Product):
                return None
        match expr, values:
            case ex.If(), [None, then, otherwise]:
                return then if then == otherwise else None
            case ex.If(), [condition, then, otherwise]:
                return then if condition else otherwise
            case ex.Power(), [None, 0]:
                return 1.0
            case ex.Power(), [0, None]:
                return 0.0
            case ((ex.Call(_, "min") | ex.And()), _) if 0 in values:
                return 0.0
        if None in values:
            return None
        with np.errstate(all="ignore"):
            result = float(apply_operation(expr, values))
        return result if math.isfinite(result) else None
