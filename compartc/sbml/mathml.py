"""Conversion of the language's expressions to MathML, using only what every level of SBML has."""

import functools
from collections.abc import Callable
from typing import Any

import libsbml

from compartc.language import expressions as ex
from compartc.model.functions import FUNCTIONS
from compartc.model.graph import Input
from compartc.sbml.maths import RELATIONS, as_condition

_RELATIONS = {sign: f"RELATIONAL_{name.upper()}" for name, sign in RELATIONS.items()}
_LOGIC = {ex.And: "LOGICAL_AND", ex.Or: "LOGICAL_OR", ex.Not: "LOGICAL_NOT"}


def node(kind: str, *children: Any) -> Any:
    """Return libSBML's node of the type `AST_<kind>`, with these children."""
    made = libsbml.ASTNode(getattr(libsbml, f"AST_{kind}"))
    for child in children:
        made.addChild(child)
    return made


def real(value: float) -> Any:
    """Return the node of a number. libSBML writes 15 digits, so a value that needs more is a sum of two."""
    rounded = float(f"{value:.15g}")
    made = node("REAL")
    made.setValue(rounded)
    if abs(rounded - value) <= 1e-16 * abs(value):
        return made
    return node("PLUS", made, real(float(f"{value - rounded:.3g}")))


class MathWriter:
    """A converter of expressions to libSBML's nodes.

    Calling it gives a number, and `condition` gives a truth value: level 2 demands that these are kept apart.

    Args:
        identify: Returns the SBML id of a name or a running total.
        start: The spec's time at SBML's time 0.
        is_zero: Returns whether a divisor is 0 at the start.
    """

    def __init__(
        self, identify: Callable[[ex.Expr], str], start: float, is_zero: Callable[[ex.Expr], bool]
    ) -> None:
        self._identify = identify
        self._start = start
        self._is_zero = is_zero

    def condition(self, expr: ex.Expr) -> Any:
        expr = as_condition(expr)
        assert isinstance(expr, ex.Operation)
        if isinstance(expr, ex.Compare):
            return node(_RELATIONS[expr.relation], *map(self, expr.operands))
        return node(_LOGIC[type(expr)], *map(self.condition, expr.operands))

    def __call__(self, expr: ex.Expr) -> Any:
        """Return the node for an expression's value as a number. A condition gives 1 or 0."""
        match expr:
            case ex.Number(value):
                return real(float(value))
            case ex.Name("t"):
                time = node("NAME_TIME")
                time.setName("time")
                return node("PLUS", time, real(self._start)) if self._start else time
            case ex.Name() | ex.Tally():
                name = node("NAME")
                name.setName(self._identify(expr))
                return name
            case ex.Sum(terms):
                return node("PLUS", *map(self, terms))
            case ex.Minus(operands):
                return node("MINUS", *map(self, operands))
            case ex.Product():
                return self._product(expr)
            case ex.Power(operands):
                return node("FUNCTION_POWER", *map(self, operands))
            case ex.Call():
                return self._call(expr)
            case ex.If((condition, then, otherwise)):
                return node("FUNCTION_PIECEWISE", self(then), self.condition(condition), self(otherwise))
        return self(ex.If((expr, ex.ONE, ex.ZERO)))

    def _product(self, expr: ex.Product) -> Any:
        if not expr.denominators:
            return node("TIMES", *map(self, expr.operands))
        top, bottom = ex.multiply(expr.numerators), ex.multiply(expr.denominators)
        ratio = node("DIVIDE", self(top), self(bottom))
        if not self._is_zero(bottom):
            return ratio
        return node("FUNCTION_PIECEWISE", ratio, self.condition(top), real(0))  # here 0/0 is 0

    def _call(self, expr: ex.Call) -> Any:
        """Return the node of a call. A function that some level lacks is written in terms of others."""
        arguments = expr.operands
        match expr.function:
            case "pi":
                return node("CONSTANT_PI")
            case "min" | "max":
                relation = "<=" if expr.function == "min" else ">="
                pieces = []
                for k, argument in enumerate(arguments[:-1]):
                    tests = (
                        self.condition(ex.Compare((argument, other), relation))
                        for other in arguments[k + 1 :]
                    )
                    pieces += [
                        self(argument),
                        functools.reduce(functools.partial(node, "LOGICAL_AND"), tests),
                    ]
                return node("FUNCTION_PIECEWISE", *pieces, self(arguments[-1]))
        function = FUNCTIONS[expr.function]
        if name := function.name_in("mathml"):
            return node(f"FUNCTION_{name.upper()}", *map(self, arguments))
        return self(function.written_out(*arguments))

    def series(self, series: Input) -> Any:
        """Return an input as a piecewise constant or linear function of time, constant beyond its ends."""
        times, values = series.times, series.values
        pieces = []
        for k, time in enumerate(times):
            value = ex.exact(values[max(k - 1, 0)])
            if series.linear and k:
                since = ex.add([ex.Name("t"), ex.exact(-times[k - 1])])
                slope = (values[k] - values[k - 1]) / (time - times[k - 1])
                pieces.append(self(ex.add([value, ex.multiply([ex.exact(slope), since])])))
            else:
                pieces.append(self(value))
            pieces.append(self.condition(ex.Compare((ex.Name("t"), ex.exact(time)), "<")))
        return node("FUNCTION_PIECEWISE", *pieces, real(values[-1]))
