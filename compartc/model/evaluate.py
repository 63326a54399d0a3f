"""Values of expressions at one point, for checks and formulas. Runs never come through here."""

import bisect
import math
import operator
from collections.abc import Callable, Mapping

from compartc.language import expressions as ex
from compartc.model.graph import Graph, Input
from compartc.model.needs import CONSTANT, Needs

RELATIONS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def _floor(x: float) -> float:
    """As with exact decimals, and as in generated code: the floor of 0.3 / 0.1 is 3."""
    return math.floor(x + min(1e-15 * abs(x), 1e-3))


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
    """NaN where the value is not a finite real number, or is not known."""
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
            if (numerator := math.prod(map(value, expr.numerators))) == 0:
                return 0.0
            return numerator / math.prod(map(value, expr.denominators))
        case ex.Power((base, exponent)):
            return math.pow(value(base), value(exponent))
        case ex.Call((), "pi"):
            return math.pi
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
    after = bisect.bisect_right(series.times, t)
    if not series.linear or after in (0, len(series.times)):
        return series.values[max(after - 1, 0)]
    (t0, t1), (v0, v1) = series.times[after - 1 : after + 1], series.values[after - 1 : after + 1]
    return v0 + (v1 - v0) * (t - t0) / (t1 - t0)


class Point:
    """The value of every name at one time and state. `given` may replace any of them."""

    def __init__(self, graph: Graph, t: float, given: Mapping[str, float]) -> None:
        self.values = {"t": t} | {name: input_at(series, t) for name, series in graph.inputs.items()}
        self.values |= given
        # A let that needs more than is known here is not worth working out.
        known = Needs.TIME | (Needs.STATE if given.keys() & graph.compartments.keys() else CONSTANT)
        for name in graph.order:
            if name in given:
                continue
            if let := graph.lets.get(name):
                self.values[name] = self(let.value) if let.needs in known else math.nan
            else:
                default = graph.parameters[name].default
                self.values[name] = float(default.value) if isinstance(default, ex.Number) else self(default)

    def __call__(self, expr: ex.Expr) -> float:
        return evaluate(expr, lambda name: self.values.get(name, math.nan))
