"""The evaluator of formulas, for checks, analyses and summaries. Runs never come through here.

It computes as generated modules do, in IEEE arithmetic: `1 / (1 + exp(800))` is 0, and `1 / 0` is infinite.
Nothing is raised, so a caller that needs a finite result must test for one. As in the language, a quotient
whose numerator is 0 is 0. A name whose value is not known is NaN.

The same code serves numbers and arrays. A grid maps each index variable to its positions, in arrays that
broadcast against each other, so a formula with strata is evaluated for all of them at once.
"""

import bisect
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.language import expressions as ex
from compartc.model.dependencies import Dependencies
from compartc.model.functions import FUNCTIONS
from compartc.model.graph import Graph, Input
from compartc.model.recursion import RecursiveMemo
from compartc.runtime.core.operations import _gap_array

Vector = NDArray[np.floating[Any]]
Grid = Mapping[ex.Variable, Any]

RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
# A sum over strata with more terms than this is taken in slices, to spare memory.
_MOST_TERMS_AT_ONCE = 1e7
# The members of an ensemble are one more axis. No axis of a spec can have this name.
_MEMBER = ex.Index("`member", 0)
_MEMBERS = ex.variables_of([_MEMBER])


def _unknown(_: object) -> float:
    return math.nan


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, np.ndarray) or value.ndim == 0


def _quotient(numerator: Any, denominator: Any) -> Any:
    """Return the quotient, which is 0 wherever the numerator is."""
    if _is_scalar(numerator) and _is_scalar(denominator):
        return np.float64(numerator) / denominator if numerator else 0.0
    return np.where(numerator == 0, 0.0, np.divide(numerator, denominator))


def apply_operation(expr: ex.Operation, values: Sequence[Any]) -> Any:
    """Return an operation applied elementwise to the `values` of its operands. A condition gives 1 or 0.

    A delayed value is the present one, as if things had always been so. The caller sets `np.errstate`.
    """
    match expr:
        case ex.Sum():
            return functools.reduce(operator.add, values)
        case ex.Minus():
            return -values[0]
        case ex.Product(_, divides):
            numerator = math.prod(x for x, is_divisor in zip(values, divides, strict=True) if not is_divisor)
            denominator = math.prod(x for x, is_divisor in zip(values, divides, strict=True) if is_divisor)
            return _quotient(numerator, denominator)
        case ex.Power():
            return np.power(1.0 * values[0], values[1])
        case ex.Call(_, function) if function in FUNCTIONS:
            return FUNCTIONS[function].value(*values)
        case ex.Call(_, "pi"):
            return math.pi
        case ex.Call(_, "delay"):
            return values[0]
        case ex.Compare(_, relation):
            return 1.0 * RELATIONS[relation](*values)
        case ex.If():
            return np.where(values[0] != 0, values[1], values[2])
        case ex.Not():
            return 1.0 * (values[0] == 0)
        case ex.And():
            return 1.0 * functools.reduce(np.logical_and, values, np.True_)
        case ex.Or():
            return 1.0 * functools.reduce(np.logical_or, values, np.False_)
    return math.nan


class Evaluator:
    """Evaluates formulas, with or without strata.

    Args:
        value_of: Returns a name's value: a number, or an array with the name's axes.
        summary_of: Returns the value of a summary, such as R0. It is not asked for one that cannot matter,
            as in the branch of an `if` that is not taken.
        axes: The labels of each axis. Without any, whatever has strata is NaN.
    """

    def __init__(
        self,
        value_of: Callable[[str], Any] = _unknown,
        summary_of: Callable[[ex.Summary], Any] = _unknown,
        axes: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        self.value_of = value_of
        self.summary_of = summary_of
        self.axes = axes or {}

    def __call__(self, expr: ex.Expr) -> float:
        """Return the value of a formula that has no free index variables."""
        return float(self.array(expr))

    def array(self, expr: ex.Expr, over: Sequence[ex.Variable] = ()) -> Any:
        """Return the values of a formula, with one axis for each variable in `over`.

        Without any, the result has the shape that the values of the names give it.
        """
        with np.errstate(all="ignore"):
            if not over:
                return self._value(expr, {})
            shape = [len(self.axes[axis]) for axis, _ in over]
            value = self._value(expr, dict(zip(over, np.indices(shape, sparse=True), strict=True)))
        return np.array(np.broadcast_to(value, shape), dtype=float)

    def everywhere(self, expr: ex.Expr, over: Sequence[ex.Variable] = ()) -> NDArray[np.float64]:
        """Return the values of a formula in all strata, as an array.

        It has an axis for each variable in `over`, and then one for each other free variable of the formula.
        """
        variables = tuple(dict.fromkeys((*over, *ex.free_variables(expr)))) if self.axes else ()
        return np.asarray(self.array(expr, variables), dtype=float)

    def positions(self, indices: Sequence[ex.Index], over: Sequence[ex.Variable]) -> tuple[list[Any], Any]:
        """Return the position of each index, and a mask of where all lie within their axes.

        Each array has one axis for each variable in `over`.
        """
        places = [np.asarray(self.array(index, over)).astype(int) for index in indices]
        return places, self._are_inside(places, indices)

    def _are_inside(self, places: Sequence[Any], indices: Sequence[ex.Index]) -> Any:
        """Return a mask of where the positions of these indices all lie within their axes."""
        inside = np.True_
        for place, index in zip(places, indices, strict=True):
            inside = inside & (place >= 0) & (place < len(self.axes[index.axis]))
        return inside

    def _value(self, expr: ex.Expr, grid: Grid) -> Any:
        """Return the values of a formula on the grid. A flow's count is not known here, and is NaN."""
        # These tests are several times as fast as a `match`.
        if isinstance(expr, ex.Number):
            return _as_float(expr.value)
        if isinstance(expr, ex.Name) and not isinstance(expr, ex.Element):
            return self.value_of(expr.name)
        if isinstance(expr, ex.Summary):
            return self.summary_of(expr)
        if isinstance(expr, ex.Operation) and not isinstance(expr, ex.Total):
            return self._operation(expr, grid)
        if not self.axes:
            return math.nan
        match expr:
            case ex.Element(name, indices):
                return self._element(self.value_of(name), indices, grid)
            case ex.ArrayEntry(_, indices, array):
                return self._element(array, indices, grid)
            case ex.Total((body,), over):
                return self._total(body, over, grid)
            case ex.Index():
                return 1.0 * _position(expr, grid)
        return math.nan

    def _operation(self, expr: ex.Operation, grid: Grid) -> Any:
        """Return the values of an operation. Operands that cannot matter anywhere are not evaluated."""
        match expr:
            case ex.Product():
                numerator = math.prod([self._value(x, grid) for x in expr.numerators])
                if _is_scalar(numerator) and numerator == 0:
                    return 0.0
                if not any(expr.divides):
                    return numerator
                return _quotient(numerator, math.prod([self._value(x, grid) for x in expr.denominators]))
            case ex.If((condition, then, otherwise)):
                holds = self._value(condition, grid)
                if _is_scalar(holds):
                    return self._value(then if holds else otherwise, grid)
                return apply_operation(expr, [holds, self._value(then, grid), self._value(otherwise, grid)])
            case ex.And(operands) | ex.Or(operands):
                deciding = isinstance(expr, ex.Or)
                values = []
                for operand in operands:
                    values.append(self._value(operand, grid))
                    if _is_scalar(values[-1]) and bool(values[-1]) == deciding:
                        return float(deciding)
                return apply_operation(expr, values)
            case ex.Call((delayed, *_), "delay"):
                return self._value(delayed, grid)
        return apply_operation(expr, [self._value(operand, grid) for operand in expr.operands])

    def _element(self, array: Any, indices: Sequence[ex.Index], grid: Grid) -> Any:
        """Return the array's elements at `indices`, with 0 beyond the ends of an axis."""
        sizes = [len(self.axes[index.axis]) for index in indices]
        places = [_position(index, grid) for index in indices]
        nearest = tuple(np.clip(place, 0, size - 1) for place, size in zip(places, sizes, strict=True))
        return np.where(self._are_inside(places, indices), np.broadcast_to(array, sizes)[nearest], 0.0)

    def _total(self, body: ex.Expr, over: Sequence[ex.Index], grid: Grid) -> Any:
        """Return the sum of `body` over the variables `over`. While they are summed, their axes go first."""
        index, *rest = over
        depth = max(map(np.ndim, grid.values()), default=0)
        inner = ex.Total((body,), tuple(rest)) if rest else body
        count = len(self.axes[index.axis])
        variable = ex.variables_of([index])[0]
        if count * np.prod([np.size(places) for places in grid.values()]) > _MOST_TERMS_AT_ONCE:
            return sum(self._value(inner, {**grid, variable: np.full([1] * depth, k)}) for k in range(count))
        places = np.arange(count).reshape(-1, *[1] * depth)
        return np.sum(self._value(inner, {**grid, variable: places}) + 0.0 * places, axis=0)


def _position(index: ex.Index, grid: Grid) -> Any:
    return index.offset + (grid[index.variable] if index.variable else 0)


def _as_float(number: Any) -> float:
    """Return an exact number as a float, which is infinite if it is too large for one."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def evaluate(
    expr: ex.Expr,
    value_of: Callable[[str], float] = _unknown,
    summary_of: Callable[[ex.Summary], float] = _unknown,
) -> float:
    """Return the value of a formula without strata, given those of its names and summaries."""
    if isinstance(expr, ex.Number):  # the commonest case, as in a long list of numbers
        return _as_float(expr.value)
    return Evaluator(value_of, summary_of)(expr)


def input_at(series: Input, t: float) -> float:
    """Return the value of an input at time `t`. Beyond its data, it keeps the nearest value."""
    after = bisect.bisect_right(series.times, t)
    if not series.linear or after in (0, len(series.times)):
        return series.values[max(after - 1, 0)]
    (t0, t1), (v0, v1) = series.times[after - 1 : after + 1], series.values[after - 1 : after + 1]
    return v0 + (v1 - v0) * (t - t0) / (t1 - t0)


class Point(Evaluator):
    """An evaluator of a model's formulas at one time and state. `values` has each name's number or array.

    `given` has the compartments, if any are known, and may replace any parameter or input. In a parameter's
    array, NaN leaves that stratum at its default. A noise that is not given is at its mean.
    """

    def __init__(self, graph: Graph, t: float, given: Mapping[str, Any]) -> None:
        super().__init__(self._value_of, axes=graph.axes)
        self._graph = graph
        self.values: dict[str, Any] = {"t": t} | {name: input_at(x, t) for name, x in graph.inputs.items()}
        self.values |= {name: noise.mean for name, noise in graph.noises.items()}
        self.values |= given
        # A let that needs more than is known here is not worth working out.
        known = Dependencies.TIME
        if given.keys() & graph.compartments.keys():
            known |= Dependencies.STATE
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
        if axes := self.axes and self._graph.axes_of(name):
            values = self.array(formula, ex.variables_of(ex.own_indices(axes)))
            return values if given is None else np.where(np.isnan(given), values, given)
        if given is not None:
            return given
        return float(formula.value) if isinstance(formula, ex.Number) else self(formula)

    def _operation(self, expr: ex.Operation, grid: Grid) -> Any:
        """Return the values of an operation. As in a run, times that differ only by rounding are equal."""
        if isinstance(expr, ex.Compare) and "t" in self._graph.reads(expr):
            left, right = (self._value(side, grid) for side in expr.operands)
            return apply_operation(expr, [_gap_array(left, right), 0.0])
        return super()._operation(expr, grid)


class EnsembleEvaluator(Evaluator):
    """An evaluator of formulas at one time, for `size` members at once.

    The members are the first axis of every value. `parameter` gives the values of a parameter or a
    compartment, and `summaries` has one value for each member. NaN marks a value that a member lacks, and
    what rests on it is NaN too, even a comparison.
    """

    def __init__(
        self,
        graph: Graph,
        size: int,
        time: float,
        parameter: Callable[[str], Vector],
        summaries: Mapping[ex.Summary, Vector],
    ) -> None:
        super().__init__(RecursiveMemo(self._value_of), axes={**graph.axes, _MEMBER.axis: range(size)})
        self._graph, self._time, self._parameter, self._summaries = graph, time, parameter, summaries

    def values(self, expr: ex.Expr, over: tuple[ex.Variable, ...] = ()) -> Vector:
        """Return a formula's value for each member, with a further axis for each variable in `over`."""
        return self.array(expr, _MEMBERS + over)

    def _value_of(self, name: str) -> Any:
        """Return a name's values for all members, or one number for an input or the time."""
        graph = self._graph
        if let := graph.lets.get(name):
            return self.values(let.value, ex.variables_of(ex.own_indices(let.axes)))
        if name in graph.parameters or name in graph.compartments:
            return self._parameter(name)
        return input_at(graph.inputs[name], self._time) if name in graph.inputs else self._time

    def _value(self, expr: ex.Expr, grid: Grid) -> Any:
        if isinstance(expr, ex.Summary):
            return self._element(self._summaries[expr], [_MEMBER], grid)
        if isinstance(expr, ex.Name):
            return self._element(self.value_of(expr.name), [_MEMBER, *ex.indices_of(expr)], grid)
        return super()._value(expr, grid)

    def _operation(self, expr: ex.Operation, grid: Grid) -> Any:
        """Return the values of an operation, with NaN for the members that lack an operand that matters."""
        values = [self._value(operand, grid) for operand in expr.operands]
        is_lacking: Any = np.False_
        if isinstance(expr, ex.And | ex.Or):
            for value in reversed(values):  # an operand that decides hides those after it
                decides = (value != 0) == isinstance(expr, ex.Or)
                is_lacking = np.isnan(value) | np.where(decides, False, is_lacking)
        else:
            for value in values[:1] if isinstance(expr, ex.If) else values:
                is_lacking = is_lacking | np.isnan(value)
        return np.where(is_lacking, np.nan, apply_operation(expr, values))
