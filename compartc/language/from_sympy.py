"""Converts SymPy expressions to the language's own trees."""

from collections.abc import Iterable, Mapping
from fractions import Fraction

import sympy

from compartc.language import expressions as ex


def from_sympy(expr: sympy.Expr, leaves: Mapping[sympy.Symbol, ex.Expr]) -> ex.Expr:
    """Return the tree of a smooth SymPy expression. `leaves` gives the formula of each symbol.

    In a sum, the added terms come before the subtracted ones.
    """

    def convert_all(parts: Iterable[sympy.Expr]) -> list[ex.Expr]:
        return [from_sympy(x, leaves) for x in parts]

    if expr.is_Symbol:
        return leaves[expr]
    if expr.is_Add:
        return ex.add(sorted(convert_all(expr.as_ordered_terms()), key=lambda x: isinstance(x, ex.Minus)))
    if expr.as_coeff_Mul()[0] < 0:
        return ex.Minus((from_sympy(-expr, leaves),))
    if expr.is_Rational:
        return ex.Number(Fraction(expr.p, expr.q))
    if expr.is_Mul or (expr.is_Pow and expr.exp.is_negative):
        number, rest = expr.as_coeff_Mul()
        factors = sorted(rest.as_ordered_factors(), key=lambda x: x.is_Add)
        is_decimal = 10**30 % number.q == 0 and number.q != 2
        top = [
            number if is_decimal else sympy.Integer(number.p),
            *(x for x in factors if not (x.is_Pow and x.exp.is_negative)),
        ]
        bottom = [sympy.Integer(1 if is_decimal else number.q), *(1 / x for x in factors if x not in top)]
        return ex.multiply(convert_all(x for x in top if x != 1), convert_all(x for x in bottom if x != 1))
    if expr.is_Pow:
        if expr.exp == sympy.S.Half:
            return ex.Call(tuple(convert_all([expr.base])), "sqrt")
        return ex.Power(tuple(convert_all(expr.args)))
    if expr in (sympy.pi, sympy.E):
        return ex.Call((), "pi") if expr == sympy.pi else ex.Call((ex.ONE,), "exp")
    return ex.Call(tuple(convert_all(expr.args)), expr.func.__name__)
