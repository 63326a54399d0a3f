"""Values of expressions with strata, for all values of their variables at once."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from compartc.language import expressions as ex
from compartc.runtime.core.operations import _floor_array as floor


def factorial(x: float) -> float:
    """Return Γ(x + 1), or NaN where x ≤ -1 or the result is close to overflow."""
    return math.gamma(x + 1) if -1 < x < 170.6 else math.nan


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "pi": lambda: np.pi,
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
    "factorial": np.vectorize(factorial, otypes=[float]),
    "floor": floor,
    "ceil": lambda x: -floor(-x),
    "mod": lambda a, b: a - b * floor(np.divide(a, b)),
}
RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def _unknown(_: ex.Summary) -> float:
    return math.nan


class Broadcaster:
    """Evaluates formulas with NumPy, for all strata at once.

    `value_of` gives a name's array, or one number for all its strata. `summary_of` gives a summary's value.
    In the private methods, `grid` maps each index variable to its positions, in arrays that broadcast against
    each other.
    """

    def __init__(
        self,
        axes: Mapping[str, Sequence[str]],
        value_of: Callable[[str], Any],
        summary_of: Callable[[ex.Summary], Any] = _unknown,
    ) -> None:
        self.axes, self.value_of, self.summary_of = axes, value_of, summary_of

    def __call__(self, expr: ex.Expr, over: Sequence[ex.Variable] = ()) -> Any:
        """Return the values of `expr`, with one axis for each variable in `over`."""
        shape = [len(self.axes[axis]) for axis, _ in over]
        with np.errstate(all="ignore"):
            value = self._value(expr, dict(zip(over, np.indices(shape, sparse=True), strict=True)))
        return np.array(np.broadcast_to(value, shape), dtype=float) if shape else value

    def positions(self, indices: Sequence[ex.Index], over: Sequence[ex.Variable]) -> tuple[list[Any], Any]:
        """Return the position of each index, and a mask of where all lie within their axes.

        Each array has one axis for each variable in `over`.
        """
        places = [self(index, over).astype(int) if over else np.array(index.offset) for index in indices]
        inside: list[Any] = [
            (k >= 0) & (k < len(self.axes[i.axis])) for k, i in zip(places, indices, strict=True)
        ]
        return places, functools.reduce(np.logical_and, [np.True_, *inside])

    def _element(self, array: Any, indices: Sequence[ex.Index], grid: Mapping[ex.Variable, Any]) -> Any:
        """Return the array's elements at `indices`, with 0 beyond the ends of an axis."""
        sizes = [len(self.axes[index.axis]) for index in indices]
        places = [self._value(index, grid) for index in indices]
        inside = functools.reduce(
            np.logical_and, ((k >= 0) & (k < n) for k, n in zip(places, sizes, strict=True))
        )
        nearest = tuple(np.clip(k, 0, n - 1) for k, n in zip(places, sizes, strict=True))
        return np.where(inside, np.broadcast_to(array, sizes)[nearest], 0.0)

    def _value(self, expr: ex.Expr, grid: Mapping[ex.Variable, Any]) -> Any:
        """Return the values of `expr` on the grid. A flow's count is not known here, and is NaN."""
        match expr:
            case ex.Number(number):
                return float(number)
            case ex.Index():
                return expr.offset + (grid[expr.variable] if expr.variable else 0)
            case ex.Element(name, indices):
                return self._element(self.value_of(name), indices, grid)
            case ex.ArrayEntry(_, indices, array):
                return self._element(array, indices, grid)
            case ex.Name(name):
                return self.value_of(name)
            case ex.Summary():
                return self.summary_of(expr)
            case ex.Total((body,), over):
                return self._total(body, over, grid)
            case ex.Operation(operands):
                return operation(expr, [np.add(self._value(operand, grid), 0.0) for operand in operands])
        return np.nan

    def _total(self, body: ex.Expr, over: Sequence[ex.Index], grid: Mapping[ex.Variable, Any]) -> Any:
        """Return the sum of `body` over the variables `over`.

        The summed axes go in front. Their terms are taken one at a time if all at once would take much
        memory.
        """
        index, *rest = over
        depth = max(map(np.ndim, grid.values()), default=0)
        inner = ex.Total((body,), tuple(rest)) if rest else body
        count = len(self.axes[index.axis])
        variable = ex.variables_of([index])[0]
        if count * np.prod([np.size(places) for places in grid.values()]) > 1e7:
            return sum(self._value(inner, {**grid, variable: np.full([1] * depth, k)}) for k in range(count))
        places = np.arange(count).reshape(-1, *[1] * depth)
        return np.sum(self._value(inner, {**grid, variable: places}) + 0.0 * places, axis=0)


def operation(expr: ex.Operation, values: list[Any]) -> Any:
    """Return the operation applied elementwise to the `values` of its operands.

    A quotient whose numerator is 0 is 0, even 0 / 0. A delayed value is the present one.
    """
    match expr:
        case ex.Sum():
            return sum(values)
        case ex.Minus():
            return -values[0]
        case ex.Product(_, divides):
            top: Any = 1.0
            bottom: Any = 1.0
            for value, is_divisor in zip(values, divides, strict=True):
                if is_divisor:
                    bottom = np.multiply(bottom, value)
                else:
                    top = np.multiply(top, value)
            return np.where(top == 0, 0.0, np.divide(top, bottom))
        case ex.Power():
            return np.power(*values)
        case ex.Call(_, "delay"):
            return values[0]
        case ex.Call(_, function):
            return (_FUNCTIONS.get(function) or getattr(np, function))(*values)
        case ex.Compare(_, relation):
            return RELATIONS[relation](*values)
        case ex.If():
            return np.where(values[0] != 0, values[1], values[2])
        case ex.Not():
            return values[0] == 0
    return functools.reduce(np.logical_and if isinstance(expr, ex.And) else np.logical_or, values)
