"""The language's operations as SymPy functions, for generated code.

SymPy's own would be rewritten in ways that are right for real numbers and wrong for a run: `S / S`
would become 1, where the language says that 0/0 is 0.

The names of these classes reach the generated code: SymPy sorts terms by them, and the printer makes the
names of the runtime's helpers from them.
"""

from typing import Any

import sympy
from sympy import Expr

from compartc.language import expressions as ex
from compartc.model.functions import FUNCTIONS, Function

# SymPy's rules for these hold in a run too, since they are defined for all real numbers or nearly so.
_SYMPYS_OWN = ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")


class Internal(sympy.Symbol):
    """A symbol of the compiler's own. It never equals a spec's symbol of the same name."""


class Ratio(sympy.Function):
    """The quotient a / b, where 0/0 is 0."""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        if a == 0 or b == 1:
            return a
        return a / b if a.is_Number and b.is_Number and b != 0 else None

    def _eval_derivative(self, x: Expr) -> Expr:
        a, b = self.args
        return Ratio(a.diff(x) - self * b.diff(x), b)


class Scaled(sympy.Function):
    """The product factor * x, which is 0 when x is, even if the factor is a constant divided by 0."""

    def _eval_derivative(self, x: Expr) -> Expr:
        return self.args[0] * self.args[1].diff(x)


class Raised(sympy.Function):
    """The power base ** exponent."""

    def fdiff(self, argindex: int = 1) -> Expr:
        base, exponent = self.args
        if argindex == 1:
            return exponent * Raised(base, exponent - 1)
        return self * SMOOTH["log"](base)


class Smooth(sympy.Function):
    """A smooth function of the language. Each has a subclass, made from its `entry` in the table."""

    entry: Function

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the table's derivative; or if it has none, a central difference, good to ten digits."""
        x = self.args[0]
        if self.entry.derivative:
            return derivative(self.entry, x)
        step = sympy.Rational(1, 100_000)
        return (self.func(x + step) - self.func(x - step)) / (2 * step)


def _class_of(entry: Function) -> Any:
    """Return the SymPy function for a smooth function of the table."""
    if entry.name in _SYMPYS_OWN:
        return getattr(sympy, entry.name)
    # SymPy has a place for `Sqrt` in its order of terms. That would change the last digits of released runs.
    name = "Root" if entry.name == "sqrt" else entry.name.title()
    return type(name, (Smooth,), {"entry": entry})


SMOOTH = {name: _class_of(entry) for name, entry in FUNCTIONS.items() if entry.is_smooth}
_ENTRIES = {kind: FUNCTIONS[name] for name, kind in SMOOTH.items()}


def entry_of(expr: Expr) -> Function | None:
    """Return the table's entry for a call of a smooth function, or None for any other expression."""
    return _ENTRIES.get(type(expr))


def derivative(entry: Function, x: Expr) -> Expr:
    """Return the table's formula for the derivative of a smooth function, at `x`."""

    def convert(formula: ex.Expr) -> Expr:
        match formula:
            case ex.Name():
                return x
            case ex.Number(value):
                return sympy.Rational(value.numerator, value.denominator)
            case ex.Sum(terms):
                return sympy.Add(*map(convert, terms))
            case ex.Minus((operand,)):
                return -convert(operand)
            case ex.Product():
                numerator = sympy.Mul(*map(convert, formula.numerators))
                return Ratio(numerator, sympy.Mul(*map(convert, formula.denominators)))
            case ex.Power((base, exponent)):
                return convert(base) ** convert(exponent)
            case ex.Call((), "pi"):
                return sympy.pi
            case ex.Call((argument,), name):
                return SMOOTH[name](convert(argument))
        raise AssertionError(formula)

    return convert(entry.derivative_at(ex.Name("x")))


class Remainder(sympy.Function):
    """The remainder a - b * floor(a / b)."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.One if argindex == 1 else -Floor(Ratio(*self.args))


class Choose(sympy.Function):
    """A conditional. Its arguments are the condition, the value if that is not 0, and the value if it is."""

    @classmethod
    def eval(cls, condition: Expr, then: Expr, otherwise: Expr) -> Expr | None:
        if then == otherwise or condition.is_Number:
            return otherwise if condition == 0 else then
        return None

    def _eval_derivative(self, x: Expr) -> Expr:
        condition, then, otherwise = self.args
        return Choose(condition, then.diff(x), otherwise.diff(x))


class Magnitude(sympy.Function):
    """The absolute value."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return Choose(Less(self.args[0], 0), -1, 1)


class Smaller(sympy.Function):
    """The minimum of two values."""

    def _eval_derivative(self, x: Expr) -> Expr:
        a, b = self.args
        return Choose(Less(b, a), b.diff(x), a.diff(x))


class Larger(sympy.Function):
    """The maximum of two values."""

    def _eval_derivative(self, x: Expr) -> Expr:
        a, b = self.args
        return Choose(Less(a, b), b.diff(x), a.diff(x))


class Lagged(sympy.Function):
    """A delayed value. Its arguments are the symbols of that value and of its slope, and the time."""

    def _eval_derivative(self, x: Expr) -> Expr:
        return self.args[1] if x == self.args[2] else sympy.S.Zero


class Stepwise(sympy.Function):
    """A function that is constant between its jumps, so that its derivative is taken to be 0."""

    def _eval_derivative(self, x: Any) -> Expr:
        return sympy.S.Zero


class Floor(Stepwise):
    """The largest whole number that is not above its argument, up to rounding."""


class Held(Stepwise):
    """Its argument, which differentiation treats as a constant."""


class Gap(Stepwise):
    """The sign of a - b, or 0 if the two differ only by rounding."""


class Predicate(Stepwise):
    """A test whose value is 1 when it holds, and 0 when it does not."""


class Less(Predicate):
    """The test a < b."""


class AtMost(Predicate):
    """The test a <= b."""


class Equal(Predicate):
    """The test a == b."""


class Unequal(Predicate):
    """The test a != b."""


class Both(Predicate):
    """Logical and."""


class Either(Predicate):
    """Logical or."""


class Untrue(Predicate):
    """Logical not."""


def helper(name: str, *arguments: Any) -> Expr:
    """Return a call of the generated module's function `_name`."""
    return sympy.Function(name)(*arguments)
