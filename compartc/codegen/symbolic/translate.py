"""Translates expression trees to SymPy, node by node. A user's text is never evaluated."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Symbol

from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Definition
from compartc.language import expressions as ex
from compartc.model.delayed_counts import INCREASE
from compartc.model.delays import all_delays
from compartc.model.evaluate import evaluate
from compartc.model.graph import Graph
from compartc.model.reporting_delays import Convolved, convolutions_of

TIME = fn.Internal("t")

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
    """Return the family of a named flow's total. `kind` is "cumulative" or "incidence"."""
    return fn.Internal(f"{kind}_{flow}")


def table_symbol(name: str) -> Symbol:
    """Return the symbol of the table that holds an input's series."""
    return fn.Internal(f"{name}_table")


class Lag(NamedTuple):
    """The families of a delayed value and of its slope."""

    value: Symbol
    slope: Symbol
    own: tuple[ex.Variable, ...]


def increase_symbol(lag: Lag) -> Symbol:
    """Return the family of a delayed running total's increase since the previous row."""
    return fn.Internal(f"{lag.value.name}_increase")


def lags_of(graph: Graph) -> dict[tuple[ex.Expr, ...], Lag]:
    """Return the symbols of each distinct delay, by the formula that is delayed and the delay's length."""
    keys = dict.fromkeys(x.operands[:2] for x in all_delays(graph))
    return {
        key: Lag(fn.Internal(f"delayed_{k}"), fn.Internal(f"delayed_slope_{k}"), ex.free_variables(*key))
        for k, key in enumerate(keys, 1)
    }


class _Factor(NamedTuple):
    """A factor of a product, with whether it is a divisor and whether it reads a compartment."""

    value: Expr
    divides: bool
    varies: bool


class SympyTranslator:
    """Translates formulas as they are written. `definitions` gains the lets and inputs that they read.

    Subclasses override `compare`, `floor`, `call` and the like, to treat those operations in other ways.
    """

    def __init__(self, graph: Graph, tallies: Mapping[str, tuple[str, ...]]) -> None:
        """Start with no definitions.

        `tallies` has the axes on which each named flow's running total is kept.
        """
        self.graph, self.tallies = graph, tallies
        self.definitions: dict[Symbol, Definition] = {}
        self.tables: dict[Symbol, Any] = {}
        self._hoisted: dict[Definition, Symbol] = {}
        widest = max((item.axes for item in graph.compartments.values()), key=len)
        self._rank = {axis: i for i, axis in enumerate(dict.fromkeys((*widest, *graph.axes)))}

    def __call__(self, *formulas: ex.Expr) -> list[Expr]:
        """Return the formulas in SymPy, after defining the lets and inputs that they read."""
        read = self.graph.reads(*formulas)
        for name in (*self.graph.inputs, *self.graph.order):
            if name in read and name not in self.graph.parameters and Symbol(name) not in self.definitions:
                let = self.graph.lets.get(name)
                own = ex.variables_of(ex.own_indices(self.graph.axes_of(name)))
                self.define(
                    Symbol(name), Definition(self.convert(let.value) if let else self.input_value(name), own)
                )
        return [self.convert(formula) for formula in formulas]

    def in_order(self, variables: Iterable[ex.Variable]) -> tuple[ex.Variable, ...]:
        """Return index variables in the order of the compartments' axes, so that arrays line up in memory."""
        return tuple(sorted(variables, key=lambda variable: (self._rank[variable[0]], variable[1])))

    def define(self, symbol: Symbol, definition: Definition) -> None:
        self.definitions[symbol] = definition

    def hoist(
        self, stem: str, value: Expr, summed: Iterable[ex.Variable] = (), is_least: bool = False
    ) -> Expr:
        """Define an array that holds `value` summed over some variables, and return its element.

        With `is_least`, it holds the minimum over them. Equal arrays are defined once, under a name made from
        `stem`.
        """
        summed = self.in_order(summed)
        definition = Definition(value, self.in_order(cells.variables(value) - set(summed)), summed, is_least)
        if definition not in self._hoisted:
            self._hoisted[definition] = fn.Internal(f"{stem}_{len(self._hoisted) + 1}")
            self.define(self._hoisted[definition], definition)
        return cells.cell(self._hoisted[definition], cells.plain_indices(definition.own))

    def least(self, value: Expr) -> Expr:
        """Return the minimum of `value` over all its index variables."""
        over = cells.variables(value)
        return self.hoist("least", value, over, is_least=True) if over else value

    def _total(self, body: ex.Expr, over: set[ex.Variable]) -> Expr:
        """Return the sum of `body` over the variables `over`.

        The sum is taken apart into nested sums, so that each factor is worked out as seldom as its indices
        allow.
        """
        pairs = (
            zip(body.operands, body.divides, strict=True) if isinstance(body, ex.Product) else [(body, False)]
        )
        factors = [
            _Factor(self.convert(x), divides, bool(self.graph.reads(x) & self.graph.compartments.keys()))
            for x, divides in pairs
        ]
        while over:
            using = {v: [x for x in factors if v in cells.variables(x.value)] for v in self.in_order(over)}
            inside = min(using.values(), key=lambda group: len(cells.variables(*(x.value for x in group))))
            summed = {variable for variable in over if using[variable] == inside}
            factors = [x for x in factors if x not in inside]
            over = over - summed
            varies = any(x.varies for x in inside)
            state_variables = cells.variables(*(x.value for x in inside if x.varies))
            inner = [x for x in inside if cells.variables(x.value) <= state_variables]
            if varies and len(inner) < len(inside) and not (product := self._product(inner)).is_Symbol:
                inside = [
                    *(x for x in inside if x not in inner),
                    _Factor(self.hoist("term", product), False, True),
                ]
            factors.append(_Factor(self.hoist("sum", self._product(inside), summed), False, varies))
        return self._product(factors)

    def _product(self, factors: list[_Factor]) -> Expr:
        numerator = sympy.Mul(*(x.value for x in factors if not x.divides))
        denominator = sympy.Mul(*(x.value for x in factors if x.divides))
        return self.ratio(numerator, denominator)

    def convert(self, expr: ex.Expr) -> Expr:
        """Return one formula in SymPy. The lets that it reads must have been defined."""
        match expr:
            case ex.Number(value):
                return sympy.Rational(value.numerator, value.denominator)
            case ex.Name(name):
                return TIME if name == "t" else cells.cell(Symbol(name), ex.indices_of(expr))
            case ex.Index():
                return cells.cell(cells.POSITION, [expr]) if expr.variable else sympy.Integer(expr.offset)
            case ex.ArrayEntry(key, indices, values):
                symbol = fn.Internal(f"table_{key[:10]}")
                self.tables[symbol] = values
                return cells.cell(symbol, indices)
            case ex.Tally(kind, flow, ()) if self.tallies[flow]:
                indices = ex.own_indices(self.tallies[flow])
                return self._total(ex.Tally(kind, flow, indices), set(ex.variables_of(indices)))
            case ex.Tally(kind, flow, indices):
                return cells.cell(tally_symbol(kind, flow), indices)
            case ex.Total((body,), over):
                return self._total(body, set(ex.variables_of(over)))
            case ex.Summary(_, kind):
                return fn.Internal(kind)
            case ex.Product():
                numerator = sympy.Mul(*map(self.convert, expr.numerators))
                return self.ratio(numerator, sympy.Mul(*map(self.convert, expr.denominators)))
            case ex.Call(_, "delay"):
                return self._delayed(expr)
            case Convolved():
                lag = self.convolutions[expr]
                return cells.cell(lag.value, cells.plain_indices(lag.own))
            case ex.Call((Convolved() as total,), function) if function == INCREASE:
                lag = self.convolutions[total]
                return cells.cell(increase_symbol(lag), cells.plain_indices(lag.own))
            case ex.Call((ex.Call((total, length)),), function) if function == INCREASE:
                lag = self.lags[total, length]
                return cells.cell(increase_symbol(lag), cells.plain_indices(lag.own))
            case ex.Power() if ex.is_literal(expr):
                return self.convert(ex.exact(evaluate(expr)))  # an exact power can have endless digits
            case ex.Operation(operands):
                return self._operation(expr, list(map(self.convert, operands)))
        raise AssertionError(expr)

    @functools.cached_property
    def lags(self) -> dict[tuple[ex.Expr, ...], Lag]:
        return lags_of(self.graph)

    @functools.cached_property
    def convolutions(self) -> dict[Convolved, Lag]:
        """Return the symbols of each delayed total that the runtime writes into the rows."""
        return {
            x: Lag(fn.Internal(f"convolved_{k}"), fn.Internal(f"convolved_slope_{k}"), ex.free_variables(x))
            for k, x in enumerate(convolutions_of(self.graph), 1)
        }

    def _delayed(self, node: ex.Call) -> Expr:
        """Translate `delay(x, length)`. A third argument gives x before the start of the run."""
        delayed, length, *before = node.operands
        lag = self.lags[delayed, length]
        indices = cells.plain_indices(lag.own)
        value = fn.Lagged(cells.cell(lag.value, indices), cells.cell(lag.slope, indices), TIME)
        if not ex.is_literal(length) or not evaluate(length):
            value = fn.Choose(self.convert(length), value, self.convert(delayed))
        if not before:
            return value
        is_early = ex.Compare(
            (ex.Name("t"), ex.add([ex.exact(self.graph.clock.start), length])), "<", span=node.span
        )
        then = ex.substitute(before[0], {"t": ex.subtract(ex.Name("t"), length)})
        return fn.Choose(self.convert(is_early), self.convert(then), value)

    def _operation(self, node: ex.Operation, operands: list[Expr]) -> Expr:
        """Return an operation on operands that are translated already."""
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
        is_plain = all(
            side.is_Atom and cells.family_of(side) not in self.definitions for side in (left, right)
        )
        if not is_plain and "t" in self.graph.reads(node):
            left, right = fn.Gap(left, right), sympy.S.Zero
        return RELATIONS[node.relation](left, right)

    def floor(self, node: ex.Call, value: Expr) -> Expr:
        return fn.Floor(value)

    def input_value(self, name: str) -> Expr:
        """Return the value of an input at the time t."""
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
        return fn.SMOOTH[node.function](*arguments)
