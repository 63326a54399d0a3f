"""Expression trees to SymPy, node by node: a user's text is never evaluated."""

import functools
from collections.abc import Callable

import sympy
from sympy import Expr, Symbol

from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.model.graph import Graph
from compartc.symbolic import functions as fn

TIME = fn.Internal("t")

_SMOOTH: dict[str, Callable[[Expr], Expr]] = {
    "exp": sympy.exp,
    "log": fn.Log,
    "log10": fn.Log10,
    "sqrt": fn.Root,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tan": sympy.tan,
    "tanh": sympy.tanh,
}
RELATIONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": fn.Less,
    "<=": fn.AtMost,
    ">": lambda a, b: fn.Less(b, a),
    ">=": lambda a, b: fn.AtMost(b, a),
    "==": fn.Equal,
    "!=": fn.Unequal,
}
_LARGEST_PLAIN_POWER = 8


def tally_symbol(kind: str, flow: str) -> Symbol:
    return fn.Internal(f"{kind}_{flow}")


def table_symbol(name: str) -> Symbol:
    return fn.Internal(f"{name}_table")


class Translator:
    """Translates formulas as they are written. `definitions` gains the lets and inputs that they read."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.definitions: dict[Symbol, Expr] = {}

    def __call__(self, *formulas: ex.Expr) -> list[Expr]:
        read = self.graph.reads(*formulas)
        for name in (*self.graph.inputs, *self.graph.order):
            if name in read and name not in self.graph.parameters and Symbol(name) not in self.definitions:
                let = self.graph.lets.get(name)
                self.define(Symbol(name), self.convert(let.value) if let else self.sampled(name))
        return [self.convert(formula) for formula in formulas]

    def define(self, symbol: Symbol, value: Expr) -> None:
        self.definitions[symbol] = value

    def convert(self, expr: ex.Expr) -> Expr:
        match expr:
            case ex.Number(value):
                return sympy.Rational(value.numerator, value.denominator)
            case ex.Name(name):
                return TIME if name == "t" else Symbol(name)
            case ex.Tally(kind, flow):
                return tally_symbol(kind, flow)
            case ex.Summary(_, kind):
                return fn.Internal(kind)
            case ex.Product():
                numerator = sympy.Mul(*map(self.convert, expr.numerators))
                return self.ratio(numerator, sympy.Mul(*map(self.convert, expr.denominators)))
            case ex.Power() if ex.is_literal(expr):
                return self.convert(ex.exact(evaluate(expr)))  # an exact power can have endless digits
            case ex.Operation(operands):
                return self._operation(expr, list(map(self.convert, operands)))
        raise AssertionError(expr)

    def _operation(self, node: ex.Operation, operands: list[Expr]) -> Expr:
        match node:
            case ex.Sum():
                return sympy.Add(*operands)
            case ex.Minus():
                return -operands[0]
            case ex.Power():
                return self.power(*operands)
            case ex.Compare():
                return self.compare(node, *operands)
            case ex.Call():
                return self.call(node, operands)
            case ex.If():
                return fn.Choose(*operands)
            case ex.Not():
                return fn.Untrue(*operands)
        return functools.reduce(fn.Both if isinstance(node, ex.And) else fn.Either, operands)

    def ratio(self, numerator: Expr, denominator: Expr) -> Expr:
        return fn.Ratio(numerator, denominator)

    def power(self, base: Expr, exponent: Expr) -> Expr:
        is_plain = exponent.is_Integer and 0 < exponent <= _LARGEST_PLAIN_POWER
        return base**exponent if is_plain and (base.is_Symbol or base.is_Add) else fn.Raised(base, exponent)

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        # A time such as 0.3 must equal start + width, where those are 0.1 and 0.2.
        is_plain = all(side.is_Atom and side not in self.definitions for side in (left, right))
        if not is_plain and "t" in self.graph.reads(node):
            left, right = fn.Gap(left, right), sympy.S.Zero
        return RELATIONS[node.relation](left, right)

    def floor(self, node: ex.Call, value: Expr) -> Expr:
        return fn.Floor(value)

    def sampled(self, name: str) -> Expr:
        return fn.helper("sample", table_symbol(name), TIME)

    def call(self, node: ex.Call, arguments: list[Expr]) -> Expr:
        match node.function:
            case "pi":
                return sympy.pi
            case "floor":
                return self.floor(node, arguments[0])
            case "ceil":
                return -self.floor(node, -arguments[0])
            case "mod":
                return fn.Remainder(*arguments)
            case "abs":
                return fn.Magnitude(*arguments)
            case "min" | "max":
                return functools.reduce(fn.Smaller if node.function == "min" else fn.Larger, arguments)
        return _SMOOTH[node.function](*arguments)
