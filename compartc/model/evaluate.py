"""Values of expressions at one point, for checks and formulas. Runs never come through here."""

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.language import expressions as ex
from compartc.model.broadcast import RELATIONS, Broadcaster, factorial
from compartc.model.dependencies import CONSTANT, Dependencies
from compartc.model.graph import Graph, Input
from compartc.runtime.core.operations import _floor_array as floor


def _floor(x: float) -> int:
    return int(floor(float(x)))  # raises where there is no finite value


# The language's functions: how to compute each, and its least and greatest number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., float], int, float]] = {
    "exp": (math.exp, 1, 1),
    "log": (math.log, 1, 1),
    "log10": (math.log10, 1, 1),
    "sqrt": (math.sqrt, 1, 1),
    "abs": (abs, 1, 1),
    "min": (min, 2, math.inf),
    "max": (max, 2, math.inf),
    "sin": (math.sin, 1, 1),
    "cos": (math.cos, 1, 1),
    "tan": (math.tan, 1, 1),
    "tanh": (math.tanh, 1, 1),
    **{
        name: (getattr(math, name), 1, 1)
        for name in ("asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh")
    },
    "factorial": (factorial, 1, 1),
    "floor": (_floor, 1, 1),
    "ceil": (lambda x: -_floor(-x), 1, 1),
    "mod": (lambda a, b: a - b * _floor(a / b), 2, 2),
}


def _unknown(_: object) -> float:
    return math.nan


def evaluate(
    expr: ex.Expr,
    value_of: Callable[[str], float] = _unknown,
    summary_of: Callable[[ex.Summary], float] = _unknown,
) -> float:
    """Return the value of a formula without strata, given those of its names and summaries.

    It is NaN where it is not known, or where the arithmetic raises an error. A quotient whose numerator is 0
    is 0.
    """
    try:
        return float(_evaluate(expr, value_of, summary_of))
    except (ArithmeticError, ValueError):
        return math.nan


def _evaluate(
    expr: ex.Expr, value_of: Callable[[str], float], summary_of: Callable[[ex.Summary], float]
) -> float:
    def value(operand: ex.Expr) -> float:
        return evaluate(operand, value_of, summary_of)

    match expr:
        case ex.Number(number):
            return float(number)
        case ex.Name(name):
            return value_of(name)
        case ex.Summary():
            return summary_of(expr)
        case ex.Sum(terms):
            return sum(map(value, terms))
        case ex.Minus((operand,)):
            return -value(operand)
        case ex.Product():
            numerator = math.prod(map(value, expr.numerators))
            if numerator == 0:
                return 0.0
            return numerator / math.prod(map(value, expr.denominators))
        case ex.Power((base, exponent)):
            return math.pow(value(base), value(exponent))
        case ex.Call((), "pi"):
            return math.pi
        case ex.Call((delayed, *_), "delay"):  # as if things had always been so
            return value(delayed)
        case ex.Call(arguments, function) if function in FUNCTIONS:
            return FUNCTIONS[function][0](*map(value, arguments))
        case ex.Compare((left, right), relation):
            return RELATIONS[relation](value(left), value(right))
        case ex.And(operands):
            return all(map(value, operands))
        case ex.Or(operands):
            return any(map(value, operands))
        case ex.Not((operand,)):
            return not value(operand)
        case ex.If((condition, then, otherwise)):
            return value(then if value(condition) else otherwise)
    return math.nan


def input_at(series: Input, t: float) -> float:
    """Return the value of an input at time `t`. Beyond its data, it keeps the nearest value."""
    after = bisect.bisect_right(series.times, t)
    if not series.linear or after in (0, len(series.times)):
        return series.values[max(after - 1, 0)]
    (t0, t1), (v0, v1) = series.times[after - 1 : after + 1], series.values[after - 1 : after + 1]
    return v0 + (v1 - v0) * (t - t0) / (t1 - t0)


class Point:
    """The value of every name at one time and state. A name whose value is not known is NaN.

    `given` has the compartments, if any are known, and may replace any parameter or input. In a parameter's
    array, NaN leaves that stratum at its default. `values` maps each name to its number or array.
    """

    def __init__(self, graph: Graph, t: float, given: Mapping[str, Any]) -> None:
        self.values: dict[str, Any] = {"t": t} | {name: input_at(x, t) for name, x in graph.inputs.items()}
        self.values |= given
        self._graph = graph
        self.arrays = Broadcaster(graph.axes, self._value_of)
        # A let that needs more than is known here is not worth working out.
        known = Dependencies.TIME | (
            Dependencies.STATE if given.keys() & graph.compartments.keys() else CONSTANT
        )
        for name in graph.order:
            let = graph.lets.get(name)
            if let and let.needs not in known:
                self.values[name] = math.nan
            else:
                formula = let.value if let else graph.parameters[name].default
                self.values[name] = self.of_name(name, formula, given.get(name))

    def _value_of(self, name: str) -> Any:
        return self.values.get(name, math.nan)

    def of_name(self, name: str, formula: ex.Expr, given: Any = None) -> Any:
        """Return a name's number or array: as it is `given`, or else by its formula."""
        if axes := self._graph.axes and self._graph.axes_of(name):
            values = self.arrays(formula, ex.variables_of(ex.own_indices(axes)))
            return values if given is None else np.where(np.isnan(given), values, given)
        if given is not None:
            return given
        return float(formula.value) if isinstance(formula, ex.Number) else self(formula)

    def __call__(self, expr: ex.Expr) -> float:
        """Return the value of a formula that has no free index variables."""
        if self._graph.axes:
            return float(self.arrays(expr))
        return evaluate(expr, self._value_of)

    def everywhere(self, expr: ex.Expr, over: Sequence[ex.Variable] = ()) -> NDArray[np.float64]:
        """Return the values of `expr` in all strata, as an array.

        It has an axis for each variable in `over`, and then one for each other free variable of `expr`.
        """
        variables = tuple(dict.fromkeys((*over, *ex.free_variables(expr)))) if self._graph.axes else ()
        return self.arrays(expr, variables) if variables else np.array(self(expr))
