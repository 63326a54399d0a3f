"""Prints SymPy expressions as Python source, with no more brackets than precedence needs."""

import math
from collections.abc import Iterable

import numpy as np
import sympy
from sympy import Expr
from sympy.core.function import AppliedUndef

from compartc.codegen.names import Identifiers
from compartc.codegen.symbolic import functions as fn
from compartc.language.expressions import MIRRORED
from compartc.model.functions import Function

# Python's levels of precedence, from the loosest to the tightest.
_CHOICE, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(10)

_NUMPY_NAMES = {fn.Raised: "power", fn.Magnitude: "abs", fn.Smaller: "minimum", fn.Larger: "maximum"}
_RELATIONS = {fn.Less: "<", fn.AtMost: "<=", fn.Equal: "==", fn.Unequal: "!="}
_LOGICAL_WORDS: dict[type, str] = {fn.Untrue: "not", fn.Both: "and", fn.Either: "or"}
# Python's compiler recurses once for each operator in a row.
_LONGEST_CHAIN = 50

# A text, and the precedence of its outermost operator.
Printed = tuple[str, int]


def number(value: float) -> str:
    """Return the source of a float, which may be infinite or NaN."""
    if math.isfinite(value):
        return repr(float(value))
    if math.isnan(value):
        return "np.nan"
    return "np.inf" if value > 0 else "-np.inf"


class ScalarPrinter:
    """Prints formulas for one state at a time, as code that both Python and Numba can run."""

    def __init__(self, names: Identifiers, helpers: set[str]) -> None:
        """Keep `helpers`, which gains the name of each runtime function that the printed code calls."""
        self.names, self.helpers = names, helpers

    def __call__(self, expr: Expr) -> str:
        return self.print(expr)[0]

    def within(self, expr: Expr, level: int) -> str:
        """Return the text of `expr`, in brackets if it binds more loosely than `level`."""
        return _bracketed(self.print(expr), level)

    def call(self, name: str, arguments: Iterable[Expr]) -> Printed:
        return f"{name}({', '.join(map(self, arguments))})", _ATOM

    def helper_name(self, name: str) -> str:
        """Return the identifier of the runtime's function `_name`, and record that the module needs it."""
        self.helpers.add(name)
        return f"_{name}"

    def function_name(self, function: Function) -> str:
        """Return the name by which a module calls a smooth function: NumPy's, or else the runtime's own."""
        if isinstance(function.value, np.ufunc):
            return f"np.{function.value.__name__}"
        return self.helper_name(function.name)

    def print(self, expr: Expr) -> Printed:
        """Return the text of `expr` as a number, and its precedence."""
        if expr.is_Symbol:
            return self.names[expr], _ATOM
        if isinstance(expr, fn.Held | fn.Lagged):
            return self.print(expr.args[0])
        if expr is sympy.pi:
            return "np.pi", _ATOM
        if expr.is_Atom:
            text = number(float(expr) if expr.is_extended_real else math.nan)
            return text, _SIGN if text.startswith("-") else _ATOM
        if expr.is_Add:
            return self._sum(expr)
        if expr.is_Mul:
            return self._product(expr)
        if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
            return f"{self.within(expr.base, _ATOM)} ** {expr.exp}", _POWER
        if isinstance(expr, fn.Ratio) and expr.args[1].is_Number and expr.args[1] != 0:
            return f"{self.within(expr.args[0], _PRODUCT)} / {self.within(expr.args[1], _ATOM)}", _PRODUCT
        if function := fn.entry_of(expr):
            return self.call(self.function_name(function), expr.args)
        if isinstance(expr, fn.Ratio | fn.Scaled | fn.Floor | fn.Remainder | fn.Gap | AppliedUndef):
            return self.call(self.helper_name(type(expr).__name__.lower()), expr.args)
        if isinstance(expr, fn.Predicate):
            return self.choice(expr, sympy.S.One, sympy.S.Zero)
        if isinstance(expr, fn.Choose):
            return self.choice(*expr.args)
        return self.call(f"np.{'power' if expr.is_Pow else _NUMPY_NAMES[type(expr)]}", expr.args)

    def choice(self, condition: Expr, then: Expr, otherwise: Expr) -> Printed:
        return f"{self.within(then, _OR)} if {self.truth(condition)[0]} else {self(otherwise)}", _CHOICE

    def truth(self, expr: Expr) -> Printed:
        """Return the text of `expr` as a condition, and its precedence. Any number but 0 is true."""
        if type(expr) in _RELATIONS:
            (left, right), relation = expr.args, _RELATIONS[type(expr)]
            if left.is_number:
                left, right, relation = right, left, MIRRORED[relation]
            return f"{self.within(left, _SUM)} {relation} {self.within(right, _SUM)}", _COMPARE
        if isinstance(expr, fn.Predicate):
            return self.logic(type(expr), list(map(self.truth, expr.args)))
        return f"{self.within(expr, _SUM)} != 0.0", _COMPARE

    def logic(self, kind: type, operands: list[Printed]) -> Printed:
        """Print the `not`, `and` or `or` of conditions that are printed already."""
        if kind is fn.Untrue:
            return f"not {_bracketed(operands[0], _SUM)}", _NOT
        word, level = ("and", _AND) if kind is fn.Both else ("or", _OR)
        return f" {word} ".join(_bracketed(operand, _NOT) for operand in operands), level

    def _sum(self, expr: Expr) -> Printed:
        """Print a sum with its positive terms first. A long one is bracketed in groups."""
        signed = sorted((term.as_coeff_Mul()[0].is_negative is True, i) for i, term in enumerate(expr.args))
        parts = [
            f"- {self.within(-expr.args[i], _PRODUCT)}"
            if negative
            else f"+ {self.within(expr.args[i], _PRODUCT)}"
            for negative, i in signed
        ]

        def chain(terms: list[str]) -> str:
            return ("-" if terms[0][0] == "-" else "") + " ".join(terms)[2:]

        while len(parts) > _LONGEST_CHAIN:
            parts = [
                f"+ ({chain(parts[i : i + _LONGEST_CHAIN])})" for i in range(0, len(parts), _LONGEST_CHAIN)
            ]
        return chain(parts), _SUM

    def _product(self, expr: Expr) -> Printed:
        scale, rest = expr.as_coeff_Mul()
        factors = [self.within(factor, _SIGN) for factor in sympy.Mul.make_args(rest)]
        if abs(scale) != 1:
            factors.insert(0, self(abs(scale)))
        return ("-" if scale.is_negative else "") + " * ".join(factors), _PRODUCT


class ArrayPrinter(ScalarPrinter):
    """Prints formulas for NumPy arrays, which hold many strata, times or members at once."""

    def helper_name(self, name: str) -> str:
        return super().helper_name(f"{name}_array")

    def choice(self, condition: Expr, then: Expr, otherwise: Expr) -> Printed:
        return f"np.where({self.truth(condition)[0]}, {self(then)}, {self(otherwise)})", _ATOM

    def logic(self, kind: type, operands: list[Printed]) -> Printed:
        word = _LOGICAL_WORDS[kind]
        return f"np.logical_{word}({', '.join(text for text, _ in operands)})", _ATOM


def _bracketed(printed: Printed, level: int) -> str:
    return printed[0] if printed[1] >= level else f"({printed[0]})"
