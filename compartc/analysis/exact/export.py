"""Formulas as ordinary SymPy expressions, for users."""

from collections.abc import Callable

import sympy

from compartc.language import expressions as ex
from compartc.model.functions import FUNCTIONS

_SPECIAL_CALLS: dict[str, Callable[..., sympy.Expr]] = {
    "pi": lambda: sympy.pi,
    "delay": sympy.Function("delay"),
    # Left as they are: SymPy would split the root of a product, and is slow to compare.
    "sqrt": lambda x: sympy.Pow(x, sympy.S.Half, evaluate=x.is_Number),
    "min": lambda *operands: sympy.Min(*operands, evaluate=False),
    "max": lambda *operands: sympy.Max(*operands, evaluate=False),
}


def to_sympy(expr: ex.Expr, as_condition: bool = False) -> sympy.Expr:
    """Return a formula in SymPy, as a Boolean if `as_condition`. Symbols carry no assumptions."""
    if as_condition:
        return _truth(expr)
    match expr:
        case ex.Number(value):
            return sympy.Rational(value.numerator, value.denominator)
        case ex.Name(name):
            return sympy.Symbol(name)
        case ex.Summary((), "R0"):
            return sympy.Symbol("R0")
        case ex.Summary((), "endemic", name):
            return sympy.Symbol(f"{name}_star")
        case ex.Tally(function, name) | ex.Summary(_, function, name):
            return sympy.Function(function)(sympy.Symbol(name))
        case ex.Sum(terms):
            return sympy.Add(*map(to_sympy, terms))
        case ex.Minus((operand,)):
            return -to_sympy(operand)
        case ex.Product():
            return sympy.Mul(*map(to_sympy, expr.numerators), *(1 / to_sympy(x) for x in expr.denominators))
        case ex.Power((base, exponent)):
            return to_sympy(base) ** to_sympy(exponent)
        case ex.Call(arguments, function) if function in _SPECIAL_CALLS:
            return _SPECIAL_CALLS[function](*map(to_sympy, arguments))
        case ex.Call(arguments, function):
            if name := FUNCTIONS[function].name_in("sympy"):
                return getattr(sympy, name)(*map(to_sympy, arguments))
            return to_sympy(FUNCTIONS[function].written_out(*arguments))
        case ex.If((condition, then, otherwise)):
            return sympy.Piecewise((to_sympy(then), _truth(condition)), (to_sympy(otherwise), True))
    return sympy.Piecewise((1, _truth(expr)), (0, True))


def _truth(expr: ex.Expr) -> sympy.Basic:
    """Return a formula as a SymPy Boolean. A number is true unless it is 0."""
    match expr:
        case ex.Compare((left, right), relation):
            return sympy.Rel(to_sympy(left), to_sympy(right), relation)
        case ex.And(operands) | ex.Or(operands) | ex.Not(operands):
            return getattr(sympy, type(expr).__name__)(*map(_truth, operands))
    return sympy.Ne(to_sympy(expr), 0)
