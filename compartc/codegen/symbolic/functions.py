"""The language's operations as SymPy functions, for generated code.

SymPy's own would be rewritten in ways that are right for real numbers and wrong for a run: `S / S`
would become 1, where the language says that 0/0 is 0.
"""

from typing import Any

import sympy
from sympy import Expr


class Internal(sympy.Symbol):
    """A symbol of the compiler's own. It never equals a spec's symbol of the same name."""


class Ratio(sympy.Function):
    """a / b, where 0/0 is 0."""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        if a == 0 or b == 1:
            return a
        return a / b if a.is_Number and b.is_Number and b != 0 else None

    def _eval_derivative(self, x: Expr) -> Expr:
        a, b = self.args
        return Ratio(a.diff(x) - self * b.diff(x), b)


class Scaled(sympy.Function):
    """factor * x, which is 0 when x is, even if the factor is a constant divided by 0."""

    def _eval_derivative(self, x: Expr) -> Expr:
        return self.args[0] * self.args[1].diff(x)


class Raised(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        base, exponent = self.args
        return exponent * Raised(base, exponent - 1) if argindex == 1 else self * Log(base)


class Root(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Ratio(1, 2 * self)


class Log(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Ratio(1, self.args[0])


class Log10(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Ratio(1, Log(10) * self.args[0])


class Asin(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Ratio(1, Root(1 - self.args[0] ** 2))


class Acos(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return -Asin(*self.args).fdiff()


class Atan(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Ratio(1, 1 + self.args[0] ** 2)


class Asinh(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Ratio(1, Root(self.args[0] ** 2 + 1))


class Acosh(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Ratio(1, Root(self.args[0] ** 2 - 1))


class Atanh(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Ratio(1, 1 - self.args[0] ** 2)


class Factorial(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        """By a central difference, good to ten digits: Numba has no digamma function."""
        x, step = self.args[0], sympy.Rational(1, 100_000)
        return (Factorial(x + step) - Factorial(x - step)) / (2 * step)


class Remainder(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.One if argindex == 1 else -Floor(Ratio(*self.args))


class Choose(sympy.Function):
    """The condition, the value when it is not 0, and the value when it is."""

    @classmethod
    def eval(cls, condition: Expr, then: Expr, otherwise: Expr) -> Expr | None:
        if then == otherwise or condition.is_Number:
            return otherwise if condition == 0 else then
        return None

    def _eval_derivative(self, x: Expr) -> Expr:
        condition, then, otherwise = self.args
        return Choose(condition, then.diff(x), otherwise.diff(x))


class Magnitude(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Choose(Less(self.args[0], 0), -1, 1)


class Smaller(sympy.Function):
    def _eval_derivative(self, x: Expr) -> Expr:
        a, b = self.args
        return Choose(Less(b, a), b.diff(x), a.diff(x))


class Larger(sympy.Function):
    def _eval_derivative(self, x: Expr) -> Expr:
        a, b = self.args
        return Choose(Less(a, b), b.diff(x), a.diff(x))


class Lagged(sympy.Function):
    """A delayed value: its place in `env`, that of its slope, and the time."""

    def _eval_derivative(self, x: Expr) -> Expr:
        return self.args[1] if x == self.args[2] else sympy.S.Zero


class Stepwise(sympy.Function):
    """Constant between its jumps."""

    def _eval_derivative(self, x: Any) -> Expr:
        return sympy.S.Zero


class Floor(Stepwise):
    pass


class Held(Stepwise):
    """Its argument, as a constant."""


class Gap(Stepwise):
    """a - b, or 0 if they differ only by rounding. Only its sign is ever used."""


class Condition(Stepwise):
    """1 when it holds, and 0 when it does not."""


class Less(Condition):
    pass


class AtMost(Condition):
    pass


class Equal(Condition):
    pass


class Unequal(Condition):
    pass


class Both(Condition):
    pass


class Either(Condition):
    pass


class Untrue(Condition):
    pass


def helper(name: str, *arguments: Any) -> Expr:
    """A call of the generated module's function `_name`."""
    return sympy.Function(name)(*arguments)
